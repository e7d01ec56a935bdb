"""Binary WebSocket messages over TLS 1.3."""

import socket
import ssl
import time
from collections import deque
from contextlib import suppress
from hashlib import sha256

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.http11 import Request, Response
from websockets.protocol import Event, Protocol, State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol
from websockets.uri import parse_uri

from signing import require

# Generous, because only a failing test waits this long.
PATIENCE = 20.0


class Closed(Exception):
    """The peer has ended the connection."""


class Link:
    """Has no thread, so it reads only when asked to, and a test can be a peer that stops."""

    def __init__(self, tls: ssl.SSLSocket, protocol: Protocol) -> None:
        self.tls = tls
        self.protocol = protocol
        self.events: deque[Event] = deque()
        self.pings = 0

    def flush(self) -> None:
        self.tls.settimeout(PATIENCE)
        # A peer that refuses a frame may close during the write. Its error can still be read.
        with suppress(ConnectionError, ssl.SSLError):
            for data in self.protocol.data_to_send():
                self.tls.sendall(data)

    def send(self, message: bytes) -> None:
        self.protocol.send_binary(message)
        self.flush()

    def next_event(self, deadline: float) -> Event:
        while not self.events:
            self.tls.settimeout(max(deadline - time.monotonic(), 0.001))
            try:
                data = self.tls.recv(1 << 16)
            except (ConnectionError, ssl.SSLError) as error:
                raise Closed from error
            if not data:
                raise Closed
            self.protocol.receive_data(data)
            self.events.extend(self.protocol.events_received())
            self.flush()
        return self.events.popleft()

    def receive(self, deadline: float) -> bytes:
        message = b""
        while True:
            frame = self.next_event(deadline)
            assert isinstance(frame, Frame)
            require(frame.opcode is not Opcode.TEXT, "messages are binary")
            if frame.opcode is Opcode.CLOSE:
                raise Closed
            if frame.opcode is Opcode.PING:
                self.pings += 1
            elif frame.opcode is not Opcode.PONG:
                message += frame.data
                if frame.fin:
                    return message

    def close(self) -> None:
        if self.protocol.state is State.OPEN and self.tls.fileno() >= 0:
            self.protocol.send_close()
            self.flush()
        self.tls.close()


def connect_tcp(url: str) -> socket.socket:
    uri = parse_uri(url)
    tcp = socket.create_connection((uri.host, uri.port), PATIENCE)
    tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return tcp


def connect_tls(
    url: str, pin: bytes, version: ssl.TLSVersion = ssl.TLSVersion.TLSv1_3
) -> ssl.SSLSocket:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = context.maximum_version = version
    # The pin takes the place of a chain and a host name.
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    tls = context.wrap_socket(connect_tcp(url))
    key = x509.load_der_x509_certificate(tls.getpeercert(binary_form=True) or b"").public_key()
    pinned = sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    if pinned != pin:
        tls.close()
    require(pinned == pin, "the TLS key is the pinned one")
    return tls


def dial(url: str, pin: bytes, subprotocol: str | None = None) -> tuple[Link, Response]:
    offer = [Subprotocol(subprotocol)] if subprotocol else None
    protocol = ClientProtocol(parse_uri(url), subprotocols=offer, max_size=None)
    link = Link(connect_tls(url, pin), protocol)
    protocol.send_request(protocol.connect())
    link.flush()
    response = link.next_event(time.monotonic() + PATIENCE)
    assert isinstance(response, Response)
    require(protocol.state is State.OPEN, f"the upgrade succeeds: {protocol.handshake_exc}")
    return link, response


def upgrade(tls: ssl.SSLSocket) -> Link:
    protocol = ServerProtocol(max_size=None)
    link = Link(tls, protocol)
    request = link.next_event(time.monotonic() + PATIENCE)
    assert isinstance(request, Request)
    for name in ("Sec-WebSocket-Protocol", "Sec-WebSocket-Extensions"):
        require(name not in request.headers, f"a dialler sends no {name}")
    protocol.send_response(protocol.accept(request))
    link.flush()
    return link
