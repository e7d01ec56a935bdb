// A handle on a group.

import { Channel } from "./channel.js";
import type { Connection } from "./connection.js";
import { Kit } from "./kit.js";
import { Search } from "./streams.js";
import type * as T from "./types.js";

/** A group on a node. It goes on working after a renewal. */
export class Group {
  readonly id: T.GroupId;
  /** Its name on this device. */
  readonly name: string;
  /** The channel that every group starts with. */
  readonly general: Channel;
  readonly #connection: Connection;

  private constructor(connection: Connection, { id, name }: T.GroupInfo, general: T.ChannelId) {
    this.id = id;
    this.name = name;
    this.#connection = connection;
    this.general = this.#channel({ id: general, name: "general" });
  }

  /** @internal */
  static async of(connection: Connection, info: T.GroupInfo): Promise<Group> {
    return new Group(
      connection,
      info,
      await connection.call("query", "general", { group: info.id }),
    );
  }

  /** The channel with this name or id. */
  async channel(name: string): Promise<Channel> {
    return this.#channel(await this.#query("findChannel", { name }));
  }

  /** Its channels: `general`, then the others by name. */
  async channels(): Promise<Channel[]> {
    return (await this.status()).channels.map((channel) => this.#channel(channel));
  }

  /** Members who create the same name at the same time create the same channel. */
  async createChannel(name: string): Promise<Channel> {
    return this.#channel(await this.#command("createChannel", { name }));
  }

  /** The ids by which events may name this group. */
  merged(): Promise<T.GroupId[]> {
    return this.#query("merged");
  }

  /** Its members, channels and policy, and whether it is post-quantum. */
  status(): Promise<T.GroupStatus> {
    return this.#query("status");
  }

  /** Its members, the most senior first. */
  async members(): Promise<T.Member[]> {
    return (await this.status()).members;
  }

  /** Its members, each with its display name and picture. */
  profiles(): Promise<T.ProfiledMember[]> {
    return this.#query("profiles");
  }

  /** Adds identities or raises their role, and gives those for whom that has changed anything. */
  add(identities: readonly string[], role: T.Role): Promise<string[]> {
    return this.#command("add", { identities, role });
  }

  /** Removes members whom this member outranks. Sync first: what they wrote that this device lacks is withdrawn. */
  async remove(identities: readonly string[]): Promise<void> {
    await this.#command("remove", { identities });
  }

  /** Raises or lowers a member's role, and says whether that has changed it. */
  setRole(identity: string, role: T.Role): Promise<boolean> {
    return this.#command("setRole", { identity, role });
  }

  /** Whether this member is the only admin, and others would stay if it left. Ask before leaving then. */
  isLastAdmin(): Promise<boolean> {
    return this.#query("isLastAdmin");
  }

  /** Leaves it, with all of this member's devices. History stays readable here. */
  async leave(): Promise<void> {
    await this.#command("leave");
  }

  /** Makes a member an admin and leaves, both or neither. */
  async handOver(identity: string): Promise<void> {
    await this.#command("handOver", { identity });
  }

  /** The members who have a device that cannot show edits, deletions, reactions and attachments. */
  outdatedMembers(): Promise<string[]> {
    return this.#query("outdatedMembers");
  }

  details(): Promise<T.GroupDetails> {
    return this.#query("details");
  }

  setTitle(value: string | null): Promise<T.GroupDetails> {
    return this.#command("setTitle", { value });
  }

  setDescription(value: string | null): Promise<T.GroupDetails> {
    return this.#command("setDescription", { value });
  }

  setPicture(picture: T.Picture | null): Promise<T.GroupDetails> {
    return this.#command("setPicture", { picture });
  }

  async policy(): Promise<T.Policy> {
    return (await this.status()).policy;
  }

  /** Changes these fields of the policy, as an admin may, and gives the result. */
  changePolicy(policy: Partial<T.Policy>): Promise<T.Policy> {
    return this.#command("changePolicy", { policy });
  }

  /** Whether whoever adds a member also lets it read earlier messages. */
  sharesHistory(): Promise<boolean> {
    return this.#query("sharesHistory");
  }

  /** Turns that on or off, as an admin may. Only messages that are sent after the next sync are shared. */
  async setSharesHistory(value: boolean): Promise<void> {
    await this.#command("setSharesHistory", { value });
  }

  /** Requires post-quantum keys of every member, as an admin may, or goes back to preferring them. */
  async setRequiresPostQuantum(value: boolean): Promise<void> {
    await this.#command("setRequiresPostQuantum", { value });
  }

  /** Replaces the group's secret now. */
  async rekey(): Promise<void> {
    await this.#command("rekey");
  }

  /** Replaces it, and if this member is an admin has every device erase the older ones. That removes no device. */
  async reportCompromise(): Promise<void> {
    await this.#command("rekey", { compromised: true });
  }

  isMuted(): Promise<boolean> {
    return this.#query("isMuted");
  }

  /** Mutes it on all of this member's devices, or ends that. Its messages still count as unread. */
  async setMuted(value: boolean): Promise<void> {
    await this.#command("setMuted", { value });
  }

  /** Marks all that can be read now as read, in all its channels. */
  async markRead(): Promise<void> {
    await this.#command("markRead");
  }

  /** The ids of this device's messages that no peer has confirmed yet. */
  outbox(): Promise<string[]> {
    return this.#query("outbox");
  }

  search(text: string, { signal }: T.Abortable = {}): Search {
    return new Search(this.#connection, { group: this.id, text }, signal);
  }

  /** Some of the facts past a place. Only an empty page is the end. */
  journal({ after = 0, limit = 100 } = {}): Promise<T.FactInfo[]> {
    return this.#query("journal", { after, limit });
  }

  /** Proposes a successor, of which this member is the founder. Unless forced, it fails if devices would stay behind. */
  proposeRenewal({ force = false } = {}): Promise<T.Renewal> {
    return this.#command("proposeRenewal", { force });
  }

  /** Proposes a successor and approves it with the founder's kit, so that every device follows. */
  renew(kit: Kit, { force = false } = {}): Promise<T.Renewal> {
    return this.#command("renew", { kit: Kit.expose(kit), force });
  }

  /** The successors that have been proposed. Show the user their founders and members before approving one. */
  renewals(): Promise<T.Renewal[]> {
    return this.#query("renewals");
  }

  /** Approves a successor, which this member's devices then follow for good. */
  async approveRenewal(successor: T.GroupId, { kit }: { kit?: Kit } = {}): Promise<void> {
    await this.#command("approveRenewal", { successor, kit: Kit.expose(kit) });
  }

  /** Deletes all that this device has of a group that it is no longer in. */
  async forget(): Promise<void> {
    await this.#connection.call("task", "forget", { group: this.id });
  }

  #channel({ id, name }: { id: T.ChannelId; name: string }): Channel {
    return new Channel(this.#connection, this, id, name);
  }

  #query<R>(operation: string, args?: object): Promise<R> {
    return this.#connection.call("query", operation, { ...args, group: this.id });
  }

  #command<R>(operation: string, args?: object): Promise<R> {
    return this.#connection.call("command", operation, { ...args, group: this.id });
  }
}
