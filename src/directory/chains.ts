import { hex } from "../base/bytes.js";
import type { Seconds } from "../base/time.js";
import type { Ca } from "../ca/ca.js";
import { openPgpAddress } from "../ca/config/addresses.js";
import { statusOf } from "../ca/holders/inventory.js";
import { isKeyNamed, x509Term } from "../ca/holders/search-terms.js";
import {
  type Authority,
  findAuthority,
  type OpenPgpAuthority,
  pathOf,
  titles,
  type X509Authority,
} from "../ca/keys/hierarchy.js";
import { addressIn } from "../ca/policy/user-id.js";
import type { Key } from "../openpgp/key.js";
import type { KeyView } from "../openpgp/view.js";
import {
  type CertificateRow,
  findCertificates,
  findCertificatesByHash,
  fingerprintsOfKey,
} from "../store/certificates.js";
import { idsForTerm } from "../store/directory.js";
import type { CertificateKind } from "../store/schema.js";
import { fingerprintOf } from "../x509/certificate.js";
import { formatName } from "../x509/name.js";
import { isPublic, type Published, publishedKey } from "./published.js";
import { findKeys, maximumMatches, type Query, viewOf } from "./search.js";
import { certificatesForHost, type HostQuery, isServedX509 } from "./x509.js";

// The chain from a trusted key down to each certificate, as the page shows it.

export type Standing = "valid" | "not yet valid" | "expired" | "on hold" | "revoked" | "unconfirmed" | "not bound";

export interface Link {
  readonly role: string;
  readonly names: readonly string[];
  readonly id: string;
  readonly standing: Standing;
  /** Its end or, if it is revoked, when that happened. */
  readonly time?: Seconds;
  readonly remark?: string;
}

/** From the anchor that a relying party trusts, down to what it asked about. */
export interface Chain {
  readonly kind: CertificateKind;
  readonly links: readonly Link[];
  /** The link that is the certificate itself. Only a subkey can follow it. */
  readonly own: Link;
  /** Whether the CA hands it out under that link's ID. */
  readonly isServed: boolean;
}

function authorityStanding({ revoked, notAfter }: Authority, now: Seconds): Pick<Link, "standing" | "time"> {
  if (revoked !== undefined) return { standing: "revoked", time: revoked };
  return { standing: now > notAfter ? "expired" : "valid", time: notAfter };
}

function authorityChain(ca: Ca, last: X509Authority): Chain {
  const linkFor = (authority: X509Authority): Link => ({
    role: titles[authority.role],
    names: [formatName(authority.certificate.subject)],
    id: authority.id,
    ...authorityStanding(authority, ca.clock()),
  });
  const [own, above] = [linkFor(last), pathOf(last).slice(1).map(linkFor)];
  return { kind: "x509", links: [...above.toReversed(), own], own, isServed: true };
}

export function standingOf(row: CertificateRow, now: Seconds): Standing {
  if (row.revocation_reason === "certificateHold") return "on hold";
  const status = statusOf(row, now);
  return status === "valid" && row.kind !== "openpgp" && now < row.not_before ? "not yet valid" : status;
}

function x509Chain(ca: Ca, row: CertificateRow): Chain {
  const standing = standingOf(row, ca.clock());
  const isAttribute = row.kind === "attribute";
  const own = {
    role: isAttribute ? "Attribute certificate" : "Certificate",
    names: isPublic(row) ? JSON.parse(row.names) : [],
    id: row.id,
    standing,
    time: row.revoked ?? row.not_after,
    remark: standing === "revoked" ? `Reason: ${row.revocation_reason}` : undefined,
  };
  const { links } = authorityChain(ca, findAuthority(ca.allX509, row.authority));
  return { kind: row.kind, links: [...links, own], own, isServed: isServedX509(row, ca.clock()) };
}

/** If it is the one that was asked about. The CA certifies no subkey: it stands by its holder's word. */
function subkeyLink({ key, standing, expires }: KeyView<Key | undefined>, digits: string): Link[] {
  if (key === undefined || !isKeyNamed(key, digits)) return [];
  const time = "since" in standing ? standing.since : expires;
  return [
    {
      role: "Subkey",
      names: [],
      id: hex(key.fingerprint),
      standing: standing.state === "unbound" ? "not bound" : standing.state,
      time,
    },
  ];
}

/** One for each User ID, since each is certified by itself. */
async function openPgpChains(ca: Ca, key: Published, query: Query): Promise<Chain[]> {
  const { id, delegation } = key;
  const now = ca.clock();
  const anchorFor = (authority: OpenPgpAuthority): Link => ({
    role: "OpenPGP CA",
    names: [`${ca.config.name} <${openPgpAddress(ca.config)}>`],
    id: authority.id,
    ...authorityStanding(authority, now),
  });
  const itself = ca.allOpenPgp.find((each) => each.id === id);
  if (itself !== undefined) {
    const own = anchorFor(itself);
    return [{ kind: "openpgp", links: [own], own, isServed: true }];
  }

  const rows = (await findCertificates(ca.store.read, id)).filter(({ state }) => state !== "unconfirmed");
  const { primary, userIds, subkeys } = await viewOf(ca, key);
  const isWanted = (userId: string): boolean => !("address" in query) || addressIn(userId) === query.address;
  const below = "digits" in query ? subkeys.flatMap((subkey) => subkeyLink(subkey, query.digits)) : [];
  return userIds.flatMap(({ own: { packet }, standing: own }): Chain[] => {
    const text = packet.body.toString();
    const row = rows
      .filter((each) => JSON.parse(each.names).includes(text) && statusOf(each, now) === key.statuses.get(text))
      .sort((left, right) => left.not_after - right.not_after)
      .at(-1);
    if (row === undefined || !isWanted(text)) return [];
    let link: Link = {
      role: delegation ? "Partner CA" : "Key",
      names: [text],
      id,
      standing: standingOf(row, now),
      time: row.revoked ?? row.not_after,
    };
    if (link.standing === "revoked") link = { ...link, remark: `Reason: ${row.revocation_reason}` };
    else if (delegation !== undefined) link = { ...link, remark: `Trusted to certify addresses in ${delegation}` };
    for (const holders of [own, primary.standing]) {
      if (holders.state === "revoked" || (holders.state === "expired" && link.standing === "valid"))
        link = { ...link, standing: holders.state, time: holders.since, remark: "By its holder's own signature" };
    }
    return [
      {
        kind: "openpgp",
        links: [anchorFor(findAuthority(ca.allOpenPgp, row.authority)), link, ...below],
        own: link,
        isServed: true,
      },
    ];
  });
}

async function rowsFor(ca: Ca, query: Query): Promise<CertificateRow[]> {
  const { read } = ca.store;
  const ids = "address" in query ? await idsForTerm(read, x509Term(query.address), maximumMatches) : [query.digits];
  const byId = (await Promise.all(ids.map((id) => findCertificates(read, id))))
    .flat()
    .filter(({ kind }) => kind !== "openpgp");
  return [
    ...byId,
    ...("digits" in query ? await findCertificatesByHash(read, "content_hash", query.digits) : []),
  ].filter((row) => isPublic(row) || ("digits" in query && row.state === "revoked"));
}

/** What the CA has for a host, an address, a fingerprint or a serial number; and for the last two, all else for the same key. */
export async function chainsFor(ca: Ca, query: Query | HostQuery): Promise<Chain[]> {
  if ("host" in query) return (await certificatesForHost(ca, query)).map((row) => x509Chain(ca, row));
  const keys = await findKeys(ca, query);
  const rows = await rowsFor(ca, query);
  const own =
    "digits" in query
      ? ca.allX509.filter(({ id, certificate }) => [id, fingerprintOf(certificate)].includes(query.digits))
      : [];
  const hashes = [
    ...keys.map(({ keyHash }) => keyHash),
    ...rows.map((row) => (row.kind === "x509" ? row.key_hash : null)),
  ];
  for (const hash of new Set("digits" in query ? hashes.flatMap((each) => each ?? []) : [])) {
    const twins = (await findCertificatesByHash(ca.store.read, "key_hash", hash))
      .filter(isPublic)
      .slice(0, maximumMatches);
    rows.push(...twins.filter((twin) => !rows.some(({ id }) => id === twin.id)));
    for (const id of (await fingerprintsOfKey(ca.store.read, hash)).slice(0, maximumMatches))
      if (!keys.some((key) => key.id === id)) keys.push(...[(await publishedKey(ca, id)) ?? []].flat());
  }
  return [
    ...own.map((authority) => authorityChain(ca, authority)),
    ...(await Promise.all(keys.map((key) => openPgpChains(ca, key, query)))).flat(),
    ...rows.map((row) => x509Chain(ca, row)),
  ];
}
