// A real relay, the built pages on loopback, the command line, and Chromium with profiles of its own.

import { type ChildProcess, execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readlinkSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { type BrowserContext, test as base, chromium, expect, type Page } from "@playwright/test";
import { type PreviewServer, preview } from "vite";
import { Link } from "./link";

export const PASSPHRASE = "correct horse battery staple";

const AMPOULE = process.env.AMPOULE ?? "ampoule";
const CHROMIUM =
  process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();

export class Site {
  readonly folder = mkdtempSync(join(tmpdir(), "ampoule-web-"));
  readonly link = new Link();
  /** What the pages have thrown, and what their policy has blocked. A test fails if it leaves any. */
  readonly faults: string[] = [];
  url = "";
  #relay: ChildProcess | undefined;
  #pages: PreviewServer | undefined;
  readonly #browsers = new Set<BrowserContext>();

  /** Serves what has been built in the project at `root`. */
  async start(root: string, origins?: string[]): Promise<void> {
    this.#pages = await preview({
      root,
      logLevel: "warn",
      preview: { host: "127.0.0.1", port: 0 },
    });
    this.url = this.#pages.resolvedUrls?.local[0] ?? "";
    const flags = [
      "--listen",
      "127.0.0.1:0",
      "--public-url",
      `wss://127.0.0.1:${await this.link.listen()}`,
    ];
    flags.push(
      "--plain-loopback",
      "--push-allow-private",
      ...(origins ?? [new URL(this.url).origin]).flatMap((it) => ["--allow-origin", it]),
    );
    this.#relay = spawn(AMPOULE, ["--home", this.path("relay"), "relay", ...flags], {
      stdio: ["ignore", "pipe", "ignore"],
    });
    const [line] = await once(this.#relay.stdout as NodeJS.ReadableStream, "data");
    this.link.target = Number(/:(\d+)\n/.exec(String(line))?.[1]);
  }

  async stopPages(): Promise<void> {
    await this.#pages?.close();
    this.#pages = undefined;
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#browsers].map((browser) => browser.close()));
    await this.stopPages();
    this.link.close();
    if (this.#relay?.kill("SIGKILL")) {
      await once(this.#relay, "exit");
    }
    rmSync(this.folder, { recursive: true, maxRetries: 5 });
  }

  path(name: string): string {
    return join(this.folder, name);
  }

  /** Runs the command line in a home, and gives its lines of JSON. */
  // biome-ignore lint/suspicious/noExplicitAny: each command has lines of its own
  async run(home: string, ...args: string[]): Promise<any[]> {
    const options = {
      cwd: this.folder,
      env: { ...process.env, AMPOULE_PASSPHRASE: PASSPHRASE },
      maxBuffer: 2 ** 28,
    };
    const { stdout } = await promisify(execFile)(
      AMPOULE,
      ["--home", home, "--json", ...args],
      options,
    );
    return stdout
      .split("\n")
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  }

  /** Sends each text as a message. */
  async sendLines(
    home: string,
    target: string,
    texts: string[],
    ...flags: string[]
  ): Promise<void> {
    const sender = spawn(
      AMPOULE,
      ["--home", this.path(home), "send", target, "--lines", "-", ...flags],
      { stdio: ["pipe", "ignore", "inherit"] },
    );
    sender.stdin.end(texts.join("\n"));
    expect(await once(sender, "exit")).toEqual([0, null]);
  }

  async texts(home: string, target: string): Promise<string[]> {
    return (await this.run(home, "read", target)).map((message) => message.text);
  }

  async invite(name: string): Promise<string> {
    return (await this.run("relay", "invite", name))[0].link;
  }

  async joinOnCommandLine(name: string): Promise<void> {
    await this.run(name, "join", await this.invite(name), "--kit", `${name}.kit`);
  }

  /** Starts Chromium on a profile, which is new or was used before. */
  async launch(profile: string): Promise<Page> {
    const browser = await chromium.launchPersistentContext(this.path(`profile-${profile}`), {
      executablePath: CHROMIUM,
      args: ["--disable-gpu", "--disable-quic"],
      viewport: { width: 1180, height: 760 },
      locale: "en-GB",
    });
    browser.setDefaultTimeout(30_000);
    browser.on("weberror", (error) => this.faults.push(String(error.error())));
    browser.on(
      "console",
      (it) => it.text().includes("Content Security Policy") && this.faults.push(it.text()),
    );
    browser.on("close", () => this.#browsers.delete(browser));
    this.#browsers.add(browser);
    return browser.pages()[0] as Page;
  }

  /** Kills all processes of that profile's browser at once. */
  async kill(profile: string, page: Page): Promise<void> {
    const lock = readlinkSync(this.path(`profile-${profile}/SingletonLock`));
    const closed = page.context().waitForEvent("close");
    process.kill(-Number(lock.split("-").at(-1)), "SIGKILL");
    await closed;
  }
}

export const test = base.extend<{ site: Site }>({
  // biome-ignore lint/correctness/noEmptyPattern: Playwright reads a fixture's needs from this pattern
  site: async ({}, use) => {
    const site = new Site();
    await use(site);
    await site.stop();
    expect(site.faults).toEqual([]);
  },
});
