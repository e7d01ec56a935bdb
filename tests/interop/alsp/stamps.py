"""An RFC 3161 time-stamping authority, which is `openssl ts`."""

from pki import Holder, openssl
from website import Page, Visit

CONFIG = """
[tsa]
default_tsa = own
[own]
serial = stamp-serial
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256, sha384, sha512
ess_cert_id_alg = sha256
"""
TST_INFO = "1.2.840.113549.1.9.16.1.4"


class Stamper:
    def __init__(self, holder: Holder) -> None:
        self.holder = holder
        (holder.folder / "tsa.cnf").write_text(CONFIG)

    def query(self, data: bytes, digest: str = "sha256") -> bytes:
        return openssl(self.holder.folder, "ts", "-query", "-cert", f"-{digest}", given=data)

    def reply(self, query: bytes, *flags: str) -> bytes:
        holder = self.holder
        (holder.folder / "query").write_bytes(query)
        signer = ("-signer", holder.certificate, "-inkey", holder.key, "-chain", holder.chain)
        files = ("-config", "tsa.cnf", "-queryfile", "query")
        return openssl(holder.folder, "ts", "-reply", *files, *signer, *flags)

    def token(self, data: bytes) -> bytes:
        return self.reply(self.query(data), "-token_out")

    def token_signed_by(self, other: Holder, data: bytes) -> bytes:
        """`openssl ts` will not sign with an unfit certificate, but `openssl cms` does."""
        opening = ("cms", "-verify", "-noverify", "-binary", "-inform", "DER")
        content = openssl(other.folder, *opening, given=self.token(data))
        form = ("-binary", "-nodetach", "-cades", "-econtent_type", TST_INFO, "-outform", "DER")
        signer = ("-signer", other.certificate, "-inkey", other.key, "-md", "sha256")
        return openssl(other.folder, "cms", "-sign", *form, *signer, given=content)

    def serve(self, visit: Visit) -> Page:
        return Page(self.reply(visit.body), {"Content-Type": "application/timestamp-reply"})


def granted(token: bytes) -> bytes:
    """The response that carries a token, whose length takes two bytes in DER."""
    content = bytes.fromhex("3003020100") + token
    return b"\x30\x82" + len(content).to_bytes(2) + content
