// A group's members, their roles, and comparing fingerprints.

import type { Role } from "ampoule";
import { Fingerprint, ShieldCheck, UserMinus } from "lucide-react";
import { type ReactNode, useState } from "react";
import { isAdmin, type Room } from "../chat/room";
import { useAction, useQuery, useSession } from "../hooks";
import { namesIn } from "../sidebar/NewConversation";
import { Avatar } from "../ui/Avatar";
import { Field, Form, IconButton, Problem } from "../ui/controls";
import { Confirm, Dialog, type Question, Section } from "../ui/Dialog";
import { count, isolated } from "../words";

const ROLES: Record<Role, string> = { admin: "Admin", writer: "Writer", reader: "Reader" };

export function Members({ room }: { room: Room }): ReactNode {
  const { node } = useSession();
  const { group, status, profiles, conversation } = room;
  const [question, ask] = useState<Question>();
  const [compared, compare] = useState<string>();
  const [adding, changing] = [useAction(), useAction()];
  const manages = isAdmin(room) && !conversation.direct;

  const removing = (identity: string): Question => ({
    title: `Remove ${isolated(identity)}?`,
    text: "They cannot read what is sent from now on, and keep what they have read.",
    answer: "Remove",
    // What they wrote that this device lacks would be withdrawn.
    work: () => node.sync({ messagesOnly: true }).then(() => group.remove([identity])),
  });

  return (
    <Section title={count(status.members.length, "member")}>
      <ul className="people">
        {status.members.map(({ id, identity, role }) => {
          const [profile, isSelf] = [
            profiles.find((it) => it.id === id)?.profile,
            id === room.self?.id,
          ];
          return (
            <li key={id}>
              <Avatar name={identity} picture={profile?.picture} />
              <span>
                <bdi>{identity}</bdi>
                <small>
                  <bdi>{isSelf ? "You" : profile?.displayName}</bdi>
                </small>
              </span>
              {manages && !isSelf ? (
                <select
                  aria-label={`Role of ${identity}`}
                  value={role}
                  onChange={({ target }) =>
                    changing.run(() => group.setRole(identity, target.value as Role))
                  }
                >
                  {Object.entries(ROLES).map(([value, label]) => (
                    <option key={value} value={value}>
                      {label}
                    </option>
                  ))}
                </select>
              ) : (
                !conversation.direct && <small>{ROLES[role]}</small>
              )}
              {!isSelf && (
                <IconButton
                  icon={Fingerprint}
                  label={`Compare fingerprints with ${identity}`}
                  onClick={() => compare(identity.replace(/#.*/, ""))}
                />
              )}
              {manages && !isSelf && (
                <IconButton
                  icon={UserMinus}
                  label={`Remove ${identity}`}
                  onClick={() => ask(removing(identity))}
                />
              )}
            </li>
          );
        })}
      </ul>
      <Problem text={changing.error} />
      {manages && (
        <Form
          action={adding}
          onSubmit={(field, _, form) =>
            group.add(namesIn(field("names")), "writer").then(() => form.reset())
          }
          submit="Add"
        >
          <Field
            label="Add members"
            name="names"
            required
            hint="Their names, with commas between them."
          />
        </Form>
      )}
      {question && <Confirm question={question} onClose={() => ask(undefined)} />}
      {compared && <Comparison identity={compared} onClose={() => compare(undefined)} />}
    </Section>
  );
}

function Comparison({ identity, onClose }: { identity: string; onClose(): void }): ReactNode {
  const { node } = useSession();
  const other = useQuery(() => node.lookUp(identity), [node, identity]);
  const action = useAction();
  const verify = (field: (name: string) => string): Promise<void> =>
    node
      .verify(identity, field("fingerprint") || (other.value?.fingerprint ?? ""))
      .then(other.reload);
  return (
    <Dialog title="Compare fingerprints" onClose={onClose}>
      <p>
        Compare these in person or on a call. If both of you see the same, nobody stands between
        you, not even the server.
      </p>
      <dl className="fingerprints">
        <dt>
          <bdi>{identity}</bdi>
        </dt>
        <dd>{other.error ? "It has changed." : (other.value?.fingerprint ?? "…")}</dd>
        <dt>You</dt>
        <dd>{node.identity.fingerprint}</dd>
      </dl>
      <Problem text={other.error} />
      {other.value?.verified && !other.error ? (
        <p className="verdict" data-ok role="status">
          <ShieldCheck aria-hidden /> Verified
        </p>
      ) : (
        <Form
          action={action}
          onSubmit={verify}
          submit={other.error ? "Trust this fingerprint" : "They match"}
          look="primary"
        >
          {other.error && (
            <Field label="The fingerprint that they give you" name="fingerprint" required />
          )}
        </Form>
      )}
    </Dialog>
  );
}
