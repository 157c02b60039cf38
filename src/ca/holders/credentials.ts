import { randomBytes, randomUUID } from "node:crypto";
import { fail, within } from "../../base/errors.js";
import { findHiddenCharacter, quote } from "../../base/text.js";
import { isoTime, type Seconds } from "../../base/time.js";
import { accountsByCredential } from "../../store/acme.js";
import { allCredentials, type CredentialRow, deleteCredential, insertCredential } from "../../store/credentials.js";
import type { Database } from "../../store/schema.js";
import { attributesFrom } from "../../x509/privileges.js";
import { audit } from "../audit/log.js";
import type { Ca } from "../ca.js";
import type { Vault } from "../keys/vault.js";
import { parsePattern } from "../policy/patterns.js";
import { authoriseUserId } from "../policy/user-id.js";
import { type Binding, storeBinding } from "./acme-accounts.js";
import { credentialPrefix, type Grants, parseGrants, scopeFor } from "./requester.js";

// A credential is a shared secret, with the names that it may ask for and a number of uses.

export interface NewCredential {
  /** By default, a random one. */
  readonly id?: string;
  readonly reference: string;
  readonly grants: Grants;
  readonly profile: string;
  readonly maxUses: number | null;
  readonly lifetime: Seconds;
  /** From when the lifetime counts. By default, from its creation. */
  readonly start?: Seconds;
  /** With one, ACME accounts can live under it. */
  readonly binding?: Binding;
}

export interface CredentialSummary extends Grants {
  readonly reference: string;
  readonly profile: string;
  readonly status: "usable" | "expired" | "used-up";
  readonly uses: number;
  readonly maxUses: number | null;
  readonly expires: string;
  /** Only in a list, and only if it has any. They go on renewing whatever its status. */
  readonly acmeAccounts?: number;
}

/** Anyone who sees one request can test guesses offline, so a shorter secret gets a warning. */
export const advisedSecretLength = 16;

/** 160 bits, in characters that need no quoting in a shell and survive a double click. */
export function generateSecret(): string {
  return randomBytes(20).toString("hex");
}

function statusOf({ expires, uses, max_uses }: CredentialRow, now: Seconds): CredentialSummary["status"] {
  if (max_uses !== null && uses >= max_uses) return "used-up";
  return now >= expires ? "expired" : "usable";
}

export const isUsable = (row: CredentialRow, now: Seconds): boolean => statusOf(row, now) === "usable";

export function summariseCredential(row: CredentialRow, now: Seconds): CredentialSummary {
  const { reference, profile, uses } = row;
  return {
    reference,
    profile,
    ...parseGrants(row.grants),
    status: statusOf(row, now),
    uses,
    maxUses: row.max_uses,
    expires: isoTime(row.expires),
  };
}

export function refuseUsedUp(): never {
  return fail("credential_used_up", "The credential has no uses left. Ask the CA's operator for a new one.");
}

export function checkUnexpired({ expires }: CredentialRow, now: Seconds): void {
  if (now >= expires)
    fail("credential_expired", `The credential expired at ${isoTime(expires)}. Ask the CA's operator for a new one.`);
}

/** Whether a credential can start an enrolment. One that cannot still authenticates the rest of an earlier one. */
export function checkUsable(credential: CredentialRow, now: Seconds): void {
  if (statusOf(credential, now) === "used-up") refuseUsedUp();
  checkUnexpired(credential, now);
}

export function checkLabel(text: string, what: "reference" | "name"): void {
  if (!/^[^\uFFFD]{1,128}$/u.test(text) || text.trim() !== text || findHiddenCharacter(text) !== undefined)
    fail("usage", `${quote(text)} cannot be a ${what}. Use 1 to 128 visible characters.`);
}

export function checkProfileName({ config: { profiles } }: Ca, name: string): void {
  if (!profiles.has(name))
    fail("usage", `There is no profile ${quote(name)}. The configuration has ${[...profiles.keys()].join(", ")}.`);
}

export function checkNewCredential(ca: Ca, { reference, grants, profile }: NewCredential): void {
  checkLabel(reference, "reference");
  checkProfileName(ca, profile);
  const scope = scopeFor(ca, grants.allow.map(parsePattern), grants);
  // A request that names no attribute gets them all, so they must fit in one certificate.
  within("--attribute", () => attributesFrom(grants.attributes), "usage");
  for (const userId of grants.userIds) {
    within("--user-id could never be certified", () => authoriseUserId(scope, Buffer.from(userId)), "usage");
  }
}

export async function storeCredential(
  ca: Ca,
  writer: Database,
  actor: string,
  row: CredentialRow,
  acme?: string,
): Promise<void> {
  const { reference, profile, max_uses: maxUses } = row;
  if (!(await insertCredential(writer, row)))
    fail("already_exists", `The credential ${quote(reference)} exists. Choose another reference, or remove it first.`);
  await audit(writer, ca.clock(), actor, "credential.add", {
    id: row.id,
    reference,
    profile,
    ...JSON.parse(row.grants),
    maxUses,
    expires: isoTime(row.expires),
    acme,
  });
}

export function rowFor(ca: Ca, vault: Vault, credential: NewCredential, secret: string): CredentialRow {
  checkNewCredential(ca, credential);
  const { reference, grants, profile, maxUses, lifetime } = credential;
  const [id, now] = [credential.id ?? credentialPrefix + randomUUID(), ca.clock()];
  const sealed_secret = vault.sealSecret(id, Buffer.from(secret));
  return {
    id,
    reference,
    sealed_secret,
    profile,
    grants: JSON.stringify(grants),
    max_uses: maxUses,
    uses: 0,
    created: now,
    expires: (credential.start ?? now) + lifetime,
  };
}

export async function addCredential(
  ca: Ca,
  vault: Vault,
  actor: string,
  credential: NewCredential,
  secret: string,
): Promise<CredentialSummary> {
  const row = rowFor(ca, vault, credential, secret);
  await ca.store.write(async (writer) => {
    await storeCredential(ca, writer, actor, row, credential.binding?.keyId);
    if (credential.binding) await storeBinding(writer, vault, row.id, credential.binding);
  });
  return summariseCredential(row, row.created);
}

/** All of them, or none. */
export function addCredentials(
  ca: Ca,
  vault: Vault,
  actor: string,
  list: readonly (NewCredential & { readonly secret: string })[],
): Promise<void> {
  const rows = list.map((each) => rowFor(ca, vault, each, each.secret));
  return ca.store.write(async (writer) => {
    for (const row of rows) await storeCredential(ca, writer, actor, row);
  });
}

export async function credentialsIn(database: Database, now: Seconds): Promise<CredentialSummary[]> {
  const [rows, accounts] = [await allCredentials(database), await accountsByCredential(database)];
  return rows.map((row) => {
    const acmeAccounts = accounts.get(row.id);
    return { ...summariseCredential(row, now), ...(acmeAccounts && { acmeAccounts }) };
  });
}

export function listCredentials(ca: Ca): Promise<CredentialSummary[]> {
  return credentialsIn(ca.store.read, ca.clock());
}

/** False if there is none. */
export async function dropCredential(ca: Ca, writer: Database, actor: string, reference: string): Promise<boolean> {
  if (!(await deleteCredential(writer, reference))) return false;
  await audit(writer, ca.clock(), actor, "credential.remove", { reference });
  return true;
}

/** All of them, or none. */
export function removeCredential(ca: Ca, actor: string, ...references: readonly string[]): Promise<void> {
  return ca.store.write(async (writer) => {
    const unknown: string[] = [];
    for (const reference of references)
      if (!(await dropCredential(ca, writer, actor, reference))) unknown.push(quote(reference));
    if (unknown.length > 0)
      fail(
        "not_found",
        `There is no credential ${unknown.join(" or ")}, so none was removed. "certbridge credential list" shows those there are.`,
      );
  });
}

/** An ACME account goes on renewing under a credential that is used up or has expired. */
export function isStillOpen({ status, acmeAccounts }: CredentialSummary): boolean {
  return status === "usable" || acmeAccounts !== undefined;
}
