"""Serves a client's replica to one device that dials it."""

import socket
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from client import Client
from handshake import finish
from replica import Exchange
from session import Session
from signing import require
from transport import PATIENCE, Closed, upgrade


def self_signed(path: Path) -> ssl.SSLContext:
    key = ec.generate_private_key(ec.SECP256R1())
    name, now = x509.Name.from_rfc4514_string("CN=peer"), datetime.now(UTC)
    day = timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    path.write_bytes(
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        + builder.sign(key, SHA256()).public_bytes(Encoding.PEM)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.load_cert_chain(path)
    return context


class Listener:
    def __init__(self, folder: Path) -> None:
        self.context = self_signed(folder / "listener.pem")
        self.socket = socket.create_server(("127.0.0.1", 0))
        self.socket.settimeout(PATIENCE)
        self.url = f"wss://127.0.0.1:{self.socket.getsockname()[1]}"

    def close(self) -> None:
        self.socket.close()

    @contextmanager
    def accept(self, owner: Client) -> Iterator[Session]:
        """The next connection, once its `auth_request` has shown a key of the directory."""
        tcp, _ = self.socket.accept()
        tcp.settimeout(PATIENCE)
        with closing(upgrade(self.context.wrap_socket(tcp, server_side=True))) as link:
            session = Session(link, owner.party)
            name = session.expect("auth_request").fields["user_identity"]
            key = session.peer_key and session.peer_key.thumbprint()
            require(key in owner.directory().session_keys(name), "the directory has the dialler")
            yield session

    def serve(self, owner: Client, page_size: int | None = None, **hello: object) -> Session:
        """Takes one connection, and returns its session when the device has closed it."""
        own = {"bootstrap_channel": owner.bootstrap.id, "lamport_max": owner.replica.clock}
        with self.accept(owner) as session, suppress(Closed):
            finish(session, **own | hello)
            session.expect("hello")
            exchange = Exchange(owner.replica, session, page_size)
            while True:
                exchange.step()
        return session
