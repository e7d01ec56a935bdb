// What the example host serves, checked by @atproto/repo and @atproto/sync.

import assert from "node:assert/strict";
import { test } from "node:test";
import { parseDidKey } from "@atproto/crypto";
import { cidForRecord, MemoryBlockstore, MST, verifyRecords } from "@atproto/repo";
import { CURVES, newKeypair } from "./account.mjs";
import { announcedUrl, EXAMPLE_HOST, start } from "./programs.mjs";
import { assertProves, effectOf, subscribe, verifiedExport } from "./reference_client.mjs";
import { deletions, notes, pathOf, randomBatches } from "./workload.mjs";

/** @typedef {import("./workload.mjs").Writes} Writes */

/**
 * The example host with one account, whose every root is compared with the reference tree's.
 * @param {import("node:test").TestContext} t
 * @param {import("./account.mjs").Curve} curve
 */
async function scene(t, curve) {
  const host = start(t, EXAMPLE_HOST, []);
  const url = announcedUrl(await host.read());
  let tree = await MST.create(new MemoryBlockstore());
  /** @type {Map<string, import("./account.mjs").Cid>} */
  const records = new Map();

  /** @param {Writes} writes */
  async function write(writes) {
    host.write(JSON.stringify({ account: "ana", curve, writes }));
    /** @type {{did: string, rev: string, data: string}} */
    const { did, rev, data } = JSON.parse(await host.read());
    const effects = [];
    for (const [path, record] of Object.entries(writes)) {
      const cid = record && (await cidForRecord(record));
      const put = records.has(path) ? "update" : "create";
      effects.push(`${rev} ${cid ? put : "delete"} ${path} ${cid}`);
      if (cid) {
        tree = await (put === "update" ? tree.update(path, cid) : tree.add(path, cid));
        records.set(path, cid);
      } else {
        tree = await tree.delete(path);
        records.delete(path);
      }
    }
    assert.equal(data, String(await tree.getPointer()));
    return { did, rev, effects };
  }
  return { url, records, write };
}

/** @param {Map<string, unknown>} records */
function asText(records) {
  return new Map([...records].map(([path, cid]) => [path, String(cid)]));
}

for (const curve of CURVES) {
  test(`${curve}: exports pass verifyRepoCar as they grow to 600 records and empty`, async (t) => {
    const { url, records, write } = await scene(t, curve);
    const [most, rest] = [notes(0, 550), notes(550, 600)].map((w) => deletions(Object.keys(w)));
    for (const writes of [{}, notes(0, 5), notes(5, 600), most, rest]) {
      const { did, rev } = await write(writes);
      assert.equal(parseDidKey(did).jwtAlg, curve === "p256" ? "ES256" : "ES256K");
      const exported = await verifiedExport(url, did);
      assert.deepEqual([exported.rev, asText(exported.records)], [rev, asText(records)]);
    }
  });

  test(`${curve}: proofs of inclusion pass verifyProofs and verifyRecords`, async (t) => {
    const { url, records, write } = await scene(t, curve);
    const written = notes(0, 200);
    const { did } = await write(written);
    const paths = [...records.keys()].sort();
    for (const path of paths.filter((_, n) => n % 25 === 0 || n === paths.length - 1)) {
      const proof = await assertProves(url, did, path, records.get(path) ?? null);
      const shown = await verifyRecords(proof, did, did);
      assert.deepEqual(
        shown.map(({ collection, rkey, record }) => [`${collection}/${rkey}`, { ...record }]),
        [[path, written[path]]],
      );
    }
  });

  test(`${curve}: proofs of absence pass verifyProofs`, async (t) => {
    const { url, write } = await scene(t, curve);
    const { did } = await write({});
    await assertProves(url, did, pathOf(0), null);
    await write(notes(0, 200));
    await write(deletions([pathOf(7)]));
    const between = Object.keys(notes(200, 210));
    for (const path of ["aa.example.first/a", pathOf(7), ...between, "zz.example.last/z"]) {
      await assertProves(url, did, path, null);
    }
  });

  test(`${curve}: the Firehose gets every operation, from history and live`, async (t) => {
    const { url, write } = await scene(t, curve);
    const batches = [...randomBatches(41, 40)];
    const due = (await write({})).effects;
    for (const writes of batches.slice(0, 15)) due.push(...(await write(writes)).effects);
    const client = subscribe(t, url, (did) => did);
    const opening = await client.take(2);
    assert.deepEqual(opening.map(effectOf), ["#identity", "#account"]);
    for (const writes of batches.slice(15)) due.push(...(await write(writes)).effects);
    const events = await client.take(due.length);
    assert.deepEqual(events.map(effectOf).sort(), due.sort());
    assert.ok(events.every(({ seq }, n) => seq >= (events[n - 1] ?? opening[1]).seq));
  });

  test(`${curve}: a write of 201 records reaches the Firehose as a #sync`, async (t) => {
    const { url, write } = await scene(t, curve);
    await write({});
    const { rev } = await write(notes(0, 201));
    const [, , sync] = await subscribe(t, url, (did) => did).take(3);
    assert.ok(sync.event === "sync", effectOf(sync));
    assert.equal(sync.rev, rev);
  });

  test(`${curve}: the Firehose refuses the same stream under another key`, async (t) => {
    const { url, write } = await scene(t, curve);
    await write(notes(0, 1));
    const other = (await newKeypair(curve)).did();
    await assert.rejects(subscribe(t, url, () => other).take(3), (/** @type {Error} */ error) =>
      /Invalid signature/.test(String(error.cause)),
    );
  });
}
