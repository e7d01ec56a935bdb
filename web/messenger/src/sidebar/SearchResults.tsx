import type { Conversation, SearchHit } from "ampoule";
import { SearchX } from "lucide-react";
import { type ReactNode, useState } from "react";
import { useSession, useTask } from "../hooks";
import { Avatar } from "../ui/Avatar";
import { Empty, Problem, Spinner } from "../ui/controls";
import { isolated, summary, timeOrDate } from "../words";

const MAX_HITS = 100;
const TYPING_PAUSE = 200;

export function SearchResults({
  query,
  conversations,
}: {
  query: string;
  conversations: readonly Conversation[];
}): ReactNode {
  const { node, go } = useSession();
  const [hits, setHits] = useState<SearchHit[]>([]);
  const [isDone, setDone] = useState(false);
  const error = useTask(
    async (signal) => {
      setDone(false);
      setHits([]);
      await new Promise((resolve) => setTimeout(resolve, TYPING_PAUSE));
      const found: SearchHit[] = [];
      for await (const hit of node.search(query, { signal })) {
        found.push(hit);
        setHits([...found]);
        if (found.length === MAX_HITS) {
          break;
        }
      }
      setDone(true);
    },
    [node, query],
  );
  return (
    <>
      <ul className="rows" aria-label="Search results">
        {hits.map(({ group, channel, message }) => {
          const title = conversations.find((it) => it.merged.includes(group))?.title ?? "";
          return (
            <li key={message.reference}>
              <button
                type="button"
                className="row"
                onClick={() => go({ group, channel, message: message.reference })}
              >
                <Avatar name={title} />
                <bdi className="row-title">{title}</bdi>
                <span className="row-time">{timeOrDate(message.sentAt)}</span>
                <span className="row-text">{`${isolated(message.sender)}: ${isolated(summary(message))}`}</span>
              </button>
            </li>
          );
        })}
      </ul>
      <Problem text={error} />
      {!isDone && !error && <Spinner label="Searching…" />}
      {hits.length === MAX_HITS && (
        <p className="quiet padded">These are the latest {MAX_HITS}. Type more to narrow them.</p>
      )}
      {isDone && hits.length === 0 && (
        <Empty icon={SearchX} title="Nothing found">
          Try fewer or other words.
        </Empty>
      )}
    </>
  );
}
