// What the parts of an open conversation share.

import type {
  Channel,
  Conversation,
  Group,
  GroupStatus,
  Member,
  ProfiledMember,
  Role,
} from "ampoule";

export interface Room {
  conversation: Conversation;
  group: Group;
  channel: Channel;
  status: GroupStatus;
  profiles: ProfiledMember[];
  /** This member, unless it is no longer in the group. */
  self: Member | undefined;
}

export function canWrite({ conversation, self }: Room): boolean {
  return conversation.seated && self !== undefined && self.role !== "reader";
}

export function isAdmin(room: Room): boolean {
  return canWrite(room) && room.self?.role === "admin";
}

/** Both sides of a direct conversation are admins, but neither is offered to delete the other's words. */
export function powerOverMessages(room: Room): Role {
  if (isAdmin(room) && room.conversation.direct === null) {
    return "admin";
  }
  return canWrite(room) ? "writer" : "reader";
}
