"""TLS and the WebSocket upgrade."""

import ssl
from contextlib import closing

import pytest

from handshake import begin
from session import Session
from signing import Violation
from transport import connect_tls, dial
from wire import envelope


def test_the_relay_has_the_pinned_tls_key_and_no_other(me):
    with connect_tls(me.url, me.invite.pin) as tls:
        assert tls.version() == "TLSv1.3"
    with pytest.raises(Violation, match="pinned"):
        connect_tls(me.url, bytes(32))


def test_tls_1_2_is_refused(me):
    with pytest.raises(ssl.SSLError, match=r"ALERT_(PROTOCOL_VERSION|HANDSHAKE_FAILURE)"):
        connect_tls(me.url, me.invite.pin, ssl.TLSVersion.TLSv1_2)


@pytest.mark.parametrize(
    ("offer", "echo"), [(None, None), ("ascp.alsp.v1", "ascp.alsp.v1"), ("chat", None)]
)
def test_only_the_alsp_subprotocol_is_echoed(me, offer, echo):
    link, response = dial(me.url, me.invite.pin, offer)
    link.close()
    assert response.headers.get("Sec-WebSocket-Protocol") == echo


def test_any_path_is_upgraded(me):
    link, _ = dial(me.url + "/any/path?at=all", me.invite.pin)
    with closing(link):
        assert begin(Session(link, me.party, me.relay_key)).kind == "hello"


def test_a_message_may_come_in_fragments(me):
    session = me.connect()
    frame = envelope(session.token("sync_request", channel_id=me.references, lamport_max=0))
    session.link.protocol.send_binary(frame[:50], fin=False)
    session.link.protocol.send_continuation(frame[50:], fin=True)
    session.link.flush()
    assert session.expect("sync_response", me.references).entries


def test_a_text_message_ends_the_session(me):
    session = me.connect()
    session.link.protocol.send_text(b"hello")
    session.link.flush()
    assert session.ending() == [("protocol_violation", True)]
