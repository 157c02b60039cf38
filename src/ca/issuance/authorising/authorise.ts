import { CertbridgeError, fail, withinAsync } from "../../../base/errors.js";
import { allowsUsage } from "../../../x509/certificate.js";
import type { Requester } from "../../holders/requester.js";
import { checkOwnHosts } from "../../policy/own-hosts.js";
import { authoriseAttribute } from "./attribute.js";
import { authoriseCross } from "./cross.js";
import { authoriseOpenPgp } from "./openpgp.js";
import { asRenewal, type Reference } from "./renewal.js";
import type { Authorised, Context, Wishes } from "./steps.js";
import type { Subject } from "./subject.js";
import { authoriseX509 } from "./x509.js";

// Judges a request of any kind against the policy. It writes nothing.

/** What is wanted of the subject: a new certificate, the renewal of one, or a CA's cross-certificate. */
export type Purpose =
  { readonly kind: "new" | "cross" } | { readonly kind: "renewal"; readonly of: Reference | undefined };

export type Request = Subject & Wishes & { readonly purpose: Purpose };

async function authoriseSubject(context: Context, purpose: Purpose, asked: Subject): Promise<Authorised> {
  if (purpose.kind === "cross") return authoriseCross(context, asked);
  const subject = purpose.kind === "renewal" ? await asRenewal(context, asked, purpose.of) : asked;
  if (subject.kind === "x509") return authoriseX509(context, subject);
  return subject.kind === "openpgp" ? authoriseOpenPgp(context, subject) : authoriseAttribute(context, subject);
}

function explainRefusal({ missingNames }: Requester, error: unknown): never {
  const isAboutNames = error instanceof CertbridgeError && ["name_not_allowed", "bad_template"].includes(error.code);
  if (isAboutNames && missingNames !== undefined) fail(error.code, `${error.message} ${missingNames}`);
  throw error;
}

async function checkApprovers({ approvers = [] }: Requester, authorised: Authorised): Promise<void> {
  for (const approver of approvers)
    await withinAsync("The registration authority may not approve this", async () => {
      await authorised.checkApprover(approver);
      checkOwnHosts(approver.scope, authorised.holderNames);
    });
}

/** Keys for encryption are backed up and shared as signing keys are not, so one must never lead to a signing key. */
function checkAgreementOnly({ certificate }: Requester, { purpose }: Request, { kind, powers }: Authorised): void {
  if (certificate === undefined || allowsUsage(certificate, "digitalSignature")) return;
  const onlyDecrypts = ["keyAgreement", "keyEncipherment"].includes(powers.keyUsages?.join() ?? "");
  if (purpose.kind !== "renewal" || kind !== "x509" || !onlyDecrypts)
    fail("not_the_owner", "A certificate that cannot sign may only renew itself, for encryption alone.");
}

/** A credential's secret must be no way around them. */
function checkChallengeable({ requester: { role, account }, profile: { name, acme } }: Context): void {
  if (role === "credential" && account === undefined && acme.challenges.length > 0)
    fail("profile_not_allowed", `The profile "${name}" demands a challenge, which only ACME has. Use an ACME client.`);
}

export async function authorise(context: Context, request: Request): Promise<Authorised & Wishes> {
  const { requester, profile } = context;
  checkChallengeable(context);
  if (!request.publish && !profile.allow_dont_publish)
    fail("bad_template", `The profile "${profile.name}" publishes every certificate. Leave dontPublish out.`);
  const authorised = await authoriseSubject(context, request.purpose, request).catch((error: unknown) =>
    explainRefusal(requester, error),
  );
  checkAgreementOnly(requester, request, authorised);
  checkOwnHosts(requester.scope, authorised.holderNames);
  await checkApprovers(requester, authorised);
  return { ...authorised, publish: request.publish, changes: [...request.changes, ...authorised.changes] };
}
