"""The encodings that a receiver must take although it never sends them, and those it must not."""

from dataclasses import replace

import msgpack
import pytest

from entries import MIB, Entry, filler, log_digest
from handshake import begin, finish
from signing import sign
from transfers import deposit, pull
from wire import envelope, timestamp


def raw_map(*pairs):
    """A map whose values are already encoded, and whose keys may repeat."""
    return bytes([0x80 + len(pairs)]) + b"".join(msgpack.packb(k) + v for k, v in pairs)


def packed(fields):
    return [(name, msgpack.packb(value)) for name, value in fields.items()]


def request(me, session, header=None, **fields):
    usual = {"channel_id": me.references, "lamport_max": 0}
    return session.token("sync_request", header, **usual | fields)


@pytest.mark.parametrize("payload", ["héllo", list("héllo".encode())], ids=["str", "array"])
def test_a_payload_may_be_text_or_an_array_of_bytes(me, log, payload):
    entry = replace(filler(10), payload="héllo".encode())
    assert entry in deposit(me.subscribe(log), log, [entry.fields() | {"payload": payload}])


def test_ids_that_are_not_uuids_are_kept_sorted_and_hashed_as_received(me, log):
    ids = ["!", "850E8400-E29B-41D4-A716-212554400020", "Z", "a", "replica-abc", "~" * 64]
    entries = [Entry(10, node, message, b"x") for node in ids for message in ids]
    session = me.subscribe(log)
    whole = deposit(session, log, entries[::-1])
    assert whole[1:] == entries
    assert whole in [message.entries for message in session.received]
    assert pull(session, log, from_lamport=11, log_digest=log_digest(whole, 11)) == []
    assert session.errors() == []


def test_a_channel_id_may_be_in_upper_case(me):
    session = me.connect()
    session.send_frame(envelope(request(me, session, channel_id=me.references.upper())))
    assert session.expect("sync_response", me.references).entries


@pytest.mark.parametrize("ten", ["cc0a", "cf000000000000000a", "d00a", "d3000000000000000a"])
def test_an_integer_may_have_any_encoding(me, log, ten):
    session, entry = me.subscribe(log), filler(10)
    item = raw_map(*packed(entry.fields())[1:], ("lamport_time", bytes.fromhex(ten)))
    token = session.token("sync_update", channel_id=log, lamport_max=0)
    outer = packed({"alsp_msg": token, "alsp_version": "0.1"})
    session.send_frame(raw_map(("alsp_payload", b"\x91" + item), *outer))
    assert entry in pull(session, log)


@pytest.mark.parametrize("ending", ["Z", ".1Z", ".123456789Z", "+00:00", ".123+00:00"])
def test_a_timestamp_may_have_any_precision_and_a_zero_offset(me, ending):
    assert pull(me.connect(), me.references, timestamp=timestamp()[:19] + ending)


def test_a_nonce_may_be_any_32_printable_characters(me):
    session = me.dial()
    session.nonce = 'Any 32 "printable" \\ characters!'
    assert begin(session).kind == "hello"
    finish(session)
    assert pull(session, me.references)


def test_unknown_keys_are_ignored_and_nil_is_absent(me, log):
    session, entry = me.subscribe(log, colour=[1, {"a": 2.5}]), filler(10)
    token = session.token("sync_update", {"colour": 1}, channel_id=log, lamport_max=0, colour=b"x")
    session.send_frame(envelope(token, [entry.fields() | {"colour": {}}], colour=-1))
    session.send_frame(envelope(token, alsp_payload=None))
    assert entry in pull(session, log, to_lamport=None, node_id=None, log_digest=None)
    assert session.errors() == []


def test_either_typ_is_taken_on_any_message(me):
    session = me.connect()
    session.send_frame(envelope(request(me, session, {"typ": "alsp+auth"})))
    assert session.expect("sync_response", me.references).entries


def test_a_repeated_key_in_the_frame_ends_the_session(me):
    session = me.connect()
    pairs = packed({"alsp_version": "0.1", "alsp_msg": request(me, session)})
    session.send_frame(raw_map(*pairs, pairs[0]))
    assert session.ending() == [("protocol_violation", True)]


def test_a_repeated_key_in_the_signed_message_ends_the_session(me):
    session = me.connect()
    pairs = packed({"alsp_msg_type": "sync_update", "timestamp": timestamp(), "lamport_max": 0})
    token = sign(me.party.key, raw_map(*pairs, pairs[-1]), typ="alsp", nonce=session.peer_nonce)
    session.send_frame(envelope(token))
    assert session.ending() == [("protocol_violation", True)]


def test_trailing_bytes_end_the_session(me):
    session = me.connect()
    session.send_frame(envelope(request(me, session)) + b"\xc0")
    assert session.ending() == [("protocol_violation", True)]


BAD_FIELDS = {
    "no time": {"lamport_time": None},
    "a negative time": {"lamport_time": -1},
    "a time in text": {"lamport_time": "10"},
    "a binary id": {"message_id": b"0123456789abcdef"},
    "an empty id": {"node_id": ""},
    "a long id": {"node_id": "n" * 65},
    "a control character": {"message_id": "a\nb"},
    "no payload": {"payload": None},
    "a byte out of range": {"payload": [256]},
}


@pytest.mark.parametrize("change", BAD_FIELDS.values(), ids=list(BAD_FIELDS))
def test_a_bad_entry_does_not_stop_the_others_in_its_batch(me, log, change):
    session, before, after = me.subscribe(log), filler(10), filler(12)
    whole = deposit(session, log, [before, filler(11).fields() | change, after])
    assert whole == [*me.replica.logs[log], before, after]
    assert session.expect("error", log).verdict == ("protocol_violation", False)


def test_a_payload_may_have_one_mib_and_no_more(me, log):
    session, largest = me.connect(2 * MIB), filler(10, MIB)
    pull(session, log)
    assert deposit(session, log, [largest])[1:] == [largest]
    assert deposit(session, log, [filler(11, MIB + 1)])[1:] == [largest]
    assert session.expect("error", log).verdict == ("protocol_violation", False)
