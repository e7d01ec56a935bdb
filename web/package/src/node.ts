// A device, as a page uses it.

import type { Channel } from "./channel.js";
import type { CallOptions, Connection } from "./connection.js";
import { type AmpouleError, closed, type EngineError, fromEngine } from "./error.js";
import { Group } from "./group.js";
import { enter, forget, type Opened, wipe } from "./home.js";
import { Kit } from "./kit.js";
import { ConversationList } from "./lists.js";
import { Events, Reports, Search } from "./streams.js";
import type * as T from "./types.js";

/**
 * One device: this browser, on one of the origin's homes. Any number of tabs may have it open.
 *
 * Every call but those that say so works locally, and is durable when it resolves. Its effects reach others at once while
 * the node is connected, and otherwise with the next sync.
 */
export class Node {
  /** This device's member. */
  readonly identity: T.Identity;
  readonly deviceId: string;
  /** What the recovery that made this node has brought back, if one did. */
  readonly recovered: T.Recovered | null;
  readonly #connection: Connection;
  readonly #home: string;

  private constructor({ connection, home, identity, deviceId, recovered }: Opened) {
    this.identity = identity;
    this.deviceId = deviceId;
    this.recovered = recovered;
    this.#connection = connection;
    this.#home = home;
    for (const change of ["online", "offline"]) {
      const tell = (): unknown => this.#task("networkChanged").catch(() => undefined);
      addEventListener(change, tell, { signal: connection.ended });
    }
  }

  /** Opens the home of a device that has joined. It does not connect. Without one it fails as `wrongHome`. */
  static async open(options: T.HomeOptions = {}): Promise<Node> {
    return new Node(await enter("open", {}, options));
  }

  /**
   * Makes this browser a device. It needs the relay. An invite needs a kit that was generated for it, and a device link
   * none. By default, a new identity is asked before it joins a group.
   */
  static async join(
    link: string,
    options: T.NewHomeOptions & { kit?: Kit; askBeforeJoining?: boolean } = {},
  ): Promise<Node> {
    const { kit, directoryOnDemand = true, askBeforeJoining = true } = options;
    return new Node(
      await enter(
        "join",
        { link, kit: Kit.expose(kit), directoryOnDemand, askBeforeJoining },
        options,
      ),
    );
  }

  /** Makes this browser a new device of the kit's member, with its history. It removes the others, unless they are kept. */
  static async recover(
    kit: Kit,
    options: T.NewHomeOptions &
      T.RecoverySource & { keepDevices?: boolean; offline?: boolean } = {},
  ): Promise<Node> {
    const { directoryOnDemand = true, keepDevices, offline, relay } = options;
    return new Node(
      await enter(
        "recover",
        { kit: Kit.expose(kit), directoryOnDemand, keepDevices, offline, relay },
        options,
      ),
    );
  }

  /** Deletes a home and its key, and tells nobody. Unless the device has been removed or evicted, log out instead. */
  static wipe(options: T.HomeOptions = {}): Promise<void> {
    return wipe(options);
  }

  /** It is aborted when the node ends, as by a logout in another tab. Its reason is the error that all calls then give. */
  get closed(): AbortSignal {
    return this.#connection.ended;
  }

  /** Ends this tab's use of the home. It does not wait for the outbox. Closing the tab without it loses nothing. */
  close(): Promise<void> {
    return this.#connection.close();
  }

  /** Sends what is queued, takes this device out of the organisation, and wipes the home. It needs the relay. */
  async logOut(): Promise<T.Logout> {
    const standing = this.#connection.standing;
    // Otherwise the news of the wiping could end this call before its reply.
    standing.delete("open");
    try {
      const logout = await this.#task<T.Logout>("logOut");
      forget(this.#home);
      await this.#connection.end(closed());
      return logout;
    } catch (error) {
      standing.add("open");
      throw error;
    }
  }

  /** Whether this device is known to have been removed. */
  isRemoved(): Promise<boolean> {
    return this.#query("isRemoved");
  }

  /** Stays connected to the relay from now on, and connects again whenever that fails. */
  async connect(): Promise<void> {
    this.#connection.standing.add("connect");
    await this.#task("connect");
  }

  /** Goes offline, in all tabs. Messages sent from now on wait in the outbox. */
  async disconnect(): Promise<void> {
    this.#connection.standing.delete("connect");
    await this.#task("disconnect");
  }

  /** Whether `connect` has the node online: now, and whenever that changes. */
  connectivity({ signal }: T.Abortable = {}): Reports<boolean> {
    return new Reports(this.#connection, "online", signal, this.#query<boolean>("isOnline"));
  }

  /** Calls `listener` when the engine's own work fails, as it does while the quota is used up. */
  onFailure(listener: (error: AmpouleError) => void, { signal }: T.Abortable = {}): void {
    this.#connection.listen<EngineError>("failure", (error) => listener(fromEngine(error)), signal);
  }

  /**
   * Makes one full exchange with the relay, with the attachments that wait. `messagesOnly` leaves those above 4 MiB for
   * later, `group` waits for no other group's backlog, and `inFull` compares each log whatever earlier syncs found.
   */
  sync({
    signal,
    ...how
  }: T.Abortable & {
    messagesOnly?: boolean;
    group?: string;
    inFull?: boolean;
  } = {}): Promise<T.Traffic> {
    return this.#task("sync", how, { signal });
  }

  /** The addresses of its relay. */
  relays(): Promise<string[]> {
    return this.#task("relays");
  }

  /** Replaces those, from the next connection on. */
  async setRelays(urls: readonly string[]): Promise<void> {
    await this.#task("setRelays", { urls });
  }

  /** The events from now on, or those past an earlier reader's cursor. With 0, all of the home's events. */
  async events({ after, signal }: T.Abortable & { after?: number } = {}): Promise<Events> {
    return new Events(this.#connection, after ?? (await this.#query("latestEvent")), signal);
  }

  /** The typing notices that arrive while the node is connected. */
  typing({ signal }: T.Abortable = {}): Reports<T.Typing> {
    return new Reports(this.#connection, "typing", signal);
  }

  /** The progress of syncs and drills. */
  progress({ signal }: T.Abortable = {}): Reports<T.Progress> {
    return new Reports(this.#connection, "progress", signal);
  }

  /** The progress of each upload and download. */
  transfers({ signal }: T.Abortable = {}): Reports<T.Transfer> {
    return new Reports(this.#connection, "transfer", signal);
  }

  /** The conversations with the latest activity, the latest first. */
  conversations(limit = 100): Promise<T.Conversation[]> {
    return this.#query("conversations", { limit });
  }

  /** The same, as a list that tells of its changes. */
  conversationList({
    limit = 100,
    signal,
  }: T.Abortable & { limit?: number } = {}): ConversationList {
    return new ConversationList(this.#connection, "conversationList", { limit }, signal);
  }

  /** Searches all groups for a text of up to 1,024 bytes. */
  search(text: string, { signal }: T.Abortable = {}): Search {
    return new Search(this.#connection, { text }, signal);
  }

  /** Founds a group, with the channel `general`. If the name is taken here, it gets a suffix. */
  async createGroup(name: string, policy: Partial<T.Policy> = {}): Promise<Group> {
    return Group.of(this.#connection, await this.#command("createGroup", { name, policy }));
  }

  /** Finds the direct conversation with an identity, or founds it. Meeting someone for the first time takes the relay. */
  async direct(identity: string): Promise<Group> {
    return Group.of(this.#connection, await this.#command("direct", { identity }));
  }

  /** The groups that this device is or was in. */
  groups(): Promise<T.GroupInfo[]> {
    return this.#query("groups");
  }

  /** The group with this name or id. */
  async group(name: string): Promise<Group> {
    return Group.of(this.#connection, await this.#query("findGroup", { name }));
  }

  /** The channel that an event names. */
  async channel(group: T.GroupId, channel: T.ChannelId): Promise<Channel> {
    return (await this.group(group)).channel(channel);
  }

  /** The invitations that wait for an answer. */
  invitations(): Promise<T.Invitation[]> {
    return this.#query("invitations");
  }

  /** Accepts the invitation with this name or id. The group can be used after the next sync. */
  accept(group: string): Promise<T.Invitation> {
    return this.#command("answer", { name: group, value: true });
  }

  /** Declines it. Nobody is told, and it can be accepted later. */
  decline(group: string): Promise<T.Invitation> {
    return this.#command("answer", { name: group, value: false });
  }

  /** Whether being added to a group needs this member's consent. */
  asksBeforeJoining(): Promise<boolean> {
    return this.#query("asksBeforeJoining");
  }

  /** Chooses that. Turning it off accepts the invitations that wait. */
  async setAsksBeforeJoining(value: boolean): Promise<void> {
    await this.#command("setAsksBeforeJoining", { value });
  }

  /** Ignores an identity's invitations, and hides the direct conversation with it. It is not told. */
  block(identity: string): Promise<string> {
    return this.#command("block", { identity });
  }

  /** Lifts a block, and says whether there was one. */
  unblock(identity: string): Promise<boolean> {
    return this.#command("unblock", { identity });
  }

  blocked(): Promise<string[]> {
    return this.#query("blocked");
  }

  /** Whether marking a channel as read tells its members so. At first it does not. */
  sendsReceipts(): Promise<boolean> {
    return this.#query("sendsReceipts");
  }

  async setSendsReceipts(value: boolean): Promise<void> {
    await this.#command("setSendsReceipts", { value });
  }

  /** This member's display name and picture. */
  profile(): Promise<T.MemberProfile> {
    return this.#query("profile");
  }

  setDisplayName(value: string | null): Promise<T.MemberProfile> {
    return this.#command("setDisplayName", { value });
  }

  setPicture(picture: T.Picture | null): Promise<T.MemberProfile> {
    return this.#command("setProfilePicture", { picture });
  }

  /** Looks an identity up in the directory. Its key is trusted on first use, and a change is an error. */
  lookUp(identity: string): Promise<T.Identity> {
    return this.#command("verify", { identity });
  }

  /** Confirms that an identity's key has the fingerprint that its owner gave, and trusts that key from now on. */
  verify(identity: string, fingerprint: string): Promise<T.Identity> {
    return this.#command("verify", { identity, fingerprint });
  }

  /** What this device's checks of key transparency have found so far. Each finding is also a notice. */
  transparency(): Promise<T.Transparency> {
    return this.#query("transparency");
  }

  /** Forgets those findings, such as the ones that a restored relay explains. */
  async dismissDiscrepancies(): Promise<void> {
    await this.#command("dismissDiscrepancies");
  }

  /** This member's devices. */
  devices(): Promise<T.DeviceInfo[]> {
    return this.#query("devices");
  }

  /**
   * Makes a secret link with which a further device joins. It works once this node has synced, and for 24 hours. With the
   * kit, that device stands directly beneath the kit.
   */
  linkDevice({ withHistory, kit }: { withHistory?: boolean; kit?: Kit } = {}): Promise<string> {
    return this.#command("linkDevice", { withHistory, kit: Kit.expose(kit) });
  }

  /**
   * Removes a device, and those that it linked but for this one and those to keep. Removing one that this device did not
   * link needs the kit. `asOf` also voids what it wrote after that fact of a group's journal.
   */
  async removeDevice(
    device: string,
    options: { keep?: readonly string[]; kit?: Kit; asOf?: string } = {},
  ): Promise<void> {
    await this.#command("removeDevice", { ...options, device, kit: Kit.expose(options.kit) });
  }

  /** Rehearses a recovery, and reports what of this home it would lose. It does not sync first. */
  drill(
    kit: Kit,
    options: T.RecoverySource & T.Abortable & { currentGroups?: boolean } = {},
  ): Promise<T.Drill> {
    const { bundle, signal, ...how } = options;
    return this.#task("drill", { ...how, kit: Kit.expose(kit) }, { payload: bundle, signal });
  }

  /** Uses the kit to open the messages that this device holds and could not read. It gives how many it has opened. */
  backfill(kit: Kit): Promise<number> {
    return this.#command("backfill", { kit: Kit.expose(kit) });
  }

  /** Publishes the post-quantum key of a kit that the first release has made. It gives false if there is one already. */
  upgradeKit(kit: Kit): Promise<boolean> {
    return this.#command("upgradeKit", { kit: Kit.expose(kit) });
  }

  /** This home's logs, with no secret, no plaintext and no attachment. */
  async exportBundle(): Promise<Blob> {
    return new Blob([await this.#task<T.Bytes>("exportBundle")], {
      type: "application/octet-stream",
    });
  }

  /** Merges the logs of a bundle. Of a damaged one it takes what is intact, and says so. */
  importBundle(bundle: Blob): Promise<T.Imported> {
    return this.#task("importBundle", {}, { payload: bundle });
  }

  /** The relay's public VAPID key in base64url, for `pushManager.subscribe`. The first call syncs. */
  pushKey(): Promise<string> {
    return this.#task("pushKey");
  }

  /** Has the relay push when a message comes that this device has not fetched, or with null no longer. */
  async setPushSubscription(subscription: PushSubscriptionJSON | null): Promise<void> {
    await this.#command("setPushSubscription", {
      endpoint: subscription?.endpoint,
      ...subscription?.keys,
    });
  }

  /** The endpoint of that subscription. */
  pushEndpoint(): Promise<string | null> {
    return this.#query("pushEndpoint");
  }

  /** Syncs, and gives the unread messages and invitations that have come since the last such call by any tab. */
  notifications(): Promise<T.PushNotification[]> {
    return this.#task("notifications");
  }

  /** What this device keeps and fetches of attachments. */
  cacheSettings(): Promise<T.CacheSettings> {
    return this.#query("cacheSettings");
  }

  async setCacheSettings(settings: T.CacheSettings): Promise<void> {
    await this.#command("setCacheSettings", settings);
  }

  /** Erases what is due, now, and gives the free room back to the browser. */
  collect(): Promise<T.Collected> {
    return this.#task("collect");
  }

  async storage(): Promise<T.StorageState> {
    const { usage = 0, quota = 0 } = await navigator.storage.estimate();
    return { isPersistent: await navigator.storage.persisted(), usage, quota };
  }

  #query<R>(operation: string, args?: object): Promise<R> {
    return this.#connection.call("query", operation, args);
  }

  #command<R>(operation: string, args?: object): Promise<R> {
    return this.#connection.call("command", operation, args);
  }

  #task<R>(operation: string, args?: object, options?: CallOptions): Promise<R> {
    return this.#connection.call("task", operation, args, options);
  }
}
