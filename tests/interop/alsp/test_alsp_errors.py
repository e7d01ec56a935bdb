"""Which errors end a session, and what a relay does with those that it is sent."""

import pytest

from entries import filler, new_id
from handshake import introduction
from transfers import ask, pull, push
from wire import envelope, timestamp


@pytest.mark.parametrize("version", ["0.2", "1.0", None])
def test_another_version_ends_the_session(me, version):
    session = me.connect()
    session.send_frame(envelope(session.token("sync_update", lamport_max=0), alsp_version=version))
    assert session.ending() == [("unsupported_version", True)]


def test_another_version_in_the_first_message_gets_no_session(me):
    session = me.dial()
    token = session.token("auth_request", **introduction(session))
    session.send_frame(envelope(token, alsp_version="0.2"))
    assert [m.verdict for m in session.until_closed()] in ([], [("unsupported_version", True)])


@pytest.mark.parametrize("offset", [-320, 320])
def test_an_open_session_allows_five_minutes_of_skew(me, offset):
    session = me.connect()
    assert pull(session, me.references, timestamp=timestamp(offset * 0.8))
    ask(session, me.references, timestamp=timestamp(offset))
    assert session.ending() == [("stale_timestamp", True)]


@pytest.mark.parametrize("header", [{"nonce": "0" * 32}, {"nonce": None}, {"typ": "JWT"}], ids=str)
def test_a_wrong_nonce_or_typ_ends_the_session(me, header):
    session = me.connect()
    session.send_frame(envelope(session.token("sync_update", header, lamport_max=0)))
    assert session.ending() == [("protocol_violation", True)]


@pytest.mark.parametrize("frame", [b"", b"\xc1", b"\x90", b"\x81"], ids=bytes.hex)
def test_an_undecodable_frame_ends_the_session(me, frame):
    session = me.connect()
    session.send_frame(frame)
    assert session.ending() == [("protocol_violation", True)]


def test_a_relay_that_lacks_the_peers_nonce_just_closes(me):
    session = me.dial()
    session.send_frame(b"\xc1")
    assert session.until_closed() == []


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("gossip", {}),
        ("barrier", {"id": 1}),
        ("sync_request", {"lamport_max": 0}),
        ("sync_request", {"lamport_max": 0, "channel_id": "general"}),
        ("sync_update", {"lamport_max": "many"}),
    ],
    ids=["unknown", "not agreed", "no channel", "bad channel", "bad counter"],
)
def test_an_unknown_type_or_a_bad_field_leaves_the_session_open(me, kind, fields):
    session = me.connect()
    session.send(kind, **fields)
    assert pull(session, me.references)
    assert session.errors() == [("protocol_violation", False)]


def test_an_unknown_log_gets_one_error_that_names_it(me):
    session, unknown = me.connect(), new_id()
    ask(session, unknown)
    assert pull(session, me.references)
    about = [message.verdict for message in session.received if message.channel == unknown]
    assert about == [("unauthorized", False)]


def test_entries_for_a_log_that_is_not_open_are_refused(me, log):
    session, entry = me.connect(), filler(10)
    push(session, log, [entry])
    assert session.expect("error", log).verdict == ("unauthorized", False)
    assert entry not in pull(session, log)


@pytest.mark.parametrize(
    "fields",
    [
        {"error_code": "protocol_violation", "reason": "a test", "disconnect": False},
        {"error_code": "never_heard_of", "reason": "a test"},
        {"code": "unauthorized", "reason": "a test"},
        {"error_code": 7},
    ],
    ids=["known", "unknown", "named code", "malformed"],
)
def test_an_error_is_never_answered(me, fields):
    session = me.connect()
    session.send("error", **fields)
    assert pull(session, me.references)
    assert session.errors() == []


def test_an_error_that_says_disconnect_is_obeyed_in_silence(me):
    session = me.connect()
    session.send("error", error_code="internal_error", reason="a test", disconnect=True)
    assert session.ending() == []
