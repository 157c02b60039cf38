import { CertbridgeError, fail } from "../../base/errors.js";
import type { Seconds } from "../../base/time.js";
import { audit } from "../../ca/audit/log.js";
import { type Site, type UnlockedCa, withSigner } from "../../ca/ca.js";
import { checkCanServeUnder } from "../../ca/issuance/https.js";
import type { Custody, KeyBatch } from "../../ca/keys/custody.js";
import type { Certifier } from "../../ca/keys/hierarchy.js";
import {
  type Authority,
  type Hierarchy,
  isUnrevoked,
  type OpenPgpAuthority,
  openPgpKeys,
  type X509Authority,
} from "../../ca/keys/hierarchy.js";
import { isAtHand, ownRoots, signRootCrl } from "../../ca/revocation/root-crl.js";
import { timeOf, writeSigning } from "../../ca/signing-ahead.js";
import { type KeyType, keyTypes, meetsSpec, namedSpecs } from "../../crypto/key-spec.js";
import { isComposite } from "../../crypto/post-quantum/algorithms.js";
import type { PublicKey } from "../../crypto/public-key.js";
import { writeCertificates } from "../../openpgp/certificate.js";
import { countAuthorities, insertAuthorities, type NewAuthorityRow, updateAuthority } from "../../store/authorities.js";
import { outdateCrl } from "../../store/crls.js";
import { mayHaveCommitted } from "../../store/engine.js";
import { endorse, mintOpenPgp, revokeAsCompromised, typeForVersion } from "./mint-openpgp.js";
import {
  cmpSignerLifetime,
  type Minting,
  mintCmpSigner,
  mintIssuing,
  mintLink,
  mintRoot,
  mintSigners,
} from "./mint-x509.js";
import { openOwnRoot, rootsInFiles } from "./root-keys.js";

// Replaces the CA's own keys.

export interface Change {
  readonly rows: readonly NewAuthorityRow[];
  readonly updates?: readonly (readonly [id: string, change: Partial<NewAuthorityRow>])[];
  /** Those whose keys are declared compromised. */
  readonly revoked?: readonly Authority[];
  /** The roots whose keys are at hand, and so sign a CRL. */
  readonly roots?: readonly Certifier[];
}

export function idsByRole(rows: readonly NewAuthorityRow[]): Record<string, string> {
  const roles = new Set(rows.map(({ role }) => role));
  return Object.fromEntries(
    [...roles].map((role) => [role, rows.flatMap((row) => (row.role === role ? row.id : [])).join(" ")]),
  );
}

/** Commits what `make` gives, unless another process has changed the keys since `revision`. */
export async function changeKeys(
  { store, clock, custody, revision }: Site & { readonly custody: Custody; readonly revision: number },
  actor: string,
  make: (keys: KeyBatch) => Promise<Change>,
): Promise<readonly NewAuthorityRow[]> {
  const keys = custody.batch();
  try {
    const { rows, updates = [], revoked = [], roots = [] } = await make(keys);
    await keys.saveFiles();
    await writeSigning({ store, clock }, async (writer) => {
      const now = timeOf({ clock }, writer);
      if ((await countAuthorities(writer)) !== revision)
        fail("already_exists", 'The CA\'s keys were changed meanwhile, so nothing was done. See "certbridge status".');
      await insertAuthorities(writer, rows);
      for (const [id, change] of updates) await updateAuthority(writer, id, change);
      for (const { id } of revoked) await updateAuthority(writer, id, { revoked: now });
      for (const { id, role } of revoked) if (role === "issuing") await outdateCrl(writer, id);
      for (const root of roots) await signRootCrl(writer, root, now);
      const ids = revoked.length > 0 ? revoked.map(({ id }) => id) : undefined;
      await audit(writer, now, actor, "ca.rollover", { ...idsByRole(rows), revoked: ids });
    });
    return rows;
  } catch (error) {
    if (!mayHaveCommitted(error)) await keys.discard();
    throw error;
  }
}

export function typeOf(key: PublicKey): KeyType {
  return keyTypes.find((type) => meetsSpec(key, namedSpecs[type])) ?? "p256";
}

function nextGeneration({ allX509 }: Hierarchy): number {
  return allX509.filter(({ role }) => role === "issuing").length + 1;
}

/** Nothing is signed by it again, so its key goes. */
function retiring({ cmpSigner }: Hierarchy): Change["updates"] {
  return [[cmpSigner.id, { private_key: null }]];
}

export interface Rollover {
  readonly actor: string;
  /** By default, those of what is replaced. */
  readonly keyType?: KeyType;
  readonly pathLength?: number;
  /** Where the roots' key files are, if not in the CA folder. */
  readonly rootKey?: readonly string[];
  /** What is replaced is revoked too. */
  readonly compromised?: boolean;
  /** With that, so are the earlier issuing CAs. */
  readonly earlier?: boolean;
}

/** The issuing CAs that a rollover declares compromised. */
export function compromisedIssuers(
  { allX509, issuing }: Hierarchy,
  { compromised, earlier }: Omit<Rollover, "actor">,
): X509Authority[] {
  const standing = allX509.filter((each) => each.role === "issuing" && isUnrevoked(each));
  return compromised ? standing.filter((each) => earlier || each.id === issuing.id) : [];
}

/** With the CMP signers and attribute authorities under them. */
export function withSigners({ allX509 }: Hierarchy, issuers: readonly X509Authority[]): X509Authority[] {
  return allX509.filter((each) => issuers.some((issuer) => each.id === issuer.id || each.parent?.id === issuer.id));
}

/** The present root, and then the earlier ones whose keys are in the given files or at hand. */
async function openRootsFor(ca: UnlockedCa, { rootKey = [], earlier }: Rollover): Promise<[Certifier, ...Certifier[]]> {
  const { root } = ca;
  if (root.keyRecord === undefined)
    fail(
      "root_needed",
      'The root is not this CA\'s own. Ask it for a new issuing CA with "certbridge rollover issuing --request FILE", or leave it with "certbridge rollover root --without-old-root".',
    );
  const opened = await rootsInFiles(ca, rootKey);
  const isOpened = ({ id }: X509Authority): boolean => opened.some((each) => each.id === id);
  const atHand = earlier
    ? ownRoots(ca).filter((each) => each.id !== root.id && !isOpened(each) && isAtHand(ca, each))
    : [];
  for (const each of atHand) opened.push(await openOwnRoot(ca, each));
  const present = opened.find(({ id }) => id === root.id) ?? (await openOwnRoot(ca, root));
  return [present, ...opened.filter(({ id }) => id !== root.id)];
}

export function mintingFor(ca: UnlockedCa, keys: KeyBatch, keyType = typeOf(ca.issuing.publicKey)): Minting {
  return { config: ca.config, keys, keyType, now: ca.clock(), generation: nextGeneration(ca) };
}

async function under(
  ca: UnlockedCa,
  minting: Minting,
  root: Certifier,
  { pathLength }: Rollover,
): Promise<NewAuthorityRow[]> {
  const issuing = await mintIssuing(minting, root, pathLength ?? ca.issuing.certificate.pathLength ?? 0);
  return [issuing, ...(await mintSigners(minting, issuing))].map(({ row }) => row);
}

export async function rollIssuing(ca: UnlockedCa, rollover: Rollover): Promise<readonly NewAuthorityRow[]> {
  const roots = await openRootsFor(ca, rollover);
  const [root] = roots;
  // An issuing CA is revoked only together with its root's CRL. An outside root's is its owner's to sign.
  const isListable = ({ parent }: X509Authority): boolean =>
    parent?.keyRecord === undefined || roots.some(({ id }) => id === parent.id);
  if (rollover.keyType) checkCanServeUnder(ca.config, rollover.keyType);
  return changeKeys(ca, rollover.actor, async (keys) => ({
    rows: await under(ca, mintingFor(ca, keys, rollover.keyType), root, rollover),
    updates: retiring(ca),
    revoked: withSigners(ca, compromisedIssuers(ca, rollover).filter(isListable)),
    roots,
  }));
}

/** Without `linksOld`, the old root's key is not needed, and nothing leads from the old root to the new. */
export async function rollRoot(
  ca: UnlockedCa,
  rollover: Rollover,
  linksOld = true,
): Promise<readonly NewAuthorityRow[]> {
  if (rollover.keyType) checkCanServeUnder(ca.config, rollover.keyType);
  const isLive = ca.clock() < ca.root.notAfter;
  const old = linksOld && isLive ? (await openRootsFor(ca, rollover))[0] : undefined;
  return changeKeys(ca, rollover.actor, async (keys) => {
    const minting = mintingFor(ca, keys, rollover.keyType);
    const root = await mintRoot(minting);
    // A key that is lost may have been stolen, and an outside root vouches for others. The new root vouches for neither.
    const links = old
      ? [await mintLink(minting, root.certificate, old), await mintLink(minting, old.certificate, root)]
      : [];
    return {
      rows: [root.row, ...links, ...(await under(ca, minting, root, rollover))],
      updates: retiring(ca),
      roots: old ? [root, old] : [root],
    };
  });
}

/** Those whose certifications count: they have not expired, and are not revoked. */
export function standingOpenPgpKeys(ca: Hierarchy, version: 4 | 6, now: Seconds): OpenPgpAuthority[] {
  return openPgpKeys(ca, version, now).filter((each) => now < each.notAfter && isUnrevoked(each));
}

/** A version 4 key cannot be a composite. A new one would gain nothing, and every GnuPG user would have to trust it. */
export function keepsVersion4({ keyType, compromised }: Omit<Rollover, "actor">): boolean {
  return keyType !== undefined && isComposite(keyType) && !compromised;
}

/** The new keys and the earlier ones endorse each other, so that trust in any reaches all. Stolen ones revoke themselves instead. */
export function rollOpenPgp(ca: UnlockedCa, rollover: Rollover): Promise<readonly NewAuthorityRow[]> {
  const { actor, keyType, compromised } = rollover;
  return changeKeys(ca, actor, async (keys) => {
    const now = ca.clock();
    const rows: NewAuthorityRow[] = [];
    const updates: [string, Partial<NewAuthorityRow>][] = [];
    const revoked: Authority[] = [];
    const versions: readonly (4 | 6)[] = keepsVersion4(rollover) ? [6] : [4, 6];
    for (const version of versions) {
      const earlier = standingOpenPgpKeys(ca, version, now).map((each) => withSigner(ca, each));
      const present = typeOf(ca.openPgp[version].publicKey);
      const minting = { config: ca.config, keys, keyType: typeForVersion(version, keyType ?? present, present), now };
      const next = await mintOpenPgp(minting, version, compromised ? [] : earlier);
      rows.push(next.row);
      for (const each of earlier) {
        const changed = compromised
          ? await revokeAsCompromised(each.certificate, each, now)
          : await endorse(each.certificate, next, next.key.created);
        updates.push([each.id, { certificate: writeCertificates([changed]) }]);
      }
      if (compromised) revoked.push(...earlier);
    }
    return { rows, updates, revoked };
  });
}

export function rollCmpSigner(ca: UnlockedCa, { actor, keyType }: Rollover): Promise<readonly NewAuthorityRow[]> {
  return changeKeys(ca, actor, async (keys) => {
    const { publicKey, certificate } = ca.cmpSigner;
    const { row } = await mintCmpSigner(
      mintingFor(ca, keys, keyType ?? typeOf(publicKey)),
      ca.issuing,
      certificate.subject,
    );
    return { rows: [row], updates: retiring(ca) };
  });
}

/** With a third of its life left, if its issuer lets a new one last longer. Of several nodes, one wins. */
export async function renewCmpSigner(ca: UnlockedCa, actor: string): Promise<void> {
  const { cmpSigner, issuing } = ca;
  const now = ca.clock();
  if (cmpSigner.notAfter - now > cmpSignerLifetime / 3 || issuing.notAfter <= Math.max(now, cmpSigner.notAfter)) return;
  await rollCmpSigner(ca, { actor }).catch((error: unknown) => {
    if (!(error instanceof CertbridgeError && error.code === "already_exists")) throw error;
  });
}
