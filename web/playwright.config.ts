import { defineConfig } from "@playwright/test";

export default defineConfig({
  testDir: "tests",
  globalSetup: "./tests/consumer.ts",
  workers: 1,
  timeout: 180_000,
  expect: { timeout: 30_000 },
  forbidOnly: true,
  reporter: "list",
  // These run only with AMPOULE_ONLY set. The benchmark needs optimised builds and an idle machine.
  grep: new RegExp(process.env.AMPOULE_ONLY ?? ""),
  grepInvert: process.env.AMPOULE_ONLY ? undefined : /@benchmark|@fixture/,
});
