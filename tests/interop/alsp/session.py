"""Signs the messages that one connection sends, and checks each one that it receives."""

import json
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import msgpack
from jwcrypto.jwk import JWK

from entries import new_id
from signing import Fields, Token, generate, require, sign
from transport import PATIENCE, Closed, Link
from wire import DEFAULT_LIMIT, LEAST_LIMIT, Message, envelope, read_message, skew, timestamp

PLAIN_KINDS = {
    *("auth_request", "auth_challenge", "hello", "error"),
    *("sync_request", "sync_response", "sync_update"),
}
EXTENSION_FIELDS = {
    *("payload_digest", "position", "wants_ack", "stored"),
    *("head", "closed", "known", "after", "ranges"),
}


@dataclass
class Party:
    identity: str
    key: JWK = field(default_factory=generate)
    kid: str | None = None
    node_id: str = field(default_factory=new_id)


class Session:
    def __init__(self, link: Link, me: Party, peer_key: JWK | None = None) -> None:
        """Without `peer_key` the peer's own word is taken, for the caller to check later."""
        self.link = link
        self.me = me
        self.nonce = secrets.token_hex(16)
        self.limit = DEFAULT_LIMIT
        self.peer_key = peer_key
        self.peer_nonce = ""
        self.peer_hello: Fields = {}
        self.sent: list[bytes] = []
        self.received: list[Message] = []
        self.unclaimed: list[Message] = []

    def token(self, kind: str, header: Fields | None = None, **fields: object) -> str:
        opening = kind == "auth_request"
        protected = {
            "typ": "alsp+auth" if opening else "alsp",
            "nonce": self.nonce if opening else self.peer_nonce,
            "kid": self.me.kid,
        }
        body = {"alsp_msg_type": kind, "timestamp": timestamp()} | fields
        return sign(self.me.key, msgpack.packb(body), **protected | (header or {}))

    def send_frame(self, frame: bytes) -> None:
        self.sent.append(frame)
        self.link.send(frame)

    def send(self, kind: str, entries: Sequence[object] = (), **fields: object) -> None:
        self.send_frame(envelope(self.token(kind, None, **fields), entries))

    def receive(self, deadline: float) -> Message:
        frame = self.link.receive(deadline)
        require(len(frame) <= (self.limit if self.peer_hello else LEAST_LIMIT), "the frame fits")
        message = read_message(frame)
        self._learn_peer(message)
        self._check(message)
        if message.kind == "hello":
            self.peer_hello = message.fields
        self.received.append(message)
        return message

    def _learn_peer(self, message: Message) -> None:
        if "identity_cert" not in message.fields:
            return
        package = Token(message.fields["identity_cert"])
        content, nonce = json.loads(package.payload), message.fields["session_nonce"]
        key = JWK(**content["k"])
        self.peer_key = self.peer_key or key
        self.peer_nonce = self.peer_nonce or nonce
        require(key.thumbprint() == self.peer_key.thumbprint(), "the peer has the expected key")
        require(package.signed_by(key), "identity_cert is self-signed")
        require(content["n"] == nonce == self.peer_nonce != self.nonce, "the peer has one nonce")

    def _check(self, message: Message) -> None:
        header = message.token.header
        nonce = self.peer_nonce if message.kind == "auth_request" else self.nonce
        require(self.peer_key and message.token.signed_by(self.peer_key), f"{message} is signed")
        require(header["nonce"] == nonce, "the header has this session's nonce")
        require(header["typ"] == ("alsp+auth" if message.kind == "auth_request" else "alsp"), "typ")
        require(skew(message.fields["timestamp"]) <= 300, "the timestamp is fresh")
        require(message.kind in PLAIN_KINDS, f"{message.kind} needs an extension")
        require(not EXTENSION_FIELDS & message.fields.keys(), f"{message} needs an extension")
        if message.kind == "hello":
            recipient = message.fields["recipient_key"]
            require(recipient == self.me.key.thumbprint(), "the hello is meant for this key")

    def take(self, wanted: Callable[[Message], object], within: float = PATIENCE) -> Message:
        """The first message that is wanted. The others stay for later calls."""
        deadline = time.monotonic() + within
        looked = 0
        while True:
            if looked == len(self.unclaimed):
                try:
                    self.unclaimed.append(self.receive(deadline))
                except (Closed, TimeoutError) as error:
                    error.add_note(f"the last messages were {self.received[-3:]}")
                    raise
            if wanted(self.unclaimed[looked]):
                return self.unclaimed.pop(looked)
            looked += 1

    def expect(self, kind: str, channel: str | None = None, within: float = PATIENCE) -> Message:
        return self.take(lambda m: m.kind == kind and channel in (None, m.channel), within)

    def until_closed(self, within: float = PATIENCE) -> list[Message]:
        """All that has not been taken, once the peer has closed."""
        deadline = time.monotonic() + within
        try:
            while True:
                self.unclaimed.append(self.receive(deadline))
        except Closed:
            return self.unclaimed

    def ending(self, within: float = PATIENCE) -> list[tuple[str, bool]]:
        """The verdicts of the errors that the peer sent before it closed."""
        return [m.verdict for m in self.until_closed(within) if m.kind == "error"]

    def errors(self) -> list[tuple[str, bool]]:
        """The verdicts of the errors that have arrived and have not been taken."""
        return [m.verdict for m in self.unclaimed if m.kind == "error"]
