"""Single transfers of a log: a request with its answer, or a push."""

from collections.abc import Sequence

from entries import Entry
from proofs import credentials
from session import Session
from signing import require
from wire import Message


def ask(session: Session, channel: str, entries: Sequence[Entry] = (), **fields: object) -> None:
    """Only a group's log takes a proof, and only its id is a UUID of version 8."""
    proof = credentials(session.me.key, channel, session.peer_nonce) if channel[14] == "8" else {}
    request = {"channel_id": channel, "lamport_max": 0} | proof | fields
    session.send("sync_request", entries, **request)


def pages(session: Session, channel: str) -> list[Message]:
    def answers(message: Message) -> bool:
        if message.kind == "error":
            return message.verdict[0] == "unauthorized" and message.channel == channel
        return message.kind == "sync_response" and message.channel == channel

    collected: list[Message] = []
    while not collected or collected[-1].fields.get("more"):
        collected.append(session.take(answers))
        require(collected[-1].kind != "error", f"the request is answered: {collected[-1]}")
    return collected


def merged(answer: Sequence[Message]) -> list[Entry]:
    """A receiver must not rely on the order, and so sorts. Repeats are kept, to be noticed."""
    return sorted(entry for page in answer for entry in page.entries)


def pull(
    session: Session, channel: str, entries: Sequence[Entry] = (), **fields: object
) -> list[Entry]:
    ask(session, channel, entries, **fields)
    return merged(pages(session, channel))


def push(session: Session, channel: str, entries: Sequence[object]) -> None:
    session.send("sync_update", entries, channel_id=channel, lamport_max=0)


def pushed(session: Session, channel: str) -> list[Entry]:
    """The entries of the peer's next update to a log."""
    return session.take(
        lambda m: m.kind == "sync_update" and m.channel == channel and m.entries
    ).entries


def deposit(session: Session, channel: str, entries: Sequence[object]) -> list[Entry]:
    """Pushes, and returns the peer's whole log after it has handled the push."""
    push(session, channel, entries)
    return pull(session, channel)
