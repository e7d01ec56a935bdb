// Rehearsing a recovery.

import type { Drill as Outcome, Progress } from "ampoule";
import { ShieldAlert, ShieldCheck } from "lucide-react";
import { type ReactNode, useState } from "react";
import { save } from "../files";
import { useAction, useSession, useTask } from "../hooks";
import { Button, Form } from "../ui/controls";
import { Dialog, Section } from "../ui/Dialog";
import { KitFields, kitIn } from "../ui/KitFields";
import { count } from "../words";

export function Drill(): ReactNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <Section title="Recovery">
      <p>
        A drill checks that your kit and its passphrase would bring everything back. It changes
        nothing.
      </p>
      <Button onClick={() => setOpen(true)}>Run a drill</Button>
      {isOpen && <Rehearsal onClose={() => setOpen(false)} />}
    </Section>
  );
}

function Rehearsal({ onClose }: { onClose(): void }): ReactNode {
  const { node } = useSession();
  const [outcome, setOutcome] = useState<Outcome>();
  const [progress, setProgress] = useState<Progress>();
  const action = useAction();
  useTask(
    async (signal) => {
      for await (const report of node.progress({ signal })) {
        setProgress(report);
      }
    },
    [node],
  );

  async function drill(_: unknown, form: FormData): Promise<void> {
    await node.sync();
    setOutcome(await node.drill(await kitIn(form), { currentGroups: true }));
  }

  return (
    <Dialog title="Recovery drill" onClose={onClose}>
      {outcome ? (
        <Verdict outcome={outcome} />
      ) : (
        <Form action={action} onSubmit={drill} submit="Start the drill" look="primary">
          <KitFields />
          {action.isBusy && (
            <progress aria-label="Rehearsing" value={progress?.done} max={progress?.total} />
          )}
        </Form>
      )}
    </Dialog>
  );
}

function Verdict({ outcome }: { outcome: Outcome }): ReactNode {
  const { isOk, messages, groups, html } = outcome;
  return (
    <>
      <p className="verdict" data-ok={isOk || undefined} role="status">
        {isOk ? <ShieldCheck aria-hidden /> : <ShieldAlert aria-hidden />}
        {isOk ? "Everything would come back" : "Some things would be lost"}
      </p>
      <p>
        The drill brought back {count(messages, "message")} in{" "}
        {count(groups.length, "conversation")}.
      </p>
      {groups.flatMap(({ id, name, losses }) =>
        losses.map((loss) => (
          <p key={id + loss.reason}>
            In <bdi>{name}</bdi>, {loss.text}.
          </p>
        )),
      )}
      <Button onClick={() => save(new Blob([html]), "ampoule-drill.html")}>Save the report</Button>
    </>
  );
}
