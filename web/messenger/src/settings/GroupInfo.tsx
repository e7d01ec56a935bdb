// A conversation's details, members, channels and policy.

import { type ReactNode, useState } from "react";
import { canWrite, isAdmin, type Room } from "../chat/room";
import { useAction, useQuery, useSession } from "../hooks";
import { Button, Check, Field, Form, Problem } from "../ui/controls";
import { Confirm, Dialog, type Question, Section } from "../ui/Dialog";
import { count, DAY, isolated } from "../words";
import { Members } from "./Members";

const LIFETIMES: [string, number][] = [
  ["Never", 0],
  ["After an hour", DAY / 24],
  ["After a day", DAY],
  ["After a week", 7 * DAY],
  ["After 30 days", 30 * DAY],
];

export function GroupInfo({ room, onClose }: { room: Room; onClose(): void }): ReactNode {
  const { node, go } = useSession();
  const { group, conversation, status } = room;
  const [question, ask] = useState<Question>();
  const [describing, creating, action] = [useAction(), useAction(), useAction()];
  const details = useQuery(() => group.details(), [group], ["groupChanged"]).value;
  const lifetime = status.policy.keepMessages ?? 0;
  const isListed = LIFETIMES.some(([, time]) => time === lifetime);
  const isLastAdmin = useQuery(() => group.isLastAdmin(), [group], ["groupChanged"]).value;

  async function describe(field: (name: string) => string): Promise<void> {
    field("title") === (details?.title ?? "") || (await group.setTitle(field("title")));
    field("description") === (details?.description ?? "") ||
      (await group.setDescription(field("description")));
  }

  async function createChannel(field: (name: string) => string): Promise<void> {
    go({
      group: group.id,
      channel: (await group.createChannel(field("name").trim().replace(/^#/, ""))).id,
    });
    onClose();
  }

  const leaving: Question = {
    title: "Leave this group?",
    text: `${isLastAdmin ? "You are its only admin, so nobody could add or remove members afterwards. Make someone else an admin first. " : ""}What you have read stays on your devices.`,
    answer: "Leave",
    work: () => group.leave(),
  };
  const blocking: Question = {
    title: `Block ${isolated(conversation.title)}?`,
    text: "This chat is hidden, and their invitations are ignored. They are not told. You can undo it under Settings.",
    answer: "Block",
    work: () => node.block(conversation.direct ?? ""),
  };
  const forgetting: Question = {
    title: "Delete this conversation?",
    text: "All that this device has of it is deleted for good.",
    answer: "Delete",
    work: () => group.forget(),
  };

  return (
    <Dialog title={conversation.title} onClose={onClose}>
      {details?.description && (
        <p className="text" dir="auto">
          {details.description}
        </p>
      )}
      <Members room={room} />
      <Section title="Privacy">
        <label className="field">
          <span>Messages disappear</span>
          <select
            value={lifetime}
            disabled={!isAdmin(room)}
            onChange={({ target }) =>
              action.run(() => group.changePolicy({ keepMessages: Number(target.value) || null }))
            }
          >
            {[
              ...LIFETIMES,
              ...(isListed
                ? []
                : [[`After ${count(Math.round(lifetime / 60_000), "minute")}`, lifetime] as const]),
            ].map(([label, time]) => (
              <option key={time} value={time}>
                {label}
              </option>
            ))}
          </select>
          <small>
            {isAdmin(room)
              ? "It holds for everyone here, and for earlier messages too."
              : "Only an admin can change this."}
          </small>
        </label>
        <Check
          label="Mute"
          hint="No notifications, on any of your devices."
          checked={conversation.muted}
          onChange={({ target }) => action.run(() => group.setMuted(target.checked))}
        />
        <Problem text={action.error} />
        <p className="quiet">
          {status.postQuantum.isActive
            ? "End-to-end encrypted, also against quantum computers."
            : "End-to-end encrypted. An older device or kit here keeps it from being post-quantum."}
        </p>
      </Section>
      {canWrite(room) && !conversation.direct && details && (
        <>
          <Section title="Details">
            <Form action={describing} onSubmit={describe} submit="Save">
              <Field
                label="Title"
                name="title"
                defaultValue={details.title ?? ""}
                maxLength={200}
              />
              <Field
                label="Description"
                name="description"
                defaultValue={details.description ?? ""}
                maxLength={2000}
              />
            </Form>
          </Section>
          <Section title="Channels">
            <Form action={creating} onSubmit={createChannel} submit="Create channel">
              <Field
                label="New channel"
                name="name"
                required
                hint="One word, such as plans. All members can read it."
              />
            </Form>
          </Section>
        </>
      )}
      <Button
        look="danger"
        onClick={() =>
          ask(!conversation.seated ? forgetting : conversation.direct ? blocking : leaving)
        }
      >
        {!conversation.seated
          ? "Delete this conversation"
          : conversation.direct
            ? "Block"
            : "Leave this group"}
      </Button>
      {question && <Confirm question={question} onClose={() => ask(undefined)} />}
    </Dialog>
  );
}
