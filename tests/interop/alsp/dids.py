"""The DIDs of a key."""

import json

from jwcrypto.common import base64url_decode, base64url_encode
from jwcrypto.jwk import JWK

from signing import Fields, public

BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
MULTICODECS = {"Ed25519": b"\xed\x01", "P-256": b"\x80\x24", "P-384": b"\x81\x24"}


def multibase(key: JWK) -> str:
    point = base64url_decode(key["x"])
    if "y" in key:
        point = bytes([2 + base64url_decode(key["y"])[-1] % 2]) + point
    number, digits = int.from_bytes(MULTICODECS[key["crv"]] + point), ""
    while number:
        number, digit = divmod(number, 58)
        digits = BASE58[digit] + digits
    return f"z{digits}"


def did_key(key: JWK) -> str:
    return f"did:key:{multibase(key)}"


def did_jwk(key: JWK) -> str:
    return f"did:jwk:{base64url_encode(json.dumps(public(key)))}"


def document(did: str, key: JWK, relationship: str = "assertionMethod") -> Fields:
    method = {"id": f"{did}#key", "type": "JsonWebKey", "controller": did}
    return {
        "id": did,
        "verificationMethod": [method | {"publicKeyJwk": public(key)}],
        relationship: [method["id"]],
    }
