import { spawnSync } from "node:child_process";
import { defineConfig } from "vitest/config";
import { hasPostgres } from "./scripts/postgres.js";
import { mayMakeNamespaces } from "./test/support/privileges.js";

const shared = {
  setupFiles: ["test/support/setup.ts"],
  // Loading the source anew for each file took longer than most files' tests.
  isolate: false,
  // These only catch a hang. No test measures speed.
  testTimeout: 180_000,
  hookTimeout: 180_000,
};

// Between them, these make every query. Without PostgreSQL, the store's own tests say that it is missing.
const onPostgres = {
  ...shared,
  name: "postgres",
  include: [
    "test/server/cmp/{transactions,revocation,trusted,lost-answers,succession,strict}.test.ts",
    "test/server/notices/notices.test.ts",
    "test/directory/*.test.ts",
    "test/acme/orders.test.ts",
    "test/server/sign-on.test.ts",
    "test/post-quantum/halves.test.ts",
    "test/ca/*/{crl,compromise,crowding,descent,due,shards}.test.ts",
    "test/admin/{offboarding,histories,tables,stolen-keys,archive}.test.ts",
  ],
  env: { CERTBRIDGE_TEST_DATABASE: "postgres" },
};

// The same clients once more, with each CA in a network namespace that only its gateway can reach.
const behindGateway = {
  ...shared,
  name: "gateway",
  include: [
    "test/interop/{openssl,bouncy-castle,life-cycle,directory}.test.ts",
    "test/fuzz/{fuzz,post-quantum}.test.ts",
  ],
  env: { CERTBRIDGE_TEST_GATEWAY: "1" },
};

// Otherwise test/gateway/isolation.test.ts says what is missing.
const canIsolate = mayMakeNamespaces && spawnSync("ip", ["-Version"]).status === 0;

export default defineConfig({
  test: {
    maxWorkers: "100%",
    globalSetup: ["test/support/global-setup.ts"],
    projects: [
      { test: { ...shared, name: "all", include: ["test/**/*.test.ts"] } },
      ...(hasPostgres ? [{ test: onPostgres }] : []),
      ...(canIsolate ? [{ test: behindGateway }] : []),
    ],
  },
});
