"""A relay that trusts a provider, and the two kinds of client that claim an identity there."""

import re
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path

from jwcrypto.jwk import JWK

from browser import Browser
from client import Client
from endorsements import Outcome, outcome_of
from handshake import begin, hello
from invites import key_package, read_invite
from organisation import Organisation
from provider import AUDIENCE, DOMAIN, Provider
from signing import Fields, require, sign
from transfers import pull
from wire import envelope, timestamp


class Portal:
    def __init__(self, org: Organisation, provider: Provider) -> None:
        self.org = org
        self.provider = provider
        self.numbers = count()
        org.start_relay(*provider.relay_flags)
        self.link = str(org.run("relay", "invite", "--oidc")[0]["link"])
        # The Python client takes the relay's address, pin and root from an invite.
        self.spare_invite = read_invite(org.invite("nobody"))

    def new_address(self, domain: str = DOMAIN) -> str:
        return f"user{next(self.numbers)}@{domain}"

    def join(self, address: str, *flags: str, home: str | None = None) -> "Login":
        """Starts `join`. The home is named after the address, and the kit after the home."""
        home = home or address
        identity = ("--identity", address, "--kit", f"{home}.kit")
        return Login(self.org, home, "join", self.link, *identity, *flags)

    def member(self) -> str:
        address = self.new_address()
        assert self.join(address).complete(address).result["identity"] == address
        return address

    def knows(self, address: str) -> bool:
        outcome = outcome_of(self.org.spawn("relay", "ascp", "trust", address))
        assert outcome.code == 0 or "not in the directory" in outcome.failure
        return outcome.code == 0

    def endorsements(self, home: str, address: str, *flags: str) -> list[Fields]:
        return list(self.org.run(home, "ascp", "trust", address, *flags)[0]["endorsements"])


@contextmanager
def open_portal(folder: Path, *keys: JWK, device_nonce: bool = False) -> Iterator[Portal]:
    with (
        closing(Provider(folder, *keys, device_nonce=device_nonce)) as provider,
        closing(Organisation(folder)) as org,
    ):
        yield Portal(org, provider)


class Login:
    """A running command that asks its user to log in."""

    def __init__(self, org: Organisation, home: str, *args: str) -> None:
        self.process = org.spawn(home, "--json", *args)
        self.browser = Browser()
        self.by_device_code = "--device-code" in args
        self.prompt = ""

    def open_page(self) -> str:
        assert self.process.stderr
        for line in self.process.stderr:
            self.prompt += line
            if re.fullmatch(r"\s*http://\S+\s*", line):
                self.browser.open(line.strip())
                return line.strip()
        raise AssertionError(f"no page to open: {self.prompt}")

    def complete(self, address: str) -> Outcome:
        if not self.prompt:
            self.open_page()
        self.browser.log_in(address)
        if not self.by_device_code:
            self.browser.call_back()
        return self.outcome()

    def outcome(self) -> Outcome:
        return outcome_of(self.process)


class Claim:
    """A session of the Python client that the relay has challenged."""

    def __init__(self, portal: Portal, address: str | None = None, key: JWK | None = None) -> None:
        self.portal = portal
        self.address = address or portal.new_address()
        client = Client(replace(portal.spare_invite, identity=self.address), "P-256")
        portal.org.clients.append(client)
        self.key = client.party.key = key or client.party.key
        self.session = client.dial()
        require(begin(self.session).kind == "auth_challenge", "a newcomer is challenged")
        self.package = key_package(self.key, self.session.peer_nonce)
        self.nonce = self.package.split(".")[2]

    def claims(self, **changes: object) -> Fields:
        """Those of a good token. A change to None leaves that one out."""
        now = int(time.time())
        claims = {
            "iss": self.portal.provider.url,
            "aud": AUDIENCE,
            "sub": "an account",
            "email": self.address,
            "email_verified": True,
            "nonce": self.nonce,
            "iat": now,
            "exp": now + 600,
        } | changes
        return {name: value for name, value in claims.items() if value is not None}

    def bundle(self, token: str, signer: JWK | None = None, **changes: object) -> str:
        content = {"v": 1, "ts": timestamp(), "signed_key_package": self.package, "id_token": token}
        return sign(signer or self.key, content | changes)

    def present(self, bundle: str, code: str = "unauthorized") -> str:
        """`admitted`, or the relay's reason, once the directory is seen to agree."""
        session = self.session
        fields = hello(session) | {"user_auth_cert": bundle}
        session.send_frame(envelope(session.token("hello", {"typ": "alsp+auth"}, **fields)))
        answer = session.take(lambda _: True)
        if answer.kind == "hello":
            assert pull(session, answer.fields["bootstrap_channel"])
            assert self.portal.knows(self.address)
            return "admitted"
        assert answer.verdict == (code, True), answer
        assert session.until_closed() == []
        assert not self.portal.knows(self.address)
        return str(answer.fields["reason"])
