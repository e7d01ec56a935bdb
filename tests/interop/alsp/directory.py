"""What `@bootstrap` and `@references` say, as far as the root or a certified key signed it."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from jwcrypto.jwk import JWK

from entries import Entry, new_id
from signing import Token, Violation, require, sign
from wire import timestamp

# Patterns for the few statements that a client needs stand in for Artipoint's grammar.
HEAD = r"\[(?P<id>[-0-9a-f]{36}), [-0-9a-f]{36}, [^,]+, "
KEY = r"json:(?P<key>\{[^}]*\})"
ROOT = re.compile(HEAD + r'\["rootca", "[^"]*", ' + KEY)
REFERENCES = re.compile(HEAD + r'\["channel", "references", "@references"\]')
RELAY = re.compile(HEAD + r'\["identity-ref", .*?cert_public_jwk := ' + KEY)
CERTIFICATE = re.compile(HEAD + r'\["certificate", "[^"]*", ' + KEY)
IDENTITY = re.compile(HEAD + r'\["identity", "(?P<name>[^"]*)".*?::kid := "(?P<kid>[^"]*)"')


def key_of(statement: re.Match[str]) -> JWK:
    return JWK(**json.loads(statement["key"]))


def envelopes(log: Iterable[Entry], channel: str) -> Iterator[Token]:
    for entry in log:
        try:
            token = Token(entry.payload.decode())
            header = token.header
        except (ValueError, TypeError):
            # Any peer may write anything here.
            continue
        if header.get("typ") == "ascp+jws" and header.get("ascp_channel") == channel:
            yield token


def signed_text(tokens: Iterable[Token], key: JWK) -> str:
    return "\n".join(token.payload.decode() for token in tokens if token.signed_by(key))


@dataclass(frozen=True)
class Bootstrap:
    id: str
    root: JWK
    references: str
    relay_key: JWK


def read_bootstrap(log: Iterable[Entry], channel: str, root_thumbprint: str) -> Bootstrap:
    tokens = list(envelopes(log, channel))
    candidates = (key_of(s) for token in tokens for s in ROOT.finditer(token.payload.decode()))
    root = next((key for key in candidates if key.thumbprint() == root_thumbprint), None)
    if root is None:
        raise Violation("@bootstrap has the invite's root")
    text = signed_text(tokens, root)
    [references], [relay] = REFERENCES.finditer(text), RELAY.finditer(text)
    return Bootstrap(channel, root, references["id"], key_of(relay))


@dataclass(frozen=True)
class Identity:
    id: str
    kid: str
    key: JWK


class Directory:
    def __init__(self, bootstrap: Bootstrap, references: Iterable[Entry]) -> None:
        self.bootstrap = bootstrap
        self.tokens = list(envelopes(references, bootstrap.references))
        text = signed_text(self.tokens, bootstrap.root)
        keys = {f"ascp:cert:{s['id']}": key_of(s) for s in CERTIFICATE.finditer(text)}
        self.identities = {
            s["name"]: Identity(s["id"], s["kid"], keys[s["kid"]]) for s in IDENTITY.finditer(text)
        }

    def session_keys(self, name: str) -> set[str]:
        """The thumbprints of an identity's own key, and of the devices that it declared."""
        require(name in self.identities, f"the directory has {name}")
        key = self.identities[name].key
        devices = CERTIFICATE.finditer(signed_text(self.tokens, key))
        return {key.thumbprint(), *(key_of(device).thumbprint() for device in devices)}

    def card_statement(self, name: str, key: JWK, card: bytes) -> bytes:
        me = self.identities[name]
        subject = f"{me.kid.removeprefix('ascp:cert:')} . (ampoule::member := 0x{card.hex()})"
        text = f"[{new_id()}, {me.id}, {timestamp()}, {subject}];"
        channel = self.bootstrap.references
        return sign(key, text.encode(), typ="ascp+jws", kid=me.kid, ascp_channel=channel).encode()
