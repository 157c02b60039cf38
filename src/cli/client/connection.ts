import { type Command, Option } from "commander";
import { hour, parseDuration } from "../../base/time.js";
import { cmpUrl } from "../../client/cmp/transport.js";
import { collect } from "../terminal/options.js";

// The flags that the commands which talk to a CA share.

/** For every command that talks to a CA. */
export function addServerOptions(command: Command): Command {
  return command
    .option(
      "--server <url>",
      "the CA; without a path, /.well-known/cmp is added (default: the one from bootstrap)",
      cmpUrl,
    )
    .option(
      "--trust <file>",
      "the CA's root, which a signed request needs (repeatable; default: the one from bootstrap)",
      collect,
    )
    .option("--ref <reference>", "authenticate with this credential")
    .option("--secret-file <file>", "the credential's secret")
    .addOption(new Option("--mac <algorithm>", "the MAC under that secret (default: pbm)").choices(["pbm", "pbmac1"]))
    .addOption(
      new Option("--cert <file>", "or authenticate with a certificate that the CA issued or trusts").conflicts([
        "ref",
        "secretFile",
      ]),
    )
    .option("--cert-key <file>", "that certificate's private key")
    .addOption(
      new Option("--wait <duration>", "how long to wait for an operator's approval")
        .argParser(parseDuration)
        .default(hour, "1h"),
    );
}

export function addConnectionOptions(command: Command): Command {
  return addServerOptions(command)
    .option("--profile <name>", "fail unless this is the profile that applies")
    .option("--implicit-confirm", "save a round trip, and give up the chance to reject the result")
    .option("-o, --output <file>", "write the certificate to a file");
}

export function p12LegacyOption(): Option {
  return new Option("--p12-legacy", "protect a .p12 with Triple DES, for programs that cannot read AES");
}
