// Taking a turn at running a home's worker. The tabs queue for a Web Lock, and the one that holds it runs the worker.

import { AmpouleError } from "./error.js";
import type { Fault, Reply, Request } from "./wire.js";

/** A worker that fails more often than this within a minute is not started again. */
const MAX_RESTARTS = 3;
const MINUTE = 60_000;

export interface OwnershipListener {
  /** This tab is about to start a worker, so no other is left. */
  onVacant(): void;
  onReply(reply: Reply): void;
  onGiveUp(error: AmpouleError): void;
}

export function startWorker(home: string): Worker {
  return new Worker(new URL("./worker.js", import.meta.url), { type: "module", name: home });
}

export class Ownership {
  readonly #ending = new AbortController();
  readonly #released: Promise<void>;
  #worker: Worker | undefined;
  #faults: number[] = [];

  constructor(home: string, listener: OwnershipListener) {
    const { signal } = this.#ending;
    const hold = (): Promise<void> =>
      new Promise((release) => {
        signal.addEventListener("abort", () => release());
        signal.aborted ? release() : this.#start(home, listener);
      });
    this.#released = navigator.locks.request(`ampoule/${home}`, { signal }, hold).catch((error) => {
      if (!signal.aborted) {
        listener.onGiveUp(new AmpouleError("unsupported", `cannot start a worker: ${error}`));
      }
    });
  }

  get isOwner(): boolean {
    return this.#worker !== undefined;
  }

  /** Sends to this tab's worker, and returns false if it has none. */
  post(request: Request): boolean {
    this.#worker?.postMessage(request);
    return this.isOwner;
  }

  /** Leaves the queue, or ends the worker and lets the next tab take over. */
  end(): Promise<void> {
    this.#worker?.terminate();
    this.#worker = undefined;
    this.#ending.abort();
    return this.#released;
  }

  #start(home: string, listener: OwnershipListener): void {
    listener.onVacant();
    const worker = startWorker(home);
    const restart = (fault: string): void => {
      if (this.#worker !== worker) {
        return;
      }
      worker.terminate();
      this.#faults = [...this.#faults.filter((time) => time > Date.now() - MINUTE), Date.now()];
      if (this.#faults.length > MAX_RESTARTS) {
        listener.onGiveUp(new AmpouleError("unexpected", `the worker keeps failing: ${fault}`));
      } else {
        this.#start(home, listener);
      }
    };
    worker.onmessage = ({ data }: MessageEvent<Reply | Fault>) =>
      "fault" in data ? restart(data.fault) : listener.onReply(data);
    worker.onerror = (event) => restart(event.message || "its script did not load");
    this.#worker = worker;
  }
}
