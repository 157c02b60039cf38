import { expect, it } from "vitest";
import { hostileCases, memoryCap, outcomeOf } from "../../scripts/load/hostile.js";
import { cliCa } from "../support/cli.js";

const ca = await cliCa();
Object.assign(ca.env, memoryCap.more);
await ca.start();
const cases = hostileCases(await ca.credential("--allow", "*.example.org", "*@example.org", "--uses", "unlimited"));

it.each(Object.entries(cases))(
  "with little memory, refuses too many %s, and takes up to the limit",
  async (_name, { within = [], past, refusal, make }) => {
    const outcomes = [];
    for (const size of [past, ...within])
      outcomes.push((await outcomeOf(`${ca.url}/.well-known/cmp`, await make(size))).outcome);
    expect(outcomes).toEqual([refusal, ...within.map(() => "granted")]);
  },
);
