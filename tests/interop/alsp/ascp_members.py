"""An identity of another implementation, whose envelopes one library makes and opens."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from itertools import count

from jwcrypto.jwk import JWK

from ascp_catalogue import Catalogue, Certificate
from ascp_keyframes import Keyframe, unwrap
from ascp_libraries import Library, new_key, present
from ascp_statements import certificate_node
from entries import U64_MAX, Entry, new_id
from organisation import Organisation
from proofs import credentials
from session import Session
from signing import ALGORITHMS, Fields, Token, public, require
from transfers import pull, push

_serial = count(1)


def fresh_name(stem: str) -> str:
    """Tests share a relay, on which no name may come twice."""
    return f"{stem}{next(_serial)}"


def proof(session: Session, keyframe: Keyframe) -> Fields:
    """As the specification has it: without the `jwk` that could say which key it is."""
    if keyframe.cak is None:
        return {}
    return credentials(JWK(**keyframe.cak), keyframe.channel, session.peer_nonce, jwk=None)


class Member:
    def __init__(
        self, org: Organisation, library: Library, curve: str = "P-256", name: str | None = None
    ) -> None:
        self.library = library
        self.name = name or fresh_name("foreign")
        self.client = org.newcomer(self.name, curve).join()
        # A writer chooses its own Lamport times, and so its places in the order of a log.
        self.jumps_the_queue = False
        self.last_time = datetime.now(UTC)
        with self.session() as session:
            bootstrap = pull(session, self.client.bootstrap.id)
        self.known = Catalogue(library, public(self.client.bootstrap.root), bootstrap)
        self.known.learn(sorted(self.client.replica.logs[self.client.references]))
        self.id = self.known.identities[self.name]
        self.signer = Certificate(self.known.bound(self.name).id, dict(self.client.party.key))
        self.agreement = self.certify("P-256", "keyAgreement")

    @contextmanager
    def session(self) -> Iterator[Session]:
        session = self.client.connect()
        with closing(session.link):
            yield session

    def catalogue(self) -> Catalogue:
        with self.session() as session:
            log = pull(session, self.client.references)
        self.client.replica.store(self.client.references, log)
        self.known.learn(log)
        return self.known

    def now(self) -> str:
        """Later than all that this member has dated before."""
        self.last_time = max(datetime.now(UTC), self.last_time + timedelta(milliseconds=1))
        return self.last_time.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def say(self, body: str, uuid: str = "", author: str = "", time: str = "") -> str:
        return f"[{uuid or new_id()}, {author or self.id}, {time or self.now()}, {body}];\n"

    def note(self, label: str = "note") -> str:
        return self.say(f'["document", "{label}", uri:"https://example.org/{new_id()}"]')

    def header(self, signer: Certificate | None = None, **changes: object) -> Fields:
        """A field that is None is left out."""
        signer = signer or self.signer
        usual = {"alg": ALGORITHMS[signer.key["crv"]], "kid": signer.kid, "typ": "ascp+jws"}
        return present(usual | changes)

    def sign(self, text: str, signer: Certificate | None = None, **header: object) -> str:
        key = (signer or self.signer).key
        return self.library.sign(key, text.encode(), self.header(signer, **header))

    def append(self, keyframe: Keyframe, *payloads: str | bytes) -> list[Entry]:
        """Returns once the relay has handled them."""
        replica, channel = self.client.replica, keyframe.channel
        with self.session() as session:
            pull(session, channel, from_lamport=U64_MAX, **proof(session, keyframe))
            latest = max(m.fields.get("lamport_max", 0) for m in session.received)
            replica.clock = 0 if self.jumps_the_queue else latest
            entries = [
                replica.write(channel, p.encode() if isinstance(p, str) else p) for p in payloads
            ]
            for entry in entries:
                push(session, channel, [entry])
            pull(session, channel, from_lamport=U64_MAX, **proof(session, keyframe))
            require(not session.errors(), f"the relay refuses nothing: {session.unclaimed}")
        return entries

    def publish(self, *sequences: str, signer: Certificate | None = None, log: str = "") -> None:
        """Each becomes an entry of its own, in `@references` unless another log is named."""
        keyless = Keyframe(log or self.client.references, aes=None, cak=None)
        self.append(keyless, *(self.sign(text, signer) for text in sequences))

    def certify(self, curve: str, *purposes: str) -> Certificate:
        made = Certificate(new_id(), new_key(curve))
        self.publish(self.say(certificate_node(made.key, *purposes), made.id))
        return made

    def key_envelopes(self, channel: str, keyframe: str) -> list[Fields]:
        """Those for this member, as of its last look at the directory."""
        envelopes = self.known.about(channel, keyframe, "envelope::")
        return [e for e in envelopes if e["recipient_cert"] == self.agreement.kid]

    def keyframe(self, channel: str) -> Keyframe:
        """Unwraps this member's keys of the current keyframe."""
        uuid = self.catalogue().current_keyframe(channel)
        [envelope] = self.key_envelopes(channel, uuid)
        aes = unwrap(self.library, self.agreement, envelope, "aes_key_jwe")
        cak = unwrap(self.library, self.agreement, envelope, "auth_key_jwe")
        [manifest] = self.known.about(channel, uuid, "cak_public_jwk")
        require(cak and cak["x"] == manifest["x"], "the CAK is the keyframe's")
        require(self.known.declaration(uuid).supports == channel, "the keyframe is the channel's")
        return Keyframe(channel, uuid, aes, cak)

    def post(self, keyframe: Keyframe, text: str = "", **header: object) -> str:
        """Returns the text, which is a new note unless one is given. `header` is the JWE's."""
        text = text or self.note()
        self.append(keyframe, keyframe.seal(self.library, self.sign(text), **header))
        return text

    def log(self, keyframe: Keyframe) -> list[Entry]:
        with self.session() as session:
            return pull(session, keyframe.channel, **proof(session, keyframe))

    def envelopes(self, keyframe: Keyframe) -> list[Token]:
        return [Token(entry.payload.decode("ascii")) for entry in self.log(keyframe)]

    def open(self, keyframe: Keyframe, envelope: Token) -> tuple[str, str]:
        """The name of the signer, and the text."""
        signed = Token(keyframe.open(self.library, envelope.text))
        kid = signed.header["kid"]
        known = self.known if kid in self.known.keys else self.catalogue()
        [name] = (n for n, uuid in known.identities.items() if uuid == known.holders[kid])
        return name, self.library.verify(known.keys[kid], signed.text).decode()

    def read(self, keyframe: Keyframe) -> list[tuple[str, str]]:
        """Opens what was posted under one keyframe, which has to be the current one."""
        envelopes = self.envelopes(keyframe)
        under = [e for e in envelopes if not keyframe.aes or e.header["kid"] == keyframe.kid]
        return [self.open(keyframe, envelope) for envelope in under]

    def admitted(self, keyframe: Keyframe) -> bool:
        """Whether the relay serves the log to a proof by this keyframe's CAK."""
        with self.session() as session:
            request = {"channel_id": keyframe.channel, "lamport_max": 0} | proof(session, keyframe)
            session.send("sync_request", (), **request)
            answer = session.take(lambda m: m.kind in ("error", "sync_response"))
        require(answer.kind != "error" or answer.verdict == ("unauthorized", False), str(answer))
        return answer.kind == "sync_response"
