import { attempt, CertbridgeError, fail } from "../../../base/errors.js";
import { canonicalAddress } from "../../../base/hosts.js";
import { quote } from "../../../base/text.js";
import { futileRequestsOf } from "../../../store/audit.js";
import { barsOn, readmissionsKey } from "../../../store/holders.js";
import type { Ca } from "../../ca.js";
import type { SignOnSettings } from "../../config/sign-on.js";
import { holderNamesIn } from "../../policy/holder-names.js";
import { type Pattern, parsePattern } from "../../policy/patterns.js";
import { makeRequester, personNamed, type Requester } from "../requester.js";

// Authenticates a person on the word of the sign-on provider. They may have their own address, and nothing else.

/** What the provider has vouched for. */
export interface Person {
  readonly address: string;
  /** Only those that the settings name. */
  readonly groups: readonly string[];
  /** How often the address had been readmitted when the provider spoke. */
  readonly readmissions: number;
}

function readmissionsOf({ store }: Ca, address: string): Promise<number> {
  return futileRequestsOf(store.read, readmissionsKey(holderNamesIn([address])[0] ?? address));
}

/** `claims` must come from a token or an answer that has been verified. */
export async function personIn(
  ca: Ca,
  settings: SignOnSettings,
  claims: Readonly<Record<string, unknown>>,
): Promise<Person> {
  const { email, email_verified: isVerified, [settings.groups_claim]: claimed } = claims;
  if (typeof email !== "string")
    fail("sign_in_refused", "The provider did not give your address. Ask its operator to release the email claim.");
  if (isVerified !== true)
    fail("sign_in_refused", `The provider has not verified ${quote(email)}. Verify it there, and sign in again.`);
  const address = canonicalAddress(email) ?? fail("sign_in_refused", `${quote(email)} is not one address in ASCII.`);
  const memberships = [claimed].flat();
  const groups = settings.groups.map(({ name }) => name).filter((name) => memberships.includes(name));
  return { address, groups, readmissions: await readmissionsOf(ca, address) };
}

/** An address such as `cn=ann@example.org` would be read as another kind of pattern. */
function patternFor({ domains }: SignOnSettings, address: string): Pattern {
  if (!domains.some((domain) => address.endsWith(`@${domain}`)))
    fail("sign_in_refused", `${quote(address)} is outside the domains of this CA's sign-on. Use your work account.`);
  const pattern = attempt(() => parsePattern(address));
  if (pattern instanceof CertbridgeError || pattern.kind !== "address")
    fail("sign_in_refused", `${quote(address)} reads as more than an address. Ask the CA's operator for a credential.`);
  return pattern;
}

function profileFor({ groups, profile }: SignOnSettings, person: Person): string {
  return (
    groups.find(({ name }) => person.groups.includes(name))?.profile ??
    profile ??
    fail(
      "sign_in_refused",
      `${quote(person.address)} is in no group that may have certificates. Ask the CA's operator.`,
    )
  );
}

/** It runs for every request, so an offboarding or a change of settings binds the sessions that are open. */
export async function authenticatePerson(ca: Ca, settings: SignOnSettings, person: Person): Promise<Requester> {
  const { address } = person;
  const pattern = patternFor(settings, address);
  if ((await barsOn(ca.store.read, holderNamesIn([address]))).length > 0)
    fail("name_barred", `${quote(address)} was offboarded. Only the CA's operator can readmit it.`);
  if (person.readmissions !== (await readmissionsOf(ca, address)))
    fail("not_signed_in", "Your session has ended with an offboarding. Sign in again.");
  return makeRequester(ca, [pattern], {
    role: "person",
    ...personNamed(address),
    profileName: profileFor(settings, person),
    grants: { allow: [address], userIds: [], attributes: [] },
    origins: [],
  });
}

/** For a login, which a person gave to a command when the settings may have been others. */
export function checkStillAdmitted({ config: { sign_on } }: Ca, addresses: readonly string[]): void {
  const settings =
    sign_on ?? fail("sign_in_refused", "This CA no longer has sign-on. Ask its operator for a credential.");
  for (const address of addresses) patternFor(settings, address);
}
