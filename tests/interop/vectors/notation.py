"""The protocol's notation: canonical MessagePack, hashes, signatures and usable keys."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import msgpack
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

T = TypeVar("T")
Reader = Callable[[object], T]

U64_MAX = 2**64 - 1
ZEROS = bytes(32)
CURVE_PRIME = 2**255 - 19
CURVE_A = 486662


class Malformed(Exception):
    """Bytes that are not the canonical encoding of the expected shape."""


def encode(value: object) -> bytes:
    return msgpack.packb(value)


def decode(data: bytes, read: Reader[T]) -> T:
    try:
        value = msgpack.unpackb(data)
        # The encoder writes only shortest forms, so a round trip detects every other form.
        canonical = encode(value) == data
    except (ValueError, OverflowError, msgpack.UnpackException) as error:
        raise Malformed("not MessagePack") from error
    if not canonical:
        raise Malformed("not in shortest form")
    return read(value)


def integer(low: int = 0, high: int = U64_MAX) -> Reader[int]:
    def read(value: object) -> int:
        # isinstance would let a bool through.
        if type(value) is not int or not low <= value <= high:
            raise Malformed(f"expected an integer from {low} to {high}")
        return value

    return read


def binary(low: int = 0, high: int = U64_MAX) -> Reader[bytes]:
    def read(value: object) -> bytes:
        if not isinstance(value, bytes) or not low <= len(value) <= high:
            raise Malformed(f"expected {low} to {high} bytes")
        return value

    return read


def boolean(value: object) -> bool:
    if not isinstance(value, bool):
        raise Malformed("expected a bool")
    return value


def text(value: object) -> str:
    if not isinstance(value, str):
        raise Malformed("expected a string")
    return value


def one_of(*words: str) -> Reader[str]:
    def read(value: object) -> str:
        if value not in words:
            raise Malformed(f"expected one of {words}")
        return text(value)

    return read


def optional(read: Reader[T]) -> Reader[T | None]:
    return lambda value: None if value is None else read(value)


def array(item: Reader[T], at_least: int = 0) -> Reader[tuple[T, ...]]:
    def read(value: object) -> tuple[T, ...]:
        if not isinstance(value, list) or len(value) < at_least:
            raise Malformed(f"expected an array of at least {at_least}")
        return tuple(item(each) for each in value)

    return read


def structure(build: Callable[..., T], *fields: Reader[object]) -> Reader[T]:
    def read(value: object) -> T:
        if not isinstance(value, list) or len(value) != len(fields):
            raise Malformed(f"expected {len(fields)} fields")
        return build(*(field(each) for field, each in zip(fields, value, strict=True)))

    return read


UINT = integer()
BIN = binary()
BIN32 = binary(32, 32)
BIN64 = binary(64, 64)


def u64(number: int) -> bytes:
    return number.to_bytes(8, "big")


def derive(context: str, material: bytes) -> bytes:
    return blake3(material, derive_key_context=context).digest()


def keyed(key: bytes, message: bytes) -> bytes:
    return blake3(message, key=key).digest()


def hkdf(secret: bytes, label: str, info: bytes) -> bytes:
    return HKDF(SHA256(), 32, salt=label.encode(), info=info).derive(secret)


# Cached because the reducer asks again on every pass.
@lru_cache(maxsize=4096)
def verify(key: bytes, domain: str, message: bytes, signature: bytes) -> bool:
    try:
        # libsodium refuses a key or an R of small order, which OpenSSL accepts.
        VerifyKey(key).verify(domain.encode() + b"\x00" + message, signature)
    except BadSignatureError:
        return False
    return True


@lru_cache(maxsize=4096)
def usable(key: bytes) -> bool:
    # X25519 libraries accept points on the twist, so Euler's criterion has to tell them apart.
    u = int.from_bytes(key, "little") % 2**255
    if pow(u**3 + CURVE_A * u**2 + u, (CURVE_PRIME - 1) // 2, CURVE_PRIME) != 1:
        return False
    try:
        # A clamped scalar sends exactly the points of small order to zero, which is refused.
        X25519PrivateKey.from_private_bytes(ZEROS).exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        return False
    return True
