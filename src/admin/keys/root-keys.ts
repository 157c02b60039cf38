import { fail } from "../../base/errors.js";
import { readBytes } from "../../base/files.js";
import type { UnlockedCa } from "../../ca/ca.js";
import { parseKeyRecord } from "../../ca/keys/custody.js";
import type { Certifier, X509Authority } from "../../ca/keys/hierarchy.js";
import { isAtHand, ownRoots } from "../../ca/revocation/root-crl.js";

// Opens a root's private key, which may have been taken offline.

/** Whichever of the CA's roots the file has the key of. */
async function rootInFile(ca: UnlockedCa, path: string): Promise<Certifier> {
  const record = await readBytes(path);
  for (const root of ca.allX509.filter(({ role, keyRecord }) => role === "root" && keyRecord !== undefined)) {
    const key = ca.custody.tryUnseal(record, root.publicKey, path);
    if (key !== undefined) return { ...root, signer: ca.custody.inSoftware(key) };
  }
  return fail(
    "bad_configuration",
    `${path} is not the key of a root of this CA: it is damaged, or is another key. Give its keys/root-ID.json.`,
  );
}

/** From the CA folder or its token. */
export async function openOwnRoot({ custody }: UnlockedCa, root: X509Authority): Promise<Certifier> {
  return { ...root, signer: await custody.open(root.keyRecord ?? "", root.publicKey) };
}

export function rootsInFiles(ca: UnlockedCa, files: readonly string[]): Promise<Certifier[]> {
  return Promise.all(files.map((path) => rootInFile(ca, path)));
}

/** The roots in these files or, without any, the present root and those of the earlier ones that are at hand. */
export async function openRoots(ca: UnlockedCa, files: readonly string[]): Promise<Certifier[]> {
  if (ownRoots(ca).length === 0) fail("root_needed", "The root is not this CA's own, so its owner publishes its CRL.");
  const roots = await rootsInFiles(ca, files);
  for (const root of ownRoots(ca).filter(({ id }) => !roots.some((each) => each.id === id))) {
    const isInToken = "token" in parseKeyRecord(root.keyRecord ?? "");
    const isNeeded = files.length === 0 && (root.id === ca.root.id || isInToken);
    if (isNeeded || isAtHand(ca, root)) roots.push(await openOwnRoot(ca, root));
  }
  return roots;
}
