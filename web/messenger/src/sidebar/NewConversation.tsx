import { AmpouleError } from "ampoule";
import type { ReactNode } from "react";
import { useAction, useSession } from "../hooks";
import { Field, Form } from "../ui/controls";
import { Dialog, Section } from "../ui/Dialog";
import { isolated, nobodyNamed } from "../words";

export function namesIn(text: string): string[] {
  return text.split(/[\s,;]+/).filter(Boolean);
}

export function NewConversation({ onClose }: { onClose(): void }): ReactNode {
  const { node, go } = useSession();
  const [chatting, founding] = [useAction(), useAction()];

  async function chat(field: (name: string) => string): Promise<void> {
    go({ group: (await node.direct(field("identity").trim())).id });
    onClose();
  }

  async function found(field: (name: string) => string): Promise<void> {
    const [title, members] = [field("title").trim(), namesIn(field("members"))];
    // A misspelt name must not leave an empty group behind.
    for (const member of members) {
      await node.lookUp(member).catch((error) => {
        const isUnknown = error instanceof AmpouleError && error.kind === "unknownIdentity";
        throw isUnknown ? new Error(nobodyNamed(`“${isolated(member)}”`)) : error;
      });
    }
    // A title may hold any text, and the name that the command line goes by may not.
    const name = title
      .toLowerCase()
      .match(/[\p{L}\p{N}]+/gu)
      ?.join("-")
      .slice(0, 20);
    const group = await node.createGroup(name || "group");
    await group.setTitle(title);
    if (members.length > 0) {
      await group.add(members, "writer");
    }
    go({ group: group.id });
    onClose();
  }

  return (
    <Dialog title="New conversation" onClose={onClose}>
      <Section title="With one person">
        <Form action={chatting} onSubmit={chat} submit="Start chat" look="primary">
          <Field
            label="Their name"
            name="identity"
            required
            data-first
            hint="The name that they were invited under."
          />
        </Form>
      </Section>
      <Section title="With a group">
        <Form action={founding} onSubmit={found} submit="Create group">
          <Field label="Title" name="title" required maxLength={200} />
          <Field
            label="Members"
            name="members"
            hint="Their names, with commas between them. You can add more later."
          />
        </Form>
      </Section>
    </Dialog>
  );
}
