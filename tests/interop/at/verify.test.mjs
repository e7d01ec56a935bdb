// Exports made by @atproto/repo, checked by `ampoule at verify`.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { test } from "node:test";
import { BlockMap, blocksToCarFile, readCarWithRoot } from "@atproto/repo";
import { Account, CURVES, newKeypair } from "./account.mjs";
import { freshPath, run } from "./programs.mjs";
import { deletions, note, notes, pathOf } from "./workload.mjs";

/**
 * @param {Uint8Array} car
 * @param {string} key
 */
function verify(car, key) {
  const file = freshPath();
  writeFileSync(file, car);
  return run(["at", "verify", file, "--key", key, "--json"]);
}

/**
 * @param {Account} account
 * @param {number} records
 * @param {Uint8Array} [car]
 */
async function assertPasses(account, records, car) {
  const { code, stderr, output } = await verify(car ?? (await account.export()), account.key);
  assert.equal(code, 0, stderr);
  const { did, rev, data } = account.repo.commit;
  const reports = output.map((line) => JSON.parse(line));
  assert.deepEqual(reports, [{ did, rev, data: String(data), records, signed: true }]);
}

/**
 * @param {Uint8Array} car
 * @param {string} key
 * @param {RegExp} cause
 */
async function assertFails(car, key, cause) {
  const { code, stderr, output } = await verify(car, key);
  assert.deepEqual({ code, output }, { code: 1, output: [] }, stderr);
  assert.match(stderr, cause);
}

for (const curve of CURVES) {
  const filled = (/** @type {number} */ n) => Account.create(curve, { records: notes(0, n) });

  test(`${curve}: an empty export passes`, async () => {
    await assertPasses(await Account.create(curve), 0);
  });

  test(`${curve}: a small export passes, in which two paths share a block`, async () => {
    const account = await filled(5);
    await account.write({ [pathOf(300)]: note(pathOf(0), 0) });
    await assertPasses(account, 6);
  });

  test(`${curve}: an export of 2,000 records passes`, async () => {
    await assertPasses(await filled(2000), 2000);
  });

  test(`${curve}: an export passes after some deletes, and after all`, async () => {
    const account = await filled(90);
    await account.write(deletions(Object.keys(notes(10, 70))));
    await assertPasses(account, 30);
    await account.write(deletions(Object.keys({ ...notes(0, 10), ...notes(70, 90) })));
    await assertPasses(account, 0);
  });

  test(`${curve}: an export passes with its blocks reversed and a stray one`, async () => {
    const account = await filled(40);
    const { root, blocks } = await readCarWithRoot(await account.export());
    await blocks.add({ stray: true });
    const reversed = new BlockMap([...blocks].reverse());
    await assertPasses(account, 40, await blocksToCarFile(root, reversed));
  });

  test(`${curve}: a truncated export fails`, async () => {
    const account = await filled(40);
    const car = await account.export();
    for (const end of [20, 100, -1]) {
      await assertFails(car.subarray(0, end), account.key, /truncated/);
    }
  });

  test(`${curve}: an export with an altered record fails`, async () => {
    const account = await filled(40);
    const car = Buffer.from(await account.export());
    car.write("N", car.indexOf("née 17 "));
    await assertFails(car, account.key, /match|hash/);
  });

  test(`${curve}: an export without its commit, a node or a record fails`, async () => {
    const account = await filled(40);
    const { cid, commit, data } = account.repo;
    for (const gone of [cid, commit.data, ...(await data.cidsForPath(pathOf(17))).slice(-2)]) {
      const { root, blocks } = await readCarWithRoot(await account.export());
      const car = await blocksToCarFile(root, blocks.delete(gone));
      await assertFails(car, account.key, new RegExp(`${gone}.* missing`));
    }
  });

  test(`${curve}: an export fails under another key of either curve`, async () => {
    const car = await (await filled(5)).export();
    for (const other of CURVES) {
      await assertFails(car, (await newKeypair(other)).did(), /signature/);
    }
  });
}
