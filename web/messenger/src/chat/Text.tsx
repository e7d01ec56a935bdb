import { type ReactNode, useState } from "react";

/** A text may have 1 MiB, which takes long to lay out. */
const FOLDED_LENGTH = 3000;

/** Only web addresses become links, and only in ASCII, so that each shows exactly where it leads. */
const ADDRESS = /(https?:\/\/[\w\-.~:/?#@!$&*+,;=%]*[\w/=#])/;

/** A message's text, as text. */
export function Text({ text }: { text: string }): ReactNode {
  const [isUnfolded, setUnfolded] = useState(false);
  const shown = isUnfolded ? text : text.slice(0, FOLDED_LENGTH);
  const parts = shown.split(ADDRESS).map((part, at) =>
    at % 2 === 0 ? (
      part
    ) : (
      // biome-ignore lint/suspicious/noArrayIndexKey: the parts have no state
      <a key={at} href={part} target="_blank" rel="noreferrer noopener" dir="ltr">
        {part}
      </a>
    ),
  );
  return (
    <p className="text" dir="auto">
      {parts}
      {shown.length < text.length && (
        <button type="button" className="more" onClick={() => setUnfolded(true)}>
          … show all
        </button>
      )}
    </p>
  );
}
