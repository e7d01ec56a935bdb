// The ways to make this browser a device: an invite, a device link, or the recovery kit.

import { inspectLink, isWeakPassphrase, Kit, type LinkInfo, Node, type Progress } from "ampoule";
import { type ReactNode, useState } from "react";
import { save } from "../files";
import { useAction, useTask } from "../hooks";
import { linkIn } from "../links";
import { Button, Check, Field, Form, Problem, Spinner } from "../ui/controls";
import { KitFields, kitIn } from "../ui/KitFields";
import { isolated } from "../words";
import { Card } from "./Card";

type OnEnter = (node: Node) => void;

interface Invite extends LinkInfo {
  link: string;
}

interface InviteProps {
  invite: Invite;
  onEnter: OnEnter;
  onBack(): void;
}

export function Welcome({
  link,
  note,
  onEnter,
}: {
  link: string | null;
  note?: string;
  onEnter: OnEnter;
}): ReactNode {
  const [invite, setInvite] = useState<Invite>();
  const [isInspected, setInspected] = useState(false);
  const [isRecovering, setRecovering] = useState(false);
  const action = useAction();
  const inspect = async (link: string): Promise<void> => {
    const info = await inspectLink(link);
    if (info.isLogin) {
      throw new Error("that link is for logging in, which this app cannot do; ask for an invite");
    }
    setInvite({ ...info, link });
  };
  const error = useTask(async () => link && inspect(link), [link]);

  if (invite) {
    const Screen = invite.isInvite ? Join : Link;
    return (
      <Screen
        invite={invite}
        onEnter={onEnter}
        onBack={() => {
          setInvite(undefined);
          setInspected(true);
        }}
      />
    );
  }
  if (isRecovering) {
    return <Recover onEnter={onEnter} onBack={() => setRecovering(false)} />;
  }
  return (
    <Card title="Welcome to Ampoule">
      {note && <p role="status">{note}</p>}
      <p>
        Private messages for your organisation. They are encrypted in this browser, and no server
        can read them.
      </p>
      {link && !error && !isInspected ? (
        <Spinner label="Reading your link…" />
      ) : (
        <>
          <Problem text={error} />
          <Form
            action={action}
            onSubmit={(field) => inspect(linkIn(field("link")))}
            submit="Continue"
            look="primary"
          >
            <Field
              label="Invite or device link"
              name="link"
              required
              hint="Ask your organisation for an invite, or make a link under Settings on another of your devices."
            />
          </Form>
          <Button onClick={() => setRecovering(true)}>Use a recovery kit</Button>
        </>
      )}
    </Card>
  );
}

function Join({ invite, onEnter, onBack }: InviteProps): ReactNode {
  const [kit, setKit] = useState<Kit>();
  const action = useAction();
  const download = (kit: Kit): void => save(kit.toBlob(), `${invite.identity}.kit`);

  async function generate(field: (name: string) => string): Promise<void> {
    if (field("passphrase") !== field("again")) {
      throw new Error("the two passphrases differ");
    }
    if (await isWeakPassphrase(field("passphrase"))) {
      throw new Error("that is too easy to guess; try four or more unrelated words");
    }
    const kit = await Kit.generate(invite.link, field("passphrase"));
    download(kit);
    setKit(kit);
  }

  return kit ? (
    <Card title="Keep your recovery kit">
      <p>
        The kit is in your downloads. Put it somewhere away from this device. Nobody can give it
        back to you, or reset its passphrase.
      </p>
      <Form
        key="join"
        action={action}
        onSubmit={() => Node.join(invite.link, { kit }).then(onEnter)}
        submit="Join"
        look="primary"
      >
        <Check label="I have saved the kit" required />
      </Form>
      <Button onClick={() => download(kit)}>Download it again</Button>
      {action.error && (
        <>
          <p>
            If you have joined before, recover with the kit that you made then, not with this one.
          </p>
          <Button onClick={onBack}>Use another link, or a kit</Button>
        </>
      )}
    </Card>
  ) : (
    <Card title={`Join as ${isolated(invite.identity)}`}>
      <Server invite={invite} />
      <p>
        First, make your recovery kit: a small file that brings your messages back if you lose every
        device.
      </p>
      <Form action={action} onSubmit={generate} submit="Make my kit" look="primary">
        <Field
          label="A passphrase for the kit"
          name="passphrase"
          type="password"
          autoComplete="new-password"
          required
          hint="Four or more unrelated words make a good one."
        />
        <Field
          label="The same again"
          name="again"
          type="password"
          autoComplete="new-password"
          required
        />
      </Form>
      <Button onClick={onBack}>I have joined before</Button>
    </Card>
  );
}

function Link({ invite, onEnter, onBack }: InviteProps): ReactNode {
  const action = useAction();
  return (
    <Card title="Link this browser">
      <Server invite={invite} />
      <Form
        action={action}
        onSubmit={() => Node.join(invite.link).then(onEnter)}
        submit="Link this browser"
        look="primary"
      >
        <p>
          It becomes a device of <bdi>{invite.identity}</bdi>. Go on only if that is you, and you
          made this link yourself.
        </p>
      </Form>
      <Button onClick={onBack}>Back</Button>
    </Card>
  );
}

function Recover({ onEnter, onBack }: { onEnter: OnEnter; onBack(): void }): ReactNode {
  const [progress, onProgress] = useState<Progress>();
  const action = useAction();
  const recover = async (_: unknown, data: FormData): Promise<void> =>
    onEnter(await Node.recover(await kitIn(data), { keepDevices: data.has("keep"), onProgress }));
  return (
    <Card title="Recover your messages">
      <Form action={action} onSubmit={recover} submit="Recover" look="primary">
        <KitFields />
        <Check
          label="Keep my other devices"
          name="keep"
          hint="Otherwise they are removed, as lost ones should be."
        />
        {action.isBusy && (
          <progress aria-label="Recovering" value={progress?.done} max={progress?.total} />
        )}
      </Form>
      <Button onClick={onBack}>Back</Button>
    </Card>
  );
}

function Server({ invite }: { invite: Invite }): ReactNode {
  return (
    <p className="quiet">
      On the server <bdi>{invite.relays[0]?.replace("wss://", "")}</bdi>
    </p>
  );
}
