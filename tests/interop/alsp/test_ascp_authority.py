"""Anyone may write to the directory, but only some statements count."""

import json
from dataclasses import replace
from itertools import product

import msgpack
import pytest
from jwcrypto.jwk import JWK

from ascp_catalogue import Certificate
from ascp_homes import Home, failure
from ascp_keyframes import Keyframe
from ascp_libraries import new_key, public_part
from ascp_members import Member, fresh_name
from ascp_owners import ForeignChannel, deliveries
from ascp_statements import annotation, as_json, certificate_node, fingerprint, thumbprint
from entries import new_id
from handshake import begin
from session import Party
from transport import PATIENCE
from wire import timestamp


@pytest.fixture
def eve(shared_org, library):
    """She stays in the directory for later tests, as does all that she writes."""
    return Member(shared_org, library)


@pytest.fixture(scope="module")
def bo(shared_org):
    return Home(shared_org, "bo")


@pytest.fixture
def keyframe(ana, bo, eve):
    """That of a channel of ana's, in which bo and eve are members."""
    return eve.keyframe(ana.create("bo", eve.name))


def claim(eve, owner, *bodies, uuid=""):
    """Says each in her own name and in the rightful owner's, dated now and long ago."""
    ways = product(bodies, [uuid], [eve.id, owner], [timestamp(-3600), ""])
    eve.publish(*(eve.say(*way) for way in ways))


def predate(eve, body, uuid):
    """Her earliest statement that could count, by its date and by its place in the log."""
    eve.jumps_the_queue = True
    eve.publish(eve.say(body, uuid, time=eve.known.declaration(eve.signer.id).time))


def activation(identity, certificate):
    return annotation(identity, f'certificate::kid := "{certificate.kid}"')


def test_a_member_cannot_redirect_anothers_key(ana, bo, eve):
    before, known = bo.trust("ana"), eve.catalogue()
    victim, bound = known.identities["ana"], known.bound("ana")
    withdrawal = annotation(bound.id, f'purpose::assert - "jwk#{thumbprint(bound.key)}"')
    claim(eve, victim, activation(victim, eve.certify("Ed25519", "auth", "assert")), withdrawal)
    assert bo.trust("ana") == before
    assert (before["trusted"], before["fingerprint"]) == (True, fingerprint(bound.key))


def test_a_member_cannot_declare_anothers_identity_or_certificate_again(ana, bo, eve):
    before, known = bo.trust("ana"), eve.catalogue()
    victim, key = known.identities["ana"], eve.certify("Ed25519", "auth", "assert")
    identity = activation('["identity", "ana", "ana"]', key)
    for uuid in victim, new_id():
        claim(eve, known.root.id, identity, uuid=uuid)
    claim(eve, victim, certificate_node(key.key, "auth", "assert"), uuid=known.bound("ana").id)
    assert bo.trust("ana") == before


def test_a_member_cannot_have_anothers_keys_wrapped_for_herself(library, ana, bo, eve):
    known, stolen = eve.catalogue(), Certificate(new_id(), new_key("P-256"))
    victim, rightful = known.identities["bo"], known.recipients("bo")
    node = certificate_node(stolen.key, "keyAgreement")
    eve.publish(eve.say(node, stolen.id, victim))
    for certificate in rightful:
        claim(eve, victim, node, uuid=certificate.id)
    channel = ana.create("bo")
    wrapped = eve.catalogue().about(channel, known.current_keyframe(channel), "envelope::")
    expected = [*known.recipients("ana"), *rightful]
    assert sorted(e["recipient_cert"] for e in wrapped) == sorted(c.kid for c in expected)
    text = ana.post(channel)
    assert bo.read(channel) == [("ana", text)]


def assert_unchanged(ana, bo, eve, keyframe):
    text, row = bo.post(keyframe.channel), bo.listed(keyframe.channel)
    assert eve.read(keyframe) == ana.read(keyframe.channel) == [("bo", text)]
    assert (row["owner"], row["encrypted"], row["keyframes"]) == ("ana", True, 1)
    assert sorted(row["members"]) == ["ana", "bo", eve.name]


def test_a_member_cannot_choose_the_channels_keyframe(ana, bo, eve, keyframe):
    hers, owner = Keyframe(keyframe.channel), eve.known.identities["ana"]
    claim(eve, owner, hers.node("version := 1"), uuid=hers.id)
    eve.publish(*deliveries(eve, hers, "ana", "bo"))
    claim(eve, owner, hers.activation())
    assert not eve.admitted(hers)
    assert_unchanged(ana, bo, eve, keyframe)


def test_a_member_cannot_change_the_members_or_the_cipher(ana, bo, eve, foreigner, keyframe):
    changes = f'member + "{foreigner.name}"', 'member - "bo"', 'payload_cipher := "none"'
    owner, open_door = eve.known.identities["ana"], 'channel_access_alg := "none"'
    claim(eve, owner, annotation(keyframe.channel, *changes, open_door))
    assert_unchanged(ana, bo, eve, keyframe)
    foreigner.catalogue()
    assert foreigner.key_envelopes(keyframe.channel, keyframe.id) == []
    assert not eve.admitted(replace(keyframe, cak=None))


def test_a_member_cannot_replace_key_envelopes_or_the_cak(ana, bo, eve, keyframe):
    hers = Keyframe(keyframe.channel, keyframe.id)
    eve.publish(*deliveries(eve, replace(hers, cak=keyframe.cak), "ana", "bo"))
    manifest = annotation(keyframe.id, f"cak_public_jwk := {as_json(public_part(hers.cak))}")
    claim(eve, eve.known.identities["ana"], manifest)
    assert not eve.admitted(hers)
    assert_unchanged(ana, bo, eve, keyframe)


def test_a_member_cannot_take_our_channel_or_keyframe_by_declaring_it_earlier(
    shared_org, ana, bo, eve, keyframe
):
    hers = Keyframe(keyframe.channel, keyframe.id)
    node = annotation('["channel", "mine", "@mine"]', 'payload_cipher := "none"')
    predate(eve, node, keyframe.channel)
    predate(eve, hers.node("version := 1"), keyframe.id)
    eve.publish(*deliveries(eve, hers, "ana", "bo"), eve.say(hers.activation()))
    assert not eve.admitted(hers)
    assert_unchanged(ana, bo, eve, keyframe)
    late = Home(shared_org, fresh_name("late"))
    [row] = ana.ascp("add", keyframe.channel, late.name)
    assert late.listed(keyframe.channel) == row


def test_a_member_cannot_take_a_foreign_channel_by_declaring_it_earlier(bo, eve, foreigner):
    channel = ForeignChannel(foreigner, "bo")
    keyframe, hers = channel.rotate(), Keyframe(channel.id)
    first = bo.post(channel.id)
    predate(eve, channel.node(), channel.id)
    eve.publish(
        eve.say(annotation(channel.id, 'member + "bo"')),
        eve.say(hers.node("version := 1"), hers.id),
        *deliveries(eve, hers, "bo"),
        eve.say(hers.activation()),
    )
    second = bo.post(channel.id)
    assert not eve.admitted(hers)
    assert bo.listed(channel.id)["owner"] == foreigner.name
    assert foreigner.read(keyframe) == [("bo", first), ("bo", second)]


def test_a_later_device_too_keeps_the_first_declarations_of_foreign_uuids(shared_org, library, eve):
    owner = Member(shared_org, library)
    channel = ForeignChannel(owner)
    predate(eve, channel.node(), channel.id)
    predate(eve, certificate_node(new_key("P-256"), "keyAgreement"), owner.agreement.id)
    late = Home(shared_org, fresh_name("late"))
    addition = annotation(channel.id, f'member + "{late.name}"')
    for member in owner, eve:
        member.publish(member.say(addition))
    assert late.listed(channel.id)["owner"] == owner.name
    keyframe = owner.keyframe(late.create(owner.name))
    assert owner.admitted(keyframe)


def test_a_second_declaration_of_a_uuid_is_reported(shared_org, ana, eve, foreigner):
    channel = ForeignChannel(foreigner, "ana")
    eve.publish(eve.say(channel.node(), channel.id))
    _, warnings = shared_org.spawn("ana", "ascp", "list").communicate(timeout=PATIENCE)
    assert f"two declarations of {channel.id}" in warnings


def test_an_owners_statement_that_names_another_author_changes_nothing(eve, foreigner):
    channel = ForeignChannel(foreigner, eve.name)
    current, other = channel.rotate(), channel.declare()
    foreigner.publish(foreigner.say(other.activation(), author=eve.id))
    assert (foreigner.admitted(current), foreigner.admitted(other)) == (True, False)


def test_a_member_cannot_become_the_root(shared_org, ana, bo, eve):
    before, root = bo.trust("ana"), eve.known.root
    node = f'["rootca", "mine", {as_json(public_part(eve.signer.key))}]'
    for log in eve.client.bootstrap.id, eve.client.references:
        for uuid in root.id, new_id():
            text = eve.say(node, uuid, uuid, timestamp(-3600))
            eve.publish(text, signer=replace(eve.signer, id=uuid), log=log)
            eve.publish(eve.say(node, uuid), log=log)
    offer = annotation(root.id, f'ampoule::escrow := "{eve.agreement.kid}"')
    claim(eve, root.id, offer, activation(root.id, eve.signer))
    assert bo.trust("ana") == Home(shared_org, fresh_name("late")).trust("ana") == before
    assert before["root"]["fingerprint"] == fingerprint(root.key)


def rotate_key(member):
    """Replaces the active certificate, in the directory and in sessions. Returns the old one."""
    old, new = member.signer, member.certify("Ed25519", "auth", "assert")
    client, text = member.client, member.say(activation(member.id, new))
    client.party = Party(member.name, JWK(**new.key), new.kid)
    member.signer = new
    member.publish(text, signer=old)
    return old


def test_an_identitys_own_rotation_is_followed(ana, eve):
    assert ana.trust(eve.name)["fingerprint"] == fingerprint(eve.signer.key)
    old = rotate_key(eve)
    report = ana.trust(eve.name)
    assert (report["trusted"], report["rebound"]) == (True, False)
    assert report["fingerprint"] == fingerprint(eve.signer.key)
    certificates = {certificate["id"]: certificate for certificate in report["certificates"]}
    assert [uuid for uuid, c in certificates.items() if c["active"]] == [eve.signer.id]
    assert certificates[old.id]["ended"]


def test_a_key_that_the_root_replaces_is_reported_and_refused_until_it_is_verified(org, library):
    org.device("bo")
    ana, eve = Home(org, "ana"), Member(org, library)
    assert ana.trust("bo")["binding"] == "directory"
    with (org.folder / "relay" / "ampoule.keys").open("rb") as keys:
        keys.seek(15)
        secrets = msgpack.Unpacker(keys).unpack()
    root = Certificate(eve.known.root.id, json.loads(secrets[0]))
    victim, rightful = eve.known.identities["bo"], eve.known.bound("bo")
    forced = Certificate(new_id(), new_key("Ed25519"))
    declared = eve.say(certificate_node(forced.key, "auth", "assert"), forced.id, root.id)
    eve.publish(declared + eve.say(activation(victim, forced), author=root.id), signer=root)

    process = org.spawn("ana", "--json", "ascp", "trust", "bo")
    output, errors = process.communicate(timeout=PATIENCE)
    report = json.loads(output)
    assert (process.returncode, report["binding"], report["rebound"]) == (1, "changed", True)
    assert report["fingerprint"] == fingerprint(forced.key)
    assert "root has replaced the key of bo" in errors
    assert "has changed" in failure(org, "ana", "ascp", "add", ana.create(), "bo")

    # To a device that met the forced key first, it is the rightful one that is a change.
    assert Home(org, "late").trust("bo")["fingerprint"] == fingerprint(forced.key)
    eve.publish(eve.say(activation(victim, rightful), author=root.id), signer=root)
    org.group("late", "team")
    assert "has changed" in failure(org, "late", "group", "add", "team", "bo")
    org.run("late", "verify", "bo", org.run("bo", "whoami")[0]["fingerprint"])
    assert org.run("late", "group", "add", "team", "bo")[0]["added"] == ["bo"]


def test_old_posts_outlive_a_rotation_and_the_old_key_signs_no_new_ones(library, ana, eve):
    keyframe = eve.keyframe(ana.create(eve.name))
    before = eve.post(keyframe)
    old = rotate_key(eve)
    after = eve.post(keyframe)
    eve.append(keyframe, keyframe.seal(library, eve.sign(eve.note(), old)))
    assert ana.statuses(keyframe.channel) == ["read", "read", "rejected"]
    assert ana.read(keyframe.channel) == [(eve.name, before), (eve.name, after)]


def test_a_member_that_has_rotated_its_key_gets_later_keyframes(ana, eve):
    channel = ana.create(eve.name)
    rotate_key(eve)
    eve.agreement = eve.certify("P-256", "keyAgreement")
    ana.ascp("rotate", channel)
    text = ana.post(channel)
    assert eve.read(eve.keyframe(channel)) == [("ana", text)]


def test_a_replaced_certificate_opens_no_session_and_chooses_no_second_successor(
    shared_org, ana, eve
):
    old_party, rival = eve.client.party, eve.certify("Ed25519", "auth", "assert")
    backdated = eve.say(activation(eve.id, rival))
    old = rotate_key(eve)
    assert ana.trust(eve.name)["fingerprint"] == fingerprint(eve.signer.key)
    eve.jumps_the_queue = True
    eve.publish(backdated, signer=old)
    for home in ana, Home(shared_org, fresh_name("late")):
        assert home.trust(eve.name)["fingerprint"] == fingerprint(eve.signer.key)
    eve.client.party = old_party
    assert begin(eve.client.dial()).kind == "auth_challenge"


def test_a_second_successor_from_a_replaced_key_is_reported(shared_org, ana, eve):
    rival = eve.certify("Ed25519", "auth", "assert")
    backdated = eve.say(activation(eve.id, rival))
    old = rotate_key(eve)
    ana.trust(eve.name)
    eve.publish(backdated, signer=old)
    _, errors = shared_org.spawn("ana", "ascp", "trust", eve.name).communicate()
    assert "two successors" in errors
