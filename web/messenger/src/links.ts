// Invites and device links as addresses of this page. The link is in the fragment, which no server sees.

const SCHEME = "ampoule://";

export function addressOf(link: string): string {
  return `${location.origin}${location.pathname}#${link}`;
}

/** The link in a pasted address, or else the text as it is. */
export function linkIn(text: string): string {
  return text.slice(Math.max(0, text.indexOf(SCHEME))).trim();
}

/** The link that the page was opened with, which then leaves the address bar and this entry of the history. */
export function takeLink(): string | null {
  const fragment = location.hash.slice(1);
  if (fragment !== "") {
    history.replaceState(history.state, "", location.pathname + location.search);
  }
  return fragment.startsWith(SCHEME) ? fragment : null;
}
