import type { Channel } from "ampoule";
import { type ReactNode, useState } from "react";
import { useNodeEvent, useSession, useTask } from "../hooks";
import { isolated, summary } from "../words";

const TYPING_TIME = 6000;

/** Who is typing. It also reads each new message out to a screen reader. */
export function TypingLine({ channel }: { channel: Channel }): ReactNode {
  const { node } = useSession();
  const [typists, setTypists] = useState<{ identity: string }[]>([]);
  const [announcement, announce] = useState("");
  useTask(
    async (signal) => {
      for await (const notice of node.typing({ signal })) {
        if (
          (await channel.merged()).includes(notice.channel) &&
          notice.identity !== node.identity.name
        ) {
          setTypists((all) => [...all.filter((it) => it.identity !== notice.identity), notice]);
          setTimeout(() => setTypists((all) => all.filter((it) => it !== notice)), TYPING_TIME);
        }
      }
    },
    [node, channel],
  );
  useNodeEvent((event) => {
    if (event.type === "message" && event.channel === channel.id && !event.message.delivery) {
      const { message } = event;
      setTypists((all) =>
        all.length > 0 ? all.filter((it) => it.identity !== message.sender) : all,
      );
      announce(`${message.sender}: ${summary(message)}`);
    }
  });
  const names = typists.map((it) => isolated(it.identity)).join(", ");
  return (
    <>
      <p className="typing">{names && `${names} ${typists.length === 1 ? "is" : "are"} typing…`}</p>
      <p className="unseen" aria-live="polite">
        {announcement}
      </p>
    </>
  );
}
