import { type Command, Option } from "commander";
import { requestIssuing } from "../../admin/keys/outside-root.js";
import {
  keepsVersion4,
  type Rollover,
  rollCmpSigner,
  rollIssuing,
  rollOpenPgp,
  rollRoot,
} from "../../admin/keys/rollover.js";
import { rootsInFiles } from "../../admin/keys/root-keys.js";
import { settle } from "../../admin/keys/settle.js";
import { stolenAuthorities, type Target } from "../../admin/keys/stolen.js";
import { recertify } from "../../admin/revocation/recertify.js";
import { withinAsync } from "../../base/errors.js";
import type { Ca, UnlockedCa } from "../../ca/ca.js";
import { readCa, refreshCa } from "../../ca/opening/open.js";
import { checkOutputs } from "../../client/files/outputs.js";
import { openPgpKeyTypes, x509SigningTypes } from "../../crypto/key-spec.js";
import { isMlDsa } from "../../crypto/post-quantum/algorithms.js";
import type { NewAuthorityRow } from "../../store/authorities.js";
import { collect, examples, run } from "../terminal/options.js";
import { note } from "../terminal/output.js";
import {
  acceptCertificate,
  addOutsideOptions,
  keyTypeOption,
  type OutsideOptions,
  pathLengthOption,
  printAnchors,
  requestSaver,
} from "./shared/authority.js";
import {
  addCompromiseOptions,
  agreeToRevoke,
  type CompromiseOptions,
  checkCompromiseOptions,
  noteUnrevoked,
} from "./shared/compromised.js";
import { operator, unlock, withCa } from "./shared/operator.js";

interface Options extends OutsideOptions, CompromiseOptions, Omit<Rollover, "actor"> {
  readonly withoutOldRoot?: boolean;
}

async function certifyAgain(ca: UnlockedCa): Promise<void> {
  const count = await withinAsync(
    "The old keys are revoked, and a server will certify the rest again, since",
    async () => recertify(await refreshCa(ca), operator()),
  );
  note(`Keys that were certified again: ${count}.`);
}

function issuingAdvice({ compromised, certificate }: Options): string {
  if (!compromised) return "";
  const where = certificate
    ? "Have the root's owner revoke the old issuing CA."
    : "Give relying parties /crls.pem anew.";
  return `${where} Every holder must run "certbridge renew". `;
}

function rootAdvice({ withoutOldRoot }: Options): string {
  const holders = withoutOldRoot
    ? 'Every holder must run "certbridge bootstrap --force", and then "certbridge renew". '
    : "";
  return `Hand out the new root, and take its key offline if it is a file. ${holders}`;
}

/** Without mutual TLS, the CA knows a gateway only as a proxy. */
function mayHaveGateways({ config: { server } }: Ca): boolean {
  return server.gateways !== undefined || server.trusted_proxies.length > 0;
}

/** A gateway reads its roots only at its start. */
function gatewayAdvice(isLinked: boolean): string {
  const when = isLinked ? "before the old root ends" : "now, or it will stop trusting this CA";
  return `Add the new root to each gateway's --trust, and restart that gateway ${when}.`;
}

function openPgpAdvice(options: Options): string {
  if (keepsVersion4(options))
    return "The version 4 key stays, so GnuPG users need do nothing. Those who rely on version 6 keys must fetch /ca-v6.asc again, and trust the new key beside the old one. ";
  const { compromised } = options;
  const distrust = compromised
    ? "GnuPG users must also take back their trust in the old one, as the CA's page shows. "
    : "";
  return `Relying parties must fetch /ca.asc again, and trust the new key${compromised ? "" : " beside the old one"}. ${distrust}`;
}

function roll(
  options: Options,
  change: (ca: UnlockedCa, rollover: Rollover) => Promise<readonly NewAuthorityRow[]>,
  advice: string,
  target?: Target,
): Promise<void> {
  checkCompromiseOptions(options);
  return withCa(options, async (locked) => {
    // A rehearsal must show a wrong key file too.
    if (options.dryRun && options.rootKey) await rootsInFiles(await unlock(options, locked), options.rootKey);
    if (target && options.compromised && !(await agreeToRevoke(locked, target, options))) return;
    if (options.certificate === undefined) {
      await checkOutputs(options, [options.request]);
      const ca = await unlock(options, locked);
      const rollover = { ...options, actor: operator() };
      if (options.request !== undefined) {
        const saver = requestSaver(options, "rollover issuing");
        await requestIssuing(ca, rollover, saver.save);
        return saver.report(ca.folder);
      }
      const made = await change(ca, rollover);
      if (target === "openpgp" && options.compromised) await certifyAgain(ca);
      if (options.earlier) noteUnrevoked(await refreshCa(ca));
      await settle(ca, ca.vault, ca.custody, made.find(({ role }) => role === "root")?.certificate);
    } else await acceptCertificate(options, locked, stolenAuthorities(locked, "issuing", options));
    await printAnchors(options, locked);
    if (isMlDsa(options.keyType ?? ""))
      note("Programs without ML-DSA, such as OpenSSL before 3.5, cannot check what the new keys sign.");
    note(`Running servers follow within seconds. ${advice}Take a new backup.`);
    if (!mayHaveGateways(locked)) return;
    const { root, issuing } = await readCa(locked);
    const isLinked = options.certificate === undefined && !options.withoutOldRoot;
    if (root.id !== locked.root.id) note(gatewayAdvice(isLinked));
    const isUnderMlDsa = [root, issuing].some(({ publicKey }) => isMlDsa(publicKey.type));
    if (isUnderMlDsa && issuing.id !== locked.issuing.id)
      note("Run each gateway with Node.js 24 or later. An earlier one cannot check an HTTPS certificate under ML-DSA.");
  });
}

const rootKeyOption = (): Option =>
  new Option("--root-key <file...>", "a root's key file, if it is offline (repeatable)").argParser(collect);

export function register(program: Command): void {
  const rollover = program
    .command("rollover")
    .description("replace the CA's own keys; what they issued stays valid, unless they were stolen")
    .addHelpText(
      "after",
      examples(
        "certbridge rollover issuing --root-key /media/safe/root-3FA0C2D1.json",
        "certbridge rollover issuing --request issuing.csr",
        "certbridge rollover root --key-type p384",
        "certbridge rollover openpgp",
        "certbridge rollover issuing --compromised",
      ),
    );
  const target = (name: string, description: string): Command =>
    rollover
      .command(name)
      .description(description)
      .addOption(
        keyTypeOption("--key-type", "if not the present one", name === "openpgp" ? openPgpKeyTypes : x509SigningTypes),
      );
  const issuing = target("issuing", "a new issuing CA, with its CMP signer and attribute authority")
    .addOption(pathLengthOption())
    .addOption(rootKeyOption());
  addCompromiseOptions(addOutsideOptions(issuing), "revoke the old issuing CA on the root's CRL")
    .option("--earlier", "with --compromised: the earlier issuing CAs too")
    .addHelpText(
      "after",
      examples(
        "certbridge rollover issuing --root-key /media/safe/root-3FA0C2D1.json",
        "certbridge rollover issuing --compromised --dry-run",
      ),
    )
    .action(run((options: Options) => roll(options, rollIssuing, issuingAdvice(options), "issuing")));
  target("root", "a new root, linked with the old one, and all that is under it")
    .addOption(pathLengthOption())
    .addOption(rootKeyOption())
    .addOption(
      new Option("--without-old-root", "if its key is lost; everyone must then be given the new root").conflicts(
        "rootKey",
      ),
    )
    .addHelpText("after", examples("certbridge rollover root --key-type p384"))
    .action(
      run((options: Options) =>
        roll(options, (ca, terms) => rollRoot(ca, terms, !options.withoutOldRoot), rootAdvice(options)),
      ),
    );
  addCompromiseOptions(
    target("openpgp", "new OpenPGP CA keys, which the earlier ones endorse"),
    "revoke the old keys instead, and certify again what is still valid",
  )
    .addHelpText("after", examples("certbridge rollover openpgp"))
    .action(run((options: Options) => roll(options, rollOpenPgp, openPgpAdvice(options), "openpgp")));
  target("cmp-signer", "a new CMP signer now, although a server renews it by itself")
    .addHelpText("after", examples("certbridge rollover cmp-signer"))
    .action(run((options: Options) => roll(options, rollCmpSigner, "")));
}
