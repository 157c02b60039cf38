import { existsSync } from "node:fs";
import { join } from "node:path";
import { fail } from "../base/errors.js";
import { readBytes } from "../base/files.js";
import { type Clock, systemClock } from "../base/time.js";
import type { Signer } from "../crypto/signer.js";
import { inFolder } from "../store/address.js";
import { allAuthorities, countAuthorities } from "../store/authorities.js";
import { openStore, type Store } from "../store/store.js";
import type { Issuer } from "../x509/sign.js";
import { type Config, parseConfig } from "./config.js";
import { Custody } from "./keys/custody.js";
import {
  type Authority,
  type Hierarchy,
  hierarchyFrom,
  type OpenPgpAuthority,
  type X509Authority,
} from "./keys/hierarchy.js";
import { Vault } from "./keys/vault.js";
import { upgrades } from "./upgrade/steps.js";

export const configFile = "certbridge.toml";

/** A copy for the operator to hand out, and to check the audit log against. The CA reads its own from the database. */
export const rootFile = "root.pem";

/** A CA folder and its database, which may still wait for a certificate. */
export interface Site {
  readonly folder: string;
  readonly config: Config;
  readonly store: Store;
  readonly clock: Clock;
}

/** A CA that can be read and administered, but cannot sign. */
export interface Ca extends Site, Hierarchy {}

export type Unlocked<T> = T & { readonly signer: Signer };

/** A CA with its keys, except the root's, which daily work never needs. */
export interface UnlockedCa extends Ca {
  readonly vault: Vault;
  readonly custody: Custody;
  /** By ID. Earlier authorities still sign for what they issued. */
  readonly signers: ReadonlyMap<string, Signer>;
  readonly issuing: Unlocked<X509Authority>;
  readonly cmpSigner: Unlocked<X509Authority>;
  readonly attribute: Unlocked<X509Authority>;
  readonly openPgp: Readonly<Record<4 | 6, Unlocked<OpenPgpAuthority>>>;
}

export async function openSite(folder: string, clock: Clock = systemClock): Promise<Site> {
  const path = join(folder, configFile);
  if (!existsSync(path))
    fail("not_found", `There is no CA in ${folder}. Create one with "certbridge init", or name its folder with --dir.`);
  const config = parseConfig(await readBytes(path), path);
  return { folder, config, clock, store: await openStore(inFolder(folder, config.database), upgrades) };
}

export async function readCa(site: Site): Promise<Ca> {
  return { ...site, ...hierarchyFrom(await allAuthorities(site.store.read)) };
}

export async function openCa(folder: string, clock: Clock = systemClock): Promise<Ca> {
  const site = await openSite(folder, clock);
  return readCa(site).catch(async (error: unknown) => {
    await site.store.close();
    throw error;
  });
}

export function withSigner<T extends Authority>({ signers }: Pick<UnlockedCa, "signers">, authority: T): Unlocked<T> {
  const signer = signers.get(authority.id) ?? fail("bad_configuration", `The database has no key for ${authority.id}.`);
  return { ...authority, signer };
}

export async function unlockWith(
  ca: Ca,
  vault: Vault,
  custody = new Custody(ca.folder, ca.config, vault),
): Promise<UnlockedCa> {
  const { issuing, cmpSigner, attribute, openPgp } = ca;
  const inUse = [issuing, cmpSigner, attribute, openPgp[4], openPgp[6]].map(({ id }) => id);
  const signers = new Map<string, Signer>();
  for (const { id, role, keyRecord, publicKey } of [...ca.allX509, ...ca.allOpenPgp])
    if (keyRecord !== undefined && role !== "root")
      signers.set(id, await custody.open(keyRecord, publicKey, { isRetired: !inUse.includes(id) }));
  const unlock = <T extends Authority>(authority: T): Unlocked<T> => withSigner({ signers }, authority);
  return {
    ...ca,
    vault,
    custody,
    signers,
    issuing: unlock(issuing),
    cmpSigner: unlock(cmpSigner),
    attribute: unlock(attribute),
    openPgp: { 4: unlock(openPgp[4]), 6: unlock(openPgp[6]) },
  };
}

export async function unlockCa(ca: Ca, passphrase: string): Promise<UnlockedCa> {
  return unlockWith(ca, await Vault.unlock(ca.folder, passphrase));
}

/** The same object, unless some process has changed the CA's keys. */
export async function refreshCa(ca: UnlockedCa): Promise<UnlockedCa> {
  if ((await countAuthorities(ca.store.read)) === ca.revision) return ca;
  return unlockWith(await readCa(ca), ca.vault, ca.custody);
}

export function asIssuer({ certificate, signer }: Pick<Unlocked<X509Authority>, "certificate" | "signer">): Issuer {
  return { name: certificate.subject, signer, keyIdentifier: certificate.keyIdentifier };
}
