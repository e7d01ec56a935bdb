// The values that come from the engine and go to it. Lengths of time are in milliseconds.

/** A group's id, which is the same on every device. */
export type GroupId = string;
/** A channel's id, which is the same on every device. */
export type ChannelId = string;
/** A member's id, which is the same on every device, whatever the member is called there. */
export type MemberId = string;
/** The name by which a message is answered, edited, deleted or reacted to. */
export type MessageRef = string;
/** A place in a channel. Its text has no meaning to an app, and does not sort. */
export type Position = string;
export type Bytes = Uint8Array<ArrayBuffer>;

export type Role = "reader" | "writer" | "admin";

/** Whether a message can be read. Only those that are `read`, `queued` or `failed` have content. */
export type Status =
  | "read"
  | "queued"
  | "waiting"
  | "beforeJoin"
  | "expired"
  | "withdrawn"
  | "rejected"
  | "failed"
  | "deleted";

/** How far one of this member's own messages has come. */
export type Delivery = "queued" | "sent" | "failed" | "cancelled";

/** The sort of a notice. Later releases add sorts. */
export type NoticeKind =
  | "refused"
  | "suspicious"
  | "cloned"
  | "removalVoided"
  | "overBudget"
  | "keyReplaced"
  | "removed"
  | "straySeat"
  | "stalled"
  | "missing"
  | "nameTaken"
  | "escrow"
  | "transparency"
  | "sendFailed"
  | "retentionShortened"
  | "kitUsed"
  | "memberSuspended"
  | "memberResumed"
  | "memberRemoved"
  | "renewal"
  | "largeLog"
  | "pushEnded"
  | "postQuantum";

/** What a user can do about an error or a notice. Later releases add more. */
export type Remedy =
  | "join"
  | "resumeJoin"
  | "resumeRecovery"
  | "linkOrRecover"
  | "recover"
  | "repair"
  | "restoreBackup"
  | "giveKit"
  | "giveNewKit"
  | "giveIdentity"
  | "giveBundle"
  | "carryBundle"
  | "sync"
  | "syncInFull"
  | "leave"
  | "listGroups"
  | "showGroup"
  | "listFacts"
  | "listDevices"
  | "removeDeviceWithKit"
  | "verifyFingerprint"
  | "showEvidence"
  | "listAscpChannels"
  | "addToAscpChannel"
  | "rotateAscpKeys"
  | "startRelay"
  | "startMirror"
  | "inviteMirror"
  | "listMirrors"
  | "setProvider"
  | "moveStore"
  | "restartOrFinishMove"
  | "checkTlsFiles"
  | "allowPrivateAddresses"
  | "leaveFirst"
  | "freeRoom"
  | "replaceKeys"
  | "verifyAndAdd"
  | "removeMember"
  | "renewGroup"
  | "approveRenewal"
  | "forceRenewal"
  | "allowLookAlike"
  | "learnAnnouncement"
  | "listPeople"
  | "giveHomeKey"
  | "lockHome"
  | "wipeHome"
  | "subscribe"
  | "fetchDirectory"
  | "upgradeToPostQuantum";

/** Why a recovery would lose something. */
export type LossReason =
  | "factsAbsent"
  | "channelsAbsent"
  | "noSeat"
  | "messagesAbsent"
  | "unsent"
  | "departed"
  | "notRecoverable"
  | "different"
  | "attachmentAbsent";

export interface Abortable {
  /** Stops the call, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

export interface HomeOptions {
  /** Which of the origin's homes to use: up to 64 letters, digits, `-` and `_`. By default, `default`. */
  home?: string;
}

export interface NewHomeOptions extends HomeOptions {
  /** Whether to fetch of the directory only the people that this device meets. By default it does. */
  directoryOnDemand?: boolean;
  /** Called as the first sync gets on. */
  onProgress?: (progress: Progress) => void;
}

/** Where a recovery or a drill gets the journal. */
export interface RecoverySource {
  /** A bundle of up to 512 MiB that a device has exported. A recovery then needs no relay, and a drill uses none. */
  bundle?: Blob;
  /** The relay's address, if it has moved since the kit was made. */
  relay?: string;
}

/** Which messages to read. A page is in the channel's order. It stops at 16 MiB, so only an empty page is the end. */
export type Page =
  | { first: number }
  | { last: number }
  | { after: Position; limit: number }
  | { before: Position; limit: number };

export interface PageOptions {
  /** Whether to include the messages that cannot be shown. */
  withUnreadable?: boolean;
}

export interface SendOptions {
  replyTo?: MessageRef;
  mentions?: readonly MemberId[];
}

export interface AttachOptions extends SendOptions, Abortable {
  /** By default, a `File`'s own. */
  name?: string;
  /** By default, the `Blob`'s type. */
  mediaType?: string;
  caption?: string;
  /** A picture of at most 32 KiB, which travels in the message. */
  thumbnail?: Bytes;
}

export interface ReadOptions extends Abortable {
  offset?: number;
  length?: number;
  /** Whether to leave the network alone, and fail if the cache lacks a part. */
  offline?: boolean;
}

/** A message that this device knows of. If it can be read, it has one of `text`, `attachment`, `custom` and `file`. */
export interface Message {
  /** It is unique only together with the sender. */
  id: string;
  reference: MessageRef;
  /** If that member's key is not the one known for the name, a `#` and the start of its fingerprint follow. */
  sender: string;
  senderId: MemberId;
  status: Status;
  /** Why it cannot be read, for people. */
  reason: string | null;
  /** Exactly as it was sent. */
  text: string | null;
  attachment: Attachment | null;
  custom: CustomContent | null;
  /** A file in the log, as the first release sent them. */
  file: { name: string; size: number } | null;
  /** The sender's claim, but no later than `received`. It decides no order. */
  sentAt: Date;
  received: Date;
  position: Position;
  replyTo: MessageRef | null;
  mentions: MemberId[];
  edited: boolean;
  reactions: Reaction[];
  deletedBy: string | null;
  /** Only this member's own messages have one. */
  delivery: Delivery | null;
  postQuantum: boolean;
  /** It was sealed under a classical root although the group requires post-quantum ones. Show a mark beside it. */
  lacksRequiredProtection: boolean;
}

/** What a message says of its attachment. All of it is the sender's claim. */
export interface Attachment {
  name: string;
  size: number;
  mediaType: string;
  caption: string;
  thumbnail: Bytes | null;
}

/** Content of an app's own type. */
export interface CustomContent {
  mediaType: string;
  data: Bytes;
  /** The text to show in an app that lacks the type, of 1 to 4,096 bytes. It is empty for bytes that came with no type. */
  fallback: string;
}

export interface Reaction {
  /** A member may send any short text in an emoji's place. */
  emoji: string;
  by: string[];
}

/** A small image, of at most 20 KiB. Its bytes are not checked. */
export interface Picture {
  mediaType: string;
  data: Bytes;
}

/** Something that has happened, and is durable. Later releases add types. */
export type AmpouleEvent =
  | { type: "message"; group: GroupId; channel: ChannelId; message: Message; recovered: boolean }
  | { type: "messageChanged"; group: GroupId; channel: ChannelId; message: Message }
  | { type: "outbox"; group: GroupId; channel: ChannelId; id: string; delivery: Delivery }
  | { type: "groupChanged"; group: GroupId }
  | { type: "receipt"; group: GroupId; channel: ChannelId }
  | { type: "expired"; group: GroupId; before: Date }
  | { type: "invited"; group: GroupId; by: string }
  | { type: "deviceLinked"; device: string }
  | { type: "settingsChanged" }
  | {
      type: "notice";
      kind: NoticeKind;
      text: string;
      group: GroupId | null;
      remedy: Remedy | null;
      subject: string | null;
    }
  | { type: "groupForgotten"; group: GroupId }
  | { type: "groupRenewed"; group: GroupId; successor: GroupId }
  | { type: "deviceRemoved" }
  | { type: "other" };

/** One change to a list. Its index counts in the list as the changes before it have left it. */
export type ListChange<T> =
  { type: "insert" | "update"; index: number; item: T } | { type: "remove"; index: number };

/** A line of a timeline. Only the general channel has changes. Later releases add types. */
export type TimelineItem =
  | { type: "message"; message: Message }
  | { type: "change"; change: GroupChange }
  | { type: "other" };

/** Something that a member has done to a group. */
export interface GroupChange {
  fact: string;
  by: string;
  byId: MemberId;
  kind:
    | { type: "founded" | "left" | "other" }
    | { type: "added" | "roleChanged"; identity: string; role: Role }
    | { type: "removed"; identity: string }
    | { type: "title"; title: string | null }
    | { type: "description"; description: string | null }
    | { type: "picture"; picture: Picture | null };
  /** When this device learnt of it. */
  received: Date;
  position: Position;
}

/** A group, as a list of conversations shows it. */
export interface Conversation {
  id: GroupId;
  /** The group's name on this device. */
  name: string;
  /** The other side's identity if it is direct, and otherwise its title, or else its name. */
  title: string;
  /** The other side's identity, if it is direct. */
  direct: string | null;
  /** The ids by which events may name it. */
  merged: GroupId[];
  /** Who added this member, if the group waits for its consent. */
  invitedBy: string | null;
  /** Whether this device is still in the group. */
  seated: boolean;
  unread: number;
  lastMessage: Message | null;
  lastChannel: ChannelId | null;
  lastAt: Date;
  muted: boolean;
}

export interface Invitation {
  group: GroupId;
  name: string;
  by: string;
  direct: boolean;
  received: Date;
}

export interface GroupInfo {
  id: GroupId;
  name: string;
  seated: boolean;
}

export interface GroupDetails {
  title: string | null;
  description: string | null;
  picture: Picture | null;
}

/** What a group's admins have decided. */
export interface Policy {
  /** How long devices keep a message's content. By default, for ever. */
  keepMessages: number | null;
  /** Whether a member's kit and its passphrase open the group's history. By default they do. */
  recoverable: boolean;
  /** How late a message may arrive and still be read. By default, 14 days. */
  horizon: number;
  /** The age at which the group's secret is replaced. By default, 7 days. */
  rekeyEvery: number;
  /** How many bytes a device may send in an hour. By default, any number. */
  flowBudget: number | null;
}

export interface GroupStatus {
  /** The same on every device that has the same facts. */
  stateHash: string;
  policy: Policy;
  /** The most senior first. */
  members: Member[];
  channels: { id: ChannelId; name: string }[];
  /** How many messages of this device no peer has confirmed yet. */
  outbox: number;
  /** The members whose facts show that other facts are missing here. */
  missing: string[];
  postQuantum: PostQuantum;
}

/** Whether what is sealed in a group stays secret from a quantum computer, and whose devices and kits hold that back. */
export interface PostQuantum {
  isActive: boolean;
  isRequired: boolean;
  classicalDevices: string[];
  classicalKits: string[];
}

export interface Member {
  identity: string;
  role: Role;
  id: MemberId;
}

/** How a member presents itself. Show it beside the member's identity, never in its place. */
export interface MemberProfile {
  displayName: string | null;
  picture: Picture | null;
}

export interface ProfiledMember {
  identity: string;
  id: MemberId;
  profile: MemberProfile;
}

/** The last message of a channel that a member says it has read. */
export interface Receipt {
  identity: string;
  id: MemberId;
  message: MessageRef;
}

/** Another member is typing. Show that for six seconds, unless its message arrives first. */
export interface Typing {
  group: GroupId;
  channel: ChannelId;
  identity: string;
  id: MemberId;
}

/** A successor that a member has proposed for a group. */
export interface Renewal {
  successor: GroupId;
  /** That member is its founder, whom nobody can remove. */
  proposer: string;
  members: Member[];
  leftOut: string[];
  approvals: string[];
  postQuantum: PostQuantum;
}

/** An entry of a group's journal. It has nothing of a message's content. */
export interface FactInfo {
  place: number;
  id: string;
  kind: string;
  author: string | null;
  device: string | null;
  summary: string;
  void: boolean;
  problem: string | null;
}

export interface SearchHit {
  group: GroupId;
  channel: ChannelId;
  message: Message;
}

export interface Identity {
  name: string;
  /** Compare it by some other way than the relay. */
  fingerprint: string;
  /** Whether that has been done. */
  verified: boolean;
}

/** What this device's checks of the relay's published directory have found. */
export interface Transparency {
  did: string;
  revision: string | null;
  commit: string | null;
  discrepancies: {
    kind: "twoHistories" | "rollback" | "wrongKeys" | "unproved";
    text: string;
    found: Date;
    evidence: Bytes[];
  }[];
}

export interface DeviceInfo {
  id: string;
  current: boolean;
  /** The device that linked it, unless the kit did. */
  linkedBy: string | null;
  /** Whether its link has not been used yet. */
  pending: boolean;
  loggedOut: boolean;
}

export interface Logout {
  device: string;
  /** The device that takes this one's seats away at its next sync. */
  completedBy: string | null;
  /** Whether it keeps its seats until it is removed with the kit. Tell the user. Its keys are gone either way. */
  needsKit: boolean;
}

export interface LinkInfo {
  /** Whom it is for. */
  identity: string;
  /** The addresses of its relay. */
  relays: string[];
  /** Whether it needs a new kit. */
  isInvite: boolean;
  /** Whether it is for logging in at a provider, which a browser cannot do. */
  isLogin: boolean;
}

export interface Recovered {
  groups: number;
  messages: number;
  /** The groups whose policy keeps history from kits. */
  withoutHistory: string[];
  /** Whether the old devices are still to be cut off, which the first sync does. */
  cutPending: boolean;
  /** Whether the relay was reached. */
  synced: boolean;
  /** What was wrong with the bundle, if anything. */
  damage: string | null;
}

/** What a rehearsed recovery gave back, compared with the home. */
export interface Drill {
  /** Whether a recovery would lose nothing. */
  isOk: boolean;
  messages: number;
  /** How many messages, facts, channels and seats would be lost. */
  missing: number;
  groups: { id: GroupId; name: string; facts: number; messages: number; losses: Loss[] }[];
  source: string;
  damage: string | null;
  started: Date;
  duration: number;
  /** The report, as a self-contained page. */
  html: string;
}

export interface Loss {
  reason: LossReason;
  count: number;
  /** Both, for people. */
  text: string;
  examples: { channel: string; sender: string; id: string }[];
}

export interface Imported {
  entriesReceived: number;
  /** How many attachments it has taken whole. In a browser, none so far. */
  attachments: number;
  damage: string | null;
}

export interface Collected {
  secretsErased: number;
  messagesExpired: number;
  rootsRetired: number;
}

export interface Traffic {
  entriesReceived: number;
  entriesSent: number;
  bytesReceived: number;
  bytesSent: number;
}

export interface Progress {
  /** Syncing counts entries, and comparing messages. */
  phase: "syncing" | "comparing";
  done: number;
  total: number;
}

/** How many of an attachment's bytes have been moved. */
export interface Transfer {
  kind: "upload" | "download";
  group: GroupId;
  channel: ChannelId;
  message: MessageRef;
  done: number;
  total: number;
}

export interface CacheSettings {
  /** The most bytes of attachments to keep. At first 2 GiB. */
  capacity: number;
  /** Smaller attachments are fetched as their messages arrive. At first 0, so all are on demand. */
  fetchBelow: number;
}

/** The origin's storage, by the browser's estimate in bytes. */
export interface StorageState {
  /** If not, the browser may delete the home when the disk is short of room. */
  isPersistent: boolean;
  usage: number;
  quota: number;
}

/** Something to show the user: an unread message, or an invitation. */
export interface PushNotification {
  group: GroupId;
  title: string;
  isDirect: boolean;
  channel: ChannelId;
  message: Message | null;
  invitedBy: string | null;
}
