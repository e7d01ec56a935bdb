"""Frames that are made to cost the relay memory or stack."""

import struct

import msgpack
import pytest

from entries import MIB, filler
from handshake import begin, hello, introduction
from signing import Token, sign
from transfers import pull
from wire import LEAST_LIMIT, envelope

pytestmark = pytest.mark.usefixtures("unharmed")

# Shorter than any of the relay's timeouts, so that none of them can pass for a refusal.
QUICKLY = 4
TOO_LARGE = [("payload_too_large", True)]
VIOLATION = [("protocol_violation", True)]


def padded(token, size):
    overhead = len(envelope(token, padding=bytes(size))) - size
    return envelope(token, padding=bytes(size - overhead))


def promise(session, length):
    """The header of a masked binary frame, and next to none of its body."""
    session.link.tls.sendall(struct.pack("!BBQ", 0x82, 0xFF, length) + bytes(20))


def test_a_first_frame_over_32_kib_gets_no_session(me):
    for size, kinds in [(LEAST_LIMIT + 1, []), (LEAST_LIMIT, ["hello"])]:
        session = me.dial()
        session.send_frame(padded(session.token("auth_request", **introduction(session)), size))
        session.send_frame(b"\xc1")
        assert [m.kind for m in session.until_closed(QUICKLY) if m.kind != "error"] == kinds


def test_a_hello_over_32_kib_is_refused(me):
    session = me.dial()
    begin(session)
    session.send_frame(padded(session.token("hello", **hello(session)), LEAST_LIMIT + 1))
    assert session.ending(QUICKLY) == TOO_LARGE


def test_a_large_frame_in_the_handshake_is_refused_before_it_has_arrived(me):
    session = me.dial()
    begin(session)
    promise(session, MIB)
    session.link.tls.sendall(bytes(4 * LEAST_LIMIT))
    assert session.ending(QUICKLY) == TOO_LARGE


def test_a_frame_may_have_2_mib_and_no_more(me):
    session = me.connect()
    session.send_frame(padded(session.token("sync_update", lamport_max=0), 2 * MIB))
    assert pull(session, me.references)
    session.send_frame(padded(session.token("sync_update", lamport_max=0), 2 * MIB + 1))
    assert session.ending(QUICKLY) == TOO_LARGE


def test_fragments_count_towards_the_limit(me):
    session = me.connect()
    session.link.protocol.send_binary(bytes(MIB), fin=False)
    session.link.protocol.send_continuation(bytes(MIB), fin=False)
    session.link.protocol.send_continuation(b"\0", fin=False)
    session.link.flush()
    assert session.ending(QUICKLY) == TOO_LARGE


@pytest.mark.parametrize("length", [2**32, 2**62])
def test_a_websocket_frame_that_promises_gigabytes_is_refused(me, length):
    stranger, session = me.dial(), me.subscribe(me.references)
    promise(stranger, length)
    promise(session, length)
    assert stranger.until_closed(QUICKLY) == []
    assert session.ending(QUICKLY) == TOO_LARGE


PROMISES = {
    "bin": b"\xc6\xff\xff\xff\xff",
    "str": b"\xdb\xff\xff\xff\xff",
    "array": b"\xdd\xff\xff\xff\xff",
    "map": b"\xdf\xff\xff\xff\xff",
    "nested arrays": b"\xdd\x00\xff\xff\xff" * 4_000,
}
NESTINGS = {"arrays": b"\x91", "maps": b"\x81\xa1k"}


def with_field(encoded_map, name, value):
    return bytes([encoded_map[0] + 1]) + encoded_map[1:] + msgpack.packb(name) + value


def send_in(place, value, session, channel):
    """An update with this encoded value as an entry, or as an unknown field."""
    token = session.token("sync_update", channel_id=channel, lamport_max=0)
    if place == "signed message":
        body = with_field(Token(token).payload, "unknown", value)
        frame = envelope(sign(session.me.key, body, typ="alsp", nonce=session.peer_nonce))
    elif place == "frame":
        frame = with_field(envelope(token), "unknown", value)
    else:
        frame = with_field(envelope(token), "alsp_payload", b"\x91" + value)
    session.send_frame(frame)


@pytest.mark.parametrize("value", PROMISES.values(), ids=list(PROMISES))
def test_a_messagepack_length_that_promises_gigabytes_is_refused(me, value):
    stranger = me.dial()
    stranger.send_frame(with_field(b"\x80", "alsp_payload", value))
    assert stranger.until_closed(QUICKLY) == []
    for place in ("entry", "frame", "signed message"):
        session = me.subscribe(me.references)
        send_in(place, value, session, me.references)
        assert session.ending(QUICKLY) == VIOLATION


@pytest.mark.parametrize("level", NESTINGS.values(), ids=list(NESTINGS))
def test_deep_nesting_is_refused_as_an_entry_and_skipped_in_an_unknown_field(me, level):
    stranger = me.dial()
    stranger.send_frame(level * 10_000 + b"\xc0")
    assert stranger.until_closed(QUICKLY) == []
    session, deep = me.subscribe(me.references), level * 400_000 + b"\xc0"
    for place, errors in [("frame", 0), ("signed message", 0), ("entry", 1)]:
        send_in(place, deep, session, me.references)
        assert pull(session, me.references)
        assert session.errors() == [("protocol_violation", False)] * errors


def test_two_million_bad_entries_cost_one_error(me, log):
    session, good = me.subscribe(log), filler(10)
    token = session.token("sync_update", channel_id=log, lamport_max=0)
    session.send_frame(envelope(token, [None] * 2_000_000 + [good]))
    assert good in pull(session, log)
    assert session.errors() == [("protocol_violation", False)]


def test_pongs_for_a_peer_that_does_not_read_are_not_buffered(me, unharmed):
    link = me.connect().link
    link.protocol.send_ping(bytes(125))
    pings = b"".join(link.protocol.data_to_send()) * 8192
    for _ in range(64):
        link.tls.sendall(pings)
