"""A keyframe's keys, and the envelopes in which they travel."""

import json
import os
from dataclasses import dataclass, field

from ascp_catalogue import Certificate
from ascp_libraries import Library, new_key, present, public_part, secret_key
from ascp_statements import annotation, as_json
from entries import new_id
from signing import Fields, Token, require
from wire import timestamp

KEY_WRAP = "ECDH-ES+A256KW"


@dataclass(frozen=True)
class Keyframe:
    channel: str
    id: str = field(default_factory=new_id)
    aes: Fields | None = field(default_factory=lambda: secret_key(os.urandom(32)))
    cak: Fields | None = field(default_factory=lambda: new_key("Ed25519"))

    @property
    def kid(self) -> str:
        return f"ascp:keyframe:{self.id}"

    def node(self, *attributes: str) -> str:
        manifest = [f"cak_public_jwk := {as_json(public_part(self.cak))}"] if self.cak else []
        node = annotation(f'["keyframe", "v", "urn:keyframe:{self.id}"]', *attributes, *manifest)
        return f"{node} supports {{{self.channel}}}"

    def activation(self) -> str:
        return annotation(self.channel, f'keyframe::kid := "{self.kid}"')

    def header(self, **changes: object) -> Fields:
        """A field that is None is left out."""
        usual = {"alg": "dir", "enc": "A256GCM", "typ": "ascp+jws+jwe", "kid": self.kid}
        return present(usual | changes)

    def seal(self, library: Library, signed: str, **header: object) -> str:
        if self.aes is None:
            return signed
        return library.encrypt(self.aes, signed.encode(), self.header(**header))

    def open(self, library: Library, envelope: str) -> str:
        return library.decrypt(self.aes, envelope).decode() if self.aes else envelope

    def wrap(self, library: Library, recipient: Certificate, alg: str = KEY_WRAP) -> Fields:
        header = {"alg": alg, "enc": "A256GCM", "typ": "jwk", "kid": recipient.kid}
        keys = {
            "aes_key_jwe": self.aes and self.aes | {"alg": "A256GCM", "use": "enc"},
            "auth_key_jwe": self.cak and self.cak | {"alg": "EdDSA", "use": "sig"},
        }
        return {
            "type": "channel-key-envelope",
            "version": "1.0",
            "recipient_cert": recipient.kid,
            "created": timestamp(),
            "enc": "A256GCM",
            "alg": alg,
        } | {
            name: library.wrap(public_part(recipient.key), json.dumps(key).encode(), header)
            for name, key in present(keys).items()
        }

    def delivery(self, envelope: Fields, label: str | None = None) -> str:
        label = label or envelope["recipient_cert"].removeprefix("ascp:cert:")
        return annotation(self.id, f"envelope::{label} := {as_json(envelope)}")


def unwrap(library: Library, recipient: Certificate, envelope: Fields, name: str) -> Fields | None:
    if name not in envelope:
        return None
    require(Token(envelope[name]["protected"]).header["kid"] == recipient.kid, "the kids agree")
    return dict(json.loads(library.unwrap(recipient.key, envelope[name])))
