// The app of an open home: the conversations beside the one that is shown, and what tells of events.

import type { AmpouleEvent, Conversation, ConversationList, Node } from "ampoule";
import { MessagesSquare, X } from "lucide-react";
import { type ReactNode, useCallback, useEffect, useMemo, useRef, useState } from "react";
import { Chat } from "./chat/Chat";
import { Invitation } from "./chat/Invitation";
import { type Place, SessionContext, useTask } from "./hooks";
import { notify } from "./notifications";
import { LIST_STEP, Sidebar } from "./sidebar/Sidebar";
import { Empty, IconButton } from "./ui/controls";
import { count, explain, sentence } from "./words";

const MAX_NOTES = 3;

interface Props {
  node: Node;
  /** A link that the page was opened with, although it is a device already. */
  unusedLink: string | null;
  onLeave(note: string): void;
}

export function Messenger({ node, unusedLink, onLeave }: Props): ReactNode {
  const [isOnline, setOnline] = useState(false);
  const [conversations, setConversations] = useState<readonly Conversation[]>();
  const [notes, setNotes] = useState<string[]>(() =>
    node.recovered
      ? [
          `Recovered ${count(node.recovered.messages, "message")} in ${count(node.recovered.groups, "conversation")}.`,
        ]
      : [],
  );
  const [events] = useState(() => new EventTarget());
  const [place, go] = usePlace();
  const list = useRef<ConversationList>(null);
  const tell = useCallback(
    (text: string) =>
      setNotes((notes) => [...notes.filter((it) => it !== text), text].slice(-MAX_NOTES)),
    [],
  );

  useEffect(() => {
    if (unusedLink) {
      tell(
        `This browser is ${node.identity.name} already. Open that link in another browser or profile.`,
      );
    }
  }, [unusedLink, node, tell]);

  const error = useTask(
    async (signal) => {
      list.current = node.conversationList({ limit: LIST_STEP, signal });
      for await (const _ of list.current) {
        setConversations(list.current.items);
      }
    },
    [node],
  );
  useTask(
    async (signal) => {
      for await (const isOnline of node.connectivity({ signal })) {
        setOnline(isOnline);
      }
    },
    [node],
  );
  useTask(
    async (signal) => {
      const stream = await node.events({ signal });
      let isNotifying = false;
      node.onFailure((error) => tell(explain(error)), { signal });
      await node.connect();
      if (await node.isRemoved()) {
        tell(REMOVED);
      }
      for await (const event of stream) {
        events.dispatchEvent(new CustomEvent("event", { detail: event }));
        const note = noteOn(event);
        note && tell(note);
        if (document.hidden && !isNotifying && ["message", "invited"].includes(event.type)) {
          isNotifying = true;
          notify(node)
            .catch(() => undefined)
            .finally(() => {
              isNotifying = false;
            });
        }
      }
    },
    [node],
  );

  const unread = conversations?.reduce((sum, it) => sum + (it.muted ? 0 : it.unread), 0);
  useEffect(() => {
    document.title = unread ? `(${unread}) Ampoule` : "Ampoule";
  }, [unread]);

  const session = useMemo(
    () => ({ node, isOnline, events, go, tell, leave: onLeave }),
    [node, isOnline, events, go, tell, onLeave],
  );
  const shown = place && conversations?.find((it) => it.merged.includes(place.group));
  const showMore = (): void => list.current?.setLimit((conversations?.length ?? 0) + LIST_STEP);
  return (
    <SessionContext value={session}>
      <main className="messenger" data-has-chat={Boolean(shown)}>
        <h1 className="unseen">Ampoule</h1>
        <Sidebar conversations={conversations} error={error} shown={shown?.id} onMore={showMore} />
        <section className="pane" aria-label="Open conversation">
          {!shown ? (
            <Empty icon={MessagesSquare} title="No conversation is open">
              Choose one from the list, or start a new one.
            </Empty>
          ) : shown.invitedBy ? (
            <Invitation key={shown.id} conversation={shown} />
          ) : (
            <Chat key={shown.id} conversation={shown} place={place} />
          )}
        </section>
      </main>
      <section className="notes" aria-label="Notices" aria-live="polite">
        {notes.map((note) => (
          <div key={note}>
            <p>{note}</p>
            <IconButton
              icon={X}
              label="Dismiss"
              onClick={() => setNotes(notes.filter((it) => it !== note))}
            />
          </div>
        ))}
      </section>
    </SessionContext>
  );
}

const REMOVED =
  "This device has been removed. You can read what is here, and log out under Settings.";

const SOONER =
  "Messages now disappear sooner in one of your conversations. An admin can take that back within 14 days.";

function noteOn(event: AmpouleEvent): string | undefined {
  switch (event.type) {
    case "notice":
      return event.kind === "retentionShortened" ? SOONER : sentence(event.text);
    case "deviceLinked":
      return "Another device has been linked. If that was not you, remove it under Settings.";
    case "deviceRemoved":
      return REMOVED;
    default:
      return undefined;
  }
}

/** What is shown. It lives in the history, so that Back and a reload work, and not in the address. */
function usePlace(): [Place | null, (place: Place | null) => void] {
  const [place, setPlace] = useState<Place | null>(history.state);
  const go = useCallback((next: Place | null) => {
    history[history.state === null ? "pushState" : "replaceState"](next, "");
    setPlace(next);
  }, []);
  useEffect(() => {
    const listening = new AbortController();
    addEventListener("popstate", (event) => setPlace(event.state), listening);
    navigator.serviceWorker?.addEventListener("message", ({ data }) => data && go(data), listening);
    return () => listening.abort();
  }, [go]);
  return [place, go];
}
