// An open conversation: its bar, its channels, its timeline and the composer.

import type { Conversation, Message } from "ampoule";
import { ArrowLeft, Info, Timer } from "lucide-react";
import { type ReactNode, useMemo, useState } from "react";
import { type Place, useQuery, useSession } from "../hooks";
import { GroupInfo } from "../settings/GroupInfo";
import { Avatar } from "../ui/Avatar";
import { IconButton, Problem, Spinner } from "../ui/controls";
import { count } from "../words";
import { Composer, type Intent } from "./Composer";
import { canWrite, type Room } from "./room";
import { Timeline } from "./Timeline";
import { TypingLine } from "./TypingLine";

export function Chat({
  conversation,
  place,
}: {
  conversation: Conversation;
  place: Place;
}): ReactNode {
  const { node, go, isOnline } = useSession();
  const [isInfoShown, setInfoShown] = useState(false);
  const { id, title, direct, seated } = conversation;
  const group = useQuery(() => node.group(id), [node, id], []);
  const channel = useQuery(
    async () => group.value?.channel(place.channel ?? "general"),
    [group.value, place.channel],
  );
  const state = useQuery(
    async () =>
      group.value && {
        status: await group.value.status(),
        profiles: await group.value.profiles(),
        details: await group.value.details(),
      },
    [group.value, seated],
    ["groupChanged", "settingsChanged"],
  );
  const members = state.value?.status.members;
  const room: Room | undefined = group.value &&
    channel.value &&
    state.value && {
      conversation,
      group: group.value,
      channel: channel.value,
      ...state.value,
      self: members?.find((it) => it.identity === node.identity.name),
    };
  const error = group.error ?? channel.error ?? state.error;
  const other = room?.profiles.find((it) => it.identity === direct)?.profile;

  return (
    <>
      <div className="bar">
        <IconButton icon={ArrowLeft} label="Back" data-back onClick={() => go(null)} />
        <Avatar name={title} picture={other?.picture ?? state.value?.details.picture} />
        <div className="bar-title">
          <h2>
            <bdi>{title}</bdi>
          </h2>
          <span>
            {room?.status.policy.keepMessages && (
              <Timer size={14} role="img" aria-label="Messages disappear" />
            )}
            <bdi>
              {direct
                ? (other?.displayName ?? "End-to-end encrypted")
                : members && count(members.length, "member")}
            </bdi>
          </span>
        </div>
        <IconButton
          icon={Info}
          label="About this conversation"
          onClick={() => setInfoShown(true)}
        />
      </div>
      {room && room.status.channels.length > 1 && (
        <nav className="channels" aria-label="Channels">
          {room.status.channels.map((it) => (
            <button
              type="button"
              key={it.id}
              aria-current={it.id === room.channel.id}
              onClick={() => go({ group: id, channel: it.id })}
            >
              #<bdi>{it.name}</bdi>
            </button>
          ))}
        </nav>
      )}
      {!isOnline && (
        <p className="banner">
          You are offline. What you write is kept, and sent once you are back.
        </p>
      )}
      <Problem text={error} />
      {room ? (
        <Thread key={room.channel.id} room={room} place={place} />
      ) : (
        !error && <Spinner label="Loading…" />
      )}
      {room && isInfoShown && <GroupInfo room={room} onClose={() => setInfoShown(false)} />}
    </>
  );
}

function Thread({ room, place }: { room: Room; place: Place }): ReactNode {
  const [intent, setIntent] = useState<Intent>();
  const [sent, setSent] = useState(0);
  const intents = useMemo(
    () => ({
      reply: (message: Message) => setIntent({ to: "reply", message }),
      edit: (message: Message) => setIntent({ to: "edit", message }),
    }),
    [],
  );
  return (
    <>
      <Timeline room={room} place={place} sent={sent} intents={intents} />
      <TypingLine channel={room.channel} />
      {canWrite(room) ? (
        <Composer
          channel={room.channel}
          intent={intent}
          onDone={() => setIntent(undefined)}
          onSent={() => setSent(sent + 1)}
        />
      ) : (
        <p className="banner">
          {room.conversation.seated && room.self
            ? "You can read here. Ask an admin if you would like to write."
            : "You are no longer in this conversation. What you have read stays here."}
        </p>
      )}
    </>
  );
}
