"""Both flows of authentication, and the handshakes that must fail."""

from dataclasses import replace

import pytest

from handshake import answer_challenge, begin, finish, hello, introduction
from signing import generate, public, sign
from transfers import pull
from wire import envelope, timestamp

INVALID = [("invalid_auth", True)]
VIOLATION = [("protocol_violation", True)]


@pytest.mark.parametrize("with_kid", [True, False])
@pytest.mark.parametrize("curve", ["Ed25519", "P-256", "P-384"])
def test_a_newcomer_is_challenged_once_and_then_goes_direct(org, curve, with_kid):
    client = org.newcomer("py", curve).join()
    assert client.directory().identities["py"].key.thumbprint() == client.party.key.thumbprint()
    if not with_kid:
        client.party.kid = None
    session = client.connect()
    assert pull(session, client.references)
    assert "auth_challenge" not in [message.kind for message in session.received]


def test_the_relay_introduces_itself_as_the_directory_has_it(me):
    session = me.connect()
    fields = session.peer_hello
    relay = me.directory().identities[fields["user_identity"]]
    assert relay.key.thumbprint() == me.relay_key.thumbprint()
    assert fields["user_auth_cert"] == session.received[0].token.header["kid"] == relay.kid
    assert (fields["push_enabled"], fields["max_alsp_length"]) == (True, 2 * 2**20)
    assert bytes.fromhex(session.peer_nonce).hex() == session.peer_nonce
    assert len(session.peer_nonce) == 32
    assert session.peer_nonce != me.connect().peer_nonce


def test_a_new_node_of_a_known_key_goes_direct(me):
    assert begin(me.dial(), node_id="another-node").kind == "hello"


def test_identity_cert_may_be_a_bare_jwk(me):
    session, cert = me.dial(), sign(me.party.key, public(me.party.key))
    assert begin(session, identity_cert=cert).kind == "hello"
    finish(session, identity_cert=cert)
    assert pull(session, me.references)


def test_a_hello_needs_nothing_that_ampoule_adds(me):
    session = me.connect(recipient_key=None, identity_cert=None, max_alsp_length=None)
    assert pull(session, me.references)


def test_one_node_may_have_several_connections(me):
    sessions = [me.connect() for _ in range(3)]
    first, second, third = (pull(session, me.references) for session in sessions)
    assert first == second == third != []


def claim_with(client, invite):
    session = client.dial()
    assert begin(session).kind == "auth_challenge"
    answer_challenge(session, invite)
    return session.ending()


@pytest.mark.parametrize("change", [{"secret": bytes(32)}, {"identity": "eve"}, {"root": "A" * 43}])
def test_a_claim_that_differs_from_its_invite_is_refused(org, change):
    client = org.newcomer("py")
    assert claim_with(client, replace(client.invite, **change)) == [("unauthorized", True)]
    assert client.join().party.kid


def test_an_invite_admits_one_key(me):
    me.party = replace(me.party, key=generate(), kid=None)
    assert claim_with(me, me.invite) == [("unauthorized", True)]


def test_an_unknown_key_cannot_name_a_known_certificate(me):
    kid, me.party = me.party.kid, replace(me.party, key=generate(), kid=None)
    session = me.dial()
    assert begin(session).kind == "auth_challenge"
    finish(session, user_auth_cert=kid)
    assert session.ending() == INVALID


def test_a_kid_must_name_the_session_key(me):
    session = me.connect()
    other = me.directory().identities["urn:ampoule:relay"].kid
    token = session.token("sync_request", {"kid": other}, channel_id=me.references, lamport_max=0)
    session.send_frame(envelope(token))
    assert session.ending() == INVALID


def test_nothing_is_served_before_the_hello(me):
    session = me.dial()
    begin(session)
    session.send("sync_request", channel_id=me.references, lamport_max=0)
    assert [message.verdict for message in session.until_closed()] == VIOLATION


def test_a_second_hello_ends_the_session(me):
    session = me.connect()
    finish(session)
    assert session.ending() == VIOLATION


def test_a_limit_below_32_kib_is_refused(me):
    assert me.connect(max_alsp_length=32_767).ending() == VIOLATION


@pytest.mark.parametrize("offset", [-70, 70])
def test_the_handshake_allows_a_minute_of_skew(me, offset):
    assert pull(me.connect(timestamp=timestamp(offset * 0.6)), me.references)
    assert me.connect(timestamp=timestamp(offset)).ending() == [("stale_timestamp", True)]
    answer = begin(me.dial(), timestamp=timestamp(offset))
    assert answer.verdict == ("stale_timestamp", True)


def test_a_replayed_handshake_opens_nothing(me, unharmed):
    original = me.subscribe(me.references)
    session = me.dial()
    session.nonce = original.nonce
    for frame in original.sent:
        session.send_frame(frame)
    assert session.ending() == VIOLATION
    assert [message.kind for message in session.received] == ["hello", "error"]


def test_the_relays_own_hello_is_not_accepted_back(me, unharmed):
    session = me.dial()
    session.send_frame(begin(session).frame)
    assert session.ending() == INVALID


def test_the_relays_own_nonce_is_not_accepted_back(me, unharmed):
    session = me.dial()
    begin(session)
    finish(session, session_nonce=session.peer_nonce)
    assert session.ending() == INVALID


def test_a_hello_meant_for_another_recipient_is_refused(me, unharmed):
    assert me.connect(recipient_key=generate().thumbprint()).ending() == INVALID


def test_a_hello_with_its_senders_nonce_in_the_header_is_refused(me):
    session = me.dial()
    begin(session)
    session.send_frame(envelope(session.token("hello", {"nonce": session.nonce}, **hello(session))))
    assert session.ending() == VIOLATION


def test_a_copied_identity_cert_is_no_use_without_its_key(me, unharmed):
    session = me.dial()
    copied = introduction(session)
    session.me = replace(me.party, key=generate())
    session.send("auth_request", **copied)
    assert [message.verdict for message in session.until_closed()] == INVALID
