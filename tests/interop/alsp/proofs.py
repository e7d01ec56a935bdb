"""The proofs that open a group's log."""

import json

from jwcrypto.jwk import JWK

from signing import Fields, Token, public, raw_public, sign
from wire import skew, timestamp


def credentials(
    key: JWK,
    channel: str,
    nonce: str,
    age: float = 0,
    recipient: JWK | None = None,
    **header: object,
) -> Fields:
    """The fields that a `sync_request` gains. It shares its timestamp with the proof."""
    now = timestamp(-age)
    protected = {"typ": "alsp+cak", "kid": f"ascp:cak:{channel}", "jwk": public(key)} | header
    payload = {"channel_id": channel, "nonce": nonce, "timestamp": now}
    named = {"recipient_key": recipient.thumbprint()} if recipient else {}
    proof = sign(key, payload | named, **protected)
    return {"credentials": proof, "timestamp": now}


def proves(request: Fields, nonce: str, recipient: JWK, manifest: set[bytes]) -> bool:
    if "credentials" not in request:
        return False
    proof, channel = Token(request["credentials"]), request["channel_id"]
    key = JWK(**proof.header["jwk"])
    expected = {"channel_id": channel, "nonce": nonce, "timestamp": request["timestamp"]}
    expected["recipient_key"] = recipient.thumbprint()
    return (
        (proof.header["typ"], proof.header["kid"]) == ("alsp+cak", f"ascp:cak:{channel}")
        and raw_public(key) in manifest
        and proof.signed_by(key)
        and json.loads(proof.payload) == expected
        and skew(request["timestamp"]) <= 60
    )
