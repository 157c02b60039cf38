import type { Allowing } from "../../../admin/holdings.js";
import type { StillOpen } from "../../../admin/leftovers.js";
import type { PendingRequest } from "../../../admin/pending.js";
import { formatDuration } from "../../../base/time.js";
import type { Entry } from "../../../ca/holders/inventory.js";
import type { Powers } from "../../../ca/policy/powers.js";
import type { NewBlock } from "../../../ca/revocation/reach.js";
import { listNames } from "../../terminal/names.js";
import { note } from "../../terminal/output.js";

// How the commands that end something tell an operator what they reach, and what they leave.

export function describePowers(powers: Powers | undefined): string {
  if (powers === undefined) return "powers not recorded";
  const { lifetime, keyUsages = [], purposes = [], pathLength, trustDepth, trustScopes = [] } = powers;
  const scope = trustScopes.includes("*") ? "anyone" : trustScopes.join(" or ");
  return [
    ...(pathLength === undefined ? [] : [`A CA, with ${pathLength} more below it`]),
    ...(trustDepth === undefined ? [] : [`CERTIFIES ${scope}, to depth ${trustDepth}`]),
    `for ${formatDuration(lifetime)}`,
    ...[purposes, keyUsages].flatMap((list) => (list.length > 0 ? list.join(", ") : [])),
  ].join("; ");
}

export function requestLine({ id, kind, names, state }: PendingRequest): string {
  return `${id}  ${state} request for ${kind}  ${listNames(names)}`;
}

export function blockLine({ id, name }: Pick<NewBlock, "id" | "name">): string {
  return `the key of ${id}${name === null ? "" : `, for ${name}`}`;
}

export function credentialLine({ reference, status, allow, acmeAccounts }: Omit<Allowing, "isPersonal">): string {
  return `${reference} (${status}${acmeAccounts ? ", and renewing by ACME" : ""}), for ${allow.join("; ")}`;
}

const shownLines = 50;

/** Before a question. */
export function noteLines(lines: readonly string[]): void {
  for (const line of lines.slice(0, shownLines)) note(`  ${line}`);
  if (lines.length > shownLines) note(`  and ${lines.length - shownLines} more, which --dry-run lists`);
}

export function listOpen({ credentials, trusted }: StillOpen): string {
  return [
    ...credentials.map((reference) => `the credential ${reference}`),
    ...trusted.map((name) => `the trusted party ${name}`),
  ].join(", ");
}

export function noteWildcards(name: string, wildcards: readonly Entry[]): void {
  if (wildcards.length === 0) return;
  note(`These wildcard certificates are valid for ${name} too. They have other hosts to serve, and stay:`);
  noteLines(wildcards.map(entryLine));
}

export function entryLine({ id, kind, names }: Entry): string {
  return `${id}  ${kind}  ${listNames(names)}`;
}

export function noteOpenPgp(changed: readonly Entry[]): void {
  if (changed.some(({ kind }) => kind === "openpgp"))
    note(
      "OpenPGP programs learn of it when they next fetch the key. If you keep a static Web Key Directory, export it again.",
    );
}
