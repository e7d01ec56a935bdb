// This member's devices: linking one, and removing one.

import { AmpouleError, type DeviceInfo } from "ampoule";
import { MonitorSmartphone, Trash2 } from "lucide-react";
import { type ReactNode, useState } from "react";
import { useAction, useQuery, useSession } from "../hooks";
import { addressOf } from "../links";
import { Button, Check, Field, Form, IconButton, Problem } from "../ui/controls";
import { Dialog, Section } from "../ui/Dialog";
import { KitFields, kitIn } from "../ui/KitFields";
import { QrCode } from "../ui/QrCode";

export function Devices(): ReactNode {
  const { node } = useSession();
  const devices = useQuery(() => node.devices(), [node], ["deviceLinked", "groupChanged"]);
  const [isLinking, setLinking] = useState(false);
  const [doomed, remove] = useState<string>();
  const close = (): void => {
    setLinking(false);
    remove(undefined);
    devices.reload();
  };
  return (
    <Section title="Your devices">
      <ul className="people">
        {devices.value?.map((device) => (
          <li key={device.id}>
            <MonitorSmartphone aria-hidden />
            <span>
              <code>{device.id}</code>
              <small>{stateOf(device)}</small>
            </span>
            {!device.current && (
              <IconButton
                icon={Trash2}
                label={`Remove the device ${device.id}`}
                onClick={() => remove(device.id)}
              />
            )}
          </li>
        ))}
      </ul>
      <Problem text={devices.error} />
      <Button onClick={() => setLinking(true)}>Link a device</Button>
      {isLinking && <Linking onClose={close} />}
      {doomed && <Removal device={doomed} onClose={close} />}
    </Section>
  );
}

function stateOf({ current, pending, loggedOut }: DeviceInfo): string {
  return current
    ? "This browser"
    : pending
      ? "Its link has not been used yet"
      : loggedOut
        ? "Logged out"
        : "In use";
}

function Linking({ onClose }: { onClose(): void }): ReactNode {
  const { node } = useSession();
  const [address, setAddress] = useState<string>();
  const [isCopied, setCopied] = useState(false);
  const action = useAction();

  async function link(_: unknown, form: FormData): Promise<void> {
    // The first sync shows that the relay is there, and the second leaves the new device's keys with it.
    await node.sync({ messagesOnly: true });
    const link = await node.linkDevice({ withHistory: form.has("history") });
    await node.sync({ messagesOnly: true });
    setAddress(addressOf(link));
  }

  return (
    <Dialog title="Link a device" onClose={onClose}>
      {address ? (
        <>
          <p>
            Scan this with the other device’s camera, or open the link there. It works once, for 24
            hours. Whoever has it becomes you, so show it to nobody.
          </p>
          <QrCode text={address} label="The link as a QR code" />
          <Field label="Link" readOnly value={address} onFocus={({ target }) => target.select()} />
          <Button
            onClick={() =>
              action.run(() => navigator.clipboard.writeText(address).then(() => setCopied(true)))
            }
          >
            {isCopied ? "Copied" : "Copy the link"}
          </Button>
          <Problem text={action.error} />
        </>
      ) : (
        <Form action={action} onSubmit={link} submit="Make a link" look="primary">
          <Check label="Bring my earlier messages along" name="history" defaultChecked />
        </Form>
      )}
    </Dialog>
  );
}

function Removal({ device, onClose }: { device: string; onClose(): void }): ReactNode {
  const { node } = useSession();
  const [needsKit, setNeedsKit] = useState(false);
  const action = useAction();

  async function remove(_: unknown, form: FormData): Promise<void> {
    try {
      await node.sync({ messagesOnly: true });
      await node.removeDevice(device, { kit: needsKit ? await kitIn(form) : undefined });
      onClose();
    } catch (error) {
      if (needsKit || !(error instanceof AmpouleError && error.kind === "kitNeeded")) {
        throw error;
      }
      setNeedsKit(true);
    }
  }

  return (
    <Dialog title="Remove this device?" onClose={onClose}>
      <Form action={action} onSubmit={remove} submit="Remove" look="danger">
        <p>It cannot read or send from now on, and neither can the devices that it has linked.</p>
        {needsKit && (
          <>
            <p role="status">
              This browser did not link it, so removing it takes your recovery kit.
            </p>
            <KitFields />
          </>
        )}
      </Form>
    </Dialog>
  );
}
