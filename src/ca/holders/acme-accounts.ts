import { randomBytes } from "node:crypto";
import { fail } from "../../base/errors.js";
import { day } from "../../base/time.js";
import {
  type AccountRow,
  countAccounts,
  credentialWithId,
  findAccount,
  findBinding,
  insertAccount,
  insertBinding,
  updateAccount,
} from "../../store/acme.js";
import { countFutileRequest, futileRequestsOf } from "../../store/audit.js";
import type { CredentialRow } from "../../store/credentials.js";
import type { Database } from "../../store/schema.js";
import { audit } from "../audit/log.js";
import type { UnlockedCa } from "../ca.js";
import type { Vault } from "../keys/vault.js";
import { accountOrigin } from "./record.js";

// An ACME account is a key that a credential has adopted. It lives under that credential, and ends with it.

export interface Binding {
  readonly keyId: string;
  /** In base64url. */
  readonly hmacKey: string;
}

const purposeOf = (keyId: string, credentialId: string): string => `account binding ${keyId} ${credentialId}`;

/** The key never starts with a hyphen, which a client's command line would take for a flag. */
export function newBinding(): Binding {
  const hmacKey = randomBytes(32).toString("base64url");
  return hmacKey.startsWith("-") ? newBinding() : { keyId: randomBytes(16).toString("hex"), hmacKey };
}

export function storeBinding(writer: Database, vault: Vault, credentialId: string, binding: Binding): Promise<void> {
  const sealed_key = vault.seal(purposeOf(binding.keyId, credentialId), Buffer.from(binding.hmacKey, "base64url"));
  return insertBinding(writer, { id: binding.keyId, credential_id: credentialId, sealed_key });
}

/** Undefined if there is none, or its credential is gone. */
export async function openBinding(
  { store, vault }: UnlockedCa,
  keyId: string,
): Promise<{ readonly credential: CredentialRow; readonly key: Buffer } | undefined> {
  const row = await findBinding(store.read, keyId);
  const credential = row && (await credentialWithId(store.read, row.credential_id));
  const key = row && vault.unseal(purposeOf(keyId, row.credential_id), row.sealed_key);
  return credential && key && { credential, key };
}

type Sealed = Pick<AccountRow, "id" | "credential_id" | "jwk" | "status">;

function sealOf({ vault }: UnlockedCa, { id, credential_id, jwk, status }: Sealed): string {
  return vault.fingerprintOf(JSON.stringify(["ACME account", id, credential_id, jwk, status]));
}

/** How an account's own names are stored, so that the database alone cannot add one. */
export function nameTags({ vault }: UnlockedCa, { id }: AccountRow, names: readonly string[]): string[] {
  return names.map((name) => vault.fingerprintOf(JSON.stringify(["ACME name", id, name])));
}

/** Refuses an account that has ended. */
export async function credentialOf(ca: UnlockedCa, database: Database, account: AccountRow): Promise<CredentialRow> {
  if (account.seal !== sealOf(ca, account))
    throw new Error(`The ACME account ${account.id} was changed in the database`);
  if (account.status !== "valid") fail("signer_lapsed", "The account has been deactivated.");
  return (
    (await credentialWithId(database, account.credential_id)) ??
    fail("signer_lapsed", "The account has ended with its credential. Ask the CA's operator for a new binding.")
  );
}

export type AccountKey = Pick<AccountRow, "jwk" | "thumbprint">;

/** A client that has lost its files registers again, so there is room for more accounts than uses. */
const maximumAccounts = ({ max_uses }: CredentialRow): number => (max_uses ?? 100_000) + 16;

export async function createAccount(
  ca: UnlockedCa,
  writer: Database,
  credential: CredentialRow,
  fields: AccountKey & Pick<AccountRow, "contact" | "binding">,
): Promise<AccountRow> {
  if ((await countAccounts(writer, credential.id)) >= maximumAccounts(credential))
    fail("credential_used_up", "The credential has too many accounts. Ask the CA's operator for a new one.");
  const named = {
    id: randomBytes(16).toString("hex"),
    credential_id: credential.id,
    status: "valid",
    ...fields,
  } as const;
  const row = { ...named, seal: sealOf(ca, named) };
  await insertAccount(writer, row);
  const details = { account: row.id, reference: credential.reference, thumbprint: row.thumbprint };
  await audit(writer, ca.clock(), accountOrigin(row.id), "account.add", details);
  return row;
}

/** Two requests may have been authenticated by the same key. */
async function checkUnchanged(writer: Database, { id, thumbprint }: AccountRow): Promise<void> {
  const present = await findAccount(writer, "id", id);
  if (present?.thumbprint !== thumbprint || present.status !== "valid")
    fail("signer_lapsed", "The account has changed meanwhile.");
}

/** In a day, since each is an entry in the audit log. */
const maximumKeyChanges = 5;

export async function changeKey(ca: UnlockedCa, writer: Database, account: AccountRow, key: AccountKey): Promise<void> {
  await checkUnchanged(writer, account);
  const today = `${accountOrigin(account.id)} changing its key on day ${Math.floor(ca.clock() / day)}`;
  if ((await futileRequestsOf(writer, today)) >= maximumKeyChanges)
    fail("limit_reached", `An account can change its key ${maximumKeyChanges} times in a day.`);
  await countFutileRequest(writer, today);
  const { jwk, thumbprint } = key;
  await updateAccount(writer, account.id, { jwk, thumbprint, seal: sealOf(ca, { ...account, jwk }) });
  await audit(writer, ca.clock(), accountOrigin(account.id), "account.rekey", { account: account.id, thumbprint });
}

export async function deactivate(ca: UnlockedCa, writer: Database, account: AccountRow): Promise<void> {
  await checkUnchanged(writer, account);
  const status = "deactivated";
  await updateAccount(writer, account.id, { status, seal: sealOf(ca, { ...account, status }) });
  await audit(writer, ca.clock(), accountOrigin(account.id), "account.end", { account: account.id });
}
