// What pages and the worker say to each other. The names of their channels end in the version of that.

/** A query only reads, a command is one transaction, and a task may wait. */
export type Sort = "query" | "command" | "task";

/** `owner` names the worker that a call is for, so that its successor does not also carry it out. */
export type Request =
  | {
      type: "call";
      owner: string;
      page: string;
      id: string;
      sort: Sort;
      operation: string;
      json: string;
      payload?: Blob;
    }
  | { type: "cancel"; id: string }
  | { type: "who" };

export type Reply = { id: string; value: string | Uint8Array } | { id: string; error: string };

export type Topic = "changed" | "failure" | "online" | "progress" | "transfer" | "typing";

export type News =
  | { type: "news"; topic: Topic; json: string }
  /** A worker has the home, or with null is about to. */
  | { type: "owner"; owner: string | null }
  | { type: "wiped" };

/** What a worker tells the page that has started it, beside its replies. */
export type Fault = { fault: string };

export const channels = {
  /** Only the worker listens here. */
  calls: (home: string) => `ampoule/${home}/calls.1`,
  news: (home: string) => `ampoule/${home}/news.1`,
  replies: (page: string) => `ampoule/${page}/replies.1`,
};

export function encode(value: unknown): string {
  return JSON.stringify(value, (_, it: unknown) => {
    if (typeof it === "string") {
      // Rust's strings cannot hold half of a surrogate pair.
      return it.toWellFormed();
    }
    if (it instanceof Uint8Array) {
      return { $bytes: btoa(Array.from(it, (byte) => String.fromCharCode(byte)).join("")) };
    }
    return it;
  });
}

/** The engine's JSON, with its times and bytes. That is several times as fast as a reviver. */
export function decode(json: string): unknown {
  return revive(JSON.parse(json));
}

function revive(value: unknown): unknown {
  if (typeof value !== "object" || value === null) {
    return value;
  }
  const fields = value as Record<string, unknown>;
  if (typeof fields.$date === "number") {
    return new Date(fields.$date);
  }
  if (typeof fields.$bytes === "string") {
    return Uint8Array.from(atob(fields.$bytes), (character) => character.charCodeAt(0));
  }
  for (const name in fields) {
    if (typeof fields[name] === "object") {
      fields[name] = revive(fields[name]);
    }
  }
  return value;
}
