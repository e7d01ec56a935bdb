import type { Conversation } from "ampoule";
import { BellOff, Inbox, Settings as SettingsIcon, SquarePen } from "lucide-react";
import { type ReactNode, useState } from "react";
import { useQuery, useSession } from "../hooks";
import { Settings } from "../settings/Settings";
import { Avatar } from "../ui/Avatar";
import { Button, Empty, IconButton, Problem, Spinner } from "../ui/controls";
import { isolated, summary, timeOrDate } from "../words";
import { NewConversation } from "./NewConversation";
import { SearchResults } from "./SearchResults";

/** How many conversations are listed at first, and how many more on request. */
export const LIST_STEP = 100;

interface Props {
  conversations: readonly Conversation[] | undefined;
  error: string | undefined;
  shown: string | undefined;
  onMore(): void;
}

export function Sidebar({ conversations, error, shown, onMore }: Props): ReactNode {
  const { node, isOnline } = useSession();
  const [dialog, setDialog] = useState<"new" | "settings">();
  const [query, setQuery] = useState("");
  const profile = useQuery(() => node.profile(), [node], ["settingsChanged"]).value;
  return (
    <nav aria-label="Conversations">
      <div className="bar">
        <Avatar name={node.identity.name} picture={profile?.picture} />
        <div className="bar-title">
          <h2>
            <bdi>{node.identity.name}</bdi>
          </h2>
          <span className="connection" data-online={isOnline} role="status">
            {isOnline ? "Connected" : "Offline, trying to connect"}
          </span>
        </div>
        <IconButton icon={SquarePen} label="New conversation" onClick={() => setDialog("new")} />
        <IconButton icon={SettingsIcon} label="Settings" onClick={() => setDialog("settings")} />
      </div>
      <input
        className="search"
        type="search"
        aria-label="Search messages"
        placeholder="Search messages"
        maxLength={250}
        value={query}
        onChange={(event) => setQuery(event.target.value)}
      />
      <div className="scrolling">
        <Problem text={error} />
        {query.trim() ? (
          <SearchResults query={query.trim()} conversations={conversations ?? []} />
        ) : conversations === undefined ? (
          <Spinner label="Loading…" />
        ) : conversations.length === 0 ? (
          <Empty icon={Inbox} title="No conversations yet">
            <Button look="primary" onClick={() => setDialog("new")}>
              Start one
            </Button>
          </Empty>
        ) : (
          <ul className="rows">
            {conversations.map((it) => (
              <Row key={it.id} conversation={it} isShown={it.id === shown} />
            ))}
            {conversations.length % LIST_STEP === 0 && (
              <li>
                <Button onClick={onMore}>Show more</Button>
              </li>
            )}
          </ul>
        )}
      </div>
      {dialog === "new" && <NewConversation onClose={() => setDialog(undefined)} />}
      {dialog === "settings" && <Settings onClose={() => setDialog(undefined)} />}
    </nav>
  );
}

function Row({
  conversation,
  isShown,
}: {
  conversation: Conversation;
  isShown: boolean;
}): ReactNode {
  const { go } = useSession();
  const { id, title, unread, muted, invitedBy, lastAt, lastChannel } = conversation;
  return (
    <li>
      <button
        type="button"
        className="row"
        aria-current={isShown}
        onClick={() => go({ group: id, channel: lastChannel ?? undefined })}
      >
        <Avatar name={title} />
        <bdi className="row-title">{title}</bdi>
        <span className="row-time">
          {muted && <BellOff size={14} role="img" aria-label="Muted" />} {timeOrDate(lastAt)}
        </span>
        <span className="row-text">{preview(conversation)}</span>
        {(unread > 0 || invitedBy) && (
          <span className="badge">
            {invitedBy ? "New" : unread > 999 ? "999+" : unread}
            {!invitedBy && <span className="unseen"> unread</span>}
          </span>
        )}
      </button>
    </li>
  );
}

function preview({ invitedBy, lastMessage, direct }: Conversation): string {
  if (invitedBy) {
    return `${isolated(invitedBy)} invited you`;
  }
  if (!lastMessage) {
    return "No messages yet";
  }
  const sender = lastMessage.delivery ? "You: " : direct ? "" : `${isolated(lastMessage.sender)}: `;
  return sender + isolated(summary(lastMessage));
}
