"""Another implementation is a member of a channel that Ampoule owns."""

import json
from dataclasses import replace

import pytest
from jwcrypto.common import base64url_decode, base64url_encode

from ascp_forgeries import flipped, part
from ascp_keyframes import Keyframe
from ascp_libraries import Refused, new_key, public_part
from ascp_members import Member, proof
from entries import filler, new_id
from signing import ALGORITHMS, Token
from transfers import pull, push, pushed
from wire import timestamp


def awkward_text(author):
    """A text that any normalisation would change."""
    label = 'e\u0301 \u00e9 \u2028 \U0001f9ea ];, \\"\\u0041'
    return (
        f' \t[{new_id().upper()},{author} , {timestamp()},\r\n [document, "{label}", 0xAB]]\r\n\r\n'
        f'[{new_id()}, {author}, {timestamp()}, ["note", "", json:{{ "b":1,  "a":2 }}]] ;  '
    )


@pytest.fixture
def keyframe(ana, foreigner):
    return foreigner.keyframe(ana.create(foreigner.name))


def test_a_foreign_member_decrypts_and_verifies_our_post_byte_for_byte(ana, foreigner, keyframe):
    text = ana.post(keyframe.channel, awkward_text("ana@example.org"))
    assert foreigner.read(keyframe) == [("ana", text)]


def test_our_envelope_is_a_compact_jws_inside_a_compressed_compact_jwe(ana, foreigner, keyframe):
    ana.post(keyframe.channel)
    [envelope] = foreigner.envelopes(keyframe)
    assert envelope.header == keyframe.header(zip="DEF")
    assert [len(part(envelope.text, index)) for index in (1, 2, 4)] == [0, 12, 16]
    signed = Token(keyframe.open(foreigner.library, envelope.text))
    assert (envelope.text.count("."), signed.text.count(".")) == (4, 2)
    assert "=" not in envelope.text + signed.text
    header, known = signed.header, foreigner.catalogue()
    assert (header["alg"], header["typ"]) == ("EdDSA", "ascp+jws")
    assert header["ascp_channel"] == keyframe.channel
    signer = known.declaration(known.certificate(header["kid"]).id)
    assert known.values(signer.id, "purpose::assert", known.identities["ana"])


def test_each_of_our_posts_has_a_new_iv(ana, foreigner, keyframe):
    text = ana.post(keyframe.channel)
    ana.post(keyframe.channel, text)
    assert len({part(envelope.text, 2) for envelope in foreigner.envelopes(keyframe)}) == 2
    assert foreigner.read(keyframe) == ana.read(keyframe.channel) == [("ana", text)] * 2


def test_our_key_envelope_has_the_specified_form(foreigner, keyframe):
    [envelope] = foreigner.key_envelopes(keyframe.channel, keyframe.id)
    assert (envelope["type"], envelope["version"]) == ("channel-key-envelope", "1.0")
    assert (envelope["alg"], envelope["enc"]) == ("ECDH-ES+A256KW", "A256GCM")
    assert envelope["created"].endswith("Z")
    for wrapped in envelope["aes_key_jwe"], envelope["auth_key_jwe"]:
        assert wrapped.keys() == {"protected", "encrypted_key", "iv", "ciphertext", "tag"}
        header = Token(wrapped["protected"]).header
        assert header.pop("epk")["crv"] == "P-256"
        kid = foreigner.agreement.kid
        assert header == {"alg": "ECDH-ES+A256KW", "enc": "A256GCM", "typ": "jwk", "kid": kid}
    assert (keyframe.aes["kty"], len(base64url_decode(keyframe.aes["k"]))) == ("oct", 32)
    assert (keyframe.cak["kty"], keyframe.cak["crv"]) == ("OKP", "Ed25519")


def test_our_channel_and_keyframe_have_the_required_attributes(foreigner, keyframe):
    known = foreigner.catalogue()
    suite = {"payload_cipher": "A256GCM", "channel_access_alg": "Ed25519"}
    for uuid, expected in (keyframe.channel, suite), (keyframe.id, suite | {"version": 1}):
        declared = {name: value for name, _, value in known.declaration(uuid).attributes}
        assert declared.items() >= expected.items()
        assert "message_signing" in declared
    assert known.about(keyframe.channel, keyframe.channel, "keyframe::kid") == [keyframe.kid]


def test_keys_are_wrapped_only_to_certificates_for_key_agreement(ana, foreigner, keyframe):
    known = foreigner.catalogue()
    wrapped = known.about(keyframe.channel, keyframe.id, "envelope::")
    expected = [*known.recipients("ana"), foreigner.agreement]
    assert sorted(e["recipient_cert"] for e in wrapped) == sorted(c.kid for c in expected)


@pytest.mark.parametrize("curve", ALGORITHMS)
def test_foreign_posts_are_delivered_byte_for_byte(shared_org, library, ana, curve):
    member = Member(shared_org, library, curve)
    keyframe = member.keyframe(ana.create(member.name))
    texts = [member.post(keyframe, awkward_text(member.id), zip=z) for z in (None, "DEF")]
    assert [e.header.get("zip") for e in member.envelopes(keyframe)] == [None, "DEF"]
    assert ana.read(keyframe.channel) == [(member.name, text) for text in texts]


def test_our_cleartext_channel_has_bare_signatures_and_no_aes_key(ana, foreigner):
    keyframe = foreigner.keyframe(ana.create(foreigner.name, cleartext=True))
    assert keyframe.aes is None
    posts = [("ana", ana.post(keyframe.channel)), (foreigner.name, foreigner.post(keyframe))]
    assert [e.text.count(".") for e in foreigner.envelopes(keyframe)] == [2, 2]
    assert foreigner.read(keyframe) == ana.read(keyframe.channel) == posts
    assert not foreigner.admitted(replace(keyframe, cak=None))


def test_a_post_is_pushed_to_a_session_that_proved_the_cak(ana, foreigner, keyframe):
    with foreigner.session() as session:
        pull(session, keyframe.channel, **proof(session, keyframe))
        text = ana.post(keyframe.channel)
        [entry] = pushed(session, keyframe.channel)
    assert foreigner.open(keyframe, Token(entry.payload.decode())) == ("ana", text)


def test_without_the_cak_the_log_is_neither_served_nor_written(foreigner, keyframe):
    for cak in None, new_key("Ed25519"), foreigner.signer.key:
        with foreigner.session() as session:
            request = proof(session, replace(keyframe, cak=cak))
            session.send("sync_request", channel_id=keyframe.channel, lamport_max=0, **request)
            push(session, keyframe.channel, [filler(1)])
            pull(session, foreigner.client.bootstrap.id)
            assert session.errors() == [("unauthorized", False)] * 2
    assert foreigner.log(keyframe) == []


def test_a_rotation_replaces_both_keys_and_rewrites_nothing(ana, foreigner, keyframe):
    channel = keyframe.channel
    before = ana.post(channel)
    log = foreigner.log(keyframe)
    ana.ascp("rotate", channel)
    after = ana.post(channel)
    current = foreigner.keyframe(channel)
    assert current.aes["k"] != keyframe.aes["k"]
    assert not foreigner.admitted(keyframe)
    assert foreigner.log(current)[:1] == log
    old, new = foreigner.envelopes(current)
    assert [old.header["kid"], new.header["kid"]] == [keyframe.kid, current.kid]
    opened = [foreigner.open(keyframe, old), foreigner.open(current, new)]
    assert opened == ana.read(channel) == [("ana", before), ("ana", after)]
    with pytest.raises(Refused):
        foreigner.open(keyframe, new)


def test_a_removal_rotates_and_ends_the_members_session(ana, foreigner, keyframe):
    channel, text = keyframe.channel, foreigner.post(keyframe)
    with foreigner.session() as session:
        pull(session, channel, **proof(session, keyframe))
        ana.ascp("remove", channel, foreigner.name)
        after = ana.post(channel)
        assert session.ending() == [("re-auth-required", True)]
        assert sum(len(message.entries) for message in session.received) == 1
    current = foreigner.catalogue().current_keyframe(channel)
    assert current != keyframe.id
    assert foreigner.key_envelopes(channel, current) == []
    assert not foreigner.admitted(keyframe)
    assert ana.read(channel) == [(foreigner.name, text), ("ana", after)]


@pytest.mark.parametrize("flags", [[], ["--history"]], ids=["plain", "history"])
def test_a_newcomer_gets_the_current_keyframe_and_earlier_ones_only_with_history(
    ana, foreigner, flags
):
    channel = ana.create()
    ana.ascp("rotate", channel)
    [row] = ana.ascp("add", channel, foreigner.name, *flags)
    kids = foreigner.catalogue().about(channel, channel, "keyframe::kid")
    held = [len(foreigner.key_envelopes(channel, kid.split(":")[2])) for kid in kids]
    assert (row["keyframes"], held) == (2, [len(flags), 1])


def test_a_members_new_key_for_agreement_is_served_without_a_rotation(shared_org, library, ana):
    member = Member(shared_org, library)
    keyframe = member.keyframe(ana.create(member.name))
    member.agreement = member.certify("P-256", "keyAgreement")
    shared_org.run("ana", "sync")
    assert member.keyframe(keyframe.channel) == keyframe


def test_the_roots_es256_entries_verify(library, ana, foreigner):
    root, client = foreigner.known.root, foreigner.client
    for log in client.bootstrap.id, client.references:
        envelopes = foreigner.envelopes(Keyframe(log, aes=None, cak=None))
        signed = [envelope for envelope in envelopes if envelope.header["kid"] == root.kid]
        assert {envelope.header["alg"] for envelope in signed} == {"ES256"}
        assert all(library.verify(root.key, e.text) == e.payload for e in signed)
        with pytest.raises(Refused):
            library.verify(root.key, flipped(signed[0].text, 2))


def test_our_es384_signature_verifies(shared_org, library, ana, foreigner):
    key = new_key("P-384")
    (shared_org.folder / "p384.jwk").write_text(json.dumps(key))
    did = "did:jwk:" + base64url_encode(json.dumps(public_part(key)))
    ana.ascp("endorse", "did-jws", "--did", did, "--key", "p384.jwk")
    known = foreigner.catalogue()
    bound = known.bound("ana")
    [endorsement] = known.values(bound.id, "endorsement::did-jws", known.identities["ana"])
    token = Token(endorsement["evidence"]["jws"])
    assert token.header["alg"] == "ES384"
    assert json.loads(library.verify(public_part(key), token.text)) == bound.key
