"""What a fact or a card shows by itself: its envelope, its id and its signatures."""

from dataclasses import dataclass

from bodies import DeviceCard, MemberCard, Tip, read_body
from notation import (
    BIN,
    BIN32,
    BIN64,
    U64_MAX,
    ZEROS,
    Malformed,
    decode,
    derive,
    integer,
    keyed,
    optional,
    structure,
    usable,
    verify,
)

GROUP_KIND = 0
MESSAGE_KIND = 1
MAX_FACT_BYTES = 24576


@dataclass(frozen=True)
class Fact:
    id: bytes
    kind: int
    seat: bytes
    seq: int
    prev: bytes | None
    body: object
    signature: bytes

    @property
    def tip(self) -> Tip:
        return Tip(self.seq, self.id)

    @property
    def is_message(self) -> bool:
        return self.kind == MESSAGE_KIND

    def signed_by(self, key: bytes) -> bool:
        return verify(key, "ampoule 1 fact", self.id, self.signature)

    def follows(self, other: "Fact") -> bool:
        return (
            self.prev == other.id
            and self.seq == other.seq + 1
            and self.seat == other.seat
            and self.is_message == other.is_message
        )


def parse(group: bytes, data: bytes) -> Fact:
    def build(
        _version: int,
        kind: int,
        seat: bytes,
        seq: int,
        prev: bytes | None,
        body: bytes,
        signature: bytes,
    ) -> Fact:
        if (prev is None) != (seq == 0):
            raise Malformed("prev is nil exactly when seq is 0")
        key = derive("ampoule 1 fact id", ZEROS if kind == GROUP_KIND else group)
        return Fact(keyed(key, data[:-66]), kind, seat, seq, prev, read_body(kind, body), signature)

    if len(data) > MAX_FACT_BYTES:
        raise Malformed("too long")
    version, kind, seq = integer(1, 1), integer(0, 255), integer(0, U64_MAX - 1)
    return decode(data, structure(build, version, kind, BIN32, seq, optional(BIN32), BIN, BIN64))


def seat_id(made_by: bytes, key: bytes) -> bytes:
    return derive("ampoule 1 seat id", made_by + key)


def valid_member_card(card: MemberCard) -> bool:
    identity = card.identity.encode()
    return (
        1 <= len(identity) <= 256
        and usable(card.recovery)
        and verify(
            card.authority, "ampoule 1 member card", card.recovery + identity, card.signature
        )
    )


def valid_device_card(card: DeviceCard, authority: bytes) -> bool:
    path = card.path
    if not 1 <= len(path) <= 8 or len(set(path)) != len(path) or authority in path:
        return False
    certified = all(
        verify(issuer, "ampoule 1 device certificate", authority + each.device, each.signature)
        for issuer, each in zip((authority, *path[:-1]), card.lineage, strict=True)
    )
    statement = card.prekey + authority + b"".join(path)
    return (
        certified
        and usable(card.prekey)
        and verify(path[-1], "ampoule 1 device card", statement, card.signature)
    )
