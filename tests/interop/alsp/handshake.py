"""The exchange that authenticates a session, from either side."""

from invites import Invite, claim, key_package
from session import Session
from signing import Fields
from wire import Message, envelope


def introduction(session: Session) -> Fields:
    return {
        "session_nonce": session.nonce,
        "identity_cert": key_package(session.me.key, session.nonce),
        "user_identity": session.me.identity,
        "node_id": session.me.node_id,
    }


def hello(session: Session) -> Fields:
    assert session.peer_key
    return introduction(session) | {
        "lamport_max": 0,
        "push_enabled": True,
        "node_description": "the Python implementation",
        "max_alsp_length": session.limit,
        "user_auth_cert": session.me.kid,
        "recipient_key": session.peer_key.thumbprint(),
    }


def begin(session: Session, **changes: object) -> Message:
    """Sends `auth_request`, and returns the listener's answer."""
    session.send("auth_request", (), **introduction(session) | changes)
    return session.take(lambda _: True)


def finish(session: Session, **changes: object) -> None:
    session.send("hello", (), **hello(session) | changes)


def answer_challenge(session: Session, invite: Invite) -> None:
    fields = hello(session) | {"user_auth_cert": claim(invite, session.me.key, session.peer_nonce)}
    session.send_frame(envelope(session.token("hello", {"typ": "alsp+auth"}, **fields)))
