"""The statements of the directory, verified from the root outward by one library."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ascp_libraries import Library, Refused
from ascp_statements import Statement, read_statements
from entries import Entry
from signing import Fields, Token


@dataclass(frozen=True)
class Certificate:
    id: str
    key: Fields

    @property
    def kid(self) -> str:
        return f"ascp:cert:{self.id}"


class Catalogue:
    """Keeps the first declaration of a UUID that it sees, and knows nothing of withdrawals."""

    def __init__(self, library: Library, root: Fields, bootstrap: Iterable[Entry]) -> None:
        self.library = library
        self.seen: set[bytes] = set()
        self.statements: list[Statement] = []
        self.keys: dict[str, Fields] = {}
        self.holders: dict[str, str] = {}
        self.identities: dict[str, str] = {}
        tokens = (Token(entry.payload.decode()) for entry in bootstrap)
        claimed = (s for token in tokens for s in read_statements(token.payload.decode()))
        self.root = Certificate(next(s.id for s in claimed if s.payload == root), root)
        self.keys[self.root.kid], self.holders[self.root.kid] = root, self.root.id

    def learn(self, log: Iterable[Entry]) -> None:
        for entry in log:
            token = Token(entry.payload.decode())
            kid = token.header["kid"]
            if entry.payload in self.seen or kid not in self.keys:
                continue
            self.seen.add(entry.payload)
            try:
                text = self.library.verify(self.keys[kid], token.text).decode()
            except Refused:
                continue
            for statement in read_statements(text):
                if statement.author == self.holders[kid]:
                    self._apply(statement)

    def _apply(self, statement: Statement) -> None:
        self.statements.append(statement)
        kid = f"ascp:cert:{statement.id}"
        if statement.kind == "certificate" and kid not in self.keys:
            self.keys[kid], self.holders[kid] = statement.payload, statement.author
        elif statement.kind == "identity" and statement.author == self.root.id:
            self.identities[statement.payload.removeprefix("mailto:")] = statement.id
            [bound] = self.values(statement.id, "certificate::kid", self.root.id)
            self.holders[bound] = statement.id

    def values(self, subject: str, prefix: str, author: str) -> list[Any]:
        """All that one author has given to the attributes whose names start so, oldest first."""
        said = [s for s in self.statements if (s.subject, s.author) == (subject, author)]
        return [
            value
            for statement in sorted(said, key=lambda s: (s.time, s.id))
            for name, operator, value in statement.attributes
            if name.startswith(prefix) and operator != "-"
        ]

    def declaration(self, uuid: str) -> Statement:
        return next(s for s in self.statements if s.id == uuid and s.kind)

    def certificate(self, kid: str) -> Certificate:
        return Certificate(kid.removeprefix("ascp:cert:"), self.keys[kid])

    def bound(self, name: str) -> Certificate:
        """The certificate that the root gave to an identity."""
        [kid] = self.values(self.identities[name], "certificate::kid", self.root.id)
        return self.certificate(kid)

    def recipients(self, name: str) -> list[Certificate]:
        identity = self.identities[name]
        held = [self.certificate(kid) for kid, who in self.holders.items() if who == identity]
        return [c for c in held if self.values(c.id, "purpose::keyAgreement", identity)]

    def about(self, channel: str, subject: str, prefix: str) -> list[Any]:
        """What a channel's owner has said of it, or of one of its keyframes."""
        return self.values(subject, prefix, self.declaration(channel).author)

    def current_keyframe(self, channel: str) -> str:
        kid: str = self.about(channel, channel, "keyframe::kid")[-1]
        return kid.removeprefix("ascp:keyframe:")
