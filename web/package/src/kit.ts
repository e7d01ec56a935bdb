// The recovery kit, and the calls that need no home.

import { outcome } from "./connection.js";
import { AmpouleError } from "./error.js";
import { startWorker } from "./ownership.js";
import type { LinkInfo } from "./types.js";
import { encode, type Fault, type Reply, type Request } from "./wire.js";

/** A kit has about 2 KB. The limit leaves room for an e-mail that it was pasted into. */
const MAX_FILE_LENGTH = 1024 * 1024;

/** A recovery kit and its passphrase, which together give everything back when all devices are lost. */
export class Kit {
  readonly #text: string;
  readonly #passphrase: string;

  /** From the text of a kit's file. It is not looked at yet. */
  constructor(text: string, passphrase: string) {
    this.#text = text;
    this.#passphrase = passphrase;
  }

  /** A new kit, with which to join by an invite. Have the user save it before joining. */
  static async generate(invite: string, passphrase: string): Promise<Kit> {
    return new Kit(await callOnce("generateKit", { link: invite, passphrase }), passphrase);
  }

  /** From a file, in UTF-8 or UTF-16. */
  static async fromFile(file: Blob, passphrase: string): Promise<Kit> {
    const bytes = new Uint8Array(await file.slice(0, MAX_FILE_LENGTH).arrayBuffer());
    // In UTF-16, a zero stands beside each Latin letter.
    const zeros = (side: number): number =>
      bytes.filter((byte, at) => byte === 0 && at % 2 === side).length;
    const [even, odd] = [zeros(0), zeros(1)];
    const encoding =
      8 * Math.max(even, odd) < bytes.length ? "utf-8" : even > odd ? "utf-16be" : "utf-16le";
    return new Kit(new TextDecoder(encoding).decode(bytes), passphrase);
  }

  /** The kit's file, which is still locked by the passphrase. */
  toBlob(): Blob {
    return new Blob([this.#text], { type: "application/octet-stream" });
  }

  /** @internal */
  static expose(kit: Kit | undefined): object | undefined {
    return kit && { text: kit.#text, passphrase: kit.#passphrase };
  }
}

/** Reads an invite or a device link, without using it up. */
export function inspectLink(link: string): Promise<LinkInfo> {
  return callOnce("inspectLink", { link });
}

/** Whether a passphrase is so short, common or repetitive that whoever finds the kit can guess it. */
export function isWeakPassphrase(passphrase: string): Promise<boolean> {
  return callOnce("isWeak", { passphrase });
}

/** Carries out one task in a worker of its own. */
async function callOnce<T>(operation: string, args: object): Promise<T> {
  const [worker, answer] = [startWorker(""), Promise.withResolvers<Reply | Fault>()];
  worker.onmessage = ({ data }: MessageEvent<Reply | Fault>) => answer.resolve(data);
  worker.onerror = (event) => answer.resolve({ fault: event.message || "its script did not load" });
  const call = {
    owner: "",
    page: "",
    id: "",
    sort: "task",
    operation,
    json: encode(args),
  } as const;
  worker.postMessage({ type: "call", ...call } satisfies Request);
  const reply = await answer.promise;
  worker.terminate();
  if ("fault" in reply) {
    throw new AmpouleError("unexpected", `the worker has failed: ${reply.fault}`);
  }
  return outcome<T>(reply);
}
