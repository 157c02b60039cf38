import { CertbridgeError, fail } from "../../base/errors.js";
import { readBytes, replaceFile } from "../../base/files.js";
import { systemClock } from "../../base/time.js";
import { type Certificate, certificateLabel, certificatesPem } from "../../x509/certificate.js";
import { sameName } from "../../x509/name.js";
import { type Connection, Refusal } from "../cmp/session.js";
import { pinnedFile, readPinned, savePinned } from "../files/pinned.js";
import { readTrustFiles } from "../files/x509.js";
import { findRootUpdate, type RootUpdate } from "../requests/root-update.js";
import type { RenewOptions } from "./plan.js";

// Follows the CA to a new root during a renewal. Nothing here can make the renewal fail.

async function movePin({ old, root }: RootUpdate): Promise<string | undefined> {
  const pinned = await readPinned();
  if (!pinned?.root.der.equals(old.der)) return undefined;
  await savePinned({ ...pinned, root });
  return pinnedFile();
}

/** Other programs may read the file too, so the old root stays in it. */
async function addToTrustFile(options: RenewOptions, { old, root }: RootUpdate): Promise<string | undefined> {
  for (const file of options.trust?.filter((each) => each !== "-") ?? []) {
    if (!(await readTrustFiles([file], options)).some(({ der }) => der.equals(old.der))) continue;
    const content = await readBytes(file);
    if (!content.includes("-----BEGIN CERTIFICATE-----"))
      fail("usage", `${file} is not PEM, and so holds only one root.`);
    const lineEnd = content.includes("\r\n") ? "\r\n" : "\n";
    const added = (content.at(-1) === 0x0a ? "" : "\n") + certificatesPem([root]);
    await replaceFile(file, Buffer.concat([content, Buffer.from(added.replaceAll("\n", lineEnd))]));
    return file;
  }
  return undefined;
}

export interface RootFollower {
  /** Before the renewal, while the old certificate still counts. */
  ask(connection: Connection): Promise<void>;
  /** After it, so that the new certificate's chain leads to the old root too. */
  save(): Promise<void>;
}

/** The pinned root is ours to move. A file that the user named changes only if they ask. */
export function rootFollower(options: RenewOptions): RootFollower {
  const { trust, updateTrust, mentionsNewRoot, user } = options;
  const mayFollow = trust === undefined || updateTrust;
  let update: RootUpdate | undefined;
  function tell(error: unknown): undefined {
    if (!(error instanceof CertbridgeError)) throw error;
    // A CA need not answer this question, and the renewal will name any real fault.
    if (error instanceof Refusal || error.code === "unreachable") return;
    user.note(`The trusted root stays as it is. ${error.message}`);
  }
  return {
    async ask(connection) {
      if (mayFollow || mentionsNewRoot) update = await findRootUpdate(connection).catch(tell);
    },
    async save() {
      if (update === undefined) return;
      const news = `The CA has a new root, ${certificateLabel(update.root)}.`;
      if (!mayFollow) return user.note(`${news} Renew with --update-trust to add it to your --trust file.`);
      const file = await (trust === undefined ? movePin(update) : addToTrustFile(options, update)).catch(tell);
      if (file !== undefined) user.note(`${news} It is now in ${file}.`);
    },
  };
}

/** With the links to earlier roots that the old file had, since those who rely on it may still trust only such a root. */
export function withLinks(chain: readonly Certificate[], before: readonly Certificate[]): Certificate[] {
  const isLink = ({ isCa, subject, issuer, notAfter }: Certificate): boolean =>
    isCa && !sameName(subject, issuer) && systemClock() <= notAfter;
  const longer = [...chain];
  const unused = before.filter((each) => isLink(each) && !chain.some(({ subject }) => sameName(subject, each.subject)));
  for (let top = longer.at(-1); top !== undefined; ) {
    const { issuer } = top;
    const index = unused.findIndex(({ subject }) => sameName(subject, issuer));
    [top] = index < 0 ? [] : unused.splice(index, 1);
    if (top !== undefined) longer.push(top);
  }
  return longer;
}
