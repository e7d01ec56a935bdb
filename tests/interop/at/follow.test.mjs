// Streams made with @atproto/repo, checked by `ampoule at follow`.

import assert from "node:assert/strict";
import { test } from "node:test";
import { blocksToCarFile, readCarWithRoot } from "@atproto/repo";
import { Account, CURVES, newKeypair } from "./account.mjs";
import { AMPOULE, freshPath, start, succeed } from "./programs.mjs";
import { ReferenceHost } from "./reference_host.mjs";
import { deletions, note, notes, pathOf, randomBatches } from "./workload.mjs";

/** @typedef {import("./account.mjs").Message} Message */
/** @typedef {{seq: number, type: string, did: string, verdict: RegExp}} Due */

// A verdict matches a line's outcome, followed by its reason if it gives one.
const ACCEPTED = /^accepted$/;
const RESYNCED = /^resynced$/;
const STALE = /^ignored: .*not newer/;

/**
 * @param {string} line
 * @param {Due} due
 */
function assertLine(line, { verdict, ...message }) {
  const { outcome, reason, ...rest } = JSON.parse(line);
  assert.deepEqual(rest, message);
  assert.match(reason ? `${outcome}: ${reason}` : outcome, verdict, `not ${verdict}: ${line}`);
}

/** A home that follows one host, and the lines that it is yet to print. */
class Follower {
  #home = freshPath();
  /** @type {Due[]} */
  #due = [];

  /**
   * @param {ReferenceHost} host
   * @param {Account[]} known The accounts whose keys are given, and so need no looking up.
   */
  constructor(host, ...known) {
    this.host = host;
    this.args = ["--home", this.#home, "at", "follow", host.url, "--plc", host.url];
    this.args.push("--allow-private", "--json");
    this.args.push(...known.flatMap(({ did, key }) => ["--key", `${did}=${key}`]));
  }

  /**
   * Has the host emit messages, and notes what must come of them.
   * @param {RegExp} verdict
   * @param {Message[]} messages
   */
  async expect(verdict, ...messages) {
    for (const message of messages) this.#due.push({ ...(await this.host.emit(message)), verdict });
  }

  /**
   * Runs `at follow` over what was emitted since the last check.
   * @param {string[]} flags
   */
  async check(flags = ["--cursor", "0"]) {
    const due = this.#due.splice(0);
    const lines = await succeed([...this.args, ...flags, "--count", String(due.length)]);
    assert.equal(lines.length, due.length);
    for (const [n, line] of lines.entries()) assertLine(line, due[n]);
  }

  /**
   * Leaves `at follow` running, and gives the function that checks its next lines.
   * @param {import("node:test").TestContext} t
   */
  live(t) {
    const program = start(t, AMPOULE, [...this.args, "--cursor", "0"]);
    return async () => {
      for (const due of this.#due.splice(0)) assertLine(await program.read(), due);
    };
  }
}

for (const [index, curve] of CURVES.entries()) {
  /**
   * An account with 30 records, on a host whose stream has its two commits.
   * @param {import("node:test").TestContext} t
   */
  const scene = async (t) => {
    const account = await Account.create(curve);
    const host = await ReferenceHost.start(t, account);
    const follower = new Follower(host, account);
    await follower.expect(ACCEPTED, account.firstCommit, await account.write(notes(0, 30)));
    return { account, host, follower };
  };

  test(`${curve}: 150 random commits are accepted without a fetch`, async (t) => {
    const account = await Account.create(curve);
    const host = await ReferenceHost.start(t, account);
    const follower = new Follower(host, account);
    await follower.expect(ACCEPTED, account.firstCommit);
    for (const writes of randomBatches(2026 + index, 150)) {
      await follower.expect(ACCEPTED, await account.write(writes));
    }
    assert.equal(await account.repo.data.leafCount(), 0);
    await follower.check();
    assert.deepEqual([host.exported, host.resolved], [[], []]);
  });

  test(`${curve}: a new account is accepted, and its #sync needs no fetch`, async (t) => {
    const account = await Account.create(curve);
    const host = await ReferenceHost.start(t, account);
    const follower = new Follower(host, account);
    await follower.expect(ACCEPTED, account.identity(), account.status(), account.firstCommit);
    await follower.expect(STALE, await account.sync());
    await follower.expect(ACCEPTED, await account.write(notes(0, 1)));
    await follower.check();
    assert.deepEqual(host.exported, []);
  });

  test(`${curve}: no ops, a move and 200 ops are accepted`, async (t) => {
    const { account, host, follower } = await scene(t);
    const move = { [pathOf(0)]: null, [pathOf(300)]: note(pathOf(0), 0) };
    for (const writes of [{}, move, notes(30, 230)]) {
      await follower.expect(ACCEPTED, await account.write(writes));
    }
    await follower.check();
    assert.deepEqual(host.exported, []);
  });

  test(`${curve}: an update that writes the same record again is accepted`, async (t) => {
    const { account, follower } = await scene(t);
    await follower.expect(ACCEPTED, await account.write(notes(1, 2)));
    await follower.check();
  });

  test(`${curve}: a first commit with records is accepted without prevData`, async (t) => {
    const account = await Account.create(curve, { records: notes(0, 30) });
    const follower = new Follower(await ReferenceHost.start(t), account);
    await follower.expect(ACCEPTED, account.firstCommit, await account.write(notes(30, 31)));
    await follower.check();
  });

  test(`${curve}: a dropped commit is made up for through getRepo`, async (t) => {
    const { account, host, follower } = await scene(t);
    const check = follower.live(t);
    await account.write(deletions([pathOf(3)]));
    await follower.expect(RESYNCED, await account.write(notes(30, 32)));
    await check();
    await follower.expect(ACCEPTED, await account.write(notes(32, 34)));
    await check();
    assert.deepEqual(host.exported, [account.did]);
  });

  test(`${curve}: commits that a fetched export already covers are ignored`, async (t) => {
    const { account, host, follower } = await scene(t);
    await account.write(notes(30, 31));
    await follower.expect(RESYNCED, await account.write(notes(31, 32)));
    await follower.expect(STALE, await account.write(notes(32, 33)));
    await follower.check();
    assert.deepEqual(host.exported, [account.did]);
  });

  test(`${curve}: a #sync ahead is fetched, and one behind ignored`, async (t) => {
    const { account, host, follower } = await scene(t);
    const old = await account.sync();
    await account.write(notes(30, 40));
    await follower.expect(RESYNCED, await account.sync());
    await follower.expect(STALE, old);
    await follower.check();
    assert.deepEqual(host.exported, [account.did]);
  });

  test(`${curve}: a replayed commit is ignored`, async (t) => {
    const { account, follower } = await scene(t);
    const commit = await account.write(notes(30, 31));
    await follower.expect(ACCEPTED, commit);
    await follower.expect(STALE, commit, account.firstCommit);
    await follower.expect(ACCEPTED, await account.write(notes(31, 32)));
    await follower.check();
  });

  test(`${curve}: tampered commits are rejected, and the true one then accepted`, async (t) => {
    const { account, host, follower } = await scene(t);
    const update = { [pathOf(4)]: note(pathOf(4), 99) };
    const commit = await account.write({ ...notes(30, 31), ...update, [pathOf(5)]: null });
    const [created, updated, deleted] = commit.body.ops;
    const { root, blocks } = await readCarWithRoot(commit.body.blocks);
    assert.ok(created.cid);
    /** @param {object} change */
    const altered = (change) => ({ ...commit, body: { ...commit.body, ...change } });
    for (const change of [
      { ops: [created, updated] },
      { ops: [created, updated, deleted, deleted] },
      { ops: [{ ...created, cid: updated.cid }, updated, deleted] },
      { ops: [created, { ...updated, prev: deleted.prev }, deleted] },
      { ops: [created, { action: "create", path: updated.path, cid: updated.cid }, deleted] },
      { ops: [created, updated, { ...deleted, path: `${deleted.path}x` }] },
      { prevData: account.repo.commit.data },
    ]) {
      await follower.expect(/^rejected: .*inversion/, altered(change));
    }
    const car = await blocksToCarFile(root, blocks.delete(created.cid));
    await follower.expect(/^rejected: .*missing/, altered({ blocks: car }));
    await follower.expect(ACCEPTED, commit);
    await follower.check();
    assert.deepEqual(host.exported, []);
  });

  test(`${curve}: a commit and a #sync signed by another key are rejected`, async (t) => {
    const { account, follower } = await scene(t);
    account.keypair = await newKeypair(curve);
    await follower.expect(
      /^rejected: .*signature/,
      await account.write(notes(30, 31)),
      await account.sync(),
    );
    await follower.check();
  });

  test(`${curve}: commits are ignored while the account is inactive`, async (t) => {
    const { account, follower } = await scene(t);
    const commit = await account.write(notes(30, 31));
    await follower.expect(ACCEPTED, account.status("deactivated"));
    await follower.expect(/^ignored: .*not active/, commit);
    await follower.expect(ACCEPTED, account.status(), commit);
    await follower.check();
  });

  test(`${curve}: a second run resumes, and remembers the account`, async (t) => {
    const { account, host, follower } = await scene(t);
    await follower.check();
    await follower.expect(STALE, account.firstCommit);
    await follower.expect(ACCEPTED, await account.write(notes(30, 31)));
    await follower.check([]);
    assert.deepEqual([host.cursors, host.exported], [["0", "6"], []]);
  });

  test(`${curve}: a cut connection is resumed where it broke`, async (t) => {
    const { account, host, follower } = await scene(t);
    const check = follower.live(t);
    await check();
    host.hangUp();
    await follower.expect(ACCEPTED, await account.write(notes(30, 31)));
    await check();
    assert.deepEqual(host.cursors, ["0", "6"]);
  });

  for (const method of ["plc", "web"]) {
    test(`${curve}: a did:${method} is resolved once, and again for a new key`, async (t) => {
      const host = await ReferenceHost.start(t);
      const did = method === "web" ? `did:web:localhost%3A${host.port}` : undefined;
      const account = await Account.create(curve, { did });
      host.accounts.push(account);
      const follower = new Follower(host);
      const check = follower.live(t);
      await follower.expect(ACCEPTED, account.firstCommit, await account.write(notes(0, 9)));
      await check();
      assert.deepEqual(host.resolved, [account.did]);

      account.keypair = await newKeypair(CURVES[1 - index]);
      await follower.expect(ACCEPTED, account.identity(), await account.write({}));
      await check();
      assert.deepEqual(host.resolved, [account.did, account.did]);

      await account.write(notes(9, 10));
      await follower.expect(RESYNCED, await account.write(notes(10, 11)));
      await check();
      assert.deepEqual(host.exported, [account.did]);
    });
  }

  test(`${curve}: a key that changes without an #identity is looked up again`, async (t) => {
    const account = await Account.create(curve);
    const follower = new Follower(await ReferenceHost.start(t, account));
    const check = follower.live(t);
    await follower.expect(ACCEPTED, account.firstCommit);
    await check();
    account.keypair = await newKeypair(curve);
    await follower.expect(ACCEPTED, await account.write(notes(0, 1)));
    await check();
  });

  test(`${curve}: an account that the directory lacks is rejected`, async (t) => {
    const follower = new Follower(await ReferenceHost.start(t));
    await follower.expect(/^rejected: cannot resolve/, (await Account.create(curve)).firstCommit);
    await follower.check();
  });
}
