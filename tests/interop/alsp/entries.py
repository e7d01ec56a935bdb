"""A log's entries, their order and their digest."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from hashlib import sha256
from uuid import uuid4

from signing import Fields, require

U64_MAX = 2**64 - 1
MIB = 2**20


def new_id() -> str:
    return str(uuid4())


@dataclass(frozen=True, order=True)
class Entry:
    """The fields are declared in the order that sorts a log, and equal entries are duplicates."""

    lamport_time: int
    node_id: str
    message_id: str
    payload: bytes

    def fields(self) -> Fields:
        return asdict(self)


def filler(time: int, size: int = 16, node_id: str | None = None) -> Entry:
    """An entry that means nothing above ALSP, which has to carry it all the same."""
    return Entry(time, node_id or new_id(), new_id(), os.urandom(size))


def read_entry(fields: Fields) -> Entry:
    """Takes only what a sender should write, so that a lax peer is noticed."""
    time, node, message, payload = (fields[name] for name in Entry.__annotations__)
    require(type(time) is int and 0 <= time <= U64_MAX, "lamport_time is a u64")
    require(isinstance(node, str) and isinstance(message, str), "ids are text")
    require(isinstance(payload, bytes), "payload is bin")
    return Entry(time, node, message, payload)


def log_digest(log: Iterable[Entry], below: int) -> str:
    ids = "".join(entry.message_id for entry in sorted(log) if entry.lamport_time < below)
    return "sha256:" + sha256(ids.encode()).hexdigest()
