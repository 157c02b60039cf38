import { defineConfig } from "vitest/config";
import { hasPostgres } from "./scripts/postgres.js";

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
    "test/directory/*.test.ts",
    "test/ca/*/{crl,compromise,crowding,descent,due,shards}.test.ts",
    "test/admin/{offboarding,histories,tables,stolen-keys,archive}.test.ts",
  ],
  env: { CERTBRIDGE_TEST_DATABASE: "postgres" },
};

export default defineConfig({
  test: {
    maxWorkers: "100%",
    globalSetup: ["test/support/global-setup.ts"],
    projects: [
      { test: { ...shared, name: "all", include: ["test/**/*.test.ts"] } },
      ...(hasPostgres ? [{ test: onPostgres }] : []),
    ],
  },
});
