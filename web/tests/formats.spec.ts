// The homes that each release has written in a browser, which must still open.

import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { deflateSync, inflateSync } from "node:zlib";
import { expect, type Page } from "@playwright/test";
import { consumer, open, team } from "./pages";
import { test } from "./site";

const RELEASES = ["0.2.0"];
const FILES = ["database", "keys-0", "keys-1", "attachments"];
const FOLDER = "ampoule-default-00000000-0000-4000-8000-000000000000";

const fixture = (release: string, name = "") =>
  join(import.meta.dirname, "../../tests/fixtures", release, "browser", name);

/** Puts a known key where the package keeps the home's. One that the package makes cannot be exported. */
async function plantKey(page: Page): Promise<void> {
  await page.evaluate(async () => {
    const [bytes, method] = [new Uint8Array(64).fill(7), { name: "HMAC", hash: "SHA-256" }];
    const key = await crypto.subtle.importKey("raw", bytes, method, false, ["sign"]);
    const opening = indexedDB.open("ampoule", 1);
    opening.onupgradeneeded = () =>
      opening.result.createObjectStore("home-keys").put(key, "default");
    await new Promise((resolve) => opening.addEventListener("success", resolve));
    opening.result.close();
  });
}

/** What the page's `node` shows of the group `team`, without a relay. */
function contents(page: Page): Promise<unknown> {
  return page.evaluate(async () => {
    const group = await node.group("team");
    const messages = (await group.general.history({ first: 100 })).map(async (it) => {
      const file =
        it.attachment && (await group.general.readAttachment(it.reference, { offline: true }));
      const reactions = it.reactions.map(({ emoji }) => emoji);
      return { sender: it.sender, text: it.text, reactions, file: file && (await file.text()) };
    });
    return {
      identity: node.identity.name,
      title: (await group.details()).title,
      stateHash: (await group.status()).stateHash,
      outbox: (await group.outbox()).length,
      messages: await Promise.all(messages),
    };
  });
}

for (const release of RELEASES) {
  test(`a home of ${release} opens whole, and takes more`, async ({ site }) => {
    await site.start(consumer());
    const page = await open(site, "ana");
    await plantKey(page);
    for (const name of FILES) {
      const bytes = new Uint8Array(inflateSync(readFileSync(fixture(release, `${name}.zz`))));
      await page.evaluate(
        async ([folder, name, bytes]) => {
          const root = await navigator.storage.getDirectory();
          const home = await root.getDirectoryHandle(folder, { create: true });
          const out = await (await home.getFileHandle(name, { create: true })).createWritable();
          await out.write(bytes);
          await out.close();
        },
        [FOLDER, name, bytes] as const,
      );
    }
    await page.evaluate(async () => {
      globalThis.node = await ampoule.Node.open();
    });
    const expected = JSON.parse(readFileSync(fixture(release, "expected.json"), "utf8"));
    expect(await contents(page)).toEqual(expected);

    await page.evaluate(async () => {
      await (await node.group("team")).general.send("later");
      await node.close();
      globalThis.node = await ampoule.Node.open();
    });
    expect(await contents(page)).toMatchObject({ outbox: expected.outbox + 1 });
  });
}

test("write this release's home @fixture", async ({ site }) => {
  const manifest = readFileSync(join(import.meta.dirname, "../package/package.json"), "utf8");
  const release = JSON.parse(manifest).version;
  expect(existsSync(fixture(release)), "a release's fixtures never change").toBe(false);
  const page = await team(site, plantKey);
  await site.run("cy", "send", "team", "grüße 🎉");
  await page.evaluate(async () => {
    await node.sync();
    await channel.group.setTitle("The team");
    const first = await channel.send("frist");
    await channel.edit(first, "first");
    await channel.react(first, "👍");
    await channel.attach(new File(["attached"], "note.txt"));
    await node.sync();
    await node.disconnect();
    await channel.send("queued");
  });
  const expected = await contents(page);
  await page.evaluate(() => node.close());

  mkdirSync(fixture(release), { recursive: true });
  writeFileSync(fixture(release, "expected.json"), `${JSON.stringify(expected, null, 2)}\n`);
  for (const name of FILES) {
    const bytes = await page.evaluate(async (name) => {
      const root = await navigator.storage.getDirectory();
      const home = await root.getDirectoryHandle((await root.keys().next()).value ?? "");
      return new Uint8Array(await (await (await home.getFileHandle(name)).getFile()).arrayBuffer());
    }, name);
    writeFileSync(fixture(release, `${name}.zz`), deflateSync(bytes));
  }
});
