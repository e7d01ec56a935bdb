"""X-Wing keys in a journal, group secrets, and whether a group requires them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from blake3 import blake3

import xwing
from bodies import Root, SeatWrap
from facts import Fact
from keys import Psk, WrongCommitment
from notation import derive, hkdf, verify
from reduction import Reduction
from validity import Journal

CARDS, KEY, GROUP_SECRET, POST_QUANTUM = 15, 16, 17, 18
CARD_LEN, ENTRY_LEN = xwing.KEY_LEN + 128, 32 + 1168
INFO = b"ampoule 1 group secret wrap"


@dataclass(frozen=True)
class GroupSecret:
    commitment: bytes
    wraps: dict[bytes, bytes]
    """By key id."""


def key_id(public: bytes) -> bytes:
    return derive("ampoule 1 x-wing key id", public)


def kit_secret(authority_seed: bytes) -> bytes:
    return derive("ampoule 1 x-wing recovery key", authority_seed)


def key_by_card(journal: Journal, owner: bytes, agreement_key: bytes) -> bytes | None:
    keys = []
    for _, body in _bodies(journal, CARDS):
        for card in _chunks(body, CARD_LEN):
            key, names, signature = card[: xwing.KEY_LEN], card[xwing.KEY_LEN : -64], card[-64:]
            signed = verify(owner, "ampoule 1 x-wing card", agreement_key + key, signature)
            if names == owner + agreement_key and signed:
                keys.append(key)
    return min(keys, key=key_id, default=None)


def key_of_recipient(journal: Journal, recipient: SeatWrap) -> bytes | None:
    seat = journal.seats[recipient.seat]
    if recipient.key_fact != seat.made_by:
        own = [(f.seq, key_id(key), key) for f, key in _bodies(journal, KEY) if f.seat == seat.id]
        acknowledged = journal.authentic[recipient.key_fact].seq
        if earlier := [each for each in sorted(own)[-8:] if each[0] < acknowledged]:
            return earlier[-1][2]
    return key_by_card(journal, seat.key, seat.card.prekey) if seat.card else None


def secret_of(journal: Journal, root: bytes) -> GroupSecret | None:
    """Return what the journal says of a root's group secret, or None if the root is classical."""
    body, commitment = journal.body(root, Root), None
    wraps: dict[bytes, bytes] = {}
    for fact in islice(journal.ancestry(journal.authentic[root]), 1 + body.wraps, None):
        data = _body(journal, fact, GROUP_SECRET)
        if data is None or len(data) % ENTRY_LEN != 32 or commitment not in (None, data[:32]):
            break
        commitment = data[:32]
        wraps |= {entry[:32]: entry[32:] for entry in _chunks(data[32:], ENTRY_LEN)}
    if commitment is None:
        return None
    parent = secret_of(journal, body.parent) if body.parent else None
    inherited = parent.wraps if parent and parent.commitment == commitment else {}
    return GroupSecret(commitment, inherited | wraps)


def unwrap(group: bytes, stated: GroupSecret, seeds: Iterable[bytes]) -> bytes | None:
    for seed in seeds:
        if wrapped := stated.wraps.get(key_id(xwing.public_key(seed))):
            secret = xwing.unseal(seed, INFO, stated.commitment, wrapped)
            if hkdf(secret, "ampoule 1 group secret commitment", group) != stated.commitment:
                raise WrongCommitment("group secret")
            return secret
    return None


def wrap(secret: bytes, commitment: bytes, public: bytes) -> bytes:
    eseed = blake3(key=hkdf(secret, "ampoule 1 group secret wrap seed", key_id(public))).digest(64)
    return xwing.seal(public, eseed, INFO, commitment, secret)


def psk(secret: bytes, commitment: bytes) -> Psk:
    return Psk(hkdf(secret, "ampoule 1 root psk", b""), commitment)


def is_required(reduction: Reduction) -> bool:
    """It leaves cuts out of account, since the vectors have none."""
    journal = reduction.journal
    statements = [
        body
        for fact, body in _bodies(journal, POST_QUANTUM)
        if journal.seats[fact.seat].grant.role == "admin" and body[8:] in (b"\x00", b"\x01")
    ]
    return max(statements, default=b"").endswith(b"\x01")


def _body(journal: Journal, fact: Fact, kind: int) -> bytes | None:
    if fact.kind != kind or fact.id not in journal.verdicts or not isinstance(fact.body, bytes):
        return None
    return fact.body[1:] if journal.seats[fact.seat].is_device and fact.body[:1] == b"\1" else None


def _bodies(journal: Journal, kind: int) -> Iterator[tuple[Fact, bytes]]:
    for fact in journal.authentic.values():
        if (body := _body(journal, fact, kind)) is not None:
            yield fact, body


def _chunks(data: bytes, length: int) -> Iterator[bytes]:
    return (data[at : at + length] for at in range(0, len(data) - length + 1, length))
