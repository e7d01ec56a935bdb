// An account kept by @atproto/repo, which describes its changes as stream messages.

import { P256Keypair, Secp256k1Keypair } from "@atproto/crypto";
import {
  BlockMap,
  blocksToCarFile,
  CidSet,
  cidForRecord,
  concatBytesAsync,
  getFullRepo,
  MemoryBlockstore,
  parseDataKey,
  Repo,
  WriteOpAction,
} from "@atproto/repo";

/** @typedef {import("@atproto/crypto").Keypair} Keypair */
/** @typedef {import("@atproto/repo").CommitData} CommitData */
/** @typedef {import("@atproto/repo").RecordWriteOp} RecordWriteOp */
/** @typedef {import("@atproto/repo").RecordCreateOp} RecordCreateOp */
/** @typedef {import("./workload.mjs").Writes} Writes */
/** @typedef {CommitData["cid"]} Cid */
/** @typedef {{action: string, path: string, cid: Cid | null, prev?: Cid}} Op */
/** @typedef {{type: string, did: string, body: {[field: string]: unknown}}} Message */
/** @typedef {(typeof CURVES)[number]} Curve */

export const CURVES = /** @type {const} */ (["p256", "secp256k1"]);

/**
 * @param {Curve} curve
 * @returns {Promise<Keypair>}
 */
export function newKeypair(curve) {
  return curve === "p256" ? P256Keypair.create() : Secp256k1Keypair.create();
}

let accounts = 0;

/** A well-formed did:plc that no other account here has. */
function newPlcDid() {
  const digits = [...String(accounts++)].map((digit) => "abcdefghij"[Number(digit)]);
  return `did:plc:${digits.join("").padStart(24, "z")}`;
}

export class Account {
  /**
   * @param {Curve} curve
   * @param {{did?: string, records?: Writes}} [options] `records` are those of the first commit.
   */
  static async create(curve, { did = newPlcDid(), records = {} } = {}) {
    const keypair = await newKeypair(curve);
    const storage = new MemoryBlockstore();
    const action = WriteOpAction.Create;
    const entries = Object.entries(records);
    const creates = entries.map(
      ([path, record]) => /** @type {RecordCreateOp} */ ({ action, ...parseDataKey(path), record }),
    );
    const ops = await Promise.all(
      entries.map(async ([path, record]) => ({ action, path, cid: await cidForRecord(record) })),
    );
    const first = await Repo.formatInitCommit(storage, did, keypair, creates);
    const repo = await Repo.createFromCommit(storage, first);
    return new Account(keypair, repo, await commitMessage(did, first, ops));
  }

  /**
   * @param {Keypair} keypair
   * @param {Repo} repo
   * @param {Message} firstCommit
   */
  constructor(keypair, repo, firstCommit) {
    this.did = repo.did;
    this.keypair = keypair;
    this.repo = repo;
    this.firstCommit = firstCommit;
  }

  get key() {
    return this.keypair.did();
  }

  /**
   * Commits the writes, and gives the #commit.
   * @param {Writes} writes
   */
  async write(writes) {
    const { repo } = this;
    const records = new BlockMap();
    /** @type {Op[]} */
    const ops = [];
    /** @type {RecordWriteOp[]} */
    const changes = [];
    for (const [path, record] of Object.entries(writes)) {
      const prev = await repo.data.get(path);
      const put = prev ? WriteOpAction.Update : WriteOpAction.Create;
      const action = record ? put : WriteOpAction.Delete;
      const cid = record && (await records.add(record));
      ops.push({ action, path, cid, ...(prev && { prev }) });
      changes.push(/** @type {RecordWriteOp} */ ({ action, ...parseDataKey(path), record }));
    }
    const commit = await repo.formatCommit(changes, this.keypair);
    // The library leaves it to a host to send a record that only moved, and to keep a block that
    // another path still needs.
    commit.relevantBlocks.addMap(records);
    this.repo = await repo.applyCommit({ ...commit, removedCids: new CidSet() });
    return commitMessage(this.did, commit, ops, repo.commit.data);
  }

  /** @returns {Message} */
  identity() {
    return { type: "#identity", did: this.did, body: { did: this.did, handle: "ana.test" } };
  }

  /**
   * @param {string} [status] Why the account is not active, if it is not.
   * @returns {Message}
   */
  status(status) {
    const body = { did: this.did, active: !status, ...(status && { status }) };
    return { type: "#account", did: this.did, body };
  }

  /** @returns {Promise<Message>} */
  async sync() {
    const alone = new BlockMap();
    const blocks = await blocksToCarFile(await alone.add(this.repo.commit), alone);
    const body = { did: this.did, rev: this.repo.commit.rev, blocks };
    return { type: "#sync", did: this.did, body };
  }

  export() {
    return concatBytesAsync(getFullRepo(this.repo.storage, this.repo.cid));
  }
}

/**
 * @param {string} did
 * @param {CommitData} commit
 * @param {Op[]} ops
 * @param {Cid} [prevData]
 */
async function commitMessage(did, { cid, rev, since, relevantBlocks }, ops, prevData) {
  const blocks = await blocksToCarFile(cid, relevantBlocks);
  const legacy = { rebase: false, tooBig: false, blobs: [] };
  const body = { repo: did, commit: cid, rev, since, blocks, ops, ...legacy };
  return { type: "#commit", did, body: { ...body, ...(prevData && { prevData }) } };
}
