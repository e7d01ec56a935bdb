// The package, in a fresh Vite project that has installed it from its tarball.

import { execFile, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { expect } from "@playwright/test";
import type * as Ampoule from "ampoule";
import { consumer, joined, open, team } from "./pages";
import { test } from "./site";

const WEB = join(import.meta.dirname, "..");

for (const mode of ["built", "under the development server"]) {
  test(`the first chat runs, ${mode}`, async ({ site }) => {
    await site.start(consumer(), []);
    let url = site.url;
    const vite = join(consumer(), "node_modules/.bin/vite");
    const server =
      mode === "built"
        ? undefined
        : spawn(vite, ["--host", "127.0.0.1", "--port", "0"], {
            cwd: consumer(),
            env: { ...process.env, NO_COLOR: "1", FORCE_COLOR: undefined },
          });
    try {
      if (server) {
        url = await new Promise((resolve) =>
          server.stdout.on("data", (text) => /http:\S+/.exec(text)?.forEach(resolve)),
        );
      }
      const [page, invites] = [
        await site.launch("both"),
        [await site.invite("ana"), await site.invite("bo")],
      ];
      page.on("dialog", (dialog) => dialog.accept(invites.shift()));
      await page.goto(url, { waitUntil: "commit" });
      await expect(page.locator("#log")).toHaveText("ana: Hello, Bo");
    } finally {
      server?.kill();
    }
  });
}

test("the page of the docs shows that chat, and the engine stays under 2 MB compressed", () => {
  const source = readFileSync(join(WEB, "example/first-chat.ts"), "utf8");
  expect(readFileSync(join(WEB, "../docs/web.md"), "utf8")).toContain(`\`\`\`ts\n${source}\`\`\``);
  const engine = readFileSync(join(WEB, "package/wasm/engine_bg.wasm"));
  const [gzip, brotli] = [gzipSync(engine, { level: 9 }).length, brotliCompressSync(engine).length];
  console.log(`the engine has ${engine.length} bytes: ${gzip} with gzip, ${brotli} with Brotli`);
  expect(brotli).toBeLessThanOrEqual(2_000_000);
});

test("waits that are aborted again and again lose no event, and a cursor outlasts a reload", async ({
  site,
}) => {
  const page = await team(site);
  const texts = Array.from({ length: 300 }, (_, at) => `${at}`);
  const reading = page.evaluate(async (count) => {
    const [events, seen] = [await node.events({ after: 0 }), [] as (string | null)[]];
    let aborts = 0;
    while (seen.length < count) {
      try {
        const { value } = await events.next({ signal: AbortSignal.timeout(aborts % 4) });
        value?.type === "message" && seen.push(value.message.text);
      } catch {
        aborts += 1;
      }
    }
    return { seen, aborts, cursor: events.cursor };
  }, texts.length - 1);
  for (let start = 0; start < texts.length; start += 100) {
    await site.sendLines("cy", "team", texts.slice(start, start + 100));
  }
  const { seen, aborts, cursor } = await reading;
  expect(seen).toEqual(texts.slice(0, -1));
  expect(aborts).toBeGreaterThan(20);
  await page.reload();
  const next = page.evaluate(
    async (after) => (await (await (await ampoule.Node.open()).events({ after })).next()).value,
    cursor,
  );
  expect(await next).toMatchObject({ message: { text: texts.at(-1), sentAt: expect.any(Date) } });
});

test("errors have their kind, and a closed node fails its calls and streams", async ({ site }) => {
  const page = await team(site);
  site.link.delay = 2000;
  const kinds = await page.evaluate(async () => {
    const early = {
      group: await failure(node.group("nowhere")),
      page: await failure(channel.history({ last: -1 })),
      reference: await failure(channel.delete("no reference")),
      policy: await failure(channel.group.changePolicy({ horizon: Number.NaN })),
      kit: await failure(node.backfill(new ampoule.Kit("no kit", "x"))),
      link: await failure(ampoule.inspectLink("no link")),
      home: await failure(ampoule.Node.open({ home: "absent" })),
      name: await failure(ampoule.Node.open({ home: "../other" })),
      abort: await failure(node.sync({ signal: AbortSignal.timeout(50) })),
    };
    const streams = [await node.events(), node.typing(), node.transfers()];
    const waits = [node.sync(), ...streams.map((stream) => Array.fromAsync<unknown>(stream))].map(
      failure,
    );
    await node.close();
    return { ...early, late: await Promise.all([...waits, failure(channel.send("late"))]) };
  });
  expect(kinds).toEqual({
    group: "unknownGroup",
    page: "invalidInput",
    reference: "invalidInput",
    policy: "invalidInput",
    kit: "badKit",
    link: "badLink",
    home: "wrongHome",
    name: "invalidInput",
    abort: "TimeoutError",
    late: Array(5).fill("closed"),
  });
});

test("streams, ranges and custom content arrive as they were sent, and no blob has the sender's type", async ({
  site,
}) => {
  const page = await team(site);
  const got = await page.evaluate(async () => {
    const data = Uint8Array.from({ length: 5_000_000 }, (_, at) => at % 251);
    const message = await channel.attach(new Blob([data]).stream(), {
      name: "a.html",
      mediaType: "text/html",
      thumbnail: data.slice(0, 3),
    });
    await channel.send({
      mediaType: "application/x-poll",
      data: data.slice(250, 252),
      fallback: "A poll \ud800",
    });
    await node.sync();
    await node.setCacheSettings({ capacity: 0, fetchBelow: 0 });
    await node.collect();
    const offline = await failure(channel.readAttachment(message, { offline: true }));
    const range = await channel.readAttachment(message, { offset: 4_194_300, length: 10 });
    const whole = new Uint8Array(
      await new Response(channel.streamAttachment(message)).arrayBuffer(),
    );
    const history = await channel.history({ last: 2 });
    const [custom, attachment] = [
      history.find((it) => it.custom)?.custom,
      history.find((it) => it.attachment)?.attachment,
    ];
    return {
      offline,
      range: [
        range.type,
        new Uint8Array(await range.arrayBuffer()).join() ===
          data.slice(4_194_300, 4_194_310).join(),
      ],
      isWhole: whole.length === data.length && whole.every((byte, at) => byte === data[at]),
      parts: [attachment?.thumbnail?.join(), custom?.data.join(), custom?.fallback],
    };
  });
  expect(got).toEqual({
    offline: "unreachable",
    range: ["application/octet-stream", true],
    isWhole: true,
    parts: ["0,1,2", "250,0", "A poll \ufffd"],
  });
});

test("policy, renewal, bundles, transparency and a failed drill work as elsewhere", async ({
  site,
}) => {
  const page = await team(site);
  const got = await page.evaluate(async () => {
    const { kit } = globalThis as unknown as { kit: Ampoule.Kit };
    const { group } = channel;
    await group.changePolicy({ keepMessages: 86_400_000 });
    const [policy, bundle] = [await group.policy(), await node.exportBundle()];
    await channel.send("after the bundle");
    await node.sync();
    const drill = await node.drill(kit, { bundle });
    await node.drill(kit);
    const { successor } = await group.renew(kit);
    await node.sync();
    await channel.send("in the successor");
    await node.sync();
    const copy = await ampoule.Node.recover(kit, {
      home: "copy",
      bundle: await node.exportBundle(),
      offline: true,
      keepDevices: true,
    });
    const { revision, discrepancies } = await node.transparency();
    return {
      isLastAdmin: await group.isLastAdmin(),
      keepMessages: policy.keepMessages,
      drill: [drill.isOk, drill.groups[0]?.losses.map((loss) => loss.reason)],
      isRenewed: (await group.merged()).includes(successor),
      recovered: (await (await copy.group("team")).general.history({ last: 5 })).map(
        (it) => it.text,
      ),
      transparency: [typeof revision, discrepancies],
    };
  });
  const texts = ["after the bundle", "in the successor"];
  expect(got).toEqual({
    isLastAdmin: true,
    keepMessages: 86_400_000,
    drill: [false, expect.arrayContaining(["messagesAbsent"])],
    isRenewed: true,
    recovered: texts,
    transparency: ["string", []],
  });
  expect(await site.texts("cy", "team")).toEqual(texts);
});

test("the home's key cannot be exported", async ({ site }) => {
  const page = await team(site);
  const exported = await page.evaluate(async () => {
    const result = <T>(request: IDBRequest<T>) =>
      new Promise<T>((resolve) =>
        request.addEventListener("success", () => resolve(request.result)),
      );
    const key = await result(
      (await result(indexedDB.open("ampoule")))
        .transaction("home-keys")
        .objectStore("home-keys")
        .get("default"),
    );
    return failure(crypto.subtle.exportKey("raw", key));
  });
  expect(exported).toBe("InvalidAccessError");
});

test("a worker that aborts is replaced, and its streams go on", async ({ site }) => {
  const page = await team(site);
  const next = page.evaluate(async () => {
    const timeline = channel.timeline({ last: 1 });
    for await (const _ of timeline) {
      const [item] = timeline.items;
      if (item?.type === "message") {
        return [timeline.items.length, item.message.text];
      }
    }
  });
  const replaced = page.waitForEvent("worker");
  await page
    .workers()
    .at(-1)
    ?.evaluate(
      () =>
        void dispatchEvent(
          new PromiseRejectionEvent("unhandledrejection", {
            promise: Promise.resolve(),
            reason: new WebAssembly.RuntimeError("unreachable"),
          }),
        ),
    );
  await replaced;
  await site.run("cy", "send", "team", "still there");
  expect(await next).toEqual([1, "still there"]);
});

test("a relay that names its origins turns other pages away", async ({ site }) => {
  await site.start(consumer(), ["https://chat.example.org"]);
  await expect(joined(site, "ana")).rejects.toThrow("allows this site");
  await site.joinOnCommandLine("cy");
});

test("a backlog takes at most six times as long as in Rust @benchmark", async ({ site }) => {
  test.setTimeout(900_000);
  await site.start(consumer());
  site.link.delay = 0;
  const [senders, rounds] = [Array.from({ length: 10 }, (_, at) => `sender${at}`), [0, 1, 2]];
  const [natives, browsers] = [rounds.map((at) => `rust${at}`), rounds.map((at) => `web${at}`)];
  for (const name of [...senders, ...natives]) {
    await site.joinOnCommandLine(name);
  }
  for (const name of browsers) {
    await (await joined(site, name)).context().close();
  }
  await site.run("sender0", "group", "create", "team");
  await site.run("sender0", "group", "add", "team", ...senders.slice(1), ...natives, ...browsers);
  const native = async (...args: string[]) =>
    (await promisify(execFile)(process.env.AMPOULE_BASELINE ?? "", args)).stdout;
  for (let turn = 0; turn < 500; turn += 1) {
    const texts = Array.from({ length: 200 }, (_, at) => `${200 * turn + at}`.padEnd(256, "."));
    await site.sendLines(`sender${turn % 10}`, "team", texts, "--one-by-one");
  }

  const [rust, web] = [[] as number[][], [] as number[][]];
  for (const at of rounds) {
    rust.push((await native(site.path(`rust${at}`))).split(" ").map(Number));
    const page = await open(site, `web${at}`);
    web.push(
      await page.evaluate(async () => {
        const [node, times] = [await ampoule.Node.open(), [performance.now()]];
        await node.sync();
        times.push(performance.now());
        const { general } = await node.group("team");
        let [read, messages] = [0, await general.history({ first: 1000 })];
        for (let last = messages.at(-1); last; last = messages.at(-1)) {
          read += messages.reduce((sum, it) => sum + (it.text?.length ?? 0), 0);
          messages = await general.history({ after: last.position, limit: 1000 });
        }
        const [start = 0, synced = 0] = times;
        return [read, (synced - start) / 1000, (performance.now() - synced) / 1000];
      }),
    );
    await page.context().close();
  }
  expect([...rust, ...web].map(([read]) => read)).toEqual(Array(6).fill(25_600_000));
  const best = (runs: number[][]) =>
    Math.min(...runs.map(([, syncing = 0, reading = 0]) => syncing + reading));
  console.log({ rust, web, ratio: best(web) / best(rust) });
  expect(best(web) / best(rust)).toBeLessThanOrEqual(6);
});
