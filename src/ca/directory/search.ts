import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { allHashes } from "../../crypto/hashes.js";
import { type Certificate, packetsOf, primaryKeyOf } from "../../openpgp/certificate.js";
import { packetTypes, writePackets } from "../../openpgp/packet.js";
import { designatedRevokers } from "../../openpgp/pruning.js";
import { createdAt, issuerIdOf, signatureIn, signatureTypes } from "../../openpgp/signature.js";
import { type CertificateView, ownCertificate, viewCertificate } from "../../openpgp/view.js";
import { idsForTerm, termsFrom } from "../../store/directory.js";
import { openPgpAddress } from "../addresses.js";
import type { Ca } from "../ca.js";
import { openPgpKeys } from "../keys/hierarchy.js";
import { addressIn } from "../policy/user-id.js";
import { type Published, plainForm, publishedKey } from "./published.js";
import { addressTerm, isKeyNamed, keysOf, keyTerm, keyTerms, userIdTerms, wkdPrefix } from "./terms.js";

/** Only what is exact can be asked for, so that nobody can list everyone. */
export type Query = { readonly address: string } | { readonly digits: string };

/** A key ID of 32 bits is refused: they collide, and all of them can be tried. */
export function parseQuery(input: string): Query {
  const text = input.trim();
  const address = addressIn(text.replace(/^(mailto:|=)/i, ""));
  if (address !== undefined) return { address };
  const digits = text.replace(/^(serial=|0x)|[\s:]/gi, "").toUpperCase();
  return /^([0-9A-F]{2}){8,32}$/.test(digits)
    ? { digits }
    : fail(
        "usage",
        `${quote(text)} is not a whole address, a fingerprint, a serial number or a key ID of 16 digits. Nothing else can be looked up.`,
      );
}

/** More keys than anyone has for one address. */
export const maximumMatches = 20;

async function keysForTerm(ca: Ca, term: string): Promise<Published[]> {
  const own = [...openPgpKeys(ca, 4, ca.clock()), ...openPgpKeys(ca, 6, ca.clock())].filter(({ certificate }) =>
    [...keyTerms(certificate), addressTerm(openPgpAddress(ca.config))].includes(term),
  );
  const found: Published[] = [];
  for (const id of new Set([
    ...own.map((each) => each.id),
    ...(await idsForTerm(ca.store.read, term, maximumMatches)),
  ])) {
    const key = await publishedKey(ca, id);
    const served = (text: string): boolean =>
      key?.certificate.components.some(({ packet }) => packet.body.equals(Buffer.from(text))) ?? false;
    if (key && [...keyTerms(key.certificate), ...userIdTerms([...key.statuses.keys()].filter(served))].includes(term))
      found.push(key);
  }
  return found;
}

/** Anyone can bind another's key as a subkey, so a primary key that matches is the only answer. */
export async function findKeys(ca: Ca, query: Query): Promise<Published[]> {
  if ("address" in query) return keysForTerm(ca, addressTerm(query.address));
  const exact = await publishedKey(ca, query.digits);
  if (exact !== undefined) return [exact];
  const placeIn = ({ certificate }: Published): number =>
    keysOf(certificate).findIndex((key) => isKeyNamed(key, query.digits));
  const found = (await keysForTerm(ca, keyTerm(query.digits))).filter((key) => placeIn(key) >= 0);
  const primaries = found.filter((key) => placeIn(key) === 0);
  return primaries.length > 0 ? primaries : found;
}

const versionOf = ({ certificate }: Published): number => primaryKeyOf(certificate).version;

/** Programs that do not know version 6 fail on a whole answer that has one. So it is given only where no other is valid. */
export function oneVersion(keys: readonly Published[], wanted?: number): Published[] {
  const valid = keys.filter(({ statuses }) => [...statuses.values()].includes("valid"));
  const version = wanted ?? Math.min(...(valid.length > 0 ? valid : keys).map(versionOf));
  return keys.filter((key) => versionOf(key) === version);
}

export function viewOf(ca: Ca, { certificate }: Pick<Published, "certificate">): CertificateView {
  // A key made a moment ago on a clock that runs ahead is not early.
  const view = viewCertificate(certificate, { time: ca.clock() + 300, hashes: allHashes });
  // The directory has verified it, since it serves no other.
  const revokers = designatedRevokers(ownCertificate(view));
  const revocation = certificate.primary.followers
    .flatMap((packet) => signatureIn(packet) ?? [])
    .find(
      (each) =>
        each.type === signatureTypes.keyRevocation && revokers.includes(issuerIdOf(each)?.toString("hex") ?? ""),
    );
  if (revocation === undefined) return view;
  return {
    ...view,
    primary: { ...view.primary, standing: { state: "revoked", since: createdAt(revocation), hard: true } },
  };
}

/**
 * Mail programs take whatever WKD gives as the address's key. So a key that the CA no longer vouches for comes without
 * its subkeys: those who have it learn of the revocation, and the others have nothing to encrypt to.
 */
function wkdForm({ certificate, statuses }: Published, term: string): Certificate {
  const names = [...statuses].filter(([text]) => userIdTerms([text]).includes(term));
  const isVouched = names.some(([, status]) => status === "valid");
  const components = certificate.components.filter(({ packet }) =>
    packet.type === packetTypes.userId ? names.some(([text]) => text === packet.body.toString()) : isVouched,
  );
  return plainForm({ ...certificate, components });
}

/** The content of a file in the Web Key Directory, with only that address's User IDs. */
export async function wkdFile(ca: Ca, term: string): Promise<Buffer | undefined> {
  const keys = oneVersion(await keysForTerm(ca, term));
  return keys.length > 0 ? writePackets(keys.flatMap((key) => packetsOf(wkdForm(key, term)))) : undefined;
}

/** Every file of the Web Key Directory. An address that is not published has no content. One that was, always is. */
export async function* wkdFiles(ca: Ca): AsyncGenerator<{ domain: string; hash: string; content: Buffer | undefined }> {
  const file = async (term: string) => {
    const [domain = "", hash = ""] = term.slice(wkdPrefix.length).split("/");
    return { domain, hash, content: await wkdFile(ca, term) };
  };
  yield file(addressTerm(openPgpAddress(ca.config)));
  for await (const term of termsFrom(ca.store.read, wkdPrefix)) yield file(term);
}
