// A page's way to the worker that has a home, whichever tab runs it.

import { AmpouleError, closed, type EngineError, fromEngine } from "./error.js";
import { Ownership } from "./ownership.js";
import { Bell, unlessAborted } from "./waiting.js";
import {
  channels,
  decode,
  encode,
  type News,
  type Reply,
  type Request,
  type Sort,
  type Topic,
} from "./wire.js";

/** The tasks that do no harm if they are carried out twice. */
const REPEATABLE = new Set([
  "connect",
  "disconnect",
  "drill",
  "events",
  "exportBundle",
  "fetchAttachment",
  "networkChanged",
  "open",
  "pushKey",
  "readAttachment",
  "relays",
  "sendTyping",
  "sync",
]);
const MAX_ATTEMPTS = 3;

export interface CallOptions {
  payload?: Blob | undefined;
  signal?: AbortSignal | undefined;
}

export class Connection {
  /** It rings when the home may have changed, and when the connection ends. */
  readonly changes = new Bell();
  /** The tasks that a new worker is given before all else, in this order. */
  readonly standing = new Set<"open" | "connect">();

  readonly #page = crypto.randomUUID();
  readonly #ending = new AbortController();
  readonly #topics = new EventTarget();
  readonly #pending = new Map<string, PromiseWithResolvers<Reply>>();
  readonly #channels: Record<"calls" | "news" | "replies", BroadcastChannel>;
  readonly #ownership: Ownership;
  #owner: string | null = null;
  /** It gives the owner once that has done the standing tasks. */
  #ready = Promise.withResolvers<string>();
  #count = 0;

  constructor(home: string) {
    this.#channels = {
      calls: new BroadcastChannel(channels.calls(home)),
      news: new BroadcastChannel(channels.news(home)),
      replies: new BroadcastChannel(channels.replies(this.#page)),
    };
    this.#channels.news.onmessage = ({ data }: MessageEvent<News>) => this.#hear(data);
    this.#channels.replies.onmessage = ({ data }: MessageEvent<Reply>) => this.#settle(data);
    this.#ownership = new Ownership(home, {
      onVacant: () => {
        this.#channels.news.postMessage({ type: "owner", owner: null } satisfies News);
        this.#follow(null);
      },
      onReply: (reply) => this.#settle(reply),
      onGiveUp: (error) => void this.end(error),
    });
    this.#post({ type: "who" });
  }

  /** It is aborted, with an error as its reason, when the connection ends. */
  get ended(): AbortSignal {
    return this.#ending.signal;
  }

  async call<T>(
    sort: Sort,
    operation: string,
    args: object = {},
    options: CallOptions = {},
  ): Promise<T> {
    const [json, signal] = [encode(args), this.until(options.signal)];
    const attempts = sort === "query" || REPEATABLE.has(operation) ? MAX_ATTEMPTS : 1;
    for (let attempt = 1; ; attempt += 1) {
      const owner = await unlessAborted(this.#ready.promise, signal);
      try {
        return await this.#send<T>(owner, { sort, operation, json }, { ...options, signal });
      } catch (error) {
        if (
          attempt === attempts ||
          !(error instanceof AmpouleError && error.kind === "interrupted")
        ) {
          throw error;
        }
      }
    }
  }

  /** Calls `listener` with each piece of news on a topic, until the signal comes or the connection ends. */
  listen<T>(topic: Topic, listener: (news: T) => void, signal?: AbortSignal): void {
    const forward = (event: Event): void => listener((event as CustomEvent<T>).detail);
    this.#topics.addEventListener(topic, forward, { signal: this.until(signal) });
  }

  /** A signal that also comes when the connection ends. */
  until(signal: AbortSignal | undefined): AbortSignal {
    return signal ? AbortSignal.any([signal, this.ended]) : this.ended;
  }

  /** Closes the home if this tab has it, and ends the connection. */
  async close(): Promise<void> {
    try {
      if (this.#ownership.isOwner) {
        await this.call("task", "close");
      }
    } finally {
      await this.end(closed());
    }
  }

  /** Fails all calls, now and later, with `error`. */
  async end(error: unknown): Promise<void> {
    this.#ending.abort(error);
    this.changes.ring();
    for (const channel of Object.values(this.#channels)) {
      channel.close();
    }
    await this.#ownership.end();
  }

  async #send<T>(
    owner: string,
    call: { sort: Sort; operation: string; json: string },
    { payload, signal }: CallOptions,
  ): Promise<T> {
    signal?.throwIfAborted();
    if (owner !== this.#owner) {
      throw interrupted();
    }
    const [id, pending] = [`${this.#page}/${this.#count++}`, Promise.withResolvers<Reply>()];
    this.#pending.set(id, pending);
    this.#post({ type: "call", owner, page: this.#page, id, ...call, payload });
    try {
      return outcome<T>(await unlessAborted(pending.promise, signal));
    } finally {
      if (this.#pending.delete(id) && !this.ended.aborted) {
        this.#post({ type: "cancel", id });
      }
    }
  }

  #post(request: Request): void {
    if (!this.#ownership.post(request)) {
      this.#channels.calls.postMessage(request);
    }
  }

  #settle(reply: Reply): void {
    this.#pending.get(reply.id)?.resolve(reply);
    this.#pending.delete(reply.id);
  }

  #hear(news: News): void {
    if (news.type === "owner") {
      this.#follow(news.owner);
    } else if (news.type === "wiped") {
      if (this.standing.has("open")) {
        void this.end(closed());
      }
    } else if (news.topic === "changed") {
      this.changes.ring();
    } else {
      this.#announce(news.topic, decode(news.json));
    }
  }

  #announce(topic: Topic, detail: unknown): void {
    this.#topics.dispatchEvent(new CustomEvent(topic, { detail }));
  }

  /** Takes note of another worker, or that there is none for the moment. */
  #follow(owner: string | null): void {
    if (owner === this.#owner) {
      return;
    }
    if (this.#owner !== null) {
      const next = Promise.withResolvers<string>();
      // Calls that still wait for the last worker wait for the next.
      this.#ready.resolve(next.promise);
      this.#ready = next;
      for (const pending of this.#pending.values()) {
        pending.reject(interrupted());
      }
      this.#pending.clear();
      this.#announce("online", false);
    }
    this.#owner = owner;
    if (owner !== null) {
      this.#restore(owner).catch((error) => (owner === this.#owner ? this.end(error) : undefined));
    }
  }

  async #restore(owner: string): Promise<void> {
    const ready = this.#ready;
    for (const operation of this.standing) {
      await this.#send(owner, { sort: "task", operation, json: "{}" }, { signal: this.ended });
    }
    ready.resolve(owner);
    this.changes.ring();
  }
}

/** A reply's value. It throws the reply's error. */
export function outcome<T>(reply: Reply): T {
  if ("error" in reply) {
    throw fromEngine(decode(reply.error) as EngineError);
  }
  return (typeof reply.value === "string" ? decode(reply.value) : reply.value) as T;
}

function interrupted(): AmpouleError {
  const text =
    "the tab that had the home has gone; look whether the call took effect before repeating it";
  return new AmpouleError("interrupted", text);
}
