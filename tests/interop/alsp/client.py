"""An identity that joins an organisation through its relay."""

from contextlib import ExitStack
from typing import Self

import msgpack
from jwcrypto.jwk import JWK

from directory import Bootstrap, Directory, read_bootstrap
from handshake import answer_challenge, begin, finish
from invites import Invite
from journals import channel_of, first_fact, member_card
from replica import Exchange, Replica
from session import Party, Session
from signing import generate, require
from transfers import pull
from transport import dial
from wire import DEFAULT_LIMIT


class Client:
    bootstrap: Bootstrap

    def __init__(self, invite: Invite, curve: str = "Ed25519") -> None:
        self.invite = invite
        self.url = invite.url
        self.party = Party(invite.identity, generate(curve))
        self.replica = Replica(self.party.node_id)
        self.relay_key: JWK | None = None
        self.links = ExitStack()

    def close(self) -> None:
        self.links.close()

    def dial(self) -> Session:
        """A connection on which ALSP has not begun."""
        link, _ = dial(self.url, self.invite.pin)
        self.links.callback(link.close)
        return Session(link, self.party, self.relay_key)

    def join(self) -> Self:
        session = self.dial()
        require(begin(session).kind == "auth_challenge", "a newcomer is challenged")
        answer_challenge(session, self.invite)
        channel = session.expect("hello").fields["bootstrap_channel"]
        self.bootstrap = read_bootstrap(pull(session, channel), channel, self.invite.root)
        self.relay_key = self.bootstrap.relay_key
        signer = session.peer_key and session.peer_key.thumbprint()
        require(signer == self.relay_key.thumbprint(), "@bootstrap names the relay's key")
        self.replica.public = {channel, self.bootstrap.references}
        self.replica.store(self.references, pull(session, self.references))
        self.party.kid = self.directory().identities[self.party.identity].kid
        session.link.close()
        return self

    @property
    def references(self) -> str:
        return self.bootstrap.references

    def directory(self) -> Directory:
        return Directory(self.bootstrap, self.replica.logs[self.references])

    def connect(self, limit: int = DEFAULT_LIMIT, **hello: object) -> Session:
        session = self.dial()
        session.limit = limit
        answer = begin(session)
        require(answer.kind == "hello", f"a known key takes the direct flow: {answer}")
        finish(session, **hello)
        return session

    def subscribe(self, channel: str, **hello: object) -> Session:
        """A new session in which this log is open and has been pulled."""
        session = self.connect(DEFAULT_LIMIT, **hello)
        pull(session, channel)
        return session

    def sync(self, *groups: str) -> None:
        """One full exchange of the directory and of these logs."""
        session = self.connect()
        exchange = Exchange(self.replica, session)
        exchange.peer_is_relay = True
        exchange.sync(*self.replica.public, *groups)
        # Messages are handled in order, so an answer shows that the relay has taken ours.
        pull(session, self.bootstrap.id)
        require(not session.errors(), f"the relay refuses nothing: {session.unclaimed}")
        session.link.close()

    def publish_card(self) -> None:
        name, key = self.party.identity, self.party.key
        card = msgpack.packb(member_card(name, key))
        self.replica.write(self.references, self.directory().card_statement(name, key, card))
        self.sync()

    def found_group(self, device: JWK | None = None) -> str:
        group, fact = first_fact(self.party.identity, self.party.key, device or generate())
        channel = channel_of(group)
        session = self.connect()
        pull(session, channel, [self.replica.write(channel, fact)])
        session.link.close()
        return channel
