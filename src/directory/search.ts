import { fail } from "../base/errors.js";
import { quote } from "../base/text.js";
import type { Ca } from "../ca/ca.js";
import { openPgpAddress } from "../ca/config/addresses.js";
import {
  addressTerm,
  isKeyNamed,
  keysOf,
  keyTerm,
  ownKeyTerm,
  userIdTerms,
  wkdPrefix,
} from "../ca/holders/search-terms.js";
import { openPgpKeys } from "../ca/keys/hierarchy.js";
import { addressIn } from "../ca/policy/user-id.js";
import { allHashes } from "../crypto/hashes.js";
import { verifyingAhead } from "../crypto/post-quantum/verifying-ahead.js";
import { type Certificate, packetsOf, primaryKeyOf } from "../openpgp/certificate.js";
import { packetTypes, writePackets } from "../openpgp/packet.js";
import { designatedRevokers } from "../openpgp/pruning.js";
import { createdAt, issuerIdOf, signatureIn, signatureTypes } from "../openpgp/signature.js";
import { type CertificateView, ownCertificate, viewCertificate } from "../openpgp/view.js";
import { firstIdsForTerm, idsForTerm, publishedIdsForTerm, termsFrom } from "../store/directory.js";
import { withoutEncryptingPrimary, withoutEncryptionSubkeys } from "./forms.js";
import { isWithdrawn, type Published, plainForm, publishedKey, refreshForm } from "./published.js";

// Finds published keys by address, fingerprint or key ID.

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

function ownIds(ca: Ca, isWanted: (certificate: Certificate) => boolean): string[] {
  const own = [...openPgpKeys(ca, 4, ca.clock()), ...openPgpKeys(ca, 6, ca.clock())];
  return own.filter(({ certificate }) => isWanted(certificate)).map(({ id }) => id);
}

async function publishedKeys(ca: Ca, ids: readonly string[]): Promise<Published[]> {
  const found: Published[] = [];
  for (const id of new Set(ids)) found.push(...[(await publishedKey(ca, id)) ?? []].flat());
  return found;
}

/** Those of its served User IDs that have the address. */
function userIdsFor({ certificate, statuses }: Published, term: string): string[] {
  const isServed = (text: string): boolean =>
    certificate.components.some(({ packet }) => packet.body.equals(Buffer.from(text)));
  return [...statuses.keys()].filter((text) => isServed(text) && userIdTerms([text]).includes(term));
}

async function keysForAddress(ca: Ca, term: string): Promise<Published[]> {
  const own = ownIds(ca, () => term === addressTerm(openPgpAddress(ca.config)));
  const ids = await publishedIdsForTerm(ca.store.read, term, ca.clock(), maximumMatches);
  const keys = await publishedKeys(ca, [...own, ...ids]);
  return keys.filter((key) => userIdsFor(key, term).length > 0);
}

/** Anyone can bind another's key as a subkey, so a key that has itself signed its certificate is the only answer. */
async function keysWithPart(ca: Ca, digits: string): Promise<Published[]> {
  const placeIn = (certificate: Certificate): number => keysOf(certificate).findIndex((key) => isKeyNamed(key, digits));
  const having = async (ids: readonly string[]): Promise<Published[]> =>
    (await publishedKeys(ca, ids)).filter(({ certificate }) => placeIn(certificate) >= 0);
  const own = ownIds(ca, (certificate) => placeIn(certificate) >= 0);
  const agreed = await having([...own, ...(await idsForTerm(ca.store.read, ownKeyTerm(digits), maximumMatches))]);
  const primaries = agreed.filter(({ certificate }) => placeIn(certificate) === 0);
  if (agreed.length > 0) return primaries.length > 0 ? primaries : agreed;
  return having(await firstIdsForTerm(ca.store.read, keyTerm(digits), maximumMatches));
}

export async function findKeys(ca: Ca, query: Query): Promise<Published[]> {
  if ("address" in query) return keysForAddress(ca, addressTerm(query.address));
  const exact = await publishedKey(ca, query.digits, { byFingerprint: true });
  return exact === undefined ? keysWithPart(ca, query.digits) : [exact];
}

/** The same, as a keyserver hands them out. */
export async function findServedKeys(ca: Ca, query: Query): Promise<Published[]> {
  return (await findKeys(ca, query)).flatMap((key) => {
    if ("digits" in query && key.id === query.digits) return refreshForm(key);
    const userIds = "address" in query ? userIdsFor(key, addressTerm(query.address)) : undefined;
    if (!isWithdrawn(key, userIds)) return key;
    const certificate = withoutEncryptingPrimary(withoutEncryptionSubkeys(key.certificate), ca.clock());
    return certificate ? { ...key, certificate } : [];
  });
}

const versionOf = ({ certificate }: Published): number => primaryKeyOf(certificate).version;

/** Programs that do not know version 6 fail on a whole answer that has one. So it is given only where no other is valid. */
export function oneVersion(keys: readonly Published[], wanted?: number): Published[] {
  const valid = keys.filter(({ statuses }) => [...statuses.values()].includes("valid"));
  const version = wanted ?? Math.min(...(valid.length > 0 ? valid : keys).map(versionOf));
  return keys.filter((key) => versionOf(key) === version);
}

/** `charge` is for a copy that a stranger has added to. */
export async function viewOf(
  ca: Ca,
  { certificate }: Pick<Published, "certificate">,
  charge?: (cost: number) => void,
): Promise<CertificateView> {
  // A key made a moment ago on a clock that runs ahead is not early.
  const policy = { time: ca.clock() + 300, hashes: allHashes };
  const view = await verifyingAhead(() => viewCertificate(certificate, policy), charge);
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
function wkdForm(ca: Ca, key: Published, term: string): Published[] {
  const names = userIdsFor(key, term);
  const isVouched = names.some((text) => key.statuses.get(text) === "valid") && !isWithdrawn(key, names);
  const components = key.certificate.components.filter(({ packet }) =>
    packet.type === packetTypes.userId ? names.includes(packet.body.toString()) : isVouched,
  );
  const whole = plainForm({ ...key.certificate, components });
  const certificate = isVouched ? whole : withoutEncryptingPrimary(whole, ca.clock());
  return certificate ? [{ ...key, certificate }] : [];
}

/** The content of a file in the Web Key Directory, with only that address's User IDs. */
export async function wkdFile(ca: Ca, term: string): Promise<Buffer | undefined> {
  const keys = oneVersion((await keysForAddress(ca, term)).flatMap((key) => wkdForm(ca, key, term)));
  return keys.length > 0 ? writePackets(keys.flatMap(({ certificate }) => packetsOf(certificate))) : undefined;
}

/** Every file of the Web Key Directory. An address with nothing to serve has no content. */
export async function* wkdFiles(ca: Ca): AsyncGenerator<{ domain: string; hash: string; content: Buffer | undefined }> {
  const file = async (term: string) => {
    const [domain = "", hash = ""] = term.slice(wkdPrefix.length).split("/");
    return { domain, hash, content: await wkdFile(ca, term) };
  };
  yield file(addressTerm(openPgpAddress(ca.config)));
  for await (const term of termsFrom(ca.store.read, wkdPrefix)) yield file(term);
}
