import type { Ca } from "../../ca/ca.js";
import { parseKeyRecord } from "../../ca/keys/custody.js";
import { type Authority, titles } from "../../ca/keys/hierarchy.js";
import { runsInJavaScript } from "../../crypto/post-quantum/operations.js";

// What an operator must know when the CA's keys are post-quantum ones that this Node.js lacks.

function signsHere({ keyRecord }: Authority): boolean {
  return keyRecord !== undefined && !("token" in parseKeyRecord(keyRecord));
}

/** One warning, or none. */
export function libraryWarnings({ root, issuing, cmpSigner, attribute, openPgp }: Ca): string[] {
  const affected = [root, issuing, cmpSigner, attribute, openPgp[6]].filter(
    (each) => runsInJavaScript(each.publicKey.type) && signsHere(each),
  );
  if (affected.length === 0) return [];
  return [
    `Node.js ${process.versions.node} has no ML-DSA, so these keys sign with @noble/post-quantum, which says that it is neither audited nor constant-time: ${affected.map(({ role }) => titles[role]).join(", ")}. Run the CA with Node.js 24 or later.`,
  ];
}
