"""Messages whose signature does not hold."""

import hmac
import json

import pytest
from jwcrypto.common import base64url_encode

from entries import filler
from handshake import introduction
from journals import signing_key
from proofs import credentials
from signing import Token, generate, raw_public, sign
from transfers import ask, pull
from wire import envelope


def resigned(token, alg, signer):
    """JOSE libraries refuse to make these, so the segments are joined by hand."""
    header = base64url_encode(json.dumps(Token(token).header | {"alg": alg}))
    signed = f"{header}.{token.split('.')[1]}"
    return f"{signed}.{base64url_encode(signer(signed.encode()))}"


def alg_none(token, key):
    return resigned(token, "none", lambda _: b"")


def hmac_with_the_public_key(token, key):
    return resigned(token, "HS256", lambda data: hmac.digest(raw_public(key), data, "sha256"))


def es256_on_an_ed25519_key(token, key):
    return resigned(token, "ES256", lambda data: signing_key(key).sign(data).signature)


def another_key(token, key):
    return sign(generate(), Token(token).payload, **Token(token).header)


def changed_payload(token, key):
    header, _, signature = token.split(".")
    payload = Token(token).payload
    # The last digit of the milliseconds, so that nothing but the signature is wrong.
    at = payload.index(b"Z", payload.index(b"timestamp")) - 1
    changed = payload[:at] + bytes([payload[at] ^ 1]) + payload[at + 1 :]
    return f"{header}.{base64url_encode(changed)}.{signature}"


pytestmark = pytest.mark.parametrize(
    "forge",
    [alg_none, hmac_with_the_public_key, es256_on_an_ed25519_key, another_key, changed_payload],
)


def test_a_forged_auth_request_gets_no_session(me, unharmed, forge):
    session = me.dial()
    token = session.token("auth_request", **introduction(session))
    session.send_frame(envelope(forge(token, me.party.key)))
    assert [message.verdict for message in session.until_closed()] == [("invalid_auth", True)]


def test_a_forged_update_ends_the_session_and_stores_nothing(me, log, unharmed, forge):
    session, entry = me.subscribe(log), filler(10)
    token = session.token("sync_update", channel_id=log, lamport_max=0)
    session.send_frame(envelope(forge(token, me.party.key), [entry]))
    assert session.ending() == [("invalid_auth", True)]
    assert entry not in pull(me.connect(), log)


def test_a_forged_proof_opens_nothing(me, log, unharmed, forge):
    session = me.connect()
    proof = credentials(me.party.key, log, session.peer_nonce)
    ask(session, log, **proof | {"credentials": forge(proof["credentials"], me.party.key)})
    answer = session.take(lambda message: message.channel == log)
    assert (answer.kind, answer.verdict) == ("error", ("unauthorized", False))
