"""Makes and opens a `user-key-envelope`."""

import json
import os
from hashlib import pbkdf2_hmac

from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from jwcrypto.common import base64url_decode, base64url_encode

from ascp_catalogue import Certificate
from ascp_keyframes import KEY_WRAP
from ascp_libraries import Library, secret_key
from signing import Fields
from wire import timestamp

RECOVERY_KEY, PASSWORD = "recovery-key", "password"


def salted(**costs: object) -> Fields:
    return {"salt": base64url_encode(os.urandom(16))} | costs


def stretch(passphrase: str, kdf: Fields) -> Fields:
    salt, secret = base64url_decode(kdf["salt"]), passphrase.encode()
    if kdf["alg"] == "pbkdf2-sha256":
        return secret_key(pbkdf2_hmac("sha256", secret, salt, kdf["iterations"]))
    argon2 = Argon2id(
        salt=salt, length=32, iterations=kdf["t"], lanes=kdf["p"], memory_cost=kdf["m"]
    )
    return secret_key(argon2.derive(secret))


def protect(
    library: Library, key: Fields, agent: Certificate | None, kdf: Fields | None, passphrase: str
) -> Fields:
    """Uses the factors that are given."""
    envelope: Fields = {
        "type": "user-key-envelope",
        "version": "1.0",
        "alg": "dir",
        "enc": "A256GCM",
        "protection": [RECOVERY_KEY] * bool(agent) + [PASSWORD] * bool(kdf),
        "rotation_id": "v1",
        "created": timestamp(),
    }
    content, direct = json.dumps(key).encode(), {"alg": "dir", "enc": "A256GCM"}
    if kdf:
        envelope["kdf_params"] = kdf
        stretched = stretch(passphrase, kdf)
        if not agent:
            return envelope | {"encrypted_key": library.wrap(stretched, content, direct)}
        content = library.encrypt(stretched, content, direct).encode()
    assert agent
    outer = library.wrap(agent.key, content, {"alg": KEY_WRAP, "enc": "A256GCM", "kid": agent.kid})
    return envelope | {"alg": KEY_WRAP, "recovery_cert": agent.kid, "encrypted_key": outer}


def recover(library: Library, envelope: Fields, recovery_key: Fields, passphrase: str) -> Fields:
    content = library.unwrap(recovery_key, envelope["encrypted_key"])
    if PASSWORD in envelope["protection"]:
        content = library.decrypt(stretch(passphrase, envelope["kdf_params"]), content.decode())
    return dict(json.loads(content))
