"""Two JOSE libraries behind one interface. Keys are JWKs, as dictionaries."""

import json
import subprocess
from pathlib import Path
from typing import Protocol

from jwcrypto.common import JWException, base64url_decode, base64url_encode
from jwcrypto.jwe import JWE
from jwcrypto.jwk import JWK
from jwcrypto.jws import JWS

from signing import ALGORITHMS, Fields, generate


class Refused(Exception):
    """The library would not verify or decrypt."""


def new_key(curve: str) -> Fields:
    return dict(generate(curve))


def public_part(key: Fields) -> Fields:
    return {name: value for name, value in key.items() if name != "d"}


def secret_key(secret: bytes) -> Fields:
    return {"kty": "oct", "k": base64url_encode(secret)}


def present(fields: Fields) -> Fields:
    return {name: value for name, value in fields.items() if value is not None}


class Library(Protocol):
    """`encrypt` and `decrypt` use the compact form, `wrap` and `unwrap` the flattened one."""

    name: str

    def sign(self, key: Fields, data: bytes, header: Fields) -> str: ...
    def verify(self, key: Fields, token: str) -> bytes: ...
    def encrypt(self, key: Fields, data: bytes, header: Fields) -> str: ...
    def decrypt(self, key: Fields, token: str) -> bytes: ...
    def wrap(self, key: Fields, data: bytes, header: Fields) -> Fields: ...
    def unwrap(self, key: Fields, flattened: Fields) -> bytes: ...
    def close(self) -> None: ...


class Jwcrypto:
    name = "jwcrypto"

    def sign(self, key: Fields, data: bytes, header: Fields) -> str:
        token = JWS(data)
        token.add_signature(JWK(**key), protected=json.dumps(header))
        return token.serialize(compact=True)

    def verify(self, key: Fields, token: str) -> bytes:
        signed = JWS()
        signed.allowed_algs = [ALGORITHMS[key["crv"]]]
        try:
            signed.deserialize(token, JWK(**key))
        except JWException as error:
            raise Refused(error) from error
        return bytes(signed.payload)

    def encrypt(self, key: Fields, data: bytes, header: Fields) -> str:
        sealed = JWE(data, protected=json.dumps(header))
        sealed.add_recipient(JWK(**key))
        return sealed.serialize(compact=True)

    def decrypt(self, key: Fields, token: str) -> bytes:
        sealed = JWE()
        try:
            sealed.deserialize(token, JWK(**key))
        except JWException as error:
            raise Refused(error) from error
        return bytes(sealed.payload)

    def wrap(self, key: Fields, data: bytes, header: Fields) -> Fields:
        # `epk` belongs in the protected header, where jwcrypto puts it only in the compact form.
        names = ("protected", "encrypted_key", "iv", "ciphertext", "tag")
        parts = zip(names, self.encrypt(key, data, header).split("."), strict=True)
        return {name: part for name, part in parts if part}

    def unwrap(self, key: Fields, flattened: Fields) -> bytes:
        return self.decrypt(key, json.dumps(flattened))

    def close(self) -> None:
        """There is nothing to release."""


class NodeJose:
    name = "jose"

    def __init__(self) -> None:
        command = ["node", str(Path(__file__).with_name("ascp_jose.mjs"))]
        self.node = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def _call(self, operation: str, key: Fields, data: bytes = b"", **fields: object) -> Fields:
        assert self.node.stdin
        assert self.node.stdout
        request = {"operation": operation, "key": key, "data": base64url_encode(data)} | fields
        print(json.dumps(request), file=self.node.stdin, flush=True)
        line = self.node.stdout.readline()
        assert line, "Node has ended; has `npm ci` been run in tests/interop?"
        answer: Fields = json.loads(line)
        if "error" in answer:
            raise Refused(answer["error"])
        return answer

    def sign(self, key: Fields, data: bytes, header: Fields) -> str:
        return str(self._call("sign", key, data, header=header)["result"])

    def verify(self, key: Fields, token: str) -> bytes:
        answer = self._call("verify", key, alg=ALGORITHMS[key["crv"]], token=token)
        return base64url_decode(answer["result"])

    def encrypt(self, key: Fields, data: bytes, header: Fields) -> str:
        return str(self._call("encrypt", key, data, header=header)["result"])

    def decrypt(self, key: Fields, token: str) -> bytes:
        return base64url_decode(self._call("decrypt", key, token=token)["result"])

    def wrap(self, key: Fields, data: bytes, header: Fields) -> Fields:
        return dict(self._call("wrap", key, data, header=header)["result"])

    def unwrap(self, key: Fields, flattened: Fields) -> bytes:
        return base64url_decode(self._call("unwrap", key, flattened=flattened)["result"])

    def close(self) -> None:
        self.node.communicate()
