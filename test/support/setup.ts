import fc from "fast-check";
import { afterAll } from "vitest";
import { cleanUp, scratchFile } from "./scratch.js";

// Never the CA that whoever runs the tests has pinned.
process.env.CERTBRIDGE_CLIENT_CONFIG = scratchFile();

// The tests reach no outside server, and with it each of their many processes would start far slower.
delete process.env.NODE_EXTRA_CA_CERTS;

fc.configureGlobal({ seed: 4212, numRuns: 300 });
afterAll(cleanUp);
