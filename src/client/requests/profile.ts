import { CertbridgeError } from "../../base/errors.js";
import { CertReqTemplateContent } from "../../cmp/general.js";
import { infoTypes } from "../../cmp/message.js";
import { decode } from "../../der/index.js";
import { extendedKeyUsage, keyPurposes } from "../../x509/extensions.js";
import { askAbout } from "../cmp/general.js";
import type { Connection } from "../cmp/session.js";
import { Session } from "../cmp/session.js";

// Asks the CA what a requester's profile grants (RFC 9483 section 4.3.3).

async function purposesOffered(connection: Connection): Promise<readonly string[]> {
  const value = await askAbout(new Session(connection), { infoType: infoTypes.certReqTemplate }, { wait: 0 });
  const template = value && decode(CertReqTemplateContent, value, "certReqTemplate").certTemplate;
  return extendedKeyUsage.find(template?.extensions ?? [], "lenient") ?? [];
}

/** Whether the profile is for mail and not for servers. A CA need not answer, and the enrolment will name any real fault. */
export async function isForMail(connection: Connection): Promise<boolean> {
  const purposes = await purposesOffered(connection).catch((error: unknown): readonly string[] | Promise<never> =>
    error instanceof CertbridgeError ? [] : Promise.reject(error),
  );
  return purposes.includes(keyPurposes.emailProtection) && !purposes.includes(keyPurposes.serverAuth);
}
