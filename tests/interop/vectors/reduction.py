"""Which valid facts stand after cuts, and the state and message order that they give."""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, field
from typing import NamedTuple, TypeVar

from bodies import (
    ROLES,
    Acknowledgement,
    Channel,
    Checkpoint,
    Commit,
    DeviceTarget,
    GrantTarget,
    Group,
    Leave,
    MemberTarget,
    Message,
    Policy,
    PolicyChange,
    PredecessorsTarget,
    Proposal,
    Removal,
    Root,
    Vote,
)
from facts import Fact
from notation import derive, encode, u64
from validity import Journal, Membership, Seat

B = TypeVar("B")

DEFAULT_WINDOW = 1024
MAX_LIVE_PER_GRANT = 32


class NoGroup(Exception):
    """The journal lacks a valid first fact, so it has no state."""


class Entry(NamedTuple):
    """One sealed message. The fields are in the order that sorts them."""

    channel: bytes
    generation: int
    seat: bytes
    message_id: bytes
    fact: bytes
    checkpoint: bytes
    sealed: bytes


@dataclass
class Counted:
    """What the effective facts count."""

    channels: set[bytes]
    roots: set[bytes] = field(default_factory=set)
    reach: dict[bytes, int] = field(default_factory=dict)
    proposed: set[tuple[bytes, int]] = field(default_factory=set)
    committed: set[tuple[bytes, int]] = field(default_factory=set)


class Reduction:
    def __init__(self, group: bytes, copies: Iterable[bytes]) -> None:
        self.journal = Journal(group, copies)
        if not self.journal.verdicts.get(group):
            raise NoGroup
        self._stands = {group: True}

    def stands(self, fact_id: bytes) -> bool:
        if not self.journal.verdicts.get(fact_id):
            return False
        if fact_id not in self._stands:
            fact = self.journal.authentic[fact_id]
            seat = self.journal.seats[fact.seat]
            self._stands[fact_id] = self.stands(seat.made_by) and all(
                self._keeps(removal, fact) for removal in self._removals_of(seat)
            )
        return self._stands[fact_id]

    def void(self, fact_id: bytes) -> bool:
        return self.journal.verdicts.get(fact_id, False) and not self.stands(fact_id)

    def effective(self, kind: type[B]) -> Iterator[tuple[Fact, B]]:
        return ((fact, body) for fact, body in self.journal.valid(kind) if self.stands(fact.id))

    def present(self, seat: Seat) -> bool:
        left = any(
            fact.seat == seat.id
            or (leave.whole_grant and self.journal.seats[fact.seat].grant == seat.grant)
            for fact, leave in self.effective(Leave)
        )
        return self.stands(seat.made_by) and not self._removals_of(seat) and not left

    def live_seats(self) -> set[bytes]:
        live: set[bytes] = set()
        for grant in self.journal.grants.values():
            seats = [
                seat
                for seat in self._devices(grant)
                if self.present(seat) and not self._retired(seat) and not self._banished(seat)
            ]
            seats.sort(key=lambda seat: (len(seat.path), seat.links, seat.id))
            live.update(seat.id for seat in seats[:MAX_LIVE_PER_GRANT])
        return live

    def policy(self) -> Policy:
        def precedence(fact: Fact, change: PolicyChange) -> tuple[int, int, bytes]:
            predecessors = 1
            while change.after != self.journal.group:
                change = self.journal.body(change.after, PolicyChange)
                predecessors += 1
            return (-predecessors, self.journal.seats[fact.seat].grant.depth, fact.id)

        changes = list(self.effective(PolicyChange))
        if not changes:
            return self.journal.body(self.journal.group, Group).policy
        return min(changes, key=lambda pair: precedence(*pair))[1].policy

    def state(self) -> bytes:
        counted = self._count()
        top = max(counted.roots, key=self.journal.height, default=None)
        return encode(
            [
                self.journal.group,
                astuple(self.policy()),
                None if top is None else [self.journal.body(top, Root).epoch, top],
                self._member_rows(),
                self._seat_rows(),
                [[each, self._channel_row(each, counted)] for each in sorted(counted.channels)],
            ]
        )

    def state_hash(self) -> bytes:
        return derive("ampoule 1 state hash", self.state())

    def entries(self) -> list[Entry]:
        """Return every effective message, copies included, by channel and then in order."""
        entries = []
        for fact, body in self.effective(Message):
            channel = self.journal.body(body.checkpoint, Checkpoint).channel
            for generation, sealed in enumerate(body.sealed, body.first):
                entries.append(
                    Entry(
                        channel,
                        generation,
                        fact.seat,
                        sealed[:16],
                        fact.id,
                        body.checkpoint,
                        sealed,
                    )
                )
        return sorted(entries)

    def order(self) -> list[bytes]:
        """Return the id of each message once, at the place of its lowest copy."""
        shown = dict.fromkeys(
            (entry.channel, self.journal.seats[entry.seat].grant.member, entry.message_id)
            for entry in self.entries()
        )
        return [message_id for _, _, message_id in shown]

    def _removals_of(self, seat: Seat) -> list[Removal]:
        # Reach is tested first because only then does the recursion move towards more power.
        return [
            removal
            for fact, removal in self.journal.valid(Removal)
            if self._reaches(fact, removal, seat) and self.stands(fact.id)
        ]

    def _reaches(self, fact: Fact, removal: Removal, seat: Seat) -> bool:
        author = self.journal.seats[fact.seat]
        outranked = seat.grant.rank > author.grant.rank
        match removal.target:
            case MemberTarget(authority):
                return (
                    seat.grant.member == authority and outranked and fact.id not in seat.grant.after
                )
            case GrantTarget(grant):
                return seat.grant.id == grant and outranked
            case DeviceTarget(device, kept):
                start, rest = seat.path[: len(author.path)], seat.path[len(author.path) :]
                return (
                    seat.grant == author.grant
                    and start == author.path
                    and device in rest
                    and not any(key in kept for key in rest[rest.index(device) + 1 :])
                    and (seat.era == author.era or not author.is_device)
                )
            case PredecessorsTarget():
                return seat.grant == author.grant and seat.is_device and seat.era < author.era

    def _keeps(self, removal: Removal, fact: Fact) -> bool:
        tips = [
            tip
            for cut in removal.cuts
            if cut.seat == fact.seat
            for tip in (cut.messages if fact.is_message else cut.control)
        ]
        return any(
            fact in self.journal.ancestry(head)
            for head in self.journal.authentic.values()
            if head.tip in tips
        )

    def _devices(self, grant: Membership) -> list[Seat]:
        return [
            seat
            for seat in self.journal.seats.values()
            if seat.grant == grant and seat.is_device and self.stands(seat.made_by)
        ]

    def _retired(self, seat: Seat) -> bool:
        return any(other.era > seat.era for other in self._devices(seat.grant))

    def _banished(self, seat: Seat) -> bool:
        for grant in self.journal.grants.values():
            if grant.member != seat.grant.member or grant == seat.grant:
                continue
            devices = self._devices(grant)
            shared = [key for key in seat.path if any(other.key == key for other in devices)]
            if shared and any(
                self._disowned(other) for other in devices if other.key == shared[-1]
            ):
                return True
        return False

    def _disowned(self, seat: Seat) -> bool:
        return self._retired(seat) or any(
            isinstance(removal.target, DeviceTarget) for removal in self._removals_of(seat)
        )

    def _count(self) -> Counted:
        journal = self.journal
        counted = Counted(channels={journal.group})

        def count_proposal(proposal: bytes) -> None:
            channel, epoch = journal.leads_to(proposal)
            counted.channels.add(channel)
            counted.proposed.add((channel, epoch))

        def count_checkpoint(fact_id: bytes, reaching: int = 0) -> None:
            body = journal.body(fact_id, Checkpoint)
            counted.reach[fact_id] = max(counted.reach.get(fact_id, body.base_gen), reaching)
            counted.roots.add(body.root)
            counted.channels.add(body.channel)
            if body.proposal is not None:
                count_proposal(body.proposal)

        for fact, body in self.effective(object):
            match body:
                case Root():
                    counted.roots.add(fact.id)
                case Acknowledgement() if body.root is not None:
                    counted.roots.add(body.root)
                case Channel():
                    counted.channels.add(body.channel)
                    counted.roots.add(body.root)
                case Checkpoint():
                    count_checkpoint(fact.id)
                case Message():
                    count_checkpoint(body.checkpoint, body.end)
                case Proposal():
                    count_proposal(fact.id)
                    count_checkpoint(body.checkpoint)
                case Vote():
                    count_proposal(body.proposal)
                case Commit():
                    count_proposal(body.proposal)
                    counted.committed.add(journal.leads_to(body.proposal))
        return counted

    def _member_rows(self) -> list[object]:
        seats = self.journal.seats.values()
        grants = [seat.grant for seat in seats if not seat.is_device and self.present(seat)]
        by_member: dict[bytes, list[Membership]] = {}
        for grant in sorted(grants, key=lambda grant: grant.seniority):
            by_member.setdefault(grant.member, []).append(grant)
        return [
            [member, own[0].card.identity, max((grant.role for grant in own), key=ROLES.index)]
            for member, own in by_member.items()
        ]

    def _seat_rows(self) -> list[object]:
        live = self.live_seats()
        rows: list[object] = []
        for seat in sorted(self.journal.seats):
            sent = [(fact, body) for fact, body in self.effective(Message) if fact.seat == seat]
            if seat in live or sent:
                count = sum(len(body.sealed) for _, body in sent)
                rows.append(
                    [seat, seat in live, count, max((fact.tip for fact, _ in sent), default=None)]
                )
        return rows

    def _channel_row(self, channel: bytes, counted: Counted) -> list[object]:
        journal = self.journal
        proposed = max((epoch for each, epoch in counted.proposed if each == channel), default=0)
        committed = max((epoch for each, epoch in counted.committed if each == channel), default=0)
        epoch = max(committed, proposed - 1)
        bump_id = derive("ampoule 1 bump id", journal.group + channel + u64(epoch))
        pending = [epoch, proposed, bump_id] if proposed > epoch else None

        def precedence(fact_id: bytes) -> tuple[int, tuple[int, int], int, int]:
            body = journal.body(fact_id, Checkpoint)
            return (
                body.epoch,
                journal.height(body.root),
                body.base_gen,
                -int.from_bytes(fact_id, "big"),
            )

        window = self.policy().skip_window or DEFAULT_WINDOW
        own = [each for each in counted.reach if journal.body(each, Checkpoint).channel == channel]
        if not own:
            return [epoch, pending, 0, 0, window, None]
        canonical = max(own, key=precedence)
        body = journal.body(canonical, Checkpoint)
        current = max(counted.reach[each] for each in own)
        return [
            epoch,
            pending,
            body.base_gen,
            current,
            body.window if body.overrides else window,
            canonical,
        ]
