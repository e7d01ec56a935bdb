// Lists that keep themselves up to date.

import type { Connection } from "./connection.js";
import { Stream } from "./streams.js";
import type { Conversation, ListChange, Page, TimelineItem } from "./types.js";
import { Bell } from "./waiting.js";

/** The longest that a browser's timer waits. */
const MAX_DELAY = 2 ** 31 - 1;

interface ListUpdate<T> {
  token: string;
  isWhole: boolean;
  changes: ListChange<T>[];
  expiresIn: number | null;
}

/** A list as a stream of changes, of which the first insert all that it has. */
abstract class LiveList<T> extends Stream<ListChange<T>[]> {
  readonly #operation: string;
  readonly #moved = new Bell();
  #arguments: object;
  #items: readonly T[] = [];
  #token = "";
  /** It settles when the list has to be read again. */
  #due: Promise<unknown> = Promise.resolve();

  /** @internal */
  constructor(
    connection: Connection,
    operation: string,
    args: object,
    signal: AbortSignal | undefined,
  ) {
    super(connection, signal);
    this.#operation = operation;
    this.#arguments = args;
  }

  /** The list as the changes so far have left it. Each change makes a new array, in which unchanged items stay the same. */
  get items(): readonly T[] {
    return this.#items;
  }

  /** @internal */
  protected move(args: object): void {
    this.#arguments = { ...this.#arguments, ...args };
    this.#moved.ring();
  }

  /** @internal */
  protected async fetch(): Promise<ListChange<T>[][]> {
    await this.#due;
    const reasons = [this.connection.changes.next, this.#moved.next];
    const args = { ...this.#arguments, token: this.#token };
    const update = await this.connection.call<ListUpdate<T>>("query", this.#operation, args);
    let timer: number | undefined;
    const expiry = new Promise((resolve) => {
      timer =
        update.expiresIn === null
          ? undefined
          : setTimeout(resolve, Math.min(update.expiresIn, MAX_DELAY));
    });
    this.#due = Promise.race([...reasons, expiry]).then(() => clearTimeout(timer));
    this.#token = update.token;
    const removals = this.#items.map(
      (_, at): ListChange<T> => ({ type: "remove", index: this.#items.length - 1 - at }),
    );
    const changes = update.isWhole ? [...removals, ...update.changes] : update.changes;
    return update.isWhole || changes.length > 0 ? [changes] : [];
  }

  /** @internal */
  protected take(changes: ListChange<T>[]): ListChange<T>[] {
    const items = [...this.#items];
    for (const change of changes) {
      const added = change.type === "remove" ? [] : [change.item];
      items.splice(change.index, change.type === "insert" ? 0 : 1, ...added);
    }
    this.#items = items;
    return changes;
  }
}

/** The conversations with the latest activity, the latest first. */
export class ConversationList extends LiveList<Conversation> {
  /** Makes the list longer or shorter. That comes as its next changes. */
  setLimit(limit: number): void {
    this.move({ limit });
  }
}

/** A page of a channel. It is read again whenever the home changes, so keep it to what a screen needs. */
export class Timeline extends LiveList<TimelineItem> {
  /** Shows another page. That comes as its next changes. */
  setPage(page: Page): void {
    this.move({ page });
  }
}
