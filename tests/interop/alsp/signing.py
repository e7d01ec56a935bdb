"""Keys and compact JWS, as ALSP uses them."""

import json
from dataclasses import dataclass
from typing import Any

from jwcrypto.common import JWException, base64url_decode, base64url_encode
from jwcrypto.jwk import JWK
from jwcrypto.jws import JWS
from nacl.signing import SigningKey

Fields = dict[str, Any]

ALGORITHMS = {"Ed25519": "EdDSA", "P-256": "ES256", "P-384": "ES384"}


class Violation(Exception):
    """The peer broke a rule of the protocol."""


def require(condition: object, rule: str) -> None:
    if not condition:
        raise Violation(rule)


def generate(curve: str = "Ed25519") -> JWK:
    return JWK.generate(kty="OKP" if curve == "Ed25519" else "EC", crv=curve)


def from_seed(seed: bytes) -> JWK:
    x = base64url_encode(bytes(SigningKey(seed).verify_key))
    return JWK(kty="OKP", crv="Ed25519", x=x, d=base64url_encode(seed))


def public(key: JWK) -> Fields:
    return {name: key[name] for name in ("kty", "crv", "x", "y") if name in key}


def raw_public(key: JWK) -> bytes:
    return base64url_decode(key["x"])


def sign(key: JWK, payload: bytes | Fields, **header: object) -> str:
    """A header field that is None is left out."""
    protected = {"alg": ALGORITHMS[key["crv"]]} | {k: v for k, v in header.items() if v is not None}
    token = JWS(payload if isinstance(payload, bytes) else json.dumps(payload).encode())
    token.add_signature(key, protected=json.dumps(protected))
    return token.serialize(compact=True)


@dataclass(frozen=True)
class Token:
    """A compact JWS, whose parts can be read before its key is known."""

    text: str

    @property
    def header(self) -> Fields:
        return dict(json.loads(base64url_decode(self.text.split(".")[0])))

    @property
    def payload(self) -> bytes:
        return base64url_decode(self.text.split(".")[1])

    def signed_by(self, key: JWK) -> bool:
        token = JWS()
        # The key picks the algorithm, so that a header cannot.
        token.allowed_algs = [ALGORITHMS[key["crv"]]]
        try:
            token.deserialize(self.text, JWK(**public(key)))
        except JWException:
            return False
        return True
