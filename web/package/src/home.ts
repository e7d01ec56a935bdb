// Reaching a home, and telling one that the browser has deleted from one that never was.

import { Connection } from "./connection.js";
import { AmpouleError } from "./error.js";
import type { HomeOptions, Identity, Progress, Recovered } from "./types.js";

/** What a page learns when a home opens. */
export interface Opened {
  connection: Connection;
  home: string;
  identity: Identity;
  deviceId: string;
  recovered: Recovered | null;
}

interface Options extends HomeOptions {
  bundle?: Blob;
  onProgress?: (progress: Progress) => void;
}

/** Runs a task that leaves the home open. */
export async function enter(
  operation: "open" | "join" | "recover",
  args: object,
  options: Options,
): Promise<Opened> {
  const home = checkedName(options);
  const [connection, done] = [new Connection(home), new AbortController()];
  try {
    connection.listen("progress", options.onProgress ?? (() => undefined), done.signal);
    const opened = await connection.call<Opened>("task", operation, args, {
      payload: options.bundle,
    });
    connection.standing.add("open");
    localStorage.setItem(mark(home), "1");
    if (operation !== "open") {
      // Some browsers ask the user, so this does not wait for the answer.
      navigator.storage.persist().catch(() => undefined);
    }
    return { ...opened, connection, home };
  } catch (error) {
    await connection.end(error);
    throw isEviction(error, home) ? evicted() : error;
  } finally {
    done.abort();
  }
}

export async function wipe(options: HomeOptions): Promise<void> {
  const home = checkedName(options);
  const connection = new Connection(home);
  try {
    await connection.call("task", "wipe");
    forget(home);
  } finally {
    await connection.close();
  }
}

/** Notes that the home is gone on purpose. */
export function forget(home: string): void {
  localStorage.removeItem(mark(home));
}

function checkedName({ home = "default" }: HomeOptions): string {
  if (!globalThis.navigator?.locks || !navigator.storage?.getDirectory || !Promise.withResolvers) {
    throw new AmpouleError(
      "unsupported",
      "Ampoule needs a current browser, and a page from HTTPS or localhost",
    );
  }
  if (!/^[\w-]{1,64}$/.test(home)) {
    throw new AmpouleError(
      "invalidInput",
      "a home's name has 1 to 64 letters, digits, `-` and `_`",
    );
  }
  return home;
}

/** Chromium leaves `localStorage` alone when it evicts a site's files. */
function mark(home: string): string {
  return `ampoule/${home}`;
}

function isEviction(error: unknown, home: string): boolean {
  if (!(error instanceof AmpouleError)) {
    return false;
  }
  const isAbsent = error.kind === "wrongHome" && error.remedies.includes("join");
  return error.kind === "locked" || (isAbsent && localStorage.getItem(mark(home)) !== null);
}

function evicted(): AmpouleError {
  const text = "the browser has deleted this device's data; link it again, or recover from the kit";
  return new AmpouleError("evicted", text, null, ["wipeHome", "linkOrRecover"]);
}
