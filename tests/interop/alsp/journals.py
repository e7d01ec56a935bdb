"""The little of a group's facts that replication needs: cards, the first fact and the keys."""

import os
from collections.abc import Iterable
from uuid import UUID

import msgpack
from blake3 import blake3
from jwcrypto.common import base64url_decode
from jwcrypto.jwk import JWK
from nacl.public import PrivateKey
from nacl.signing import SigningKey

from entries import Entry
from signing import raw_public

GROUP, MESSAGE, GRANT, LINK, REMOVAL = range(5)
ZEROS = bytes(32)


def derive(context: str, material: bytes) -> bytes:
    return blake3(material, derive_key_context=context).digest()


def signing_key(key: JWK) -> SigningKey:
    return SigningKey(base64url_decode(key["d"]))


def signature(key: JWK, domain: str, message: bytes) -> bytes:
    return signing_key(key).sign(domain.encode() + b"\x00" + message).signature


def member_card(identity: str, authority: JWK) -> list[object]:
    secret = derive("ampoule 1 recovery key", bytes(signing_key(authority)))
    recovery = bytes(PrivateKey(secret).public_key)
    signed = signature(authority, "ampoule 1 member card", recovery + identity.encode())
    return [identity, raw_public(authority), recovery, signed]


def device_card(authority: JWK, device: JWK) -> list[object]:
    path = raw_public(authority) + raw_public(device)
    prekey = bytes(PrivateKey.generate().public_key)
    lineage = [[raw_public(device), signature(authority, "ampoule 1 device certificate", path)]]
    return [lineage, prekey, signature(device, "ampoule 1 device card", prekey + path)]


def first_fact(identity: str, authority: JWK, device: JWK) -> tuple[bytes, bytes]:
    """A new group's id, and the fact that founds it."""
    policy = [None, 14 * 86_400, 7 * 86_400, None, None, "aes256", True]
    cards = [member_card(identity, authority), [device_card(authority, device)]]
    fields = [1, GROUP, ZEROS, 0, None, msgpack.packb([*cards, policy, os.urandom(32)])]
    unsigned = msgpack.packb([*fields, bytes(64)])[:-66]
    group = blake3(unsigned, key=derive("ampoule 1 fact id", ZEROS)).digest()
    return group, msgpack.packb([*fields, signature(device, "ampoule 1 fact", group)])


def channel_of(group: bytes) -> str:
    data = bytearray(group[:16])
    data[6] = data[6] & 0x0F | 0x80
    data[8] = data[8] & 0x3F | 0x80
    return str(UUID(bytes=bytes(data)))


def kind_of(entry: Entry) -> int:
    return int(msgpack.unpackb(entry.payload)[1])


def seated_keys(log: Iterable[Entry]) -> set[bytes]:
    """A manifest for a log that an honest relay served, and in which nobody was removed."""
    keys = set()
    for entry in log:
        kind = kind_of(entry)
        if kind in (GROUP, GRANT):
            member, devices, *_ = msgpack.unpackb(msgpack.unpackb(entry.payload)[5])
            keys |= {member[1], *(lineage[-1][0] for lineage, _, _ in devices)}
    return keys
