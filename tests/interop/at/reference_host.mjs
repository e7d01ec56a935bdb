// A loopback host for accounts kept by @atproto/repo. It is their DID directory too.

import { once } from "node:events";
import { createServer } from "node:http";
import { BlockMap } from "@atproto/repo";
import { WebSocketServer } from "ws";

/** @typedef {import("./account.mjs").Account} Account */
/** @typedef {import("./account.mjs").Message} Message */

/**
 * CBOR from the reference encoder, which @atproto/repo offers only by way of a block.
 * @param {object} value
 */
async function encode(value) {
  const blocks = new BlockMap();
  await blocks.add(/** @type {Parameters<BlockMap["add"]>[0]} */ (value));
  return blocks.entries()[0].bytes;
}

export class ReferenceHost {
  /** @type {Account[]} Whose exports and DID documents are served. */
  accounts = [];
  /** @type {string[]} The DID of every export served. */
  exported = [];
  /** @type {string[]} The DID of every document served. */
  resolved = [];
  /** @type {(string | null)[]} The cursor of every subscription. */
  cursors = [];
  port = 0;
  /** @type {{seq: number, frame: Buffer}[]} */
  #history = [];
  #server = createServer((request, response) => this.#answer(request, response));
  #sockets = new WebSocketServer({
    server: this.#server,
    path: "/xrpc/com.atproto.sync.subscribeRepos",
  });

  /**
   * A host that listens until the test is over.
   * @param {import("node:test").TestContext} t
   * @param {Account[]} accounts
   */
  static async start(t, ...accounts) {
    const host = new ReferenceHost();
    host.accounts = accounts;
    host.#sockets.on("connection", (socket, request) => host.#subscribe(socket, request));
    await once(host.#server.listen(0, "127.0.0.1"), "listening");
    host.port = /** @type {import("node:net").AddressInfo} */ (host.#server.address()).port;
    t.after(() => {
      host.hangUp();
      host.#server.close();
      host.#server.closeAllConnections();
    });
    return host;
  }

  get url() {
    return `http://127.0.0.1:${this.port}`;
  }

  /**
   * Appends a message to the stream. Sequence numbers have gaps, as they may.
   * @param {Message} message
   */
  async emit({ type, did, body }) {
    const seq = 3 * (this.#history.length + 1);
    const payload = { ...body, seq, time: new Date().toISOString() };
    const frame = Buffer.concat([await encode({ op: 1, t: type }), await encode(payload)]);
    this.#history.push({ seq, frame });
    for (const socket of this.#sockets.clients) socket.send(frame);
    return { seq, type, did };
  }

  /** Cuts every subscriber off. */
  hangUp() {
    for (const socket of this.#sockets.clients) socket.terminate();
  }

  /**
   * @param {import("ws").WebSocket} socket
   * @param {import("node:http").IncomingMessage} request
   */
  #subscribe(socket, request) {
    socket.on("error", () => socket.terminate());
    const cursor = new URL(request.url ?? "", this.url).searchParams.get("cursor");
    this.cursors.push(cursor);
    if (!cursor) return;
    for (const { seq, frame } of this.#history) if (seq > Number(cursor)) socket.send(frame);
  }

  /**
   * @param {import("node:http").IncomingMessage} request
   * @param {import("node:http").ServerResponse} response
   */
  async #answer(request, response) {
    const { pathname, searchParams } = new URL(request.url ?? "", this.url);
    const isExport = pathname === "/xrpc/com.atproto.sync.getRepo";
    let did = decodeURIComponent(pathname.slice(1));
    if (isExport) did = searchParams.get("did") ?? "";
    if (pathname === "/.well-known/did.json") did = `did:web:localhost%3A${this.port}`;
    const account = this.accounts.find((candidate) => candidate.did === did);
    response.setHeader("content-type", "application/json");
    if (!account) {
      response.writeHead(isExport ? 400 : 404).end('{"error":"RepoNotFound"}');
    } else if (isExport) {
      this.exported.push(did);
      response.setHeader("content-type", "application/vnd.ipld.car").end(await account.export());
    } else {
      this.resolved.push(did);
      response.end(JSON.stringify(this.#document(account)));
    }
  }

  /** @param {Account} account */
  #document({ did, key }) {
    const publicKeyMultibase = key.replace("did:key:", "");
    return {
      id: did,
      alsoKnownAs: ["at://ana.test"],
      verificationMethod: [
        { id: `${did}#atproto`, type: "Multikey", controller: did, publicKeyMultibase },
      ],
      service: [
        { id: "#atproto_pds", type: "AtprotoPersonalDataServer", serviceEndpoint: this.url },
      ],
    };
  }
}
