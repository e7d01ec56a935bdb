// The directory that `ampoule relay --publish` serves, checked by @atproto/repo and @atproto/sync.

import assert from "node:assert/strict";
import { test } from "node:test";
import { verifyRecords } from "@atproto/repo";
import { AMPOULE, announcedUrl, freshPath, start, succeed } from "./programs.mjs";
import { assertProves, effectOf, subscribe, verifiedExport } from "./reference_client.mjs";

const COLLECTION = "org.ampoule.identity";

test("a published directory passes the reference verifiers", async (t) => {
  const home = freshPath();
  const addresses = ["--listen", "127.0.0.1:0", "--publish", "127.0.0.1:0"];
  const relay = start(t, AMPOULE, ["--home", home, "relay", ...addresses]);
  await relay.read();
  const line = await relay.read();
  const [url, did] = [announcedUrl(line), line.split(" ")[1]];
  const client = subscribe(t, url, () => did);
  for (const name of ["ana", "bo"]) {
    const [invite] = await succeed(["--home", home, "invite", name]);
    await succeed(["--home", freshPath(), "join", invite, "--kit", freshPath()]);
  }
  const { rev, records } = await verifiedExport(url, did);

  await t.test("its export has a record for each identity", () => {
    const collections = [...records.keys()].map((path) => path.split("/")[0]);
    assert.deepEqual(collections, [COLLECTION, COLLECTION]);
  });

  await t.test("it proves each record, which names an identity and its keys", async () => {
    const names = [];
    for (const [path, cid] of records) {
      const [{ record }] = await verifyRecords(await assertProves(url, did, path, cid), did, did);
      assert.ok(record && Array.isArray(record.keys) && record.keys.length > 0);
      names.push(record.name);
    }
    assert.deepEqual(names.sort(), ["ana", "bo"]);
  });

  await t.test("it proves that other records are absent", async () => {
    for (const digit of "08f") {
      await assertProves(url, did, `${COLLECTION}/${digit.repeat(64)}`, null);
    }
  });

  await t.test("its stream adds up to its export", async () => {
    assert.deepEqual((await client.take(2)).map(effectOf), ["#identity", "#account"]);
    const replayed = new Map();
    for (let reached = ""; reached < rev; ) {
      const [event] = await client.take(1);
      assert.ok(event.event === "create" || event.event === "update", effectOf(event));
      const path = `${event.collection}/${event.rkey}`;
      assert.equal(event.event, replayed.has(path) ? "update" : "create");
      replayed.set(path, String(event.cid));
      reached = event.rev;
    }
    assert.deepEqual(replayed, new Map([...records].map(([path, cid]) => [path, String(cid)])));
  });
});
