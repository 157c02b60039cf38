import { CertbridgeError, type ErrorCode, errorTable, within } from "../../base/errors.js";
import { checkProfileName } from "../../ca/holders/credentials.js";
import { html } from "../page/html.js";
import { notice } from "../page/results.js";
import { showAccount, takeForm } from "./account.js";
import { answerCommand, showLogin } from "./login.js";
import { readClientSecret } from "./provider.js";
import { finishSignIn, signIn } from "./sign-in.js";
import { type SignOn, show, type Visit } from "./visit.js";

// All of sign-on, as the server loads it once it is configured.

const doors = { signIn, finishSignIn, showAccount, takeForm, showLogin, answerCommand };

export type Door = keyof typeof doors;

/** Each counts as a failed authentication. An ended session does not, since that happens to everyone. */
const failures: readonly ErrorCode[] = ["sign_in_refused", "name_barred"];

function noteRefusal({ service, request }: Visit, { code, message, cause }: CertbridgeError): void {
  const address = service.addressOf(request);
  if (cause !== undefined) service.log.error({ code, err: cause }, message);
  if (!failures.includes(code)) return;
  service.log.warn({ code, address, reason: message }, "A sign-in is refused.");
  service.throttle.charge({ address, who: "sign-ins" }, 1);
}

export async function answer(door: Door, visit: Visit): Promise<void> {
  try {
    await doors[door](visit);
  } catch (error) {
    if (!(error instanceof CertbridgeError)) throw error;
    noteRefusal(visit, error);
    if (door === "answerCommand") throw new CertbridgeError(error.code, error.message);
    const body = html`${notice(error.message)}<p><a href="${visit.settings.url}/sign-in">Sign in</a></p>`;
    show(visit, "That did not work", body, errorTable[error.code].httpStatus);
  }
}

/** Finds the operator's slips as the server starts. The provider is not asked, since it may be away. */
export async function checkSettings(signOn: SignOn): Promise<void> {
  const { profile, groups } = signOn.settings;
  for (const name of [profile ?? [], groups.map((group) => group.profile)].flat())
    within("sign_on", () => checkProfileName(signOn.ca, name), "bad_configuration");
  await readClientSecret(signOn);
}
