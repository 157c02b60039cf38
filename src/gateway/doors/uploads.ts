import { CertbridgeError } from "../../base/errors.js";
import type { Packet } from "../../openpgp/packet.js";
import { failureMilliseconds } from "../../server/runtime/cmp-requests.js";
import { bodyOf, formField } from "../../server/runtime/http.js";
import { turnAway } from "../../server/runtime/throttle.js";
import {
  chosenContent,
  hasRevocation,
  keytextIn,
  maximumThrottledBytes,
  revocationIn,
  revocationPath,
  uploadPath,
} from "../../server/runtime/uploads.js";
import { checkPaste, checkUpload } from "../checks/uploads.js";
import { noteUploadedRevocations } from "./revocations.js";
import { forward, pass, type Visit } from "./visit.js";

// The keyserver's uploads and the page's two forms. Each is forwarded with its bytes unchanged, once it has been parsed.

const formType = "application/x-www-form-urlencoded";

/** An upload that is in order counts as a failure for each of these that it takes, as it does at the CA. */
const slowMilliseconds = 200;

/** Counts a check that fails or is slow against the address. */
async function charging<T>({ throttle, address }: Visit, check: () => T | Promise<T>): Promise<T> {
  const start = performance.now();
  let hasFailed = true;
  try {
    const result = await check();
    hasFailed = false;
    return result;
  } finally {
    const slowness = Math.floor((performance.now() - start) / (hasFailed ? failureMilliseconds : slowMilliseconds));
    throttle.charge({ address, who: "uploads or pastes" }, Number(hasFailed) + slowness);
  }
}

async function takeUpload(
  visit: Visit,
  path: string,
  type: string,
  read: (form: Buffer) => Packet[] | Promise<Packet[]>,
): Promise<void> {
  const content = await bodyOf(visit.request);
  const isTurnedAway = visit.throttle.isOver(visit.address);
  if (isTurnedAway && content.length > maximumThrottledBytes) turnAway();
  async function check(): Promise<boolean> {
    const packets = await read(content);
    checkUpload(packets);
    return hasRevocation(packets) || (isTurnedAway && turnAway());
  }
  const isRevocation = await charging(visit, check).catch((error: unknown) => {
    if (isTurnedAway && error instanceof CertbridgeError) turnAway();
    throw error;
  });
  // A revocation does not queue behind a flood of lookups.
  const answer = await forward(visit, isRevocation ? "cmp" : "lookups", {
    path,
    body: { type, content },
    isOnce: true,
  });
  pass(visit, answer);
  if (isRevocation) await noteUploadedRevocations(visit, answer);
}

export const takeKeys = (visit: Visit): Promise<void> => takeUpload(visit, uploadPath, formType, keytextIn);

/** Its media type has the boundary between the form's parts, so that is passed on. */
export function takeRevocation(visit: Visit): Promise<void> {
  const type = visit.request.headers["content-type"] ?? "";
  return takeUpload(visit, revocationPath, type, async (form) => revocationIn(await chosenContent(form, type)));
}

export async function takePaste(visit: Visit): Promise<void> {
  visit.throttle.check(visit.address);
  const content = await bodyOf(visit.request);
  await charging(visit, () => checkPaste(Buffer.from(formField(content, "text") ?? "")));
  pass(visit, await forward(visit, "lookups", { path: "/", body: { type: formType, content } }));
}
