// Opening the home, and the screen for each way in which that can end.

import { AmpouleError, Node } from "ampoule";
import { type ReactNode, useEffect, useState } from "react";
import { useAction, useTask } from "./hooks";
import { takeLink } from "./links";
import { Messenger } from "./Messenger";
import { Button, Problem, Spinner } from "./ui/controls";
import { Card } from "./welcome/Card";
import { Welcome } from "./welcome/Welcome";
import { explain } from "./words";

type State =
  | { step: "opening" }
  | { step: "welcome"; note?: string }
  | { step: "open"; node: Node }
  | { step: "failed"; error: unknown };

const firstLink = takeLink();

export function App(): ReactNode {
  const [state, setState] = useState<State>({ step: "opening" });
  const [link, setLink] = useState(firstLink);
  const node = state.step === "open" ? state.node : undefined;

  useTask(async () => setState(await open()), []);
  useEffect(() => {
    const take = (): void => setLink(takeLink());
    addEventListener("hashchange", take);
    return () => removeEventListener("hashchange", take);
  }, []);
  useEffect(() => {
    node?.closed.addEventListener("abort", () => {
      const error: unknown = node.closed.reason;
      const isLoggedOut = error instanceof AmpouleError && error.kind === "closed";
      const next: State = isLoggedOut
        ? { step: "welcome", note: "You are logged out." }
        : { step: "failed", error };
      setState((state) => (state.step === "open" ? next : state));
    });
  }, [node]);

  const welcome = (note?: string): void => {
    setLink((link) => (node ? null : link));
    setState({ step: "welcome", note });
  };
  switch (state.step) {
    case "opening":
      return (
        <Card title="Ampoule">
          <Spinner label="Opening…" />
        </Card>
      );
    case "welcome": {
      const enter = (node: Node): void => {
        setLink(null);
        setState({ step: "open", node });
      };
      return <Welcome key={link} link={link} note={state.note} onEnter={enter} />;
    }
    case "open":
      return <Messenger node={state.node} unusedLink={link} onLeave={welcome} />;
    case "failed":
      return <Failure error={state.error} onWiped={() => welcome()} />;
  }
}

async function open(): Promise<State> {
  try {
    return { step: "open", node: await Node.open() };
  } catch (error) {
    const isNew = error instanceof AmpouleError && error.remedies.includes("join");
    return isNew ? { step: "welcome" } : { step: "failed", error };
  }
}

/** The kinds of error after which the home is of no more use, with a title and what to do. */
const LOSSES: Record<string, [string, string]> = {
  evicted: [
    "The browser deleted this device’s data",
    "It may do that when the disk is nearly full. Start again, and link this browser from another device, or use your recovery kit.",
  ],
  damaged: [
    "This device’s data is damaged",
    "Start again, and link this browser from another device, or use your recovery kit.",
  ],
  wrongHome: [
    "Setting up was interrupted",
    "Start again with your link. If that has been used up, use the recovery kit that you saved.",
  ],
};

function Failure({ error, onWiped }: { error: unknown; onWiped(): void }): ReactNode {
  const action = useAction();
  const [title, advice] = (error instanceof AmpouleError && LOSSES[error.kind]) || [];
  return (
    <Card title={title ?? "Ampoule cannot open"}>
      <p>{advice ?? explain(error)}</p>
      <Problem text={action.error} />
      {title ? (
        <Button
          look="primary"
          action={action}
          onClick={() => action.run(() => Node.wipe().then(onWiped))}
        >
          Start again
        </Button>
      ) : (
        <Button look="primary" onClick={() => location.reload()}>
          Try again
        </Button>
      )}
    </Card>
  );
}
