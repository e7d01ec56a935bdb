// The scrolling list of a channel's messages.

import type { Message, TimelineItem } from "ampoule";
import { ArrowDown, MessageCircle } from "lucide-react";
import {
  Fragment,
  type KeyboardEvent,
  type ReactNode,
  useEffect,
  useLayoutEffect,
  useMemo,
  useRef,
  useState,
} from "react";
import { type Place, useQuery, useSession, useTask } from "../hooks";
import { Empty, IconButton, Problem, Spinner } from "../ui/controls";
import { day, describeChange, explain, isSameDay } from "../words";
import { type Intents, MessageRow } from "./MessageRow";
import { powerOverMessages, type Room } from "./room";
import { useWindow } from "./useWindow";

/** How near an edge, in pixels, the window slides; and how near the end it counts as being there. */
const SLIDING_MARGIN = 600;
const END_MARGIN = 40;

/** Messages of one sender that are closer than this in time stand under one name. */
const RUN_TIME = 5 * 60 * 1000;

interface Props {
  room: Room;
  place: Place;
  /** It changes when this member sends something, which shows the end. */
  sent: number;
  intents: Intents;
}

export function Timeline({ room, place, sent, intents }: Props): ReactNode {
  const { tell } = useSession();
  const { channel, conversation } = room;
  const view = useWindow(channel);
  const { items } = view;
  const scroller = useRef<HTMLElement>(null);
  /** What is kept in view when the items change: the end, a row where it was, or a row that is still to come. */
  const anchor = useRef<"end" | { key: string; top: number } | { wanted: string }>("end");
  const [isScrolledUp, setScrolledUp] = useState(false);
  const [active, setActive] = useState<string>();
  const [isVisible, setVisible] = useState(!document.hidden);
  const receipts = useQuery(() => channel.receipts(), [channel], ["receipt"]).value;

  const rows = (): HTMLElement[] => [
    ...(scroller.current?.querySelectorAll<HTMLElement>("[data-key]") ?? []),
  ];

  function keepInView(): void {
    const [box, kept] = [scroller.current, anchor.current];
    if (box && kept === "end") {
      box.scrollTop = box.scrollHeight;
    } else if (box && kept !== "end") {
      const row = rows().find((it) => it.dataset.key === ("key" in kept ? kept.key : kept.wanted));
      if (row && "key" in kept) {
        box.scrollTop += row.getBoundingClientRect().top - kept.top;
      } else if (row) {
        row.scrollIntoView({ block: "center" });
        row.focus({ preventScroll: true });
        anchor.current = { key: row.dataset.key ?? "", top: row.getBoundingClientRect().top };
      }
    }
  }

  function onScroll(): void {
    const box = scroller.current;
    if (!box || (anchor.current !== "end" && "wanted" in anchor.current)) {
      return;
    }
    const below = box.scrollHeight - box.scrollTop - box.clientHeight;
    const top = box.getBoundingClientRect().top;
    const row = rows().find((it) => it.getBoundingClientRect().bottom > top);
    const isAtEnd = view.isAtEnd && below < END_MARGIN;
    anchor.current =
      isAtEnd || !row
        ? "end"
        : { key: row.dataset.key ?? "", top: row.getBoundingClientRect().top };
    setScrolledUp(!isAtEnd);
    if (!isAtEnd && Math.min(box.scrollTop, below) < SLIDING_MARGIN) {
      view.slide(box.scrollTop < below ? "back" : "on").catch((error) => tell(explain(error)));
    }
  }

  function showEnd(): void {
    anchor.current = "end";
    view.showEnd();
    setScrolledUp(false);
    keepInView();
  }

  function onKeyDown(event: KeyboardEvent): void {
    const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
    const all = rows().filter((it) => it.hasAttribute("tabindex"));
    const at = all.indexOf(event.target as HTMLElement);
    if (step && (at >= 0 || event.target === scroller.current)) {
      event.preventDefault();
      (at < 0 ? all.at(-1) : all[at + step])?.focus();
    }
  }

  // biome-ignore lint/correctness/useExhaustiveDependencies: it has to run whenever the rows change
  useLayoutEffect(keepInView, [items]);
  // biome-ignore lint/correctness/useExhaustiveDependencies: the function reads only refs
  useEffect(() => {
    const [observer, listening] = [new ResizeObserver(keepInView), new AbortController()];
    for (const element of [scroller.current, scroller.current?.firstElementChild]) {
      element && observer.observe(element);
    }
    document.addEventListener("visibilitychange", () => setVisible(!document.hidden), listening);
    return () => {
      observer.disconnect();
      listening.abort();
    };
  }, []);
  useTask(async () => sent > 0 && showEnd(), [sent]);
  useTask(async () => {
    const message = place.message && (await channel.message(place.message));
    if (message) {
      anchor.current = { wanted: message.reference };
      setScrolledUp(true);
      keepInView();
      "wanted" in anchor.current && (await view.showAround(message.position));
    }
  }, [channel, place]);
  useTask(async () => {
    if (isVisible && !isScrolledUp && conversation.unread > 0 && (await channel.unread()) > 0) {
      await channel.markRead();
    }
  }, [channel, isVisible, isScrolledUp, conversation.unread, items]);

  const profiles = useMemo(
    () => new Map(room.profiles.map((it) => [it.id, it.profile])),
    [room.profiles],
  );
  const hasMessages = items?.some((it) => it.type === "message");
  return (
    <div className="timeline">
      <section
        ref={scroller}
        className="scrolling"
        aria-label="Messages. The arrow keys go through them."
        // biome-ignore lint/a11y/noNoninteractiveTabindex: a keyboard has to be able to scroll it
        tabIndex={0}
        onScroll={onScroll}
        onKeyDown={onKeyDown}
      >
        <div className="timeline-content">
          <Problem text={view.error} />
          {!items && !view.error && <Spinner label="Loading messages…" />}
          <ol>
            {items?.map((item, at) => {
              const [previous, time] = [items[at - 1], timeOf(item)];
              const isNewDay = time && !isSameDay(time, timeOf(previous) ?? new Date(0));
              return (
                <Fragment key={keyOf(item) ?? at}>
                  {isNewDay && <li className="marker day">{day(time)}</li>}
                  {item.type === "change" && (
                    <li className="marker" data-key={item.change.fact}>
                      {describeChange(item.change)}
                    </li>
                  )}
                  {item.type === "message" && (
                    <MessageRow
                      channel={channel}
                      message={item.message}
                      profile={profiles.get(item.message.senderId)}
                      startsRun={Boolean(isNewDay) || !isSameRun(previous, item.message)}
                      showsSender={!conversation.direct}
                      readBy={receipts
                        ?.flatMap((it) =>
                          it.message === item.message.reference ? [it.identity] : [],
                        )
                        .join(", ")}
                      power={powerOverMessages(room)}
                      isActive={active === item.message.reference}
                      onActive={setActive}
                      intents={intents}
                    />
                  )}
                </Fragment>
              );
            })}
          </ol>
          {items && !hasMessages && (
            <Empty icon={MessageCircle} title="No messages yet">
              Say hello. Only the members here can read what you write.
            </Empty>
          )}
        </div>
      </section>
      {isScrolledUp && (
        <IconButton
          icon={ArrowDown}
          label="Go to the latest message"
          data-to-end
          onClick={showEnd}
        />
      )}
    </div>
  );
}

function keyOf(item: TimelineItem): string | undefined {
  return item.type === "message"
    ? item.message.reference
    : item.type === "change"
      ? item.change.fact
      : undefined;
}

function timeOf(item: TimelineItem | undefined): Date | undefined {
  return item?.type === "message"
    ? item.message.sentAt
    : item?.type === "change"
      ? item.change.received
      : undefined;
}

function isSameRun(previous: TimelineItem | undefined, message: Message): boolean {
  return (
    previous?.type === "message" &&
    previous.message.senderId === message.senderId &&
    Math.abs(message.sentAt.getTime() - previous.message.sentAt.getTime()) < RUN_TIME
  );
}
