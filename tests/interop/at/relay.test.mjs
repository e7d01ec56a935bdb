// `ampoule at relay` between hosts made with @atproto/repo and the Firehose of @atproto/sync.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Account, CURVES } from "./account.mjs";
import { AMPOULE, announcedUrl, freshPath, start } from "./programs.mjs";
import { effectOf, effects, subscribe } from "./reference_client.mjs";
import { ReferenceHost } from "./reference_host.mjs";
import { notes, randomBatches } from "./workload.mjs";

/** @typedef {import("./account.mjs").Message} Message */

/**
 * A relay over a host for each curve, and a client of it. The first host is the directory.
 * @param {import("node:test").TestContext} t
 */
async function scene(t) {
  const accounts = await Promise.all(CURVES.map((curve) => Account.create(curve)));
  const hosts = await Promise.all(accounts.map((account) => ReferenceHost.start(t, account)));
  const relay = start(t, AMPOULE, [
    ...["--home", freshPath(), "at", "relay", ...hosts.map((host) => host.url)],
    ...["--listen", "127.0.0.1:0", "--from-start", "--allow-private", "--plc", hosts[0].url],
    ...["--key", `${accounts[1].did}=${accounts[1].key}`],
  ]);
  const keyOf = (/** @type {string} */ did) => accounts.find((a) => a.did === did)?.key ?? "";
  const client = subscribe(t, announcedUrl(await relay.read()), keyOf);
  return { accounts, hosts, client };
}

test("the Firehose gets every operation of two hosts, in each host's order", async (t) => {
  const { accounts, hosts, client } = await scene(t);
  const due = await Promise.all(
    accounts.map(async (account, i) => {
      /** @type {Message[]} */
      const messages = [account.identity(), account.status(), account.firstCommit];
      const sync = await account.sync();
      for (const writes of randomBatches(7 + i, 20)) messages.push(await account.write(writes));
      messages.push(account.status("takendown"));
      // The #sync that follows a first commit has no newer revision, so it is not passed on.
      for (const message of messages.toSpliced(3, 0, sync)) await hosts[i].emit(message);
      return messages.flatMap(effects);
    }),
  );
  const events = await client.take(due.flat().length);
  const owners = new Map(events.map(({ seq, did }) => [seq, did]));
  for (const [i, { did }] of accounts.entries()) {
    const own = events.filter((event) => event.did === did);
    assert.deepEqual(own.map(effectOf), due[i]);
    assert.ok(own.every(({ seq }, n) => owners.get(seq) === did && seq >= (own[n - 1]?.seq ?? 1)));
  }
});

for (const [i, curve] of CURVES.entries()) {
  test(`${curve}: the relay withholds replayed and tampered commits`, async (t) => {
    const { accounts, hosts, client } = await scene(t);
    const account = accounts[i];
    const [one, two] = [await account.write(notes(0, 2)), await account.write(notes(2, 4))];
    const tampered = { ...two, body: { ...two.body, ops: two.body.ops.slice(1) } };
    const last = account.identity();
    for (const message of [account.firstCommit, one, one, tampered, two, last]) {
      await hosts[i].emit(message);
    }
    const due = [one, two, last].flatMap(effects);
    assert.deepEqual((await client.take(due.length)).map(effectOf), due);
  });

  test(`${curve}: the relay turns a gap into a #sync, and carries on`, async (t) => {
    const { accounts, hosts, client } = await scene(t);
    const account = accounts[i];
    await hosts[i].emit(account.firstCommit);
    await account.write(notes(0, 2));
    await hosts[i].emit(await account.write(notes(2, 4)));
    const [sync] = await client.take(1);
    assert.ok(sync.event === "sync", effectOf(sync));
    assert.deepEqual(
      [sync.did, sync.rev, String(sync.cid)],
      [account.did, account.repo.commit.rev, String(account.repo.cid)],
    );
    const next = await account.write(notes(4, 6));
    await hosts[i].emit(next);
    assert.deepEqual((await client.take(2)).map(effectOf), effects(next));
  });
}
