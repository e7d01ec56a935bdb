"""The bytes of one ALSP message."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import msgpack

from entries import Entry, read_entry
from signing import Fields, Token, require

LEAST_LIMIT = 32_768
DEFAULT_LIMIT = 131_072


def timestamp(offset: float = 0) -> str:
    moment = datetime.now(UTC) + timedelta(seconds=offset)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def skew(text: str) -> float:
    return abs((datetime.fromisoformat(text) - datetime.now(UTC)).total_seconds())


def envelope(token: str, entries: Sequence[object] = (), **changes: object) -> bytes:
    frame: Fields = {"alsp_version": "0.1", "alsp_msg": token}
    if entries:
        frame["alsp_payload"] = [e.fields() if isinstance(e, Entry) else e for e in entries]
    return msgpack.packb(frame | changes)


@dataclass(frozen=True)
class Message:
    """A received message, before its signature is checked."""

    kind: str
    fields: Fields
    entries: list[Entry]
    token: Token
    frame: bytes

    @property
    def channel(self) -> str | None:
        return self.fields.get("channel_id")

    @property
    def verdict(self) -> tuple[str, bool]:
        """An error's code, and whether it ends the session."""
        return self.fields["error_code"], self.fields.get("disconnect", False)

    def __repr__(self) -> str:
        return f"<{self.fields} with {len(self.entries)} entries>"


def read_message(frame: bytes) -> Message:
    outer = msgpack.unpackb(frame)
    require(outer["alsp_version"] == "0.1", "the version is 0.1")
    token = Token(outer["alsp_msg"])
    fields = {k: v for k, v in msgpack.unpackb(token.payload).items() if v is not None}
    entries = [read_entry(item) for item in outer.get("alsp_payload") or []]
    return Message(fields["alsp_msg_type"], fields, entries, token, frame)
