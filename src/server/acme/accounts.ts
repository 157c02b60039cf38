import { z } from "zod";
import { CertbridgeError, fail, within } from "../../base/errors.js";
import { canonicalAddress } from "../../base/hosts.js";
import { quote } from "../../base/text.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { changeKey, createAccount, credentialOf, deactivate, openBinding } from "../../ca/holders/acme-accounts.js";
import { checkUsable } from "../../ca/holders/credentials.js";
import { accountOrigin } from "../../ca/holders/record.js";
import { checkSoundness } from "../../ca/policy/keys.js";
import { checkStillBelieved } from "../../ca/revocation/bars.js";
import { isConfirmed } from "../../ca/revocation/compromise.js";
import { keyIdentity, sameKey } from "../../crypto/spki.js";
import { type AccountRow, findAccount, ordersOf, updateAccount } from "../../store/acme.js";
import type { CredentialRow } from "../../store/credentials.js";
import { blocksOn, issuancesOnKeys } from "../../store/keys.js";
import { type Jws, parseJws, problemOf } from "../runtime/acme-requests.js";
import { type AccountCall, accountUrl, type Call, type Reply, refuseUnknownAccount } from "./calls.js";
import { withdraw } from "./order-state.js";
import {
  checkSignature,
  isPostAsGet,
  payloadOf,
  readKey,
  type SigningKey,
  thumbprintOf,
  verifies,
} from "./signatures.js";

// Accounts, their bindings and their keys (RFC 8555 section 7.3).

const contact = z.array(z.string().max(320)).max(10).nullish();
const anyObject = z.record(z.string(), z.unknown());

function checkedContacts(list: readonly string[]): string {
  for (const url of list) {
    if (!url.startsWith("mailto:")) fail("unsupported_contact", `The contact ${quote(url)} is no mailto: URL.`);
    if (/[?,]/.test(url) || canonicalAddress(url.slice("mailto:".length), "unusual") === undefined)
      fail("bad_contact", `The contact ${quote(url)} must be one address, and nothing more.`);
  }
  return JSON.stringify(list);
}

function accountReply(base: string, { id, status, contact, binding }: AccountRow, httpStatus = 200): Reply {
  const url = accountUrl(base, id);
  const body = {
    status,
    contact: JSON.parse(contact),
    externalAccountBinding: JSON.parse(binding),
    orders: `${url}/orders`,
  };
  return { status: httpStatus, body, headers: { Location: url } };
}

/** For a JWS inside another. */
function checkInner({ header }: Jws, outer: Jws, place: string): void {
  if (header.nonce !== undefined) fail("malformed_input", `${place} must have no nonce.`);
  if (header.url !== outer.header.url) fail("wrong_url", `${place} is for another URL than its request.`);
}

async function boundCredential({ ca, jws }: Call, given: unknown, key: SigningKey): Promise<[CredentialRow, Jws]> {
  if (given === undefined || given === null)
    fail(
      "binding_required",
      "An account needs an external account binding. Ask the CA's operator for its key ID and HMAC key.",
    );
  const place = "The external account binding";
  const binding = parseJws(given, place);
  checkInner(binding, jws, place);
  const keyId = binding.header.kid ?? "";
  const opened = /^\w{1,64}$/.test(keyId) ? await openBinding(ca, keyId) : undefined;
  if (opened === undefined || !(await verifies(binding, opened.key, ["HS256", "HS384", "HS512"])))
    fail(
      "bad_protection",
      "The binding's key ID or HMAC key is wrong. Check both against what the CA's operator gave you.",
    );
  if (!sameKey(readKey(payloadOf(binding, anyObject, place)).publicKey, key.publicKey))
    fail("bad_protection", `${place} is for another key than the one that signs the request.`);
  return [opened.credential, binding];
}

async function checkNewKey(ca: UnlockedCa, { publicKey }: SigningKey): Promise<void> {
  within("The account cannot have this key", () => checkSoundness(publicKey, "It"), "bad_account_key");
  const blocks = await blocksOn(ca.store.read, [keyIdentity(publicKey)]);
  if (blocks.some(({ name }) => name === null))
    fail("bad_account_key", "The key was reported compromised. Make a new one.");
  if ((await issuancesOnKeys(ca.store.read, [keyIdentity(publicKey)])).some(isConfirmed))
    fail("bad_account_key", "The key has a certificate from this CA. An account needs one of its own.");
}

const newAccount = z.object({
  contact,
  onlyReturnExisting: z.boolean().optional(),
  externalAccountBinding: z.unknown().optional(),
});

export async function register(call: Call): Promise<Reply> {
  const { ca, base, jws } = call;
  const key = readKey(
    jws.header.jwk ?? fail("malformed_input", "A request for an account must have a jwk, and no kid."),
  );
  await checkSignature(jws, key);
  const [asked, thumbprint] = [payloadOf(jws, newAccount), await thumbprintOf(key)];
  const existing = await findAccount(ca.store.read, "thumbprint", thumbprint);
  if (existing !== undefined) {
    await credentialOf(ca, ca.store.read, existing);
    call.proved(accountOrigin(existing.id));
    await ca.store.write(call.spendNonce);
    return accountReply(base, existing);
  }
  if (asked.onlyReturnExisting) refuseUnknownAccount();
  const [credential, binding] = await boundCredential(call, asked.externalAccountBinding, key);
  call.proved(`credential:${credential.reference}`);
  checkUsable(credential, ca.clock());
  await checkNewKey(ca, key);
  const fields = {
    jwk: key.jwk,
    thumbprint,
    contact: checkedContacts(asked.contact ?? []),
    binding: JSON.stringify(binding.encoded),
  };
  return ca.store.write(async (writer) => {
    await call.spendNonce(writer);
    const raced = await findAccount(writer, "thumbprint", thumbprint);
    return raced
      ? accountReply(base, raced)
      : accountReply(base, await createAccount(ca, writer, credential, fields), 201);
  });
}

const maximumListed = 1000;

function checkOwn({ account }: AccountCall, id: string): void {
  if (id !== account.id) fail("not_the_owner", "That is another account than the one that signs the request.");
}

export async function showOrChange(call: AccountCall, id: string): Promise<Reply> {
  const { ca, base, jws, account } = call;
  checkOwn(call, id);
  const asked = isPostAsGet(jws) ? {} : payloadOf(jws, z.object({ contact, status: z.unknown().optional() }));
  if (asked.status === "deactivated") {
    await ca.store.write(async (writer) => {
      await deactivate(ca, writer, account);
      for (const order of await ordersOf(writer, id, ["processing"], ca.clock(), maximumListed))
        await withdraw(call, writer, order.id);
    });
    return accountReply(base, { ...account, status: "deactivated" });
  }
  if (!asked.contact) return accountReply(base, account);
  const change = { contact: checkedContacts(asked.contact) };
  await ca.store.write((writer) => updateAccount(writer, id, change));
  return accountReply(base, { ...account, ...change });
}

export async function listOrders(call: AccountCall, id: string): Promise<Reply> {
  const { ca, base } = call;
  checkOwn(call, id);
  const rows = await ordersOf(
    ca.store.read,
    id,
    ["pending", "ready", "processing", "valid"],
    ca.clock(),
    maximumListed,
  );
  return { body: { orders: rows.map((row) => `${base}/order/${row.id}`) } };
}

export async function rekey(call: AccountCall): Promise<Reply> {
  const { ca, base, jws, account } = call;
  const place = "The inner JWS";
  const inner = parseJws(payloadOf(jws, anyObject), place);
  checkInner(inner, jws, place);
  const key = readKey(inner.header.jwk ?? fail("malformed_input", `${place} must have the new key as its jwk.`));
  await checkSignature(inner, key, place);
  const asked = payloadOf(inner, z.object({ account: z.string(), oldKey: anyObject }));
  if (asked.account !== jws.header.kid || !sameKey(readKey(asked.oldKey).publicKey, call.key))
    fail("not_the_owner", `${place} is for another account, or another old key.`);
  await checkNewKey(ca, key);
  const thumbprint = await thumbprintOf(key);
  return ca.store.write(async (writer) => {
    await checkStillBelieved(writer, call.asItself);
    const other = await findAccount(writer, "thumbprint", thumbprint);
    if (other === undefined) {
      await changeKey(ca, writer, account, { jwk: key.jwk, thumbprint });
      return accountReply(base, account);
    }
    const body = problemOf(new CertbridgeError("already_exists", "The new key has an account already."));
    return { status: body.status, body, headers: { Location: accountUrl(base, other.id) } };
  });
}
