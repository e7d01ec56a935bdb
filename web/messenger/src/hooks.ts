// Binding the node's calls and streams to React.

import type { AmpouleEvent, Node } from "ampoule";
import {
  createContext,
  type DependencyList,
  useContext,
  useEffect,
  useEffectEvent,
  useRef,
  useState,
} from "react";
import { explain } from "./words";

/** What is shown: a conversation, and perhaps one of its channels and a message there. */
export interface Place {
  group: string;
  channel?: string;
  message?: string;
}

export interface Session {
  node: Node;
  isOnline: boolean;
  /** It dispatches each of the node's events as a `CustomEvent` of the type `event`. */
  events: EventTarget;
  go(place: Place | null): void;
  tell(text: string): void;
  /** Returns to the first screen, which shows this text. */
  leave(text: string): void;
}

export const SessionContext = createContext<Session | null>(null);

export function useSession(): Session {
  return useContext(SessionContext) as Session;
}

/** Runs `work` until the dependencies change or the component goes, and gives its failure. */
export function useTask(
  work: (signal: AbortSignal) => Promise<unknown>,
  dependencies: DependencyList,
): string | undefined {
  const [error, setError] = useState<string>();
  useEffect(() => {
    const controller = new AbortController();
    setError(undefined);
    work(controller.signal).catch((why) => controller.signal.aborted || setError(explain(why)));
    return () => controller.abort();
    // biome-ignore lint/correctness/useExhaustiveDependencies: the caller names them
  }, dependencies);
  return error;
}

export function useNodeEvent(listener: (event: AmpouleEvent) => void): void {
  const { events } = useSession();
  const forward = useEffectEvent((event: Event) =>
    listener((event as CustomEvent<AmpouleEvent>).detail),
  );
  useEffect(() => {
    const listening = new AbortController();
    events.addEventListener("event", (event) => forward(event), { signal: listening.signal });
    return () => listening.abort();
  }, [events]);
}

export interface Query<T> {
  value: T | undefined;
  error: string | undefined;
  reload(): void;
}

/** The result of `read`, which is read again after each event of these types. */
export function useQuery<T>(
  read: () => Promise<T>,
  dependencies: DependencyList,
  after: AmpouleEvent["type"][] = [],
): Query<T> {
  const [value, setValue] = useState<T>();
  const [turn, setTurn] = useState(0);
  const reload = (): void => setTurn((it) => it + 1);
  useNodeEvent((event) => after.includes(event.type) && reload());
  const error = useTask(
    async (signal) => {
      const result = await read();
      signal.aborted || setValue(() => result);
    },
    [...dependencies, turn],
  );
  return { value, error, reload };
}

export interface Action {
  isBusy: boolean;
  error: string | undefined;
  /** It does nothing while an earlier one runs. */
  run(work: () => Promise<unknown>): Promise<void>;
}

/** For what a button does. */
export function useAction(): Action {
  const [state, setState] = useState<Omit<Action, "run">>({ isBusy: false, error: undefined });
  const isRunning = useRef(false);
  async function run(work: () => Promise<unknown>): Promise<void> {
    if (!isRunning.current) {
      isRunning.current = true;
      setState({ isBusy: true, error: undefined });
      const error = await work().then(() => undefined, explain);
      isRunning.current = false;
      setState({ isBusy: false, error });
    }
  }
  return { ...state, run };
}

/** A URL for some bytes, which lasts as long as the component. They have no type, so only an `img` makes anything of them. */
export function useObjectUrl(data: BlobPart | null | undefined): string | undefined {
  const [url, setUrl] = useState<string>();
  useEffect(() => {
    const made = data
      ? URL.createObjectURL(new Blob([data], { type: "application/octet-stream" }))
      : undefined;
    setUrl(made);
    return () => URL.revokeObjectURL(made ?? "");
  }, [data]);
  return url;
}
