// This member's profile, choices and storage, and logging out.

import { AmpouleError, Node } from "ampoule";
import { type ReactNode, useState } from "react";
import { shrink } from "../files";
import { useAction, useQuery, useSession } from "../hooks";
import { canNotify, subscribe, unsubscribe } from "../notifications";
import { Button, Check, Field, Form, Problem } from "../ui/controls";
import { Confirm, Dialog, type Question, Section } from "../ui/Dialog";
import { size } from "../words";
import { Devices } from "./Devices";
import { Drill } from "./Drill";

const PICTURE_SIDE = 192;
const MAX_PICTURE_SIZE = 20 * 1024;

export function Settings({ onClose }: { onClose(): void }): ReactNode {
  return (
    <Dialog title="Settings" onClose={onClose}>
      <Profile />
      <Choices />
      <Devices />
      <Drill />
      <Storage />
      <LogOut />
    </Dialog>
  );
}

function Profile(): ReactNode {
  const { node } = useSession();
  const profile = useQuery(() => node.profile(), [node], ["settingsChanged"]).value;
  const [isSaved, setSaved] = useState(false);
  const action = useAction();

  async function change(field: (name: string) => string, form: FormData): Promise<void> {
    setSaved(false);
    await node.setDisplayName(field("name") || null);
    const file = form.get("picture") as File;
    if (file.size > 0) {
      const data = await shrink(file, PICTURE_SIDE, MAX_PICTURE_SIZE);
      if (!data) {
        throw new Error("that file is not a picture; choose a JPEG, PNG or WebP");
      }
      await node.setPicture({ mediaType: "image/jpeg", data });
    }
    setSaved(true);
  }

  return (
    <Section title="Profile">
      {profile && (
        <Form action={action} onSubmit={change} submit="Save profile">
          <Field
            label="Display name"
            name="name"
            defaultValue={profile.displayName ?? ""}
            maxLength={60}
            hint="Others see it beside your name."
          />
          <Field label="Picture" name="picture" type="file" accept="image/*" />
          {isSaved && <p role="status">Saved.</p>}
        </Form>
      )}
    </Section>
  );
}

function Choices(): ReactNode {
  const { node } = useSession();
  const action = useAction();
  const read = async () => ({
    asks: await node.asksBeforeJoining(),
    receipts: await node.sendsReceipts(),
    notifies: (await node.pushEndpoint()) !== null,
    blocked: await node.blocked(),
  });
  const { value, error, reload } = useQuery(read, [node], ["settingsChanged"]);
  const change = (work: () => Promise<unknown>): Promise<void> =>
    action.run(() => work().finally(reload));
  return (
    <Section title="Privacy and notifications">
      {value && (
        <>
          <Check
            label="Ask before I join a conversation"
            checked={value.asks}
            onChange={() => change(() => node.setAsksBeforeJoining(!value.asks))}
          />
          <Check
            label="Send read receipts"
            checked={value.receipts}
            onChange={() => change(() => node.setSendsReceipts(!value.receipts))}
          />
          <Check
            label="Notify me of new messages"
            hint={
              canNotify()
                ? "The browser’s push service learns when a message comes, and nothing of it."
                : "This browser has no Web Push. On an iPhone, add this page to the home screen first."
            }
            disabled={!canNotify()}
            checked={value.notifies}
            onChange={() => change(() => (value.notifies ? unsubscribe(node) : subscribe(node)))}
          />
          {value.blocked.length > 0 && (
            <ul className="people" aria-label="Blocked">
              {value.blocked.map((identity) => (
                <li key={identity}>
                  <span>
                    <bdi>{identity}</bdi>
                    <small>Blocked</small>
                  </span>
                  <Button onClick={() => change(() => node.unblock(identity))}>Unblock</Button>
                </li>
              ))}
            </ul>
          )}
        </>
      )}
      <Problem text={error ?? action.error} />
    </Section>
  );
}

function Storage(): ReactNode {
  const { node } = useSession();
  const { value, reload } = useQuery(() => node.storage(), [node]);
  const action = useAction();

  /** Attachments that have been sent can be fetched again. */
  async function freeRoom(): Promise<void> {
    const settings = await node.cacheSettings();
    await node.setCacheSettings({ ...settings, capacity: 0 });
    await node.collect().finally(() => node.setCacheSettings(settings));
    reload();
  }

  return (
    <Section title="Storage">
      <Form action={action} onSubmit={freeRoom} submit="Clear downloaded files">
        {value && (
          <p>
            Ampoule uses {size(value.usage)} here.{" "}
            {value.isPersistent
              ? "The browser keeps it until you delete it."
              : "The browser may delete it when the disk is nearly full, so keep your recovery kit. Installing this page as an app usually prevents that."}
          </p>
        )}
      </Form>
    </Section>
  );
}

function LogOut(): ReactNode {
  const { node, leave } = useSession();
  const [question, ask] = useState<Question>();
  const [isStuck, setStuck] = useState(false);
  const stays = "This device stays listed until you remove it with your recovery kit.";

  async function logOut(): Promise<void> {
    try {
      leave(`You are logged out. ${(await node.logOut()).needsKit ? stays : ""}`);
    } catch (error) {
      setStuck(error instanceof AmpouleError && error.remedies.includes("wipeHome"));
      throw error;
    }
  }

  const loggingOut: Question = {
    title: "Log out?",
    text: "Your messages and keys are deleted from this browser. To come back you need another of your devices, or your recovery kit.",
    answer: "Log out",
    work: logOut,
  };
  const wiping: Question = {
    title: "Delete everything here?",
    text: `Messages that are still waiting are lost, and nobody is told. ${stays}`,
    answer: "Delete everything",
    work: () => Node.wipe(),
  };
  return (
    <div className="buttons">
      <Button look="danger" onClick={() => ask(loggingOut)}>
        Log out
      </Button>
      {isStuck && (
        <Button look="danger" onClick={() => ask(wiping)}>
          Log out without the server
        </Button>
      )}
      {question && <Confirm question={question} onClose={() => ask(undefined)} />}
    </div>
  );
}
