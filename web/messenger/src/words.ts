// Values in plain words.

import { AmpouleError, type ErrorKind, type GroupChange, type Message, type Status } from "ampoule";

const ERRORS: Partial<Record<ErrorKind, string>> = {
  interrupted:
    "Another tab closed at that moment. Check whether it went through, and try again if not.",
  storageFull:
    "This browser has no room left for Ampoule. Free some on your disk, or under Settings.",
  unknownIdentity: nobodyNamed("that name"),
  unreachable: "The server cannot be reached. Check your connection, and try again.",
  wrongPassphrase: "That is not the passphrase of this kit. Try again.",
};

const UNREADABLE: Partial<Record<Status, string>> = {
  beforeJoin: "This was sent before this device joined.",
  expired: "This message has disappeared, or its key is no longer on this device.",
  rejected: "This message is damaged or forged, so it is not shown.",
  waiting: "Part of this message is still on its way.",
  withdrawn: "Its sender was removed before this arrived, so it was withdrawn.",
};

export const DAY = 24 * 60 * 60 * 1000;

export function nobodyNamed(name: string): string {
  return `Nobody has joined under ${name}. Check the spelling, or wait until they have used their invite.`;
}

export function sentence(text: string): string {
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.!?]$/.test(text) ? "" : "."}`;
}

export function explain(error: unknown): string {
  const known = error instanceof AmpouleError ? ERRORS[error.kind] : undefined;
  return known ?? sentence(error instanceof Error ? error.message : String(error));
}

/** Why a message has nothing to show, if so. */
export function whyUnreadable(message: Message): string | undefined {
  if (message.status === "deleted") {
    return message.deletedBy === null || message.deletedBy === message.sender
      ? "This message was deleted."
      : `${isolated(message.deletedBy)} deleted this message.`;
  }
  return UNREADABLE[message.status];
}

/** A message in one line. */
export function summary(message: Message): string {
  const { text, attachment, custom, file } = message;
  const content =
    text ?? (attachment?.caption || attachment?.name) ?? custom?.fallback ?? file?.name;
  return (content ?? whyUnreadable(message) ?? "").slice(0, 200);
}

export function describeChange({ by, kind }: GroupChange): string {
  const who = isolated(by);
  switch (kind.type) {
    case "founded":
      return `${who} started this conversation`;
    case "added":
      return `${who} added ${isolated(kind.identity)}`;
    case "roleChanged":
      return `${who} made ${isolated(kind.identity)} ${kind.role === "admin" ? "an" : "a"} ${kind.role}`;
    case "removed":
      return `${who} removed ${isolated(kind.identity)}`;
    case "left":
      return `${who} left`;
    case "title":
      return kind.title === null
        ? `${who} cleared the title`
        : `${who} set the title to “${isolated(kind.title)}”`;
    case "description":
    case "picture":
      return `${who} changed the ${kind.type}`;
    default:
      return `${who} changed the group`;
  }
}

/** Others' text, so that its direction does not reorder the sentence around it. */
export function isolated(text: string): string {
  return `\u2068${text.replace(/[\u202a-\u202e\u2066-\u2069]/g, "")}\u2069`;
}

export function count(number: number, noun: string): string {
  return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}

export function size(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["bytes", "kB", "MB", "GB"][power]}`;
}

const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "short" });
const SHORT_DATE = new Intl.DateTimeFormat(undefined, { day: "numeric", month: "short" });
const LONG_DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "full" });

export function time(date: Date): string {
  return TIME.format(date);
}

export function isSameDay(a: Date, b: Date): boolean {
  return a.toDateString() === b.toDateString();
}

export function day(date: Date): string {
  return isSameDay(date, new Date()) ? "Today" : LONG_DATE.format(date);
}

export function timeOrDate(date: Date): string {
  return isSameDay(date, new Date()) ? time(date) : SHORT_DATE.format(date);
}
