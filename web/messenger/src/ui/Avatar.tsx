import type { Picture } from "ampoule";
import type { ReactNode } from "react";
import { useObjectUrl } from "../hooks";

const HUES = 6;

export function hueOf(name: string): number {
  return (
    [...name].reduce((sum, letter) => (31 * sum + (letter.codePointAt(0) ?? 0)) % 9973, 0) % HUES
  );
}

export function Avatar({ name, picture }: { name: string; picture?: Picture | null }): ReactNode {
  const url = useObjectUrl(picture?.data);
  return (
    <span className="avatar" data-hue={hueOf(name)} aria-hidden>
      {url ? <img src={url} alt="" /> : (/[\p{L}\p{N}]/u.exec(name)?.[0].toUpperCase() ?? "?")}
    </span>
  );
}
