"""Ampoule is a member of a channel that another implementation owns."""

from dataclasses import replace

import pytest
from jwcrypto.common import base64url_encode

from ascp_keyframes import Keyframe
from ascp_libraries import new_key
from ascp_members import Member, proof
from ascp_owners import ForeignChannel, deliveries
from ascp_statements import annotation
from transfers import pull


@pytest.fixture
def channel(ana, foreigner):
    return ForeignChannel(foreigner, "ana")


def assert_posts_go_both_ways(home, owner, keyframe):
    posts = [(owner.name, owner.post(keyframe)), (home.name, home.post(keyframe.channel))]
    assert home.read(keyframe.channel)[-2:] == owner.read(keyframe) == posts


@pytest.mark.parametrize("alg", ["ECDH-ES+A256KW", "ECDH-ES"])
def test_we_unwrap_a_foreign_owners_keys_and_read_and_post(ana, foreigner, channel, alg):
    assert_posts_go_both_ways(ana, foreigner, channel.rotate(alg=alg))
    row = ana.listed(channel.id)
    assert (row["channel"], row["owner"], row["encrypted"]) == (channel.name, foreigner.name, True)
    assert sorted(row["members"]) == ["ana", foreigner.name]


@pytest.mark.parametrize(
    ("cipher", "access"), [("none", "Ed25519"), ("A256GCM", "none"), ("none", "none")]
)
def test_encryption_and_access_control_are_each_optional(ana, foreigner, cipher, access):
    keyframe = ForeignChannel(foreigner, "ana", cipher=cipher, access=access).rotate()
    unproved = replace(keyframe, cak=None)
    assert foreigner.admitted(unproved) == (access == "none")
    assert_posts_go_both_ways(ana, foreigner, unproved if access == "none" else keyframe)


def test_a_channel_with_neither_needs_no_keyframe(ana, foreigner):
    channel = ForeignChannel(foreigner, "ana", cipher="none", access="none")
    assert_posts_go_both_ways(ana, foreigner, Keyframe(channel.id, aes=None, cak=None))


def test_aes256_is_read_as_a256gcm_and_a_missing_version_as_1(ana, foreigner):
    keyframe = ForeignChannel(foreigner, "ana", cipher="AES256").rotate(version=None)
    assert_posts_go_both_ways(ana, foreigner, keyframe)


def test_a_member_may_be_named_by_its_uuid(ana, foreigner):
    channel = ForeignChannel(foreigner)
    uuid = foreigner.catalogue().identities["ana"]
    foreigner.publish(foreigner.say(annotation(channel.id, f'member + uuid:"{uuid}"')))
    assert_posts_go_both_ways(ana, foreigner, channel.rotate("ana"))


def test_an_envelopes_label_and_dates_are_only_advice(library, ana, foreigner, channel):
    keyframe = channel.declare()
    advice = {"valid_from": "2999-01-01T00:00:00Z", "rotation_interval_days": 0}
    for n, recipient in enumerate(foreigner.catalogue().recipients("ana")):
        envelope = keyframe.wrap(library, recipient) | advice
        foreigner.publish(foreigner.say(keyframe.delivery(envelope, f"other{n}@example.org")))
    channel.activate(keyframe)
    assert_posts_go_both_ways(ana, foreigner, keyframe)


def test_we_encrypt_with_the_current_keyframe_and_decrypt_with_any(ana, foreigner, channel):
    old = channel.rotate()
    assert_posts_go_both_ways(ana, foreigner, old)
    new = channel.rotate()
    late = foreigner.post(replace(old, cak=new.cak))
    assert_posts_go_both_ways(ana, foreigner, new)
    assert ana.statuses(channel.id) == ["read"] * 5
    assert ana.read(channel.id)[2] == (foreigner.name, late)


def test_only_keyframe_kid_supersedes_a_keyframe(ana, foreigner, channel):
    current, unused = channel.rotate(), channel.declare()
    channel.deliver(unused)
    foreigner.publish(foreigner.say(annotation(channel.id, f'keyframe::key_id := "{unused.kid}"')))
    assert_posts_go_both_ways(ana, foreigner, current)
    assert not foreigner.admitted(unused)


def test_changes_apply_by_their_dates_and_not_in_the_order_of_the_log(ana, foreigner, channel):
    first, second = channel.declare(), channel.declare()
    channel.deliver(first)
    channel.deliver(second)
    earlier, later = foreigner.say(first.activation()), foreigner.say(second.activation())
    foreigner.publish(later)
    foreigner.publish(earlier)
    assert_posts_go_both_ways(ana, foreigner, second)
    assert not foreigner.admitted(first)


def test_changes_of_one_date_apply_by_their_uuids(foreigner, channel):
    first, second, time = channel.declare(), channel.declare(), foreigner.now()
    for keyframe, digit in (second, "f"), (first, "0"):
        foreigner.publish(foreigner.say(keyframe.activation(), digit + keyframe.id[1:], time=time))
    assert (foreigner.admitted(first), foreigner.admitted(second)) == (False, True)


def test_an_envelope_that_comes_before_its_key_waits_and_is_then_read(ana, foreigner, channel):
    current = channel.rotate()
    coming = Keyframe(channel.id)
    text = foreigner.post(replace(coming, cak=current.cak))
    assert (ana.statuses(channel.id), ana.read(channel.id)) == (["waiting"], [])
    foreigner.publish(foreigner.say(coming.node(*channel.suite), coming.id))
    assert ana.statuses(channel.id) == ["waiting"]
    channel.deliver(coming)
    channel.activate(coming)
    assert ana.read(channel.id) == [(foreigner.name, text)]


def test_a_foreign_rotation_ends_sessions_that_proved_the_old_cak(foreigner, channel):
    old = channel.rotate()
    with foreigner.session() as session:
        pull(session, channel.id, **proof(session, old))
        new = channel.rotate()
        assert session.ending() == [("re-auth-required", True)]
    assert (foreigner.admitted(old), foreigner.admitted(new)) == (False, True)


def test_once_removed_we_keep_what_we_read_and_neither_get_nor_post_more(ana, foreigner, channel):
    before = [(foreigner.name, foreigner.post(channel.rotate()))]
    assert ana.read(channel.id) == before
    foreigner.publish(foreigner.say(annotation(channel.id, 'member - "ana"')))
    keyframe = channel.rotate(foreigner.name)
    after = foreigner.post(keyframe)
    assert "member" in ana.cannot_post(channel.id)
    assert ana.read(channel.id) == before
    assert foreigner.read(keyframe) == [(foreigner.name, after)]
    assert len(foreigner.log(keyframe)) == 2


def test_without_the_current_keys_we_do_not_post_under_superseded_ones(ana, foreigner, channel):
    assert_posts_go_both_ways(ana, foreigner, channel.rotate())
    keyframe = channel.rotate(foreigner.name)
    assert "key" in ana.cannot_post(channel.id)
    channel.deliver(keyframe)
    assert_posts_go_both_ways(ana, foreigner, keyframe)
    assert len(foreigner.log(keyframe)) == 4


def test_a_keyframe_of_an_unknown_version_is_not_used(ana, foreigner):
    channel = ForeignChannel(foreigner, "ana", access="none")
    foreigner.post(replace(channel.rotate(), cak=None))
    keyframe = replace(channel.rotate(version=2), cak=None)
    foreigner.post(keyframe)
    assert "key" in ana.cannot_post(channel.id)
    assert (ana.statuses(channel.id), len(foreigner.log(keyframe))) == (["read", "waiting"], 2)


def another_cak(library, keyframe, recipient):
    return replace(keyframe, cak=new_key("Ed25519")).wrap(library, recipient)


def a_short_aes_key(library, keyframe, recipient):
    short = {"kty": "oct", "k": base64url_encode(bytes(16))}
    return replace(keyframe, aes=short).wrap(library, recipient)


def another_kid_inside(library, keyframe, recipient):
    other = replace(recipient, id=keyframe.id)
    return keyframe.wrap(library, other) | {"recipient_cert": recipient.kid}


def a_damaged_tag(library, keyframe, recipient):
    envelope = keyframe.wrap(library, recipient)
    envelope["aes_key_jwe"]["tag"] = base64url_encode(bytes(16))
    return envelope


@pytest.mark.parametrize("flaw", [another_cak, a_short_aes_key, another_kid_inside, a_damaged_tag])
def test_a_flawed_key_envelope_is_not_used(library, ana, foreigner, channel, flaw):
    keyframe = channel.declare()
    envelopes = [flaw(library, keyframe, r) for r in foreigner.catalogue().recipients("ana")]
    foreigner.publish(*(foreigner.say(keyframe.delivery(e)) for e in envelopes))
    channel.activate(keyframe)
    assert "key" in ana.cannot_post(channel.id)
    assert foreigner.log(keyframe) == []


def test_one_syntax_error_voids_a_whole_key_change(shared_org, library, ana):
    owner = Member(shared_org, library)
    channel = ForeignChannel(owner, "ana")
    current, broken = channel.rotate(), channel.declare()
    change = [*deliveries(owner, broken, "ana"), owner.say(broken.activation())]
    owner.publish("".join(change) + owner.say(f"{channel.id} . ()"))
    assert (owner.admitted(current), owner.admitted(broken)) == (True, False)
    ana.post(channel.id)
    assert [envelope.header["kid"] for envelope in owner.envelopes(current)] == [current.kid]
