"""Recovery envelopes, between `escrow` and another implementation."""

import json

import pytest

from ascp_homes import Home, failure
from ascp_libraries import Refused, new_key
from ascp_members import Member, fresh_name
from ascp_recovery import PASSWORD, RECOVERY_KEY, protect, recover, salted
from ascp_statements import annotation, as_json, fingerprint

ARGON2 = {"alg": "argon2id", "m": 256, "t": 2, "p": 2}
PBKDF2 = {"alg": "pbkdf2-sha256", "iterations": 1000}
PASSPHRASE = "pässwörd \U0001f511"


@pytest.fixture(scope="module")
def escrow_key(shared_org):
    shared_org.run("relay", "escrow", "enable", "--key", "escrow.key")
    (shared_org.folder / "passphrase").write_bytes(PASSPHRASE.encode())
    return json.loads((shared_org.folder / "escrow.key").read_text())


@pytest.fixture
def member(shared_org, library, escrow_key):
    return Member(shared_org, library, "Ed25519")


def offer(member):
    known = member.catalogue()
    [kid] = known.values(known.root.id, "ampoule::escrow", known.root.id)
    return known.certificate(kid)


def deposit(member, envelope):
    attribute = f"recovery_envelope + {as_json(envelope)}"
    member.publish(member.say(annotation(member.signer.id, attribute)))


def opening(member):
    files = "--key", "escrow.key", "--kit", f"{member.name}.kit", "--passphrase-file", "passphrase"
    return "relay", "escrow", "open", member.name, *files


def assert_not_opened(org, member, why):
    assert why in failure(org, *opening(member))
    assert not (org.folder / f"{member.name}.kit").exists()


def our_deposit(org, member, escrow_key, *flags):
    """The envelope of a new real identity, and that identity's public key."""
    name = Home(org, fresh_name("depositor")).name
    to = fingerprint(escrow_key)
    org.run(name, "escrow", "deposit", "--kit", f"{name}.kit", "--to", to, *flags)
    known = member.catalogue()
    [envelope] = known.values(known.bound(name).id, "recovery_envelope", known.identities[name])
    assert (envelope["type"], envelope["version"]) == ("user-key-envelope", "1.0")
    assert (envelope["alg"], envelope["enc"]) == ("ECDH-ES+A256KW", "A256GCM")
    assert envelope["recovery_cert"] == offer(member).kid
    assert envelope.keys() >= {"rotation_id", "created"}
    return envelope, known.bound(name).key


def assert_is_private_half(library, recovered, public):
    assert library.verify(public, library.sign(recovered, b"mine", {"alg": "EdDSA"})) == b"mine"


def test_the_escrow_key_opens_our_deposit(shared_org, library, member, escrow_key):
    envelope, public = our_deposit(shared_org, member, escrow_key)
    assert envelope["protection"] == [RECOVERY_KEY]
    assert_is_private_half(library, recover(library, envelope, escrow_key, ""), public)
    with pytest.raises(Refused):
        recover(library, envelope, new_key("P-256"), "")


def test_our_deposit_with_a_passphrase_takes_both_factors(shared_org, library, member, escrow_key):
    envelope, public = our_deposit(shared_org, member, escrow_key, "--with-passphrase")
    assert envelope["protection"] == [RECOVERY_KEY, PASSWORD]
    assert envelope["kdf_params"].items() >= {"alg": "argon2id", "m": 65536, "t": 3, "p": 1}.items()
    assert_is_private_half(library, recover(library, envelope, escrow_key, "x"), public)
    with pytest.raises(Refused):
        recover(library, envelope, escrow_key, "y")


@pytest.mark.parametrize(
    ("to_agent", "costs"),
    [(True, None), (False, ARGON2), (False, PBKDF2), (True, ARGON2), (True, PBKDF2)],
    ids=["recovery key", "argon2id", "pbkdf2", "both with argon2id", "both with pbkdf2"],
)
def test_we_open_a_foreign_deposit_into_a_kit(shared_org, library, member, to_agent, costs):
    agent, kdf = offer(member) if to_agent else None, costs and salted(**costs)
    deposit(member, protect(library, member.signer.key, agent, kdf, PASSPHRASE))
    shared_org.run(*opening(member))
    kit = "--kit", f"{member.name}.kit", "--passphrase-file", "passphrase"
    shared_org.run(member.name, "recover", *kit, "--keep-devices")
    # A device's certificate is in the catalogue only if the deposited key has signed it.
    declared = (s for s in member.catalogue().statements if s.author == member.id)
    assert "device" in [statement.label for statement in declared]


@pytest.mark.parametrize(
    ("costs", "excess"),
    [
        (ARGON2, {"m": 2**20 + 1}),
        (ARGON2, {"t": 17}),
        (ARGON2, {"p": 17}),
        (PBKDF2, {"iterations": 10_000_001}),
    ],
    ids=["memory", "passes", "lanes", "iterations"],
)
def test_excessive_costs_are_refused(shared_org, library, member, costs, excess):
    envelope = protect(library, member.signer.key, offer(member), salted(**costs), PASSPHRASE)
    envelope["kdf_params"] |= excess
    deposit(member, envelope)
    assert_not_opened(shared_org, member, "cost")


def test_a_wrong_passphrase_opens_nothing(shared_org, library, member):
    deposit(member, protect(library, member.signer.key, offer(member), salted(**ARGON2), "other"))
    assert_not_opened(shared_org, member, "passphrase")


def test_a_deposit_of_another_key_makes_no_kit(shared_org, library, member):
    deposit(member, protect(library, new_key("Ed25519"), offer(member), None, ""))
    assert_not_opened(shared_org, member, "not their key")


def test_only_its_holder_deposits_on_a_certificate(shared_org, library, member, foreigner):
    envelope = protect(library, member.signer.key, offer(member), None, "")
    attribute = f"recovery_envelope + {as_json(envelope)}"
    foreigner.publish(foreigner.say(annotation(member.signer.id, attribute)))
    assert_not_opened(shared_org, member, "no key in escrow")
