"""The shape of each kind of body, and of the cards inside them."""

from dataclasses import dataclass
from typing import NamedTuple

from notation import (
    BIN,
    BIN32,
    BIN64,
    U64_MAX,
    UINT,
    Malformed,
    Reader,
    array,
    binary,
    boolean,
    decode,
    integer,
    one_of,
    optional,
    structure,
    text,
)

ROLES = ("reader", "writer", "admin")


class Tip(NamedTuple):
    seq: int
    id: bytes


@dataclass(frozen=True)
class MemberCard:
    identity: str
    authority: bytes
    recovery: bytes
    signature: bytes


@dataclass(frozen=True)
class Certificate:
    device: bytes
    signature: bytes


@dataclass(frozen=True)
class DeviceCard:
    lineage: tuple[Certificate, ...]
    prekey: bytes
    signature: bytes

    @property
    def path(self) -> tuple[bytes, ...]:
        return tuple(certificate.device for certificate in self.lineage)


@dataclass(frozen=True)
class Policy:
    skip_window: int | None
    horizon: int
    rekey_every: int
    keep_messages: int | None
    flow_budget: int | None
    suite: str
    recoverable: bool


@dataclass(frozen=True)
class Group:
    member: MemberCard
    devices: tuple[DeviceCard, ...]
    policy: Policy
    name_commitment: bytes


@dataclass(frozen=True)
class Message:
    checkpoint: bytes
    first: int
    sealed: tuple[bytes, ...]

    @property
    def end(self) -> int:
        return self.first + len(self.sealed)


@dataclass(frozen=True)
class Grant:
    member: MemberCard
    devices: tuple[DeviceCard, ...]
    role: str
    after: tuple[bytes, ...]


@dataclass(frozen=True)
class Link:
    device: DeviceCard
    era: int


@dataclass(frozen=True)
class MemberTarget:
    authority: bytes


@dataclass(frozen=True)
class GrantTarget:
    grant: bytes


@dataclass(frozen=True)
class DeviceTarget:
    device: bytes
    kept: tuple[bytes, ...]


@dataclass(frozen=True)
class PredecessorsTarget:
    pass


Target = MemberTarget | GrantTarget | DeviceTarget | PredecessorsTarget


@dataclass(frozen=True)
class Cut:
    seat: bytes
    control: tuple[Tip, ...]
    messages: tuple[Tip, ...]


@dataclass(frozen=True)
class Removal:
    target: Target
    cuts: tuple[Cut, ...]


@dataclass(frozen=True)
class Leave:
    whole_grant: bool
    last_message: Tip | None


@dataclass(frozen=True)
class PolicyChange:
    after: bytes
    policy: Policy


@dataclass(frozen=True)
class SeatWrap:
    seat: bytes
    key_fact: bytes
    wrap: bytes


@dataclass(frozen=True)
class RecoveryWrap:
    key: bytes
    wrap: bytes


@dataclass(frozen=True)
class Wraps:
    seats: tuple[SeatWrap, ...]
    recovery: tuple[RecoveryWrap, ...]


@dataclass(frozen=True)
class Root:
    parent: bytes | None
    epoch: int
    suite: str
    cause: str
    commitment: bytes
    wraps: int
    names: bytes


@dataclass(frozen=True)
class Acknowledgement:
    root: bytes | None
    key: bytes
    last_message: Tip | None


@dataclass(frozen=True)
class Channel:
    channel: bytes
    root: bytes
    names: bytes


@dataclass(frozen=True)
class Checkpoint:
    channel: bytes
    root: bytes
    epoch: int
    proposal: bytes | None
    predecessor: bytes | None
    base_gen: int
    window: int
    commitment: bytes
    overrides: bool

    def reaches(self, generation: int) -> bool:
        return self.base_gen <= generation <= self.base_gen + 2 * self.window + 1


@dataclass(frozen=True)
class Proposal:
    checkpoint: bytes
    generation: int
    cause: str
    commit: bytes | None


@dataclass(frozen=True)
class Vote:
    proposal: bytes


@dataclass(frozen=True)
class Commit:
    proposal: bytes
    root: bytes
    votes: tuple[bytes, ...]


def read_target(value: object) -> Target:
    if value == "predecessors":
        return PredecessorsTarget()
    if isinstance(value, dict):
        match list(value.items()):
            case [("member", authority)]:
                return MemberTarget(BIN32(authority))
            case [("grant", grant)]:
                return GrantTarget(BIN32(grant))
            case [("device", device)]:
                return structure(DeviceTarget, BIN32, array(BIN32))(device)
    raise Malformed("expected a target")


MAYBE_ID = optional(BIN32)
WINDOW = integer(16, 65536)
SUITE = one_of("aes256", "chacha20")
CAUSE = one_of("routine", "suspicious", "compromised")
WRAP = binary(80, 80)
SEALED = binary(16 + 12 + 16)
TIP = structure(Tip, UINT, BIN32)
MEMBER = structure(MemberCard, text, BIN32, BIN32, BIN64)
DEVICE = structure(DeviceCard, array(structure(Certificate, BIN32, BIN64)), BIN32, BIN64)
POLICY = structure(
    Policy, optional(WINDOW), UINT, UINT, optional(UINT), optional(UINT), SUITE, boolean
)

READERS: dict[int, Reader[object]] = {
    0: structure(Group, MEMBER, array(DEVICE), POLICY, BIN32),
    1: structure(Message, BIN32, UINT, array(SEALED, at_least=1)),
    2: structure(Grant, MEMBER, array(DEVICE), one_of(*ROLES), array(BIN32)),
    3: structure(Link, DEVICE, UINT),
    4: structure(Removal, read_target, array(structure(Cut, BIN32, array(TIP), array(TIP)))),
    5: structure(Leave, boolean, optional(TIP)),
    6: structure(PolicyChange, BIN32, POLICY),
    7: structure(
        Wraps,
        array(structure(SeatWrap, BIN32, BIN32, WRAP)),
        array(structure(RecoveryWrap, BIN32, WRAP)),
    ),
    8: structure(Root, MAYBE_ID, UINT, SUITE, CAUSE, BIN32, integer(0, 65535), BIN),
    9: structure(Acknowledgement, MAYBE_ID, BIN32, optional(TIP)),
    10: structure(Channel, BIN32, BIN32, BIN),
    11: structure(Checkpoint, BIN32, BIN32, UINT, MAYBE_ID, MAYBE_ID, UINT, WINDOW, BIN32, boolean),
    12: structure(Proposal, BIN32, UINT, CAUSE, MAYBE_ID),
    13: structure(Vote, BIN32),
    14: structure(Commit, BIN32, BIN32, array(BIN32)),
}


def read_body(kind: int, data: bytes) -> object:
    """Return the body: its bytes if the kind is unknown, or None if they do not fit the kind."""
    if kind not in READERS:
        return data
    try:
        body = decode(data, READERS[kind])
    except Malformed:
        return None
    return None if isinstance(body, Message) and body.end > U64_MAX else body
