"""X.509 certificates, made by the `openssl` command line."""

import subprocess
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from time import gmtime, strftime, time

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from jwcrypto.jwk import JWK

DAY = 86_400
CURRENT, EXPIRED, FUTURE = (-60, 60), (-30, -20), (20, 30)

AUTHORITY = "basicConstraints=critical,CA:true\nkeyUsage=critical,keyCertSign"
SIGNER = "basicConstraints=critical,CA:false\nkeyUsage=critical,digitalSignature"
STAMPER = f"{SIGNER}\nextendedKeyUsage=critical,timeStamping"
SERVER = f"{SIGNER}\nextendedKeyUsage=serverAuth\nsubjectAltName=DNS:localhost"

KEYS = {
    "RSA": ("RSA", "-pkeyopt", "rsa_keygen_bits:2048"),
    "P-256": ("EC", "-pkeyopt", "ec_paramgen_curve:P-256"),
    "P-384": ("EC", "-pkeyopt", "ec_paramgen_curve:P-384"),
    "Ed25519": ("ED25519",),
}

# Only `openssl ca` takes a start date.
CA_CONFIG = """
[ca]
default_ca = own
[own]
database = index
new_certs_dir = .
rand_serial = yes
default_md = default
policy = names
x509_extensions = extensions
[names]
commonName = supplied
[extensions]
"""


def openssl(folder: Path, *args: str | Path, given: bytes = b"") -> bytes:
    done = subprocess.run(["openssl", *args], cwd=folder, input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@dataclass(frozen=True)
class Holder:
    """A key with its certificate. `chain` adds the issuers, but for the root."""

    folder: Path

    @property
    def key(self) -> str:
        return str(self.folder / "key.pem")

    @property
    def certificate(self) -> str:
        return str(self.folder / "certificate.pem")

    @property
    def chain(self) -> str:
        return str(self.folder / "chain.pem")

    @property
    def jwk(self) -> JWK:
        return JWK.from_pem(Path(self.key).read_bytes())

    @property
    def der_chain(self) -> list[bytes]:
        chain = x509.load_pem_x509_certificates(Path(self.chain).read_bytes())
        return [certificate.public_bytes(Encoding.DER) for certificate in chain]

    def issue(
        self,
        name: str = "Notary",
        extensions: str = SIGNER,
        kind: str = "P-256",
        days: tuple[int, int] = CURRENT,
    ) -> "Holder":
        holder = _request(self.folder.parent, name, extensions, kind)
        _certify(holder, days, "-cert", self.certificate, "-keyfile", self.key)
        chain = Path(holder.certificate).read_text() + Path(self.chain).read_text()
        Path(holder.chain).write_text(chain)
        return holder


def new_root(folder: Path, name: str = "Test Root", kind: str = "P-256") -> Holder:
    root = _request(folder, name, AUTHORITY, kind)
    _certify(root, CURRENT, "-selfsign", "-keyfile", root.key)
    Path(root.chain).touch()
    return root


def _request(parent: Path, name: str, extensions: str, kind: str) -> Holder:
    holder = Holder(Path(mkdtemp(prefix="holder-", dir=parent)))
    (holder.folder / "ca.cnf").write_text(f"{CA_CONFIG}{extensions}\n")
    (holder.folder / "index").touch()
    openssl(holder.folder, "genpkey", "-out", holder.key, "-algorithm", *KEYS[kind])
    openssl(holder.folder, "req", "-new", "-key", holder.key, "-subj", f"/CN={name}", "-out", "csr")
    return holder


def _certify(holder: Holder, days: tuple[int, int], *signer: str) -> None:
    start, end = (strftime("%Y%m%d%H%M%SZ", gmtime(time() + day * DAY)) for day in days)
    files = ("-config", "ca.cnf", "-in", "csr", "-out", holder.certificate)
    dates = ("-startdate", start, "-enddate", end)
    openssl(holder.folder, "ca", "-batch", "-notext", *files, *dates, *signer)
