// Asynchronous iterators over what happens in a home.

import type { Connection } from "./connection.js";
import type { Abortable, AmpouleEvent, SearchHit } from "./types.js";
import { Bell, unlessAborted } from "./waiting.js";
import type { Topic } from "./wire.js";

/** How many reports wait for a slow reader, before the oldest are dropped. */
const REPORT_BACKLOG = 64;

/** An iterator that loses nothing when a wait is aborted or a loop is left: the next one goes on from there. */
export abstract class Stream<T, Fetched = T> implements AsyncIterableIterator<T> {
  readonly #signal: AbortSignal | undefined;
  #fetched: Fetched[] = [];
  #taken = 0;
  #fetching: Promise<boolean> | undefined;

  /** @internal */
  protected readonly connection: Connection;

  /** @internal */
  constructor(connection: Connection, signal: AbortSignal | undefined) {
    this.connection = connection;
    this.#signal = signal;
  }

  /** Waits for the next item. It rejects once the node is closed. */
  async next({ signal = this.#signal }: Abortable = {}): Promise<IteratorResult<T, undefined>> {
    for (;;) {
      signal?.throwIfAborted();
      this.connection.ended.throwIfAborted();
      if (this.#taken < this.#fetched.length) {
        return { done: false, value: this.take(this.#fetched[this.#taken++] as Fetched) };
      }
      this.#fetching ??= this.#refill();
      if (!(await unlessAborted(this.#fetching, signal))) {
        return { done: true, value: undefined };
      }
    }
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  /** Waits for more, which may be none. It gives null at the end. @internal */
  protected abstract fetch(): Promise<Fetched[] | null>;

  /** Called as an item is handed over. @internal */
  protected abstract take(fetched: Fetched): T;

  async #refill(): Promise<boolean> {
    try {
      const fetched = await this.fetch();
      [this.#fetched, this.#taken] = [fetched ?? [], 0];
      return fetched !== null;
    } finally {
      this.#fetching = undefined;
    }
  }
}

interface Numbered {
  cursor: number;
  event: AmpouleEvent;
}

/** Every event from some point on, in order, whichever tab caused it. Events are stored, so a slow reader loses none. */
export class Events extends Stream<AmpouleEvent, Numbered> {
  #cursor: number;
  #fetchedUpTo: number;

  /** @internal */
  constructor(connection: Connection, cursor: number, signal: AbortSignal | undefined) {
    super(connection, signal);
    this.#cursor = this.#fetchedUpTo = cursor;
  }

  /** That of the last event that was handed over. Keep it, to go on from there after a reload. */
  get cursor(): number {
    return this.#cursor;
  }

  /** @internal */
  protected async fetch(): Promise<Numbered[]> {
    const changed = this.connection.changes.next;
    type Fetched = { events: Numbered[]; cursor: number };
    const { events, cursor } = await this.connection.call<Fetched>("task", "events", {
      after: this.#fetchedUpTo,
    });
    this.#fetchedUpTo = cursor;
    if (events.length === 0) {
      await changed;
    }
    return events;
  }

  /** @internal */
  protected take({ cursor, event }: Numbered): AmpouleEvent {
    this.#cursor = cursor;
    return event;
  }
}

/** The messages that contain a text, whatever its case, the newest first. History is read as hits are asked for. */
export class Search extends Stream<SearchHit> {
  #next: object | null;

  /** @internal */
  constructor(connection: Connection, query: object, signal: AbortSignal | undefined) {
    super(connection, signal);
    this.#next = query;
  }

  /** @internal */
  protected async fetch(): Promise<SearchHit[] | null> {
    if (this.#next === null) {
      return null;
    }
    type Step = { hits: SearchHit[]; token: string | null };
    const { hits, token } = await this.connection.call<Step>("query", "search", this.#next);
    this.#next = token === null ? null : { token };
    return hits;
  }

  /** @internal */
  protected take(hit: SearchHit): SearchHit {
    return hit;
  }
}

/** News that is stored nowhere, from now until its loop is left. A reader that falls behind misses the oldest. */
export class Reports<T> extends Stream<T> {
  readonly #leaving = new AbortController();
  readonly #arrival = new Bell();
  readonly #arrived: T[] = [];

  /** @internal */
  constructor(
    connection: Connection,
    topic: Topic,
    signal: AbortSignal | undefined,
    first?: Promise<T>,
  ) {
    super(connection, signal);
    const until = AbortSignal.any([this.#leaving.signal, connection.until(signal)]);
    until.addEventListener("abort", () => this.#arrival.ring());
    let hasHeard = false;
    const add = (report: T): void => {
      hasHeard = true;
      this.#arrived.push(report);
      this.#arrived.splice(0, this.#arrived.length - REPORT_BACKLOG);
      this.#arrival.ring();
    };
    connection.listen(topic, add, until);
    // If that fails, so has the connection, and `next` says so.
    first?.then((report) => hasHeard || add(report)).catch(() => undefined);
  }

  /** Stops listening. Leaving a `for await` loop calls it. */
  async return(): Promise<IteratorResult<T, undefined>> {
    this.#leaving.abort();
    return { done: true, value: undefined };
  }

  /** @internal */
  protected async fetch(): Promise<T[] | null> {
    if (this.#leaving.signal.aborted) {
      return null;
    }
    if (this.#arrived.length === 0) {
      await this.#arrival.next;
    }
    return this.#arrived.splice(0);
  }

  /** @internal */
  protected take(report: T): T {
    return report;
  }
}
