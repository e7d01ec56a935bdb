import { defineConfig } from "@playwright/test";

export default defineConfig({
  testDir: "tests",
  globalSetup: "./tests/consumer.ts",
  workers: 1,
  timeout: 180_000,
  expect: { timeout: 30_000 },
  forbidOnly: true,
  reporter: "list",
  // The benchmark needs optimised builds and an idle machine, so it runs only when it is asked for.
  grepInvert: process.env.AMPOULE_BASELINE ? undefined : /@benchmark/,
});
