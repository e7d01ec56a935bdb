// A handle on a channel.

import type { CallOptions, Connection } from "./connection.js";
import type { Group } from "./group.js";
import { Timeline } from "./lists.js";
import { Search } from "./streams.js";
import type * as T from "./types.js";
import type { Sort } from "./wire.js";

/** No browser runs or renders a `Blob` of this type, whatever is in it. An `img` still shows a picture, but no SVG. */
const INERT = "application/octet-stream";

/** How much of an attachment is read at a time. */
const READ_LENGTH = 4 * 1024 * 1024;

/** A channel of a group. */
export class Channel {
  readonly group: Group;
  readonly id: T.ChannelId;
  readonly name: string;
  readonly #connection: Connection;

  /** @internal */
  constructor(connection: Connection, group: Group, id: T.ChannelId, name: string) {
    this.group = group;
    this.id = id;
    this.name = name;
    this.#connection = connection;
  }

  /** Puts a message of up to 1 MiB in the outbox, where it survives a reload or a crash. */
  send(content: string | T.CustomContent, options: T.SendOptions = {}): Promise<T.MessageRef> {
    return this.#call("command", "send", { ...options, content });
  }

  /** Sends several, all or none, and gives their ids. They keep their order. */
  sendAll(contents: readonly (string | T.CustomContent)[]): Promise<string[]> {
    return this.#call("command", "sendAll", { contents });
  }

  /** Replaces the content or caption, and the mentions, of one of this member's messages. */
  async edit(
    message: T.MessageRef,
    content: string | T.CustomContent,
    { mentions }: Pick<T.SendOptions, "mentions"> = {},
  ): Promise<void> {
    await this.#call("command", "edit", { message, content, mentions });
  }

  /** Deletes one of this member's messages, or anyone's if this member is an admin. One that is queued is cancelled. */
  async delete(message: T.MessageRef): Promise<void> {
    await this.#call("command", "delete", { message });
  }

  /** Reacts with an emoji, or any other text of 1 to 64 bytes without spaces. */
  async react(message: T.MessageRef, emoji: string): Promise<void> {
    await this.#call("command", "react", { message, emoji });
  }

  async removeReaction(message: T.MessageRef, emoji: string): Promise<void> {
    await this.#call("command", "react", { message, emoji, remove: true });
  }

  /** Takes a queued message out of the outbox, so that it is never sent. */
  async cancel(message: T.MessageRef): Promise<void> {
    await this.#call("command", "cancel", { message });
  }

  /** Tells the members who are online that this one is typing. Call it at every key. */
  async sendTyping(): Promise<void> {
    await this.#call("task", "sendTyping");
  }

  /** Encrypts up to 4 GiB into the home, and queues a message with it. It works offline. */
  async attach(
    data: Blob | ReadableStream<Uint8Array>,
    { signal, ...options }: T.AttachOptions = {},
  ): Promise<T.MessageRef> {
    const payload =
      data instanceof Blob
        ? data
        : await new Response(data.pipeThrough(new TransformStream(), { signal })).blob();
    const name = options.name ?? (payload instanceof File ? payload.name : "file");
    const mediaType = options.mediaType ?? (payload.type || INERT);
    return this.#call("task", "attach", { ...options, name, mediaType }, { payload, signal });
  }

  /** Fetches a message's attachment into the cache. If it is aborted, the same call goes on from there. */
  async fetchAttachment(message: T.MessageRef, { signal }: T.Abortable = {}): Promise<void> {
    await this.#call("task", "fetchAttachment", { message }, { signal });
  }

  /** A message's attachment or a range of it, each part verified before it is given. */
  streamAttachment(message: T.MessageRef, options: T.ReadOptions = {}): ReadableStream<T.Bytes> {
    const [cancelled, { offline }] = [new AbortController(), options];
    const signal = AbortSignal.any([cancelled.signal, this.#connection.until(options.signal)]);
    let offset = options.offset ?? 0;
    const end = offset + (options.length ?? Number.POSITIVE_INFINITY);
    return new ReadableStream({
      pull: async (controller) => {
        const length = Math.min(end - offset, READ_LENGTH);
        const bytes = await this.#call<T.Bytes>(
          "task",
          "readAttachment",
          { message, offset, length, offline },
          { signal },
        );
        offset += bytes.length;
        bytes.length > 0 ? controller.enqueue(bytes) : controller.close();
      },
      cancel: (reason) => cancelled.abort(reason),
    });
  }

  /** The same as a `Blob`. Its type is never the sender's, so that no attachment can run in this origin. */
  async readAttachment(message: T.MessageRef, options: T.ReadOptions = {}): Promise<Blob> {
    if (!options.offline && options.offset === undefined && options.length === undefined) {
      await this.fetchAttachment(message, options);
    }
    const [reader, parts] = [this.streamAttachment(message, options).getReader(), [] as Blob[]];
    for (let read = await reader.read(); !read.done; read = await reader.read()) {
      parts.push(new Blob([read.value]));
    }
    return new Blob(parts, { type: INERT });
  }

  /** A file that a message carries in the log. */
  async readFile(message: T.MessageRef): Promise<Blob> {
    return new Blob([await this.#call<T.Bytes>("query", "readFile", { message })], { type: INERT });
  }

  /** A page of history, with edits, deletions and reactions applied. This device's queued messages come last. */
  history(page: T.Page, options: T.PageOptions = {}): Promise<T.Message[]> {
    return this.#call("query", "history", { ...options, page });
  }

  /** A page that tells of its changes. With `last` it follows the end of the channel. */
  timeline(page: T.Page, { signal, ...options }: T.PageOptions & T.Abortable = {}): Timeline {
    return new Timeline(
      this.#connection,
      "timeline",
      { ...options, ...this.#names(), page },
      signal,
    );
  }

  /** The message with this reference, readable or not, if this device knows of it. */
  message(message: T.MessageRef): Promise<T.Message | null> {
    return this.#call("query", "message", { message });
  }

  /** The one message that a user's text names: by its id, by the start of that, or by its reference. */
  findMessage(text: string): Promise<T.Message> {
    return this.#call("query", "findMessage", { text });
  }

  search(text: string, { signal }: T.Abortable = {}): Search {
    return new Search(this.#connection, { ...this.#names(), text }, signal);
  }

  unread(): Promise<number> {
    return this.#call("query", "unread");
  }

  /** Marks all that can be read now as read, on all of this member's devices. */
  async markRead(): Promise<void> {
    await this.#call("command", "markRead");
  }

  /** How far the other members have read it, for those who send receipts. */
  receipts(): Promise<T.Receipt[]> {
    return this.#call("query", "receipts");
  }

  /** The ids by which events may name this channel. */
  merged(): Promise<T.ChannelId[]> {
    return this.#call("query", "merged");
  }

  #names(): object {
    return { group: this.group.id, channel: this.id };
  }

  #call<R>(sort: Sort, operation: string, args?: object, options?: CallOptions): Promise<R> {
    return this.#connection.call(sort, operation, { ...args, ...this.#names() }, options);
  }
}
