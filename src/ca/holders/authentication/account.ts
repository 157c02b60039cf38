import { fail } from "../../../base/errors.js";
import type { PublicKey } from "../../../crypto/public-key.js";
import { keyIdentity } from "../../../crypto/spki.js";
import type { AccountRow } from "../../../store/acme.js";
import type { CredentialRow } from "../../../store/credentials.js";
import { blocksOn } from "../../../store/keys.js";
import type { UnlockedCa } from "../../ca.js";
import { credentialOf } from "../acme-accounts.js";
import { accountOrigin } from "../record.js";
import type { Requester } from "../requester.js";
import { credentialRequester } from "./secret.js";

// Authenticates whoever has the key of an ACME account.

export interface AccountHolder {
  readonly account: AccountRow;
  readonly key: PublicKey;
  readonly credential: CredentialRow;
  /** For names that are new to it, which take a use of its credential. */
  readonly asNewcomer: Requester;
  /** For all else, which takes none and goes on after the credential has expired. */
  readonly asItself: Requester;
}

/** `prove` throws unless the request was signed with the account's key, and gives that key. */
export async function authenticateAccount(
  ca: UnlockedCa,
  account: AccountRow,
  prove: () => Promise<PublicKey>,
): Promise<AccountHolder> {
  const key = await prove();
  const credential = await credentialOf(ca, ca.store.read, account);
  if ((await blocksOn(ca.store.read, [keyIdentity(key)])).some(({ name }) => name === null))
    fail("signer_lapsed", "The account's key was reported compromised. Register anew, with another key.");
  const [base, origin] = [credentialRequester(ca, credential), accountOrigin(account.id)];
  const asNewcomer = { ...base, account: origin, key: keyIdentity(key), origins: [...base.origins, origin] };
  const asItself = { ...asNewcomer, id: origin, label: origin, credential: undefined };
  return { account, key, credential, asNewcomer, asItself };
}
