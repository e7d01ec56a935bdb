"""An HTTP or HTTPS server on loopback, which records who came."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, HTTPServer
from socket import socket
from threading import Thread

from pki import Holder


@dataclass(frozen=True)
class Visit:
    path: str
    content_type: str | None
    body: bytes


@dataclass(frozen=True)
class Page:
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)
    status: int = 200


class Website(HTTPServer):
    def __init__(self, identity: Holder | None = None) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.pages: dict[str, Callable[[Visit], Page]] = {}
        self.visits: list[Visit] = []
        self.connections = 0
        self.tls: ssl.SSLContext | None = None
        self.url = f"http://127.0.0.1:{self.server_port}"
        if identity:
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.tls.load_cert_chain(identity.chain, identity.key)
            self.url = f"https://localhost:{self.server_port}"
        Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def get_request(self) -> tuple[socket, object]:
        connection, address = super().get_request()
        self.connections += 1
        if self.tls:
            connection = self.tls.wrap_socket(connection, server_side=True)
        return connection, address

    def close(self) -> None:
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    server: Website

    def do_GET(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        visit = Visit(self.path, self.headers.get("Content-Type"), body)
        self.server.visits.append(visit)
        page = self.server.pages.get(self.path, lambda _: Page(status=404))(visit)
        self.send_response(page.status)
        for name, value in {"Content-Length": str(len(page.body)), **page.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(page.body)

    do_POST = do_GET
