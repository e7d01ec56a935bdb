"""A real relay's Web Push request, read by http_ece and jwcrypto."""

import json
import os
import re
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import http_ece
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from jwcrypto.common import base64url_decode, base64url_encode
from jwcrypto.jwk import JWK
from jwcrypto.jwt import JWT


class Service(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append((self.headers, body))
        self.send_response(201)
        self.end_headers()

    def log_message(self, *_):
        pass


def test_a_push_is_signed_by_the_relay_and_decrypts_to_nothing_about_the_message(org):
    org.stop_relay()
    org.start_relay("--push-allow-private", "--push-contact", "mailto:operator@example.org")
    org.device("ana")
    org.device("bo")
    org.group("ana", "team", "bo")
    key, auth = ec.generate_private_key(ec.SECP256R1()), os.urandom(16)
    point = key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)

    with HTTPServer(("127.0.0.1", 0), Service) as service:
        service.requests, service.timeout = [], 30
        origin = f"http://127.0.0.1:{service.server_port}"
        keys = (f"--p256dh={base64url_encode(point)}", f"--auth={base64url_encode(auth)}")
        org.run("bo", "push", "register", f"{origin}/bo", *keys)
        for text in ("short", "a much longer text" * 20):
            org.run("ana", "send", "team", text)
            service.handle_request()
            [shown] = org.run("bo", "push", "receive")
            assert shown["message"]["text"] == text

    [(headers, body), (_, other)] = service.requests
    first, second = (
        http_ece.decrypt(it, private_key=key, auth_secret=auth) for it in (body, other)
    )
    assert first == second
    assert body[:16] != other[:16]
    assert headers["Content-Encoding"] == "aes128gcm"
    assert int(headers["TTL"]) > 0
    assert not re.search(r"\b(ana|team)\b", f"{headers} {first}")

    token, signer = re.fullmatch(r"vapid t=(\S+), k=(\S+)", headers["Authorization"]).groups()
    assert signer == org.run("bo", "push", "key")[0]["key"]
    public = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), base64url_decode(signer))
    claims = json.loads(JWT(jwt=token, key=JWK.from_pyca(public), algs=["ES256"]).claims)
    assert (claims["aud"], claims["sub"]) == (origin, "mailto:operator@example.org")
    assert 0 < claims["exp"] - time.time() <= 24 * 3600
