import { fail } from "../../base/errors.js";
import { quote } from "../../base/text.js";
import { userIdFor } from "../../bridge/user-id.js";
import type { CredentialRow } from "../../store/credentials.js";
import type { Certificate } from "../../x509/certificate.js";
import { directoryName } from "../../x509/general-name.js";
import { type Name, sameName } from "../../x509/name.js";
import type { Ca } from "../ca.js";
import { openPgpAddress } from "../config/addresses.js";
import type { Profile } from "../config/profile.js";
import { ownHostsOf } from "../policy/own-hosts.js";
import { covers, type Pattern } from "../policy/patterns.js";
import type { Scope } from "../policy/scope.js";
import { issuanceOrigin, type Parent, parentsFor } from "./record.js";

// Someone who has been authenticated, and all that they may ask for.

/** What an operator allows, as it is stored. */
export interface Grants {
  readonly allow: readonly string[];
  readonly userIds: readonly string[];
  /** What it may ask for in an attribute certificate, each as `canonicalPrivileges` spells it. */
  readonly attributes: readonly string[];
}

export function parseGrants(json: string): Grants {
  return { allow: [], userIds: [], attributes: [], ...JSON.parse(json) };
}

/**
 * How a requester came to be believed: by a shared secret, by a certificate from this CA, by one under an outside root,
 * as a registration authority, only because such an authority wrapped its message, by having the CA's passphrase,
 * or on the word of the sign-on provider.
 */
export type Role = "credential" | "holder" | "device" | "ra" | "vouched" | "operator" | "person";

declare const authenticated: unique symbol;

/** Someone who has proved who they are. Only the files in `authentication/` make one. */
export interface Requester {
  readonly [authenticated]: true;
  readonly role: Role;
  /** Unique for ever. */
  readonly id: string;
  /** For people and the audit log. */
  readonly label: string;
  readonly profileName: string;
  readonly grants: Grants;
  readonly scope: Scope;
  /** Why it lacks names that it would expect to have, as a sentence. */
  readonly missingNames?: string;
  /** The credential or trusted party that it stands on, and the keys that spoke for it. */
  readonly origins: readonly string[];
  /** The ID of that credential or trusted party. */
  readonly partyId?: string;
  /** The identity of the key that protects its messages. */
  readonly key?: string;
  readonly credential?: CredentialRow;
  /** For an ACME account: its origin. Many can share a credential, and each owns only what it ordered. */
  readonly account?: string;
  /** The X.509 certificate that protects its messages, whoever issued it. */
  readonly signer?: Certificate;
  /** The same, for a holder. */
  readonly certificate?: Certificate;
  /** What this CA issued to the key that protects its messages, with the issuances that stand, oldest first. */
  readonly held?: { readonly id: string; readonly keyHash: string; readonly issuances: readonly Parent[] };
  /** For a registration authority with a certificate from this CA: itself, as that certificate's holder. */
  readonly asHolder?: Requester;
  /** The registration authorities that wrapped its message. It gets nothing that one of them may not approve. */
  readonly approvers?: readonly Requester[];
}

export const credentialPrefix = "credential:";

/** The IDs of the credentials that `enroll --login` gets start with this. */
export const loginPrefix = `${credentialPrefix}login:`;

/** A person is one requester, on the page and in each command that they sign in. So any login can resume a request. */
export function personNamed(address: string): Pick<Requester, "id" | "label"> {
  return { id: `${credentialPrefix}person:${address}`, label: `person:${address}` };
}

/** Undefined unless the credential is a login. */
export function personBehind({ id, grants }: CredentialRow): Pick<Requester, "id" | "label"> | undefined {
  return id.startsWith(loginPrefix) ? personNamed(parseGrants(grants).allow.join()) : undefined;
}

export function scopeFor(ca: Ca, patterns: readonly Pattern[], { userIds }: Grants): Scope {
  const reservedSubjects = ca.allX509.map(({ certificate }) => certificate.subject);
  const ownHosts = ownHostsOf(ca.config);
  return { patterns, userIds, reservedAddress: openPgpAddress(ca.config), reservedSubjects, ownHosts };
}

export function makeRequester(
  ca: Ca,
  patterns: readonly Pattern[],
  fields: Omit<Requester, typeof authenticated | "scope">,
): Requester {
  const { grants, certificate } = fields;
  const isVouched = certificate !== undefined && covers(patterns, directoryName(certificate.subject));
  const convertedUserId = isVouched ? userIdFor(certificate, "pgp") : undefined;
  return { ...fields, scope: { ...scopeFor(ca, patterns, grants), convertedUserId } } as Requester;
}

export function profileOf(ca: Ca, { profileName }: Pick<Requester, "profileName">): Profile {
  return (
    ca.config.profiles.get(profileName) ??
    fail(
      "profile_not_allowed",
      `Your profile ${quote(profileName)} is not in the server's configuration. Tell the CA's operator.`,
    )
  );
}

/** Whether a subject may have a common name that no pattern vouches for. A certificate's holder keeps only its own. */
export function allowsFreeName({ role, certificate }: Requester, profile: Profile, subject: Name): boolean {
  if (!profile.x509.display_names) return false;
  return certificate === undefined ? role !== "device" : sameName(certificate.subject, subject);
}

/** What a request is granted. For an attribute certificate, `names` has its attributes too. */
interface Granted {
  readonly names: readonly string[];
  readonly holderNames: readonly string[];
}

/** The requester's own issuances that let it have this. */
export function parentsOf({ held }: Requester, { names, holderNames }: Granted): Parent[] {
  return parentsFor(held?.issuances ?? [], [...holderNames, ...names]);
}

/** What an authority enrols belongs to others, and does not fall with the authority's own certificate. */
export function originsFor(requester: Requester, granted: Granted): string[] {
  const parents = requester.role === "holder" ? parentsOf(requester, granted) : [];
  return [...requester.origins, ...parents.map(issuanceOrigin)];
}

/** What the holder of a new certificate inherits. An authority's attributes are for it to hand out, one by one. */
export function inheritedGrants(requester: Requester, granted: Granted): Omit<Grants, "allow"> {
  const { role, held, grants } = requester;
  if (role === "ra" || role === "vouched") return { userIds: grants.userIds, attributes: [] };
  if ((held?.issuances.length ?? 0) < 2) return { userIds: grants.userIds, attributes: grants.attributes };
  // An OpenPGP key has the grants of all its issuances. What it obtains falls only with its parents, so it gets only theirs.
  const parents = parentsOf(requester, granted);
  const userIds = parents.flatMap(({ names }): string[] => JSON.parse(names));
  const attributes = parents.flatMap((parent) => parseGrants(parent.grants ?? "{}").attributes);
  return { userIds: [...new Set(userIds)], attributes: grants.attributes.filter((each) => attributes.includes(each)) };
}

/** For the audit log. */
export function approverLabels({ approvers }: Pick<Requester, "approvers">): string[] | undefined {
  return approvers?.map(({ label }) => label);
}
