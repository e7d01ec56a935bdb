"""Which facts of a journal are authentic, and which of those are valid."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from bodies import (
    Acknowledgement,
    Channel,
    Checkpoint,
    Commit,
    DeviceCard,
    Grant,
    GrantTarget,
    Group,
    Leave,
    Link,
    MemberCard,
    MemberTarget,
    Message,
    PolicyChange,
    Proposal,
    Removal,
    Root,
    Vote,
    Wraps,
)
from facts import GROUP_KIND, Fact, parse, seat_id, valid_device_card, valid_member_card
from notation import ZEROS, Malformed, usable

B = TypeVar("B")


class Waiting(Exception):
    """The fact needs another that is not judged yet."""


class Rejected(Exception):
    """The fact fails a condition."""


def require(condition: bool) -> None:
    if not condition:
        raise Rejected


def distinct(items: list[bytes]) -> bool:
    return len(set(items)) == len(items)


@dataclass(frozen=True)
class Membership:
    """A valid `group` or `grant` fact."""

    id: bytes
    seq: int
    card: MemberCard
    role: str
    depth: int
    after: tuple[bytes, ...]

    @property
    def member(self) -> bytes:
        return self.card.authority

    @property
    def rank(self) -> float:
        return self.depth if self.role == "admin" else math.inf

    @property
    def seniority(self) -> tuple[bool, int, int, bytes]:
        return (self.role != "admin", self.depth, self.seq, self.id)


@dataclass(frozen=True)
class Seat:
    grant: Membership
    made_by: bytes
    card: DeviceCard | None
    era: int = 0
    links: int = 0

    @property
    def is_device(self) -> bool:
        return self.card is not None

    @property
    def path(self) -> tuple[bytes, ...]:
        return self.card.path if self.card else ()

    @property
    def key(self) -> bytes:
        return self.path[-1] if self.card else self.grant.member

    @property
    def id(self) -> bytes:
        return seat_id(self.made_by, self.key)


class Journal:
    """The verdicts on a collection of facts."""

    def __init__(self, group: bytes, copies: Iterable[bytes]) -> None:
        self.group = group
        self.authentic: dict[bytes, Fact] = {}
        self.verdicts: dict[bytes, bool] = {}
        self.grants: dict[bytes, Membership] = {}
        self.seats: dict[bytes, Seat] = {}

        facts = []
        for data in copies:
            with suppress(Malformed):
                facts.append(parse(group, data))
        # Valid facts make seats, and seats make facts authentic, so neither step can go first.
        while sum(self._advance(fact) for fact in facts):
            pass

    def judged(self, fact_id: bytes) -> Fact:
        if fact_id not in self.verdicts or self.authentic[fact_id].is_message:
            raise Waiting
        return self.authentic[fact_id]

    def body(self, fact_id: bytes, kind: type[B]) -> B:
        """Return the body of a valid fact of that kind."""
        body = self.judged(fact_id).body
        if not self.verdicts[fact_id] or not isinstance(body, kind):
            raise Rejected
        return body

    def valid(self, kind: type[B]) -> Iterator[tuple[Fact, B]]:
        for fact in self.authentic.values():
            if self.verdicts.get(fact.id) and isinstance(fact.body, kind):
                yield fact, fact.body

    def ancestry(self, fact: Fact) -> Iterator[Fact]:
        """Yield the fact, then its ancestors for as long as they are authentic."""
        yield fact
        while fact.prev in self.authentic and fact.follows(self.authentic[fact.prev]):
            fact = self.authentic[fact.prev]
            yield fact

    def wraps(self, root: bytes) -> list[Wraps]:
        return self._wraps_before(self.judged(root), self.body(root, Root).wraps)

    def recipients(self, root: bytes) -> set[bytes]:
        return {each.seat for wraps in self.wraps(root) for each in wraps.seats}

    def height(self, root: bytes) -> tuple[int, int]:
        return (self.body(root, Root).epoch, -int.from_bytes(root, "big"))

    def leads_to(self, proposal: bytes) -> tuple[bytes, int]:
        """Return a proposal's channel and new epoch."""
        checkpoint = self.body(self.body(proposal, Proposal).checkpoint, Checkpoint)
        return checkpoint.channel, checkpoint.epoch + 1

    def witnesses(self, root: bytes) -> list[bytes]:
        grants = [self.seats[seat].grant for seat in self.recipients(root)]
        grants.sort(key=lambda grant: grant.seniority)
        return list(dict.fromkeys(grant.member for grant in grants))[:7]

    def _advance(self, fact: Fact) -> bool:
        if fact.id not in self.authentic:
            if not self._is_authentic(fact):
                return False
            self.authentic[fact.id] = fact
            return True
        if fact.id in self.verdicts:
            return False
        try:
            self._judge(fact)
        except Waiting:
            return False
        except Rejected:
            self.verdicts[fact.id] = False
        else:
            self.verdicts[fact.id] = True
        return True

    def _is_authentic(self, fact: Fact) -> bool:
        if fact.id == self.group:
            if not isinstance(fact.body, Group) or fact.seat != ZEROS or fact.seq != 0:
                return False
            path = fact.body.devices[0].path if fact.body.devices else ()
            return bool(path) and fact.signed_by(path[-1])
        if fact.kind == GROUP_KIND:
            return False
        return fact.seat in self.seats and (
            fact.signed_by(self.seats[fact.seat].key)
            or any(later.follows(fact) for later in self.authentic.values())
        )

    def _judge(self, fact: Fact) -> None:
        body = fact.body
        if fact.id == self.group and isinstance(body, Group):
            self._admit(Membership(fact.id, 0, body.member, "admin", 0, ()), body.devices)
            return
        if (
            not fact.is_message
            and fact.prev is not None
            and not fact.follows(self.judged(fact.prev))
        ):
            raise Waiting
        author = self.seats[fact.seat]
        require(author.is_device or isinstance(body, Link | Removal))
        match body:
            case Grant():
                self._grant(fact, author, body)
            case Link():
                self._link(fact, author, body)
            case Removal():
                self._removal(author, body)
            case Leave():
                pass
            case PolicyChange():
                require(author.grant.role == "admin")
                if body.after != self.group:
                    self.body(body.after, PolicyChange)
            case Wraps():
                self._wraps(body)
            case Root():
                self._root(fact, body)
            case Acknowledgement():
                require(body.root is None or author.id in self.recipients(body.root))
                require(usable(body.key))
            case Channel():
                self._writes_under(author, body.root)
            case Checkpoint():
                self._checkpoint(author, body)
            case Proposal():
                self._proposal(author, body)
            case Vote():
                self.body(body.proposal, Proposal)
            case Commit():
                self._commit(body)
            case Message():
                checkpoint = self._writes_at(author, body.checkpoint)
                require(checkpoint.reaches(body.first) and checkpoint.reaches(body.end))
            case _:
                # Unknown kinds and unreadable bodies only link their chain.
                raise Rejected

    def _admit(self, grant: Membership, devices: tuple[DeviceCard, ...]) -> None:
        require(valid_member_card(grant.card))
        require(all(valid_device_card(card, grant.member) for card in devices))
        require(len(devices) <= 16 and distinct([card.path[-1] for card in devices]))
        self.grants[grant.id] = grant
        for card in (None, *devices):
            seat = Seat(grant, grant.id, card)
            self.seats[seat.id] = seat

    def _grant(self, fact: Fact, author: Seat, body: Grant) -> None:
        require(author.grant.role == "admin")
        for removal in body.after:
            self.judged(removal)
        depth = author.grant.depth + 1
        grant = Membership(fact.id, fact.seq, body.member, body.role, depth, body.after)
        self._admit(grant, body.devices)

    def _link(self, fact: Fact, author: Seat, body: Link) -> None:
        require(valid_device_card(body.device, author.grant.member))
        require(body.device.path[: len(author.path)] == author.path)
        require(body.era == author.era or not author.is_device)
        seat = Seat(author.grant, fact.id, body.device, body.era, author.links + 1)
        self.seats[seat.id] = seat

    def _removal(self, author: Seat, body: Removal) -> None:
        if isinstance(body.target, MemberTarget | GrantTarget):
            require(author.grant.role == "admin" and author.is_device)
        if isinstance(body.target, GrantTarget):
            require(self.judged(body.target.grant).id in self.grants)
        require(distinct([cut.seat for cut in body.cuts]))
        require(all(len(cut.control) <= 16 and len(cut.messages) <= 16 for cut in body.cuts))
        for cut in body.cuts:
            for tip in cut.control:
                named = self.judged(tip.id)
                require(named.seat == cut.seat and named.seq == tip.seq and not named.is_message)

    def _wraps(self, body: Wraps) -> None:
        for each in body.seats:
            key_fact = self.judged(each.key_fact)
            seat = self.seats.get(each.seat)
            if seat is None or not seat.is_device:
                raise Rejected
            if key_fact.id != seat.made_by:
                self.body(key_fact.id, Acknowledgement)
                require(key_fact.seat == each.seat)

    def _wraps_before(self, fact: Fact, count: int) -> list[Wraps]:
        require(count <= min(256, fact.seq))
        return [self.body(each.id, Wraps) for each in list(self.ancestry(fact))[1 : count + 1]]

    def _root(self, fact: Fact, body: Root) -> None:
        require(
            body.epoch == (0 if body.parent is None else self.body(body.parent, Root).epoch + 1)
        )
        run = self._wraps_before(fact, body.wraps)
        seats = [each.seat for wraps in run for each in wraps.seats]
        keys = [each.key for wraps in run for each in wraps.recovery]
        require(all(len(names) <= 16384 and distinct(names) for names in (seats, keys)))
        require(fact.seat in seats)

    def _writes_under(self, author: Seat, root: bytes) -> None:
        require(author.grant.role != "reader")
        require(author.id in self.recipients(root))

    def _writes_at(self, author: Seat, checkpoint_id: bytes) -> Checkpoint:
        # A reader is rejected before the checkpoint is awaited.
        require(author.grant.role != "reader")
        checkpoint = self.body(checkpoint_id, Checkpoint)
        require(author.id in self.recipients(checkpoint.root))
        return checkpoint

    def _checkpoint(self, author: Seat, body: Checkpoint) -> None:
        self._writes_under(author, body.root)
        if body.proposal is None:
            require(body.epoch == 0)
        else:
            require(self.leads_to(body.proposal) == (body.channel, body.epoch))
        inherited = False
        if body.predecessor is None:
            require(body.base_gen == 0)
        else:
            before = self.body(body.predecessor, Checkpoint)
            require(before.channel == body.channel)
            require(self.height(before.root) <= self.height(body.root))
            require(before.epoch <= body.epoch and before.reaches(body.base_gen))
            inherited = before.overrides and before.window == body.window
        require(not body.overrides or author.grant.role == "admin" or inherited)

    def _proposal(self, author: Seat, body: Proposal) -> None:
        checkpoint = self._writes_at(author, body.checkpoint)
        require(checkpoint.reaches(body.generation))
        if body.cause == "routine":
            require(body.generation >= checkpoint.base_gen + checkpoint.window // 2)
        if body.commit is None:
            require(checkpoint.epoch == 0)
        else:
            committed = self.body(body.commit, Commit).proposal
            require(self.leads_to(committed) == (checkpoint.channel, checkpoint.epoch))

    def _commit(self, body: Commit) -> None:
        require(len(body.votes) <= 7)
        bump = self.leads_to(body.proposal)
        witnesses = self.witnesses(body.root)
        for vote in body.votes:
            require(self.leads_to(self.body(vote, Vote).proposal) == bump)
        voters = [self.seats[self.authentic[vote].seat].grant.member for vote in body.votes]
        counted = [member for member in voters if member in witnesses]
        require(distinct(counted) and len(counted) >= 2 * ((len(witnesses) - 1) // 3) + 1)
