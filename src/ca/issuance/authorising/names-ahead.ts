import { namesOf } from "../../../x509/certificate.js";
import type { GeneralName } from "../../../x509/general-name.js";
import { emptyName } from "../../../x509/name.js";
import type { UnlockedCa } from "../../ca.js";
import type { Requester } from "../../holders/requester.js";
import { x509HolderNames } from "../../policy/holder-names.js";
import { checkOwnHosts } from "../../policy/own-hosts.js";
import { authoriseX509Names } from "../../policy/x509-names.js";
import { checkNotBarred } from "../../revocation/bars.js";
import { checkConstraints } from "./x509.js";

/** For a protocol that names its hosts before it has a key. It grants nothing, since the request is judged again in full. */
export async function checkNamesAhead(
  ca: UnlockedCa,
  requester: Requester,
  altNames: readonly GeneralName[],
): Promise<void> {
  authoriseX509Names(requester.scope, emptyName, altNames, false);
  checkConstraints(ca.issuing, emptyName, altNames);
  const [names, holderNames] = [namesOf({ subject: emptyName, altNames }), x509HolderNames(emptyName, altNames)];
  checkOwnHosts(requester.scope, holderNames);
  await checkNotBarred(ca.store.read, requester, { names, holderNames, keys: [], authority: ca.issuing.id });
}
