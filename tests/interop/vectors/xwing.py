"""HPKE's base mode on X-Wing, with OpenSSL's ML-KEM.

OpenSSL takes no randomness from its caller, so encapsulation uses kyber-py's.
"""

import hashlib
import hmac

from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from kyber_py.ml_kem import ML_KEM_768  # type: ignore[import-untyped]

KEY_LEN, ENC_LEN = 1216, 1120
SUITE = b"HPKE" + bytes.fromhex("647a 0001 0003")


def public_key(seed: bytes) -> bytes:
    lattice, curve = _expand(seed)
    return lattice.public_key().public_bytes_raw() + curve.public_key().public_bytes_raw()


def encapsulate(public: bytes, eseed: bytes) -> tuple[bytes, bytes]:
    """Return the shared secret and the ciphertext."""
    first, lattice = ML_KEM_768._encaps_internal(public[:-32], eseed[:32])
    ephemeral = X25519PrivateKey.from_private_bytes(eseed[32:])
    second = ephemeral.exchange(X25519PublicKey.from_public_bytes(public[-32:]))
    ciphertext = lattice + ephemeral.public_key().public_bytes_raw()
    return _combine(first + second, ciphertext, public), ciphertext


def decapsulate(seed: bytes, ciphertext: bytes) -> bytes:
    lattice, curve = _expand(seed)
    first = lattice.decapsulate(ciphertext[:-32])
    second = curve.exchange(X25519PublicKey.from_public_bytes(ciphertext[-32:]))
    return _combine(first + second, ciphertext, public_key(seed))


def seal(public: bytes, eseed: bytes, info: bytes, associated: bytes, plaintext: bytes) -> bytes:
    shared, enc = encapsulate(public, eseed)
    cipher, nonce = _schedule(shared, info)
    return enc + cipher.encrypt(nonce, plaintext, associated)


def unseal(seed: bytes, info: bytes, associated: bytes, sealed: bytes) -> bytes:
    cipher, nonce = _schedule(decapsulate(seed, sealed[:ENC_LEN]), info)
    return cipher.decrypt(nonce, sealed[ENC_LEN:], associated)


def _expand(seed: bytes) -> tuple[MLKEM768PrivateKey, X25519PrivateKey]:
    expanded = hashlib.shake_256(seed).digest(96)
    lattice = MLKEM768PrivateKey.from_seed_bytes(expanded[:64])
    return lattice, X25519PrivateKey.from_private_bytes(expanded[64:])


def _combine(secrets: bytes, ciphertext: bytes, public: bytes) -> bytes:
    return hashlib.sha3_256(secrets + ciphertext[-32:] + public[-32:] + b"\\.//^\\").digest()


def _schedule(shared: bytes, info: bytes) -> tuple[ChaCha20Poly1305, bytes]:
    """RFC 9180, section 5.1."""

    def extract(salt: bytes, label: bytes, material: bytes) -> bytes:
        return hmac.digest(salt, b"HPKE-v1" + SUITE + label + material, "sha256")

    def expand(label: bytes, length: int) -> bytes:
        labelled = length.to_bytes(2) + b"HPKE-v1" + SUITE + label + context
        return HKDFExpand(SHA256(), length, labelled).derive(extract(shared, b"secret", b""))

    context = b"\x00" + extract(b"", b"psk_id_hash", b"") + extract(b"", b"info_hash", info)
    return ChaCha20Poly1305(expand(b"key", 32)), expand(b"base_nonce", 12)
