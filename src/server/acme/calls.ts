import type { OutgoingHttpHeaders } from "node:http";
import { fail } from "../../base/errors.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { type AccountHolder, authenticateAccount } from "../../ca/holders/authentication/account.js";
import { findAccount } from "../../store/acme.js";
import type { Jws } from "../runtime/acme-requests.js";
import type { SpendNonce } from "./nonces.js";
import { checkSignature, storedKey } from "./signatures.js";

// What each of ACME's handlers is given, and what it gives back.

/** A POST whose URL, algorithm and nonce have passed their checks. Its signature has not been looked at. */
export interface Call {
  readonly ca: UnlockedCa;
  /** What every URL starts with, up to and with `/acme`. */
  readonly base: string;
  readonly jws: Jws;
  readonly spendNonce: SpendNonce;
  /** Tells the log and the throttle that its sender has proved who they are. */
  proved(label: string): void;
}

/** One that an account has signed, and whose nonce is spent. */
export type AccountCall = Call & AccountHolder;

export interface Reply {
  readonly status?: number;
  /** Text is a chain of certificates. */
  readonly body?: object | string;
  readonly headers?: OutgoingHttpHeaders;
  readonly up?: string;
}

export const accountUrl = (base: string, id: string): string => `${base}/account/${id}`;

export function refuseUnknownAccount(): never {
  return fail("unknown_account", "This CA has no such account. Register one, with a binding from the CA's operator.");
}

export async function asAccount(call: Call): Promise<AccountCall> {
  const { ca, jws } = call;
  const kid = jws.header.kid ?? fail("malformed_input", "This request must name its account in kid, and have no jwk.");
  // The CA may have several addresses, and a client keeps the one under which it registered.
  const id = /\/acme\/account\/([0-9a-f]{32})$/.exec(kid)?.[1];
  const account = (id && (await findAccount(ca.store.read, "id", id))) || refuseUnknownAccount();
  const holder = await authenticateAccount(ca, account, () => checkSignature(jws, storedKey(account.jwk)));
  call.proved(holder.asItself.label);
  await ca.store.write(call.spendNonce);
  return { ...call, ...holder };
}
