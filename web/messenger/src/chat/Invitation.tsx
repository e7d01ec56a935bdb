import type { Conversation } from "ampoule";
import { ArrowLeft } from "lucide-react";
import type { ReactNode } from "react";
import { useAction, useSession } from "../hooks";
import { Avatar } from "../ui/Avatar";
import { Button, IconButton, Problem } from "../ui/controls";

export function Invitation({ conversation }: { conversation: Conversation }): ReactNode {
  const { node, go, tell, isOnline } = useSession();
  const action = useAction();
  const { id, title, direct } = conversation;
  const by = conversation.invitedBy ?? "";

  async function accept(): Promise<void> {
    await node.accept(id);
    isOnline || tell("Accepted. The conversation appears once you are online.");
  }

  return (
    <>
      <div className="bar">
        <IconButton icon={ArrowLeft} label="Back" data-back onClick={() => go(null)} />
        <div className="bar-title">
          <h2>Invitation</h2>
        </div>
      </div>
      <div className="empty">
        <Avatar name={title} />
        <strong>
          <bdi>{title}</bdi>
        </strong>
        <p>
          <bdi>{by}</bdi> {direct ? "would like to chat with you" : "has added you to this group"}.
          You see their messages once you accept, and they are not told if you decline.
        </p>
        <div className="buttons">
          <Button look="primary" onClick={() => action.run(accept)}>
            Accept
          </Button>
          <Button onClick={() => action.run(() => node.decline(id))}>Decline</Button>
          <Button look="danger" onClick={() => action.run(() => node.block(by.replace(/#.*/, "")))}>
            Block
          </Button>
        </div>
        <Problem text={action.error} />
      </div>
    </>
  );
}
