// Reads a loopback host with the reference packages, which verify what they read.

import assert from "node:assert/strict";
import { EventEmitter, on } from "node:events";
import { cidForRecord, parseDataKey, verifyProofs, verifyRepoCar } from "@atproto/repo";
import { Firehose, MemoryRunner } from "@atproto/sync";
import { PATIENCE_MS } from "./programs.mjs";

/** @typedef {import("@atproto/sync").Event} Event */
/** @typedef {import("@atproto/sync").FirehoseOptions["idResolver"]} IdResolver */
/** @typedef {import("./account.mjs").Cid} Cid */

/**
 * @param {string} url
 * @param {string} method
 * @param {{[name: string]: string}} query
 */
async function getCar(url, method, query) {
  const address = `${url}/xrpc/com.atproto.sync.${method}?${new URLSearchParams(query)}`;
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(address, { redirect: "error", signal });
  if (!response.ok) assert.fail(`${address}: ${response.status} ${await response.text()}`);
  assert.equal(response.headers.get("content-type"), "application/vnd.ipld.car");
  return new Uint8Array(await response.arrayBuffer());
}

/**
 * The revision of an account whose DID is its key, and the CID at each of its paths.
 * @param {string} url
 * @param {string} did
 */
export async function verifiedExport(url, did) {
  const { commit, creates } = await verifyRepoCar(await getCar(url, "getRepo", { did }), did, did);
  const records = new Map(creates.map((op) => [`${op.collection}/${op.rkey}`, op.cid]));
  return { rev: commit.rev, records };
}

/**
 * Asserts that the host's proof for a path bears out `cid` (null is absence), and not its opposite.
 * @param {string} url
 * @param {string} did
 * @param {string} path
 * @param {Cid | null} cid
 */
export async function assertProves(url, did, path, cid) {
  const { collection, rkey } = parseDataKey(path);
  const proof = await getCar(url, "getRecord", { did, collection, rkey });
  const truth = { collection, rkey, cid };
  const lie = { collection, rkey, cid: cid ? null : await cidForRecord({}) };
  const verdict = await verifyProofs(proof, [truth, lie], did, did);
  assert.deepEqual(verdict, { verified: [truth], unverified: [lie] });
  return proof;
}

/**
 * Subscribes from the oldest message until the test is over, with signatures checked.
 * @param {import("node:test").TestContext} t
 * @param {string} url
 * @param {(did: string) => string} keyOf
 */
export function subscribe(t, url, keyOf) {
  assert.match(url, /^http:\/\/127\.0\.0\.1:\d+$/);
  const emitter = new EventEmitter();
  const arrivals = on(emitter, "event", { signal: AbortSignal.timeout(PATIENCE_MS) });
  const did = { resolveAtprotoKey: keyOf, resolve: () => null };
  const firehose = new Firehose({
    service: url.replace("http", "ws"),
    idResolver: /** @type {IdResolver} */ (/** @type {unknown} */ ({ did })),
    // A runner is the one way to a cursor: this version never calls `getCursor`.
    runner: new MemoryRunner({ startCursor: 0 }),
    handleEvent: (event) => void emitter.emit("event", event),
    onError: (error) => void emitter.emit("event", error),
  });
  firehose.start();
  t.after(async () => {
    await arrivals.return?.();
    // Not awaited: it never settles if the host is the first to close.
    firehose.destroy();
  });
  return {
    /**
     * The next events: one for each operation, in order within an account. An error is thrown.
     * @param {number} count
     */
    async take(count) {
      /** @type {Event[]} */
      const events = [];
      while (events.length < count) {
        const [event] = (await arrivals.next()).value;
        if (event instanceof Error) throw event;
        events.push(event);
      }
      return events;
    },
  };
}

/**
 * What an event does, in the form that `effects` predicts.
 * @param {Event} event
 */
export function effectOf(event) {
  if (!("rkey" in event)) return `#${event.event}`;
  const cid = event.event === "delete" ? null : event.cid;
  return `${event.rev} ${event.event} ${event.collection}/${event.rkey} ${cid}`;
}

/**
 * What a client should make of a message.
 * @param {import("./account.mjs").Message} message
 */
export function effects({ type, body }) {
  if (type !== "#commit") return [type];
  const ops = /** @type {import("./account.mjs").Op[]} */ (body.ops);
  return ops.map(({ action, path, cid }) => `${body.rev} ${action} ${path} ${cid}`);
}
