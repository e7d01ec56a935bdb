// Runs Ampoule's programs, and sees to it that neither they nor their folders outlive a test.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { createInterface } from "node:readline";

/** @typedef {import("node:test").TestContext} TestContext */

/** How long anything may take before it counts as hung. */
export const PATIENCE_MS = 30_000;

assert.ok(process.env.AMPOULE, "set AMPOULE to the path of the ampoule binary");
export const AMPOULE = resolve(process.env.AMPOULE);
export const EXAMPLE_HOST = join(dirname(AMPOULE), "examples", "host");

/** Nothing is inherited, so that no proxy, store or home of the caller's gets involved. */
const env = { AMPOULE_PASSPHRASE: "seven lanterns under a quiet bridge" };

const root = mkdtempSync(join(tmpdir(), "ampoule-at-"));
process.on("exit", () => rmSync(root, { recursive: true, force: true }));

/** A path where nothing is yet. */
export function freshPath() {
  return join(mkdtempSync(join(root, "t")), "it");
}

/**
 * @param {string} program
 * @param {string[]} args
 */
function launch(program, args) {
  const child = spawn(program, args, { env, timeout: PATIENCE_MS, killSignal: "SIGKILL" });
  let stderr = "";
  child.stderr.setEncoding("utf8").on("data", (text) => {
    stderr += text;
  });
  child.on("error", (error) => {
    stderr += error.message;
  });
  /** @type {Promise<{code: number | null, stderr: string}>} */
  const ended = new Promise((done) => child.on("close", (code) => done({ code, stderr })));
  return { child, ended, lines: createInterface(child.stdout)[Symbol.asyncIterator]() };
}

/**
 * Runs `ampoule` to its end.
 * @param {string[]} args
 */
export async function run(args) {
  const { child, ended, lines } = launch(AMPOULE, args);
  child.stdin.end();
  const output = [];
  for await (const line of lines) output.push(line);
  return { ...(await ended), output };
}

/**
 * The lines that `ampoule` prints; it has to exit with 0.
 * @param {string[]} args
 */
export async function succeed(args) {
  const { code, stderr, output } = await run(args);
  assert.equal(code, 0, [`ampoule ${args.join(" ")}`, ...output.slice(-5), stderr].join("\n"));
  return output;
}

/**
 * Starts a program that runs until the test is over.
 * @param {TestContext} t
 * @param {string} program
 * @param {string[]} args
 */
export function start(t, program, args) {
  const { child, ended, lines } = launch(program, args);
  t.after(async () => {
    child.kill("SIGKILL");
    await ended;
  });
  return {
    /** @param {string} line */
    write(line) {
      child.stdin.write(`${line}\n`);
    },
    /** @returns {Promise<string>} */
    async read() {
      const { done, value } = await lines.next();
      if (done) assert.fail(`${program} ended early: ${JSON.stringify(await ended)}`);
      return value;
    },
  };
}

/**
 * The loopback URL with which a server's line of greeting ends.
 * @param {string} line
 */
export function announcedUrl(line) {
  const url = line.match(/http:\/\/127\.0\.0\.1:\d+$/)?.[0];
  assert.ok(url, `no loopback URL in: ${line}`);
  return url;
}
