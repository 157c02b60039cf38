import { isatty } from "node:tty";
import type { Command } from "commander";
import { parseCount } from "../../base/count.js";
import { parseListen } from "../../base/network.js";
import { type ServeOptions, serve } from "../../server/serve.js";
import { examples, type GlobalOptions, run } from "../terminal/options.js";
import { note, printLines } from "../terminal/output.js";
import { openVault, withCa } from "./shared/operator.js";

function serveCommand(options: GlobalOptions & ServeOptions): Promise<void> {
  return withCa(options, async (ca) =>
    serve(ca, await openVault(options, ca), options, async ({ url, httpsUrl }, log) => {
      const sentence = `${ca.config.name} is listening on ${url}`;
      if (options.json) await printLines([JSON.stringify({ url, httpsUrl })]);
      else if (!isatty(2)) log.info({ url, httpsUrl }, sentence);
      else note(httpsUrl ? `${sentence} and ${httpsUrl}` : sentence);
    }),
  );
}

export function register(program: Command): void {
  program
    .command("serve")
    .description("answer CMP requests and publish the CA's certificates")
    .option("--listen <host:port>", "port 0 picks a free one (default: server.listen in certbridge.toml)", parseListen)
    .option("--https <host:port>", "serve HTTPS there too (default: server.https.listen)", parseListen)
    .option("--workers <count>", "the number of processes (default: one for each core, within the settings)", (text) =>
      parseCount(text, 256),
    )
    .addHelpText(
      "after",
      examples("certbridge serve", "certbridge serve --listen 0.0.0.0:8290 --https 0.0.0.0:8443 --workers 4"),
    )
    .action(run(serveCommand));
}
