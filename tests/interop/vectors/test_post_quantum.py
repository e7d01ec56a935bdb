"""Checks this implementation against the post-quantum test vectors, and X-Wing's own."""

import json
import os
import random
from pathlib import Path

import pytest

import keys
import post_quantum
import xwing
from bodies import Checkpoint, Root
from reduction import Reduction

DOCS = Path(__file__).resolve().parents[3] / "docs"
VECTORS = json.loads((DOCS / "vectors-post-quantum.json").read_bytes())
FACTS = [bytes.fromhex(fact["bytes"]) for fact in VECTORS["facts"]]
GROUP, AUTHORITY = bytes.fromhex(VECTORS["group"]), bytes.fromhex(VECTORS["authority_seed"])
DEVICE = [[bytes.fromhex(it) for it in VECTORS[f"{of}_secrets"]] for of in ("agreement", "xwing")]
KIT = [[keys.recovery_secret(AUTHORITY)], [post_quantum.kit_secret(AUTHORITY)]]
SECRETS = {bytes.fromhex(root): bytes.fromhex(it) for root, it in VECTORS["root_secrets"].items()}
POST_QUANTUM = {bytes.fromhex(root) for root in VECTORS["post_quantum_roots"]}


@pytest.fixture(scope="module")
def reduction():
    return Reduction(GROUP, random.Random(1).sample(FACTS, len(FACTS)))


def psk_of(journal, root, seeds):
    stated = post_quantum.secret_of(journal, root)
    secret = stated and post_quantum.unwrap(GROUP, stated, seeds)
    return post_quantum.psk(secret, stated.commitment) if secret else keys.BASE_MODE


def opened(journal, privates, seeds):
    roots = [fact.id for fact, _ in journal.valid(Root)]
    found = {it: keys.open_root(journal, it, privates, psk_of(journal, it, seeds)) for it in roots}
    return {root: secret for root, secret in found.items() if secret}


def test_x_wing_gives_its_published_vectors():
    vectors = json.loads(Path(os.environ["XWING_VECTORS"]).read_bytes())
    assert len(vectors) >= 3
    for vector in vectors:
        seed, eseed, pk, ss, ct = (
            bytes.fromhex(vector[name]) for name in ("seed", "eseed", "pk", "ss", "ct")
        )
        assert xwing.public_key(seed) == pk
        assert xwing.encapsulate(pk, eseed) == (ss, ct)
        assert xwing.decapsulate(seed, ct) == ss


def test_the_new_kinds_change_no_state(reduction):
    assert {reduction.journal.authentic[it].kind for it in reduction.journal.verdicts} >= {
        *range(15, 19)
    }
    hashes = [Reduction(GROUP, FACTS[: at + 1]).state_hash().hex() for at in range(len(FACTS))]
    assert hashes == VECTORS["prefix_hashes"]


def test_which_roots_are_post_quantum(reduction):
    found = {root for root in SECRETS if post_quantum.secret_of(reduction.journal, root)}
    assert set() < found == POST_QUANTUM < set(SECRETS)


@pytest.mark.parametrize("held", [DEVICE, KIT], ids=["device", "kit"])
def test_it_takes_both_keys_to_open_a_post_quantum_root(reduction, held):
    assert opened(reduction.journal, *held) == SECRETS
    assert set(opened(reduction.journal, held[0], [])) == set(SECRETS) - POST_QUANTUM
    assert not opened(reduction.journal, [], held[1])


@pytest.mark.parametrize("root", sorted(POST_QUANTUM), ids=lambda root: root.hex()[:8])
def test_every_wrap_recomputes(reduction, root):
    journal, stated = reduction.journal, post_quantum.secret_of(reduction.journal, root)
    members = {grant.card.recovery: grant.member for grant in journal.grants.values()}
    publics = []
    for wraps in journal.wraps(root):
        publics += [post_quantum.key_of_recipient(journal, to) for to in wraps.seats]
        kits = [(members[to.key], to.key) for to in wraps.recovery]
        publics += [post_quantum.key_by_card(journal, *kit) for kit in kits]
    secret = post_quantum.unwrap(GROUP, stated, DEVICE[1])
    assert stated.wraps == {
        post_quantum.key_id(key): post_quantum.wrap(secret, stated.commitment, key)
        for key in publics
    }
    commitment, psk = journal.body(root, Root).commitment, psk_of(journal, root, DEVICE[1])
    for recipient, wrapped in keys.root_wraps(journal, root):
        assert keys.wrap(SECRETS[root], recipient, commitment, psk) == wrapped


def test_a_requirement_leaves_the_classical_seat_out(reduction):
    at = [fact["kind"] for fact in VECTORS["facts"]].index("post-quantum")
    assert not post_quantum.is_required(Reduction(GROUP, FACTS[:at]))
    assert post_quantum.is_required(reduction)
    top = max(SECRETS, key=reduction.journal.height)
    assert top in POST_QUANTUM
    assert len(reduction.live_seats() - reduction.journal.recipients(top)) == 1


def test_plaintexts(reduction):
    journal, found = reduction.journal, []
    for entry in reduction.entries():
        secret = SECRETS[journal.body(entry.checkpoint, Checkpoint).root]
        found.append([entry.generation, keys.open_message(journal, entry, secret).decode()])
    assert sorted(found) == VECTORS["plaintexts"]
