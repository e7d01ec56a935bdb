"""Checks this implementation against the published test vectors."""

import json
import random
from pathlib import Path

import pytest
from cryptography.exceptions import InvalidTag

import keys
from bodies import Channel, Checkpoint, Group, Root, Wraps
from facts import parse
from notation import ZEROS, Malformed, usable
from reduction import NoGroup, Reduction
from validity import Journal

VECTORS = json.loads((Path(__file__).resolve().parents[3] / "docs" / "vectors.json").read_bytes())
FACTS = [bytes.fromhex(fact["bytes"]) for fact in VECTORS["facts"]]
GROUP = parse(ZEROS, FACTS[0]).id
PRIVATES = [bytes.fromhex(secret) for secret in VECTORS["agreement_secrets"]]
KINDS = [
    "group",
    "message",
    "grant",
    "link",
    "removal",
    "leave",
    "policy",
    "wraps",
    "root",
    "acknowledgement",
    "channel",
    "checkpoint",
    "proposed-bump",
    "vote",
    "committed-bump",
]
EVERY_FACT = pytest.mark.parametrize("index", range(len(FACTS)))


@pytest.fixture(scope="module", params=["written", "reversed", *range(8)])
def reduction(request: pytest.FixtureRequest) -> Reduction:
    if isinstance(request.param, str):
        return Reduction(GROUP, FACTS if request.param == "written" else reversed(FACTS))
    rng = random.Random(request.param)
    copies = FACTS + rng.choices(FACTS, k=len(FACTS))
    rng.shuffle(copies)
    return Reduction(GROUP, copies)


@pytest.fixture(scope="module")
def journal(reduction: Reduction) -> Journal:
    return reduction.journal


@pytest.fixture(scope="module")
def secrets(journal: Journal) -> dict[bytes, bytes]:
    opened = {}
    for fact, _ in journal.valid(Root):
        secret = keys.open_root(journal, fact.id, PRIVATES)
        assert secret is not None
        opened[fact.id] = secret
    return opened


def altered(data: bytes, position: int, mask: int = 1) -> bytes:
    copy = bytearray(data)
    copy[position] ^= mask
    return bytes(copy)


def test_vectors_are_complete() -> None:
    assert VECTORS["version"] == 1
    assert GROUP.hex() == VECTORS["group"]
    assert {fact["kind"] for fact in VECTORS["facts"]} == set(KINDS)
    assert {fact["void"] for fact in VECTORS["facts"]} == {False, True}
    assert all(VECTORS[name] for name in ("order", "root_secrets", "names", "plaintexts"))


def test_ids_kinds_and_void_flags(reduction: Reduction) -> None:
    assert len(reduction.journal.authentic) == len(FACTS)
    for data, stated in zip(FACTS, VECTORS["facts"], strict=True):
        fact = parse(GROUP, data)
        assert (fact.id.hex(), KINDS[fact.kind]) == (stated["id"], stated["kind"])
        assert reduction.journal.verdicts[fact.id]
        assert reduction.void(fact.id) is stated["void"]


def test_every_fact_has_its_own_signature(journal: Journal) -> None:
    founder = journal.body(GROUP, Group).devices[0].path[-1]
    for fact in (parse(GROUP, data) for data in FACTS):
        assert fact.signed_by(founder if fact.id == GROUP else journal.seats[fact.seat].key)


def test_state(reduction: Reduction) -> None:
    assert reduction.state().hex() == VECTORS["state"]
    assert reduction.state_hash().hex() == VECTORS["state_hash"]


def test_state_after_each_fact() -> None:
    prefixes = (FACTS[: count + 1] for count in range(len(FACTS)))
    hashes = [Reduction(GROUP, prefix).state_hash().hex() for prefix in prefixes]
    assert hashes == VECTORS["prefix_hashes"]


def test_the_recovery_key_opens_every_root(journal: Journal, secrets: dict[bytes, bytes]) -> None:
    recovery = keys.recovery_secret(bytes.fromhex(VECTORS["authority_seed"]))
    assert {root: keys.open_root(journal, root, [recovery]) for root in secrets} == secrets


def test_order(reduction: Reduction) -> None:
    assert [message_id.hex() for message_id in reduction.order()] == VECTORS["order"]


def test_root_secrets(secrets: dict[bytes, bytes]) -> None:
    assert {root.hex(): secret.hex() for root, secret in secrets.items()} == VECTORS["root_secrets"]


def test_every_wrap_recomputes(journal: Journal, secrets: dict[bytes, bytes]) -> None:
    checked = 0
    for fact, root in journal.valid(Root):
        for recipient, wrapped in keys.root_wraps(journal, fact.id):
            assert keys.wrap(secrets[fact.id], recipient, root.commitment) == wrapped
            checked += 1
    assert checked == sum(len(body.seats) + len(body.recovery) for _, body in journal.valid(Wraps))


def test_commitments(journal: Journal, secrets: dict[bytes, bytes]) -> None:
    for fact, root in journal.valid(Root):
        assert keys.root_commitment(journal, fact.id, secrets[fact.id]) == root.commitment
    for _, checkpoint in journal.valid(Checkpoint):
        base = keys.base_key(GROUP, checkpoint, secrets[checkpoint.root])
        assert keys.base_key_commitment(base) == checkpoint.commitment


def test_names(journal: Journal, secrets: dict[bytes, bytes]) -> None:
    fields = [(root.names, fact.id) for fact, root in journal.valid(Root)]
    fields += [(channel.names, channel.root) for _, channel in journal.valid(Channel)]
    channels = {GROUP: "general"}
    for sealed, root in fields:
        names = keys.open_names(journal, sealed, secrets[root])
        assert names is not None
        assert names.group == VECTORS["names"][0]
        channels |= {keys.channel_id(GROUP, names.key, name): name for name in names.channels}
    assert sorted(channels.values()) == sorted(VECTORS["names"][1:])
    assert set(channels) == {GROUP} | {channel.channel for _, channel in journal.valid(Channel)}


def test_plaintexts(reduction: Reduction, secrets: dict[bytes, bytes]) -> None:
    journal = reduction.journal
    opened = []
    for entry in reduction.entries():
        secret = secrets[journal.body(entry.checkpoint, Checkpoint).root]
        opened.append([entry.generation, keys.open_message(journal, entry, secret).decode()])
        with pytest.raises(keys.WrongCommitment):
            keys.open_message(journal, entry, altered(secret, 0))
        with pytest.raises(InvalidTag):
            keys.open_message(journal, entry._replace(sealed=altered(entry.sealed, -1)), secret)
    assert sorted(opened) == VECTORS["plaintexts"]


@EVERY_FACT
def test_an_altered_fact_does_not_count(index: int) -> None:
    data, others = FACTS[index], FACTS[:index] + FACTS[index + 1 :]
    without = Journal(GROUP, others)
    rng = random.Random(index)
    # The signature's own bytes are left to the next test, because the id does not cover them.
    covered = len(data) - 64
    for position in (0, 1, 2, 5, 37, covered - 3, covered - 1, *rng.sample(range(covered), 5)):
        copies = [*others, altered(data, position, 1 << rng.randrange(8))]
        rng.shuffle(copies)
        journal = Journal(GROUP, copies)
        assert journal.authentic == without.authentic
        assert journal.verdicts == without.verdicts


@EVERY_FACT
def test_an_altered_signature_counts_only_under_a_successor(index: int) -> None:
    fact = parse(GROUP, FACTS[index])
    covered = any(parse(GROUP, data).prev == fact.id for data in FACTS)
    for position in (-64, -1):
        copies = [*FACTS[:index], altered(FACTS[index], position), *FACTS[index + 1 :]]
        assert (fact.id in Journal(GROUP, copies).authentic) is covered


def test_altered_copies_do_not_displace_the_originals() -> None:
    copies = [altered(data, position) for data in FACTS for position in (5, -70, -1)]
    assert Reduction(GROUP, copies + FACTS).state().hex() == VECTORS["state"]


def test_no_state_without_the_first_fact() -> None:
    with pytest.raises(NoGroup):
        Reduction(GROUP, FACTS[1:])


@pytest.mark.parametrize(
    "data",
    [b"", FACTS[0][:-1], FACTS[0] + b"\x00", FACTS[0][:1] + b"\xcc" + FACTS[0][1:]],
    ids=["empty", "truncated", "trailing byte", "long integer"],
)
def test_malformed(data: bytes) -> None:
    with pytest.raises(Malformed):
        parse(GROUP, data)


@pytest.mark.parametrize(("u", "expected"), [(0, False), (1, False), (2, False), (9, True)])
def test_usable_keys(u: int, expected: bool) -> None:
    assert usable(u.to_bytes(32, "little")) is expected
