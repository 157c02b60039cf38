import { fail } from "./errors.js";
import { quote } from "./text.js";

/** A moment, in whole seconds since 1970, or a span of them. X.509, OpenPGP and the database share this unit. */
export type Seconds = number;

export type Clock = () => Seconds;

export const systemClock: Clock = () => Math.floor(Date.now() / 1000);

export const minute: Seconds = 60;
export const hour: Seconds = 60 * minute;
export const day: Seconds = 24 * hour;
export const year: Seconds = 365 * day;

const units: Readonly<Record<string, Seconds>> = { s: 1, m: minute, h: hour, d: day, w: 7 * day, y: year };

export function isoTime(time: Seconds): string {
  return new Date(time * 1000).toISOString().replace(".000Z", "Z");
}

export function parseDuration(text: string): Seconds {
  const [, count, unit = ""] = /^(\d+)([smhdwy])$/.exec(text.trim()) ?? [];
  const seconds = Number(count) * (units[unit] ?? Number.NaN);
  if (!(seconds > 0 && seconds <= 100 * year)) {
    fail(
      "usage",
      `${quote(text)} is not a duration from 1s to 100y. Write a number and s, m, h, d, w or y, such as 7d.`,
    );
  }
  return seconds;
}

/** For people: in the largest unit that says it closely enough. */
export function formatDuration(span: Seconds): string {
  const [name, size] = Object.entries({ day, hour, minute }).find(([, unit]) => span >= 2 * unit || span === unit) ?? [
    "second",
    1,
  ];
  const count = Math.round(span / size);
  return `${count} ${name}${count === 1 ? "" : "s"}`;
}

/** Reads an ISO 8601 date or time. Without an offset it is UTC, so that a result does not depend on the machine. */
export function parseTime(text: string): Seconds {
  const [, date, clock = "00:00", zone = "Z"] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:?\d\d)?)?$/.exec(text.trim()) ?? [];
  const milliseconds = date === undefined ? Number.NaN : Date.parse(`${date}T${clock}${zone}`);
  // Date.parse rolls 30 February over into March.
  if (Number.isNaN(milliseconds) || !new Date(`${date}T00:00Z`).toISOString().startsWith(`${date}`)) {
    fail("usage", `${quote(text)} is not a time. Write it as 2031-05-04 or 2031-05-04T12:00:00Z.`);
  }
  return Math.floor(milliseconds / 1000);
}
