"""The key schedule: wraps, commitments, messages and names."""

from collections.abc import Iterable
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from pyhpke import AEADId, CipherSuite, KDFId, KEMId, OpenError

from bodies import Acknowledgement, Checkpoint, Group, Root
from notation import BIN32, array, decode, derive, hkdf, keyed, structure, text, u64
from reduction import Entry
from validity import Journal

HPKE = CipherSuite.new(KEMId.DHKEM_X25519_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.CHACHA20_POLY1305)
WRAP_INFO = b"ampoule 1 root wrap"


class WrongCommitment(Exception):
    """A secret or a name is not the one that a fact commits to."""


@dataclass(frozen=True)
class Names:
    key: bytes
    group: str
    channels: tuple[str, ...]


@dataclass(frozen=True)
class Psk:
    key: bytes
    id: bytes


BASE_MODE = Psk(b"", b"")


def public_key(private: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


def recovery_secret(authority_seed: bytes) -> bytes:
    return derive("ampoule 1 recovery key", authority_seed)


def wrap(secret: bytes, recipient: bytes, commitment: bytes, psk: Psk = BASE_MODE) -> bytes:
    ephemeral = HPKE.kem.derive_key_pair(keyed(hkdf(secret, "ampoule 1 wrap seed", recipient), b""))
    key = HPKE.kem.deserialize_public_key(recipient)
    enc, context = HPKE.create_sender_context(
        key, WRAP_INFO, psk=psk.key, psk_id=psk.id, eks=ephemeral
    )
    return enc + context.seal(secret, commitment)


def unwrap(private: bytes, wrapped: bytes, commitment: bytes, psk: Psk) -> bytes | None:
    key = HPKE.kem.deserialize_private_key(private)
    try:
        context = HPKE.create_recipient_context(
            wrapped[:32], key, WRAP_INFO, psk=psk.key, psk_id=psk.id
        )
        return context.open(wrapped[32:], commitment)
    except (OpenError, ValueError):
        return None


def root_wraps(journal: Journal, root: bytes) -> list[tuple[bytes, bytes]]:
    """Return each wrap of a root, after the public key that it is addressed to."""
    found = []
    for wraps in journal.wraps(root):
        for each in wraps.seats:
            seat = journal.seats[each.seat]
            if seat.card and each.key_fact == seat.made_by:
                found.append((seat.card.prekey, each.wrap))
            else:
                found.append((journal.body(each.key_fact, Acknowledgement).key, each.wrap))
        found.extend((each.key, each.wrap) for each in wraps.recovery)
    return found


def root_commitment(journal: Journal, root: bytes, secret: bytes) -> bytes:
    parent = journal.body(root, Root).parent or journal.group
    info = journal.group + journal.authentic[root].seat + parent
    return hkdf(secret, "ampoule 1 root commitment", info)


def open_root(
    journal: Journal, root: bytes, privates: Iterable[bytes], psk: Psk = BASE_MODE
) -> bytes | None:
    """Return the root's secret, if one of the private keys opens a wrap of it."""
    commitment = journal.body(root, Root).commitment
    held = {public_key(private): private for private in privates}
    for recipient, wrapped in root_wraps(journal, root):
        secret = unwrap(held[recipient], wrapped, commitment, psk) if recipient in held else None
        if secret is not None and root_commitment(journal, root, secret) == commitment:
            return secret
    return None


def scope(group: bytes, checkpoint: Checkpoint) -> bytes:
    return group + checkpoint.channel + u64(checkpoint.epoch)


def base_key(group: bytes, checkpoint: Checkpoint, secret: bytes) -> bytes:
    return hkdf(secret, "ampoule 1 base key", scope(group, checkpoint))


def base_key_commitment(base: bytes) -> bytes:
    return derive("ampoule 1 base key commitment", base)


def open_message(journal: Journal, entry: Entry, secret: bytes) -> bytes:
    checkpoint = journal.body(entry.checkpoint, Checkpoint)
    root = journal.body(checkpoint.root, Root)
    base = base_key(journal.group, checkpoint, secret)
    if root_commitment(journal, checkpoint.root, secret) != root.commitment:
        raise WrongCommitment("root")
    if base_key_commitment(base) != checkpoint.commitment:
        raise WrongCommitment("base key")
    position = u64(entry.generation) + entry.seat
    key = keyed(base, position)
    associated = scope(journal.group, checkpoint) + position + entry.checkpoint + entry.message_id
    cipher = AESGCM(key) if root.suite == "aes256" else ChaCha20Poly1305(key)
    return cipher.decrypt(entry.sealed[16:28], entry.sealed[28:], associated)


def open_names(journal: Journal, sealed: bytes, secret: bytes) -> Names | None:
    """Return the names in a `names` field, or None if it is empty."""
    if not sealed:
        return None
    cipher = ChaCha20Poly1305(hkdf(secret, "ampoule 1 names key", b""))
    plaintext = cipher.decrypt(sealed[:12], sealed[12:], journal.group)
    names = decode(plaintext, structure(Names, BIN32, text, array(text)))
    commitment = journal.body(journal.group, Group).name_commitment
    if keyed(names.key, b"g" + names.group.encode()) != commitment:
        raise WrongCommitment("group name")
    return names


def channel_id(group: bytes, naming_key: bytes, name: str) -> bytes:
    return group if name == "general" else keyed(naming_key, b"c" + name.encode())
