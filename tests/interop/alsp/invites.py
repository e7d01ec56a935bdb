"""An invite link, and the claim to an identity that it allows."""

import time
from dataclasses import dataclass

import msgpack
from blake3 import blake3
from jwcrypto.common import base64url_decode, base64url_encode
from jwcrypto.jwk import JWK

from signing import from_seed, public, require, sign
from wire import timestamp

PREFIX = "ampoule://invite/1/"


@dataclass(frozen=True)
class Invite:
    identity: str
    url: str
    pin: bytes
    root: str
    secret: bytes


def read_invite(link: str) -> Invite:
    require(link.startswith(PREFIX), "the link is an invite")
    data = base64url_decode(link.removeprefix(PREFIX))
    body, check = data[:-4], data[-4:]
    require(blake3(b"\x01" + body).digest()[:4] == check, "the link's checksum holds")
    identity, (urls, pin, root), secret = msgpack.unpackb(body)
    return Invite(identity, urls[0], pin, base64url_encode(root), secret)


def key_package(key: JWK, nonce: str) -> str:
    return sign(key, {"v": 1, "k": public(key), "n": nonce, "ts": timestamp()})


def claim(invite: Invite, key: JWK, challenge: str) -> str:
    package = key_package(key, challenge)
    issuer = from_seed(blake3(invite.secret, derive_key_context="ampoule 1 link key").digest())
    claims = {
        "iss": "urn:ampoule:invite",
        "aud": invite.root,
        "sub": invite.identity,
        "nonce": package.split(".")[2],
        "exp": int(time.time()) + 120,
    }
    token = sign(issuer, claims, kid=issuer.thumbprint())
    return sign(key, {"v": 1, "ts": timestamp(), "signed_key_package": package, "id_token": token})
