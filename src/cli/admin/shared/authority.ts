import { join } from "node:path";
import { type Command, Option } from "commander";
import { libraryWarnings } from "../../../admin/keys/post-quantum.js";
import { installIssuing } from "../../../admin/keys/settle.js";
import { pem } from "../../../base/blocks.js";
import { rootFile, type Site } from "../../../ca/ca.js";
import type { Authority } from "../../../ca/keys/hierarchy.js";
import { readCa } from "../../../ca/opening/open.js";
import { readInputs } from "../../../client/files/input.js";
import { saveOutput } from "../../../client/files/outputs.js";
import type { KeyType } from "../../../crypto/key-spec.js";
import { parseKeyType } from "../../../crypto/key-spec.js";
import { fingerprintOf } from "../../../x509/certificate.js";
import { readCertificates } from "../../../x509/files.js";
import { collect, type GlobalOptions, parsePathLength } from "../../terminal/options.js";
import { note, printFields, printJson, write } from "../../terminal/output.js";
import { openVault, operator } from "./operator.js";

// What `init` and `rollover` share.

export interface OutsideOptions extends GlobalOptions {
  readonly request?: string;
  readonly certificate?: string[];
}

export function keyTypeOption(flag: string, purpose: string, allowed: readonly KeyType[]): Option {
  return new Option(`${flag} <type>`, `${purpose}: ${allowed.join(", ")}`).argParser((text) =>
    parseKeyType(text, allowed),
  );
}

export function pathLengthOption(): Option {
  return new Option(
    "--path-length <count>",
    "allow this many CAs below the issuing CA, for cross-certification",
  ).argParser(parsePathLength);
}

export function addOutsideOptions(command: Command): Command {
  const others = command.options.map((option) => option.attributeName());
  return command
    .option("--request <file>", "under an outside root: write the issuing CA's PKCS#10 request here")
    .addOption(
      new Option("--certificate <file>", "then: its certificate, with the root and any CAs between (repeatable)")
        .argParser(collect)
        .conflicts([...others, "request"]),
    );
}

/** Holds a request until `report`, so that standard output has it only once the CA has its key. */
export function requestSaver(
  { request: output, json }: OutsideOptions,
  next: string,
): { save(request: Buffer): Promise<void>; report(dir: string): Promise<void> } {
  let text = "";
  return {
    async save(request: Buffer): Promise<void> {
      text = pem("CERTIFICATE REQUEST", request);
      await saveOutput({ output }, text);
    },
    async report(dir: string): Promise<void> {
      if (json) return printJson({ dir, request: text });
      if (output === "-") await write(text);
      note(
        `Have the outside CA sign the request. Then run "certbridge ${next} --certificate FILE", with its root in FILE too.`,
      );
    },
  };
}

export async function acceptCertificate(
  options: OutsideOptions,
  site: Site,
  revoked: readonly Authority[] = [],
): Promise<void> {
  const given = await readInputs(options, options.certificate ?? [], readCertificates);
  await installIssuing(site, await openVault(options, site), operator(), given, revoked);
}

export async function printAnchors({ json }: GlobalOptions, site: Site): Promise<void> {
  const ca = await readCa(site);
  const { folder, root, issuing, cmpSigner, openPgp } = ca;
  for (const warning of libraryWarnings(ca)) note(`Warning: ${warning}`);
  const result = {
    dir: folder,
    root: join(folder, rootFile),
    rootFingerprint: fingerprintOf(root.certificate),
    issuing: issuing.id,
    cmpSigner: cmpSigner.id,
    openpgpFingerprint: openPgp[4].id,
    openpgpV6Fingerprint: openPgp[6].id,
  };
  if (json) return printJson(result);
  await printFields({
    Folder: result.dir,
    "Root certificate": result.root,
    "Root SHA-256": result.rootFingerprint,
    "Issuing CA": result.issuing,
    "OpenPGP CA (v4)": result.openpgpFingerprint,
    "OpenPGP CA (v6)": result.openpgpV6Fingerprint,
  });
}
