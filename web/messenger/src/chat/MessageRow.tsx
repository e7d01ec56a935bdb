// One message, and what can be done with it.

import type { Channel, Delivery, MemberProfile, Message, Role } from "ampoule";
import {
  Check,
  CircleAlert,
  Clock,
  type LucideIcon,
  Pencil,
  Reply,
  ShieldAlert,
  SmilePlus,
  Trash2,
} from "lucide-react";
import { memo, type ReactNode, useRef, useState } from "react";
import { useQuery, useSession } from "../hooks";
import { Avatar, hueOf } from "../ui/Avatar";
import { IconButton } from "../ui/controls";
import { Confirm } from "../ui/Dialog";
import { explain, isolated, summary, time, whyUnreadable } from "../words";
import { AttachmentView, FileView } from "./AttachmentView";
import { Text } from "./Text";

const EMOJI = ["👍", "❤️", "😂", "🎉", "😮", "🙏"];

const DELIVERY: Partial<Record<Delivery, [LucideIcon, string]>> = {
  queued: [Clock, "Waiting to be sent"],
  sent: [Check, "Sent"],
  failed: [CircleAlert, "Not sent"],
};

export interface Intents {
  reply(message: Message): void;
  edit(message: Message): void;
}

interface Props {
  channel: Channel;
  message: Message;
  profile: MemberProfile | undefined;
  startsRun: boolean;
  showsSender: boolean;
  /** Those who have read up to here. */
  readBy: string | undefined;
  power: Role;
  /** Only the row under the pointer or the focus has its buttons. */
  isActive: boolean;
  onActive(reference: string | undefined): void;
  intents: Intents;
}

export const MessageRow = memo(function MessageRow(props: Props): ReactNode {
  const {
    channel,
    message,
    profile,
    startsRun,
    showsSender,
    readBy,
    power,
    isActive,
    onActive,
    intents,
  } = props;
  const { node, tell } = useSession();
  const [step, setStep] = useState<"reacting" | "deleting">();
  const row = useRef<HTMLLIElement>(null);
  const { reference, sender, attachment, file } = message;
  const [isOwn, unreadable] = [sender === node.identity.name, whyUnreadable(message)];
  const [DeliveryIcon, delivery] = (message.delivery && DELIVERY[message.delivery]) ?? [];
  const text =
    message.text ??
    attachment?.caption ??
    (message.custom && (message.custom.fallback || "Data for another app."));
  const hasReacted = (emoji: string): boolean =>
    message.reactions.some((it) => it.emoji === emoji && it.by.includes(node.identity.name));

  function setReacting(isReacting: boolean): void {
    // The button that has the focus is about to go, and the buttons show only while the row has it.
    row.current?.focus({ preventScroll: true });
    setStep(isReacting ? "reacting" : undefined);
  }

  function toggle(emoji: string): void {
    setReacting(false);
    channel[hasReacted(emoji) ? "removeReaction" : "react"](reference, emoji).catch((error) =>
      tell(explain(error)),
    );
  }

  return (
    <li
      ref={row}
      className="message"
      data-key={reference}
      data-own={isOwn}
      data-starts-run={startsRun}
      tabIndex={-1}
      onFocus={() => onActive(reference)}
      onPointerMove={() => isActive || onActive(reference)}
    >
      {showsSender &&
        !isOwn &&
        (startsRun ? (
          <Avatar name={sender} picture={profile?.picture} />
        ) : (
          <span className="avatar-gap" />
        ))}
      <div className="message-body">
        <div className="bubble">
          <p
            className={showsSender && !isOwn && startsRun ? "sender" : "unseen"}
            data-hue={hueOf(sender)}
          >
            <bdi>{profile?.displayName ?? sender}</bdi>{" "}
            {profile?.displayName && <bdi className="quiet">{sender}</bdi>}
          </p>
          {message.replyTo && <Quote channel={channel} reference={message.replyTo} />}
          {attachment && (
            <AttachmentView channel={channel} message={message} attachment={attachment} />
          )}
          {file && (
            <FileView name={file.name} bytes={file.size} read={() => channel.readFile(reference)} />
          )}
          {unreadable ? <p className="unreadable">{unreadable}</p> : text && <Text text={text} />}
          <p className="meta">
            {message.lacksRequiredProtection && (
              <ShieldAlert
                size={14}
                role="img"
                aria-label="Sent without the post-quantum protection that this group requires"
              />
            )}
            {message.edited && <span>edited</span>}
            <time dateTime={message.sentAt.toISOString()}>{time(message.sentAt)}</time>
            {DeliveryIcon && !unreadable && (
              <DeliveryIcon size={14} role="img" aria-label={delivery} />
            )}
          </p>
        </div>
        {isActive && !unreadable && power !== "reader" && (
          <div className="actions">
            {step === "reacting" ? (
              EMOJI.map((emoji, at) => (
                <button
                  type="button"
                  className="icon-button"
                  key={emoji}
                  // biome-ignore lint/a11y/noAutofocus: the button that had the focus has just made way for these
                  autoFocus={at === 0}
                  onClick={() => toggle(emoji)}
                  onKeyDown={(event) => event.key === "Escape" && setReacting(false)}
                >
                  {emoji}
                </button>
              ))
            ) : (
              <>
                <IconButton icon={SmilePlus} label="React" onClick={() => setReacting(true)} />
                <IconButton icon={Reply} label="Reply" onClick={() => intents.reply(message)} />
                {isOwn && (message.text !== null || attachment) && (
                  <IconButton icon={Pencil} label="Edit" onClick={() => intents.edit(message)} />
                )}
                {(isOwn || power === "admin") && (
                  <IconButton icon={Trash2} label="Delete" onClick={() => setStep("deleting")} />
                )}
              </>
            )}
          </div>
        )}
        {message.reactions.length > 0 && (
          <div className="reactions">
            {message.reactions.map(({ emoji, by }) => (
              <button
                type="button"
                key={emoji}
                aria-pressed={hasReacted(emoji)}
                disabled={power === "reader"}
                title={by.map(isolated).join(", ")}
                onClick={() => toggle(emoji)}
              >
                <bdi>{emoji}</bdi> {by.length}
              </button>
            ))}
          </div>
        )}
        {message.delivery === "failed" && (
          <p className="read-by">Not sent, since this device is no longer in the group.</p>
        )}
        {readBy && isOwn && <p className="read-by">Read by {isolated(readBy)}</p>}
      </div>
      {step === "deleting" && (
        <Confirm
          question={{
            title: isOwn ? "Delete this message?" : `Delete this message of ${isolated(sender)}?`,
            text: "It is deleted for everyone in this conversation.",
            answer: "Delete for everyone",
            work: () => channel.delete(reference),
          }}
          onClose={() => setStep(undefined)}
        />
      )}
    </li>
  );
});

/** The message that another answers. */
function Quote({ channel, reference }: { channel: Channel; reference: string }): ReactNode {
  const { go } = useSession();
  const { value } = useQuery(
    () => channel.message(reference),
    [channel, reference],
    ["messageChanged", "expired"],
  );
  return (
    <button
      type="button"
      className="quote"
      disabled={!value}
      onClick={() => go({ group: channel.group.id, channel: channel.id, message: reference })}
    >
      <bdi>{value?.sender ?? "Reply"}</bdi>
      <bdi>
        {value ? summary(value) : value === null ? "That message is not on this device." : "…"}
      </bdi>
    </button>
  );
}
