"""Runs `provider.mjs`, and holds its keys."""

import json
import subprocess
from pathlib import Path

from jwcrypto.jwk import JWK

from entries import new_id
from signing import Fields
from transport import PATIENCE

AUDIENCE = "ampoule"
DOMAIN = "example.org"


def new_key(curve: str | None = None, kid: str | None = None) -> JWK:
    """An RSA key, unless a curve is given."""
    shape: Fields = {"kty": "RSA", "size": 2048}
    if curve:
        shape = {"kty": "OKP" if curve == "Ed25519" else "EC", "crv": curve}
    return JWK.generate(kid=kid or new_id(), **shape)


class Provider:
    keys: tuple[JWK, ...]
    url: str

    def __init__(self, folder: Path, *keys: JWK, device_nonce: bool = False) -> None:
        self.device_nonce = device_nonce
        with (folder / "provider.log").open("a") as log:
            self.process = subprocess.Popen(
                ["node", Path(__file__).with_suffix(".mjs")],
                text=True,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        self.publish(*keys or [new_key()])

    def publish(self, *keys: JWK, up: bool = True) -> None:
        assert self.process.stdin
        assert self.process.stdout
        self.keys = keys
        private = [key.export_private(as_dict=True) for key in keys]
        settings = {"keys": private, "up": up, "deviceNonce": self.device_nonce}
        print(json.dumps(settings), file=self.process.stdin, flush=True)
        self.url = self.process.stdout.readline().strip()
        assert self.url, "the provider starts; see provider.log, and run `npm ci`"

    def go_down(self) -> None:
        self.publish(*self.keys, up=False)

    @property
    def relay_flags(self) -> tuple[str, ...]:
        return "--oidc-issuer", self.url, "--oidc-audience", AUDIENCE, "--oidc-domain", DOMAIN

    def close(self) -> None:
        self.process.communicate(timeout=PATIENCE)
