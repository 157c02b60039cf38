// Enrolment over HTTP on SQLite, beside its baselines.

import { throwawayCa } from "../load/ca.js";
import { floor } from "./floor.js";
import { cfssl, openPgpJs, opensslMock } from "./others.js";
import { measure } from "./works.js";

/** @param {string} folder */
export async function run(folder) {
  const ca = await throwawayCa(folder);
  const server = await ca.serve();
  try {
    const rows = {
      "X.509 with a MAC": await measure(ca, server, "mac", 12_000),
      "  OpenSSL's mock, MAC": await opensslMock(folder, "mac"),
      "  the floor, MAC": await floor("mac"),
      "  cfssl": await cfssl(folder),
      "X.509 with a signature": await measure(ca, server, "signature", 12_000),
      "  OpenSSL's mock, signature": await opensslMock(folder, "signature"),
      "  the floor, signature": await floor("signature"),
      "OpenPGP with a MAC": await measure(ca, server, "openpgp", 8000),
      "  OpenPGP.js in memory": await openPgpJs(),
    };
    return Object.fromEntries(
      Object.entries(rows).map(([name, row]) => [name, row ?? { "per second": "not installed" }]),
    );
  } finally {
    await server.stop();
  }
}
