"""Envelopes that no library would make, put together from their parts."""

import json
import os
import zlib

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from jwcrypto.common import base64url_decode, base64url_encode

from ascp_keyframes import Keyframe
from signing import Fields

P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def _encoded(header: Fields | str) -> str:
    return base64url_encode(header if isinstance(header, str) else json.dumps(header))


def raw_jws(key: Fields, header: Fields | str, payload: bytes) -> str:
    """A right ES256 signature, whatever the header says."""
    signed = f"{_encoded(header)}.{base64url_encode(payload)}"
    secret = ec.derive_private_key(int.from_bytes(base64url_decode(key["d"])), ec.SECP256R1())
    r, s = decode_dss_signature(secret.sign(signed.encode(), ec.ECDSA(SHA256())))
    return f"{signed}.{base64url_encode(r.to_bytes(32) + s.to_bytes(32))}"


def raw_jwe(keyframe: Keyframe, header: Fields | str, plaintext: bytes, iv: bytes = b"") -> str:
    """AES-GCM with a right tag and no compression, whatever the header says."""
    assert keyframe.aes
    protected, iv = _encoded(header), iv or os.urandom(12)
    sealed = AESGCM(base64url_decode(keyframe.aes["k"])).encrypt(iv, plaintext, protected.encode())
    return ".".join([protected, "", *map(base64url_encode, (iv, sealed[:-16], sealed[-16:]))])


def deflate(data: bytes) -> bytes:
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


def part(token: str, index: int) -> bytes:
    return base64url_decode(token.split(".")[index])


def with_part(token: str, index: int, new: bytes | str) -> str:
    """Bytes are encoded, and text goes in as it is."""
    parts = token.split(".")
    parts[index] = new if isinstance(new, str) else base64url_encode(new)
    return ".".join(parts)


def flipped(token: str, index: int) -> str:
    data = part(token, index)
    return with_part(token, index, data[:-1] + bytes([data[-1] ^ 1]))


def with_other_s(token: str) -> str:
    """The second valid signature that anyone can make from an ES256 one."""
    signature = part(token, 2)
    s = P256_ORDER - int.from_bytes(signature[32:])
    return with_part(token, 2, signature[:32] + s.to_bytes(32))
