"""Members who attach endorsements, and what another member's device makes of them."""

import json
import subprocess
from base64 import b64encode
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from hashlib import sha256
from itertools import count
from pathlib import Path

from jwcrypto.jwk import JWK
from jwcrypto.jws import JWS

from entries import new_id
from organisation import Organisation
from pki import DAY, Holder, new_root
from signing import ALGORITHMS, Fields, public, sign
from transport import PATIENCE
from wire import timestamp

READER = "reader"


@dataclass(frozen=True)
class Outcome:
    code: int
    output: str
    errors: str

    @property
    def result(self) -> Fields:
        assert self.code == 0, self.errors
        return dict(json.loads(self.output))

    @property
    def failure(self) -> str:
        """The cause that a command gave for its exit code 1."""
        assert self.code == 1, self
        return self.errors.partition("error: ")[2]


def outcome_of(process: subprocess.Popen[str]) -> Outcome:
    output, errors = process.communicate(timeout=3 * PATIENCE)
    return Outcome(process.returncode, output, errors)


def signed(key: JWK, payload: str, **header: object) -> str:
    """Unlike `sign`, takes any key and any algorithm."""
    protected = {"alg": ALGORITHMS.get(key.get("crv", ""), "RS256")} | header
    token = JWS(payload.encode())
    token.add_signature(key, protected=json.dumps(protected))
    return token.serialize(compact=True)


def base64(der: bytes) -> str:
    return b64encode(der).decode()


def x5c_evidence(holder: Holder, payload: str) -> Fields:
    return {"jws": signed(holder.jwk, payload), "chain": [*map(base64, holder.der_chain)]}


def fingerprint_of(jwk: str) -> str:
    return f"sha256:{sha256(jwk.encode()).hexdigest()}"


class Registry:
    """An organisation in which the device `reader` trusts one X.509 root."""

    def __init__(self, org: Organisation) -> None:
        self.org = org
        self.root = new_root(org.folder)
        self.roots = ("--roots", self.root.certificate)
        self.numbers = count()
        org.start_relay()
        org.device(READER)

    def new_name(self) -> str:
        return f"n{next(self.numbers)}"

    def file(self, content: bytes | str) -> str:
        path = self.org.folder / self.new_name()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    def report(self, name: str, *flags: str) -> Fields:
        return self.org.run(READER, "ascp", "trust", name, *flags)[0]

    def endorse(self, home: str, *args: str) -> Outcome:
        return outcome_of(self.org.spawn(home, "--json", "ascp", "endorse", *args, *self.roots))


@contextmanager
def open_registry(folder: Path) -> Iterator[Registry]:
    with closing(Organisation(folder)) as org:
        yield Registry(org)


class Subject:
    name: str
    jwk: str

    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self.name = registry.new_name()

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.jwk)

    def shown(self, *flags: str) -> list[Fields]:
        """What the reader sees, without the root's record of the invite."""
        report = self.registry.report(self.name, *self.registry.roots, *flags)
        assert report["trusted"], "no endorsement changes whether a key is taken"
        return [e for e in report["endorsements"] if "urn:ampoule:invite" not in str(e)]

    def verdict(self, *flags: str) -> str:
        """Of the only endorsement: `valid`, or another verdict with its reason."""
        [shown] = self.shown(*flags)
        return ": ".join(shown[field] for field in ("verdict", "reason") if field in shown)


class Device(Subject):
    """A real device, which endorses by the command."""

    def __init__(self, registry: Registry) -> None:
        super().__init__(registry)
        registry.org.device(self.name)
        self.jwk = registry.report(self.name)["jwk"]

    def endorse(self, *args: str) -> Outcome:
        return self.registry.endorse(self.name, *args)


class Planter(Subject):
    """The Python client, which writes into the directory whatever it is given."""

    def __init__(self, registry: Registry) -> None:
        super().__init__(registry)
        self.client = registry.org.newcomer(self.name).join()
        self.identity = self.client.directory().identities[self.name]
        self.jwk = json.dumps(public(self.identity.key), sort_keys=True, separators=(",", ":"))

    def plant(
        self,
        mechanism: str,
        evidence: Fields,
        on: "Planter | None" = None,
        day: int = 0,
        **changes: object,
    ) -> None:
        subject, me, channel = on or self, self.identity, self.client.references
        attestations = {"tsa-rfc3161": "issuance-time", "oidc-icb": "id-binding"}
        endorsement = {
            "schema": "ascp.endorsement.v1",
            "attestation": attestations.get(mechanism, "fingerprint"),
            "fingerprint": subject.fingerprint,
            "issuer": {"mechanism": mechanism},
            "evidence": evidence,
            "issued_at": timestamp(day * DAY),
        } | changes
        attribute = f"endorsement::{mechanism} + json:{json.dumps(endorsement)}"
        certificate = subject.identity.kid.removeprefix("ascp:cert:")
        text = f"[{new_id()}, {me.id}, {timestamp()}, {certificate} . ({attribute})];"
        header = {"typ": "ascp+jws", "kid": me.kid, "ascp_channel": channel}
        envelope = sign(self.client.party.key, text.encode(), **header)
        self.client.replica.write(channel, envelope.encode())
        self.client.sync()
