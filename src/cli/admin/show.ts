import type { Command } from "commander";
import { showCertificate } from "../../admin/show.js";
import { examples, type GlobalOptions, run } from "../terminal/options.js";
import { printFields, printJson, printLines } from "../terminal/output.js";
import { withCa } from "./shared/operator.js";

function show(options: GlobalOptions, id: string): Promise<void> {
  return withCa(options, async (ca) => {
    const record = await showCertificate(ca, id);
    if (options.json) return printJson(record);

    const { descendsFrom, keyBlocks, issuances, ...entry } = record;
    await printFields({
      ID: entry.id,
      Kind: entry.kind,
      Status: entry.status,
      "Renewed by": entry.replacedBy ?? entry.renewedBy,
      Restriction: entry.canOnlyRevokeItself ? "at this CA, it can only revoke itself" : undefined,
      "The CA's own": entry.ownUse && `for ${entry.ownUse}`,
      "Trusted for": entry.delegation,
      "Descends from": descendsFrom,
      "Key blocked": keyBlocks.map(({ name, since }) => `since ${since}${name === null ? "" : `, for ${name}`}`),
    });
    for (const { names, issued, notBefore, notAfter, issuer, profile, requester, revocation } of issuances) {
      await printLines([""]);
      await printFields({
        Names: names,
        Issued: issued,
        Validity: `${notBefore} to ${notAfter}`,
        Issuer: issuer,
        Profile: profile,
        Requester: requester,
        Revoked: revocation === null ? undefined : `${revocation.time} (${revocation.reason})`,
      });
    }
  });
}

export function register(program: Command): void {
  program
    .command("show")
    .description("show the record of one certificate")
    .argument("<id>", "its serial number or OpenPGP fingerprint")
    .addHelpText("after", examples('certbridge show "$(openssl x509 -in alice.pem -noout -serial)"'))
    .action(run(show));
}
