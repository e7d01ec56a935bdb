import type { Remedy } from "./types.js";

/**
 * The sort of an error. Later releases add sorts. Most are those of the Rust library; these are the browser's own:
 *
 * - `evicted`: the browser has deleted the home or its key. Wipe what is left, and recover from the kit.
 * - `storageFull`: the site's quota is used up. Nothing is lost, and the call works once there is room.
 * - `interrupted`: the tab that had the home went away during the call, which may or may not have taken effect.
 * - `unsupported`: this browser or mode lacks something that Ampoule needs.
 * - `unexpected`: Ampoule itself has a fault.
 */
export type ErrorKind =
  | "wrongHome"
  | "newerFormat"
  | "badLink"
  | "badKit"
  | "wrongPassphrase"
  | "badBundle"
  | "unknownGroup"
  | "unknownChannel"
  | "unknownMessage"
  | "unknownIdentity"
  | "unknownDevice"
  | "keyMismatch"
  | "alreadyExists"
  | "notPermitted"
  | "kitNeeded"
  | "notYet"
  | "limitReached"
  | "invalidInput"
  | "unreachable"
  | "refused"
  | "closed"
  | "file"
  | "storage"
  | "damaged"
  | "missingAttachment"
  | "badAttachment"
  | "locked"
  | "wrongKey"
  | "busy"
  | "evicted"
  | "storageFull"
  | "interrupted"
  | "unsupported"
  | "unexpected";

/** A failure. It never holds a secret or the content of a message. */
export class AmpouleError extends Error {
  override readonly name = "AmpouleError";

  constructor(
    readonly kind: ErrorKind,
    message: string,
    /** The group, channel, identity, device or address that it is about. */
    readonly subject: string | null = null,
    /** The calls that lead on from here, in the order in which to make them. */
    readonly remedies: readonly Remedy[] = [],
  ) {
    super(message);
  }
}

/** An error as the engine writes it. */
export interface EngineError {
  kind: ErrorKind;
  text: string;
  subject: string | null;
  remedies: Remedy[];
}

export function fromEngine({ kind, text, subject, remedies }: EngineError): AmpouleError {
  const isFull = kind === "storage" && remedies.includes("freeRoom");
  return new AmpouleError(isFull ? "storageFull" : kind, text, subject, remedies);
}

export function closed(): AmpouleError {
  return new AmpouleError("closed", "the home has been closed; open it again");
}
