/**
 * End-to-end encrypted group messaging in the browser. Start with {@link Node}.
 *
 * @module
 */

export type { Channel } from "./channel.js";
export { AmpouleError, type ErrorKind } from "./error.js";
export type { Group } from "./group.js";
export { inspectLink, isWeakPassphrase, Kit } from "./kit.js";
export type { ConversationList, Timeline } from "./lists.js";
export { Node } from "./node.js";
export type { Events, Reports, Search } from "./streams.js";
export type * from "./types.js";
