// A window that slides over a channel, so that the page holds a few hundred messages however many there are.

import type { Channel, Page, Timeline, TimelineItem } from "ampoule";
import { useRef, useState } from "react";
import { useTask } from "../hooks";

/** How many items the window has, and by how many it slides. */
const LENGTH = 120;
const STEP = 40;

export interface ChannelWindow {
  items: readonly TimelineItem[] | undefined;
  error: string | undefined;
  /** Whether it follows the end of the channel. */
  isAtEnd: boolean;
  slide(way: "back" | "on"): Promise<void>;
  showEnd(): void;
  showAround(position: string): Promise<void>;
}

function positionOf(item: TimelineItem | undefined): string | undefined {
  return item?.type === "message"
    ? item.message.position
    : item?.type === "change"
      ? item.change.position
      : undefined;
}

export function useWindow(channel: Channel): ChannelWindow {
  const [items, setItems] = useState<readonly TimelineItem[]>();
  const [isAtEnd, setAtEnd] = useState(true);
  const timeline = useRef<Timeline>(null);
  /** The items from which it last slid. It slides no further until they have changed. */
  const slidFrom = useRef<{ items: unknown; way: string }>(null);
  const error = useTask(
    async (signal) => {
      const shown = channel.timeline({ last: LENGTH }, { withUnreadable: true, signal });
      timeline.current = shown;
      for await (const _ of shown) {
        setItems(shown.items);
      }
    },
    [channel],
  );

  function show(page: Page): void {
    timeline.current?.setPage(page);
    setAtEnd("last" in page);
  }

  const read = (page: Page) => channel.history(page, { withUnreadable: true });

  /** Shows what follows a position, or the end if that is less than a window. */
  async function showAfter(after: string): Promise<void> {
    const following = await read({ after, limit: LENGTH + 1 });
    const isNearEnd =
      following.length <= LENGTH &&
      following.at(-1)?.reference === (await read({ last: 1 }))[0]?.reference;
    show(isNearEnd ? { last: LENGTH + STEP } : { after, limit: LENGTH });
  }

  async function slide(way: "back" | "on"): Promise<void> {
    const [first, pivot] = [
      positionOf(items?.[0]),
      positionOf(items?.[way === "on" ? STEP - 1 : LENGTH - STEP]),
    ];
    if (
      !items ||
      (slidFrom.current?.items === items && slidFrom.current.way === way) ||
      (way === "on" && isAtEnd)
    ) {
      return;
    }
    slidFrom.current = { items, way };
    if (way === "on") {
      await showAfter(pivot ?? positionOf(items.at(-1)) ?? "");
    } else if (first && (await read({ before: first, limit: 1 })).length > 0) {
      show({ before: pivot ?? first, limit: LENGTH });
    } else if (first && pivot) {
      // Changes to the group may still lie before the first message.
      items.length >= LENGTH && items[0]?.type === "message" && show({ first: LENGTH + STEP });
    }
  }

  async function showAround(position: string): Promise<void> {
    const earlier = await read({ before: position, limit: LENGTH / 2 });
    await (earlier[0] && earlier.length === LENGTH / 2
      ? showAfter(earlier[0].position)
      : show({ first: LENGTH }));
  }

  return { items, error, isAtEnd, slide, showEnd: () => show({ last: LENGTH }), showAround };
}
