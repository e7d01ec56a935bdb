"""A copy of some logs, kept in step with the peer of a session."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import msgpack

from entries import U64_MAX, Entry, log_digest, new_id
from journals import seated_keys
from proofs import proves
from session import Session
from transfers import ask
from wire import DEFAULT_LIMIT, Message

# More than the signed header of any message that carries entries.
HEADER_ROOM = 1024


def paginate(entries: Sequence[Entry], room: int) -> Iterator[list[Entry]]:
    page: list[Entry] = []
    used = 0
    for entry in entries:
        size = len(msgpack.packb(entry.fields()))
        if page and used + size > room:
            yield page
            page, used = [], 0
        page.append(entry)
        used += size
    yield page


class Replica:
    def __init__(self, node_id: str) -> None:
        self.node_id = node_id
        self.clock = 0
        self.logs: defaultdict[str, set[Entry]] = defaultdict(set)
        self.public: set[str] = set()

    def store(self, channel: str, entries: Sequence[Entry]) -> None:
        self.logs[channel].update(entries)
        self.clock = max([self.clock, *(entry.lamport_time for entry in entries)])

    def write(self, channel: str, payload: bytes) -> Entry:
        entry = Entry(min(self.clock + 1, U64_MAX), self.node_id, new_id(), payload)
        self.store(channel, [entry])
        return entry


class Exchange:
    """One session of a replica, in pull mode or push mode."""

    def __init__(self, replica: Replica, session: Session, page_size: int | None = None) -> None:
        self.replica = replica
        self.session = session
        limit = session.peer_hello.get("max_alsp_length", DEFAULT_LIMIT)
        self.room = page_size or limit - HEADER_ROOM
        self.asked: set[str] = set()
        self.answered: set[str] = set()
        self.served: set[str] = set()
        # The relay has no key to prove with, so a dialler that has recognised it exempts it.
        self.peer_is_relay = False

    def subscribe(self, channel: str) -> None:
        if channel not in self.asked:
            self.asked.add(channel)
            ask(self.session, channel, lamport_max=self.replica.clock)

    def sync(self, *channels: str) -> None:
        """Returns when each log has gone both ways."""
        for channel in channels:
            self.subscribe(channel)
        while not self.answered & self.served >= set(channels):
            self.step()

    def step(self) -> None:
        message = self.session.take(lambda m: m.kind != "error")
        self.replica.clock = max(self.replica.clock, message.fields["lamport_max"])
        channel = message.channel
        if channel is None:
            return
        if message.kind == "sync_request":
            self._answer(channel, message)
        elif channel in self.served or (self.peer_is_relay and channel in self.asked):
            self.replica.store(channel, message.entries)
            if message.kind == "sync_response" and not message.fields.get("more"):
                self.answered.add(channel)
        else:
            self._refuse("unauthorized", channel)

    def _refuse(self, code: str, channel: str) -> None:
        self.session.send("error", error_code=code, reason=code, channel_id=channel)

    def _may_read(self, channel: str, request: Message) -> bool:
        if channel not in self.replica.logs and channel not in self.asked:
            return False
        if channel in self.replica.public or self.peer_is_relay:
            return True
        manifest = seated_keys(self.replica.logs[channel])
        return proves(request.fields, self.session.nonce, self.session.me.key, manifest)

    def _answer(self, channel: str, request: Message) -> None:
        if not self._may_read(channel, request):
            self._refuse("unauthorized", channel)
            return
        # Asking first is this side's own proof, without which a device takes no entries.
        self.subscribe(channel)
        self.served.add(channel)
        log, fields = self.replica.logs[channel], request.fields
        low, high = fields.get("from_lamport", 0), fields.get("to_lamport", U64_MAX)
        if fields.get("log_digest") not in (None, log_digest(log, low)):
            self._refuse("hash_mismatch", channel)
        wanted = [
            entry
            for entry in sorted(log)
            if low <= entry.lamport_time <= high and entry.node_id != fields.get("node_id")
        ]
        pages = list(paginate(wanted, self.room))
        for page in pages:
            header = {"channel_id": channel, "lamport_max": self.replica.clock}
            self.session.send("sync_response", page, more=page is not pages[-1], **header)
