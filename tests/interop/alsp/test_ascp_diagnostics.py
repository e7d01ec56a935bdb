"""What a reader makes of envelopes that are damaged, misplaced or merely unusual."""

import json
import os
import zlib
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from ascp_catalogue import Certificate
from ascp_forgeries import deflate, flipped, part, raw_jwe, raw_jws, with_other_s, with_part
from ascp_homes import Home
from ascp_keyframes import Keyframe
from ascp_libraries import new_key, public_part, secret_key
from ascp_members import Member
from ascp_statements import certificate_node
from entries import MIB, new_id


class Writer:
    """Makes one envelope around a new note, which is right but for what a case changes."""

    def __init__(self, member, keyframe, other, stranger):
        self.member, self.keyframe, self.other, self.stranger = member, keyframe, other, stranger
        self.text = member.note()

    def signed(self, signer=None, **header):
        return self.member.sign(self.text, signer, **header)

    def sealed(self, signed=None, **header):
        return self.keyframe.seal(self.member.library, signed or self.signed(), **header)

    def sealed_with(self, **keys):
        return replace(self.keyframe, **keys).seal(self.member.library, self.signed())

    def jws(self, header=None, payload=None, **changes):
        header, payload = header or self.member.header(**changes), payload or self.text.encode()
        return self.sealed(raw_jws(self.member.signer.key, header, payload))

    def jwe(self, header=None, pack=bytes, iv=b"", **changes):
        header = header or self.keyframe.header(**changes)
        return raw_jwe(self.keyframe, header, pack(self.signed().encode()), iv)

    def under_certificate(self, *purposes, **members):
        """Signs with a new key, whose JWK is published with these further members."""
        signer = Certificate(new_id(), new_key("P-256"))
        node = certificate_node(signer.key, *purposes)
        key = public_part(signer.key)
        node = node.replace(json.dumps(key), json.dumps(key | members))
        self.member.publish(self.member.say(node, signer.id))
        self.text = self.member.note()
        return self.sealed(self.signed(signer))

    def padded(self, size):
        self.text = self.text.ljust(size)
        return self.sealed(zip="DEF")

    def naming(self, author):
        self.text = self.text.replace(self.member.id, author)
        return self.sealed()


def twice(header, name):
    return json.dumps(header)[:-1] + f', "{name}": "{header[name]}"}}'


def in_der(token):
    signature = part(token, 2)
    r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:])
    return with_part(token, 2, encode_dss_signature(r, s))


def with_short_tag(token):
    return with_part(token, 4, part(token, 4)[:12])


def flattened(w):
    return json.dumps(w.member.library.wrap(w.keyframe.aes, b"x", w.keyframe.header()))


CRIT = {"crit": ["exp"], "exp": 1}

# Each case is a word of the reason, and the envelope.
REJECTED = {
    "no bytes": ("segments", lambda w: b""),
    "bytes that are not text": ("text", lambda w: b"\xff\xfe\x00.\x80"),
    "four parts": ("segments", lambda w: w.sealed().rsplit(".", 1)[0]),
    "six parts": ("segments", lambda w: w.sealed() + ".AAAA"),
    "the JSON serialisation": ("segments", flattened),
    "a part that is not base64url": ("ciphertext", lambda w: with_part(w.sealed(), 3, "a+b/")),
    "a padded part": ("tag", lambda w: w.sealed() + "=="),
    "a bare JWS": ("not encrypted", lambda w: w.signed()),
    "a JWE header that is not JSON": ("JSON", lambda w: w.jwe("{alg")),
    "a JWE header that is no object": ("JSON", lambda w: w.jwe("[]")),
    "a JWE header with a member twice": (
        "JSON",
        lambda w: w.jwe(twice(w.keyframe.header(), "kid")),
    ),
    "a JWE with crit": ("critical", lambda w: w.jwe(**CRIT)),
    "a JWE without alg": ("alg", lambda w: w.jwe(alg=None)),
    "a JWE without enc": ("encryption", lambda w: w.jwe(enc=None)),
    "a JWE without kid": ("kid", lambda w: w.sealed(kid=None)),
    "a JWE without typ": ("typ", lambda w: w.sealed(typ=None)),
    "a JWE with the typ of a JWS": ("typ", lambda w: w.sealed(typ="ascp+jws")),
    "a JWE by A256KW": ("alg", lambda w: w.sealed(alg="A256KW")),
    "a JWE by A128CBC-HS256": ("encryption", lambda w: w.sealed(enc="A128CBC-HS256")),
    "a JWE whose kid is a certificate": ("kid", lambda w: w.sealed(kid=w.member.signer.kid)),
    "a JWE under a bootstrap key": ("kid", lambda w: w.sealed(kid="alsp:bck:0")),
    "an encrypted key beside dir": ("algorithm", lambda w: with_part(w.sealed(), 1, bytes(40))),
    "the wrong AES key": ("decrypt", lambda w: w.sealed_with(aes=secret_key(os.urandom(32)))),
    "a changed ciphertext": ("decrypt", lambda w: flipped(w.sealed(), 3)),
    "a changed tag": ("decrypt", lambda w: flipped(w.sealed(), 4)),
    "a changed JWE header": ("decrypt", lambda w: with_part(w.sealed(), 0, part(w.sealed(x=1), 0))),
    "a short tag": ("tag", lambda w: with_short_tag(w.sealed())),
    "an IV of 8 bytes": ("iv", lambda w: w.jwe(iv=os.urandom(8))),
    "an IV of 16 bytes": ("iv", lambda w: w.jwe(iv=os.urandom(16))),
    "an unknown zip": ("malformed", lambda w: w.jwe(pack=deflate, zip="GZ")),
    "zip without compression": ("inflate", lambda w: w.jwe(zip="DEF")),
    "compression without zip": ("malformed", lambda w: w.jwe(pack=deflate)),
    "a zlib header": ("inflate", lambda w: w.jwe(pack=zlib.compress, zip="DEF")),
    "more than 1 MiB when inflated": ("inflate", lambda w: w.sealed("A" * (MIB + 1), zip="DEF")),
    "an unsigned sequence": ("malformed", lambda w: w.sealed(w.text)),
    "a JWE in a JWE": ("encrypted", lambda w: w.sealed(w.sealed())),
    "a JWS header that is not JSON": ("JSON", lambda w: w.jws("{alg")),
    "a JWS header with a member twice": ("JSON", lambda w: w.jws(twice(w.member.header(), "kid"))),
    "a JWS with crit": ("critical", lambda w: w.jws(**CRIT)),
    "an unencoded payload": ("critical", lambda w: w.jws(b64=False, crit=["b64"])),
    "a JWS without alg": ("algorithm", lambda w: w.jws(alg=None)),
    "a JWS without kid": ("kid", lambda w: w.jws(kid=None)),
    "a JWS without typ": ("typ", lambda w: w.jws(typ=None)),
    "a JWS with the typ of a JWE": ("typ", lambda w: w.jws(typ="ascp+jws+jwe")),
    "a malformed kid": ("kid", lambda w: w.jws(kid="ascp:cert:me")),
    "a JWS whose kid is a keyframe": ("kid", lambda w: w.jws(kid=w.keyframe.kid)),
    "alg none": ("algorithm", lambda w: w.jws(alg="none")),
    "alg HS256": ("algorithm", lambda w: w.jws(alg="HS256")),
    "an alg that is not the curve's": ("algorithm", lambda w: w.jws(alg="ES384")),
    "no signature": ("signature", lambda w: w.sealed(with_part(w.signed(), 2, b""))),
    "a signature in DER": ("signature", lambda w: w.sealed(in_der(w.signed()))),
    "a changed signature": ("signature", lambda w: w.sealed(flipped(w.signed(), 2))),
    "a changed payload": ("signature", lambda w: w.sealed(flipped(w.signed(), 1))),
    "another identity's kid": ("signature", lambda w: w.jws(kid=w.stranger.signer.kid)),
    "a key for agreement as signer": ("assert", lambda w: w.sealed(w.signed(w.member.agreement))),
    "a key for sessions as signer": ("assert", lambda w: w.under_certificate("auth")),
    "a signer who was never a member": (
        "member",
        lambda w: w.sealed(w.stranger.sign(w.stranger.note())),
    ),
    "a signature for another channel": ("channel", lambda w: w.jws(ascp_channel=w.other.channel)),
    "a payload that is not UTF-8": ("UTF-8", lambda w: w.jws(payload=w.text.encode() + b"\xff")),
    "a byte order mark": ("order mark", lambda w: w.jws(payload=w.text.encode("utf-8-sig"))),
    "a syntax error": ("column 2", lambda w: w.jws(payload=w.text.encode() + b"[oops]")),
    "a sequence of more than 512 KiB": ("512 KiB", lambda w: w.padded(MIB // 2 + 1)),
}

WAITING = {
    "another channel's keyframe": (
        "keyframe",
        lambda w: w.sealed_with(id=w.other.id, aes=w.other.aes),
    ),
    "an unknown keyframe": ("keyframe", lambda w: w.sealed_with(id=new_id())),
    "an unknown certificate": ("certificate", lambda w: w.jws(kid=f"ascp:cert:{new_id()}")),
    "a point off the curve": ("certificate", lambda w: w.under_certificate("assert", y="A" * 43)),
}

DELIVERED = {
    "nothing unusual": lambda w: w.sealed(),
    "both layers made from their parts": lambda w: raw_jwe(
        w.keyframe,
        w.keyframe.header(zip="DEF"),
        deflate(raw_jws(w.member.signer.key, w.member.header(), w.text.encode()).encode()),
    ),
    "unknown JWS header fields": lambda w: w.sealed(w.signed(cty="text", x={"y": [1, None]})),
    "unknown JWE header fields": lambda w: w.sealed(apu="QQ", apv="Qg", x={"y": [1, None]}),
    "the typ ascp+jwe": lambda w: w.sealed(typ="ascp+jwe"),
    "the right ascp_channel": lambda w: w.sealed(w.signed(ascp_channel=w.keyframe.channel)),
    "the other s": lambda w: w.sealed(with_other_s(w.signed())),
    "a JWK marked for ECDH-ES": lambda w: w.under_certificate(
        "assert", alg="ECDH-ES", use="enc", key_ops=["deriveKey"], kid="other"
    ),
    "a certificate that never had a purpose": lambda w: w.under_certificate(),
    "another identity as author": lambda w: w.naming(w.stranger.id),
    "a sequence of 512 KiB": lambda w: w.padded(MIB // 2),
}


class Run:
    """One channel that holds every case, read once."""

    def __init__(self, org, ana, member):
        self.bo = Home(org, "bo")
        self.keyframe = member.keyframe(ana.create(member.name, "bo"))
        other, stranger = member.keyframe(ana.create(member.name)), Member(org, member.library)
        org.run("bo", "sync")
        cases = {name: make for name, (_, make) in (REJECTED | WAITING).items()} | DELIVERED
        self.writers = {name: Writer(member, self.keyframe, other, stranger) for name in cases}
        envelopes = [make(self.writers[name]) for name, make in cases.items()]
        self.entries = member.append(self.keyframe, *envelopes)
        rows = ana.ascp("read", self.keyframe.channel, "--all")
        self.rows = dict(zip(cases, rows, strict=True))


@pytest.fixture(scope="module")
def run(shared_org, ana, foreigner):
    return Run(shared_org, ana, foreigner)


@pytest.mark.parametrize("case", REJECTED)
def test_an_invalid_envelope_is_rejected_with_its_reason(run, case):
    row = run.rows[case]
    assert (row["status"], row.get("text")) == ("rejected", None)
    assert REJECTED[case][0] in row["reason"]


@pytest.mark.parametrize("case", WAITING)
def test_an_envelope_whose_key_is_unknown_waits_with_its_reason(run, case):
    row = run.rows[case]
    assert (row["status"], row.get("text")) == ("waiting", None)
    assert WAITING[case][0] in row["reason"]


@pytest.mark.parametrize("case", DELIVERED)
def test_an_unusual_but_valid_envelope_is_delivered_under_its_signers_name(run, foreigner, case):
    row = run.rows[case]
    assert (row["status"], row["author"]) == ("read", foreigner.name)
    assert row["text"] == run.writers[case].text


def test_a_plain_read_delivers_only_the_valid_envelopes(run, ana, foreigner):
    expected = [(foreigner.name, run.writers[case].text) for case in DELIVERED]
    assert ana.read(run.keyframe.channel) == expected


def test_the_relay_serves_every_envelope_unmodified(run, foreigner):
    assert foreigner.log(run.keyframe) == run.entries


def test_a_device_passes_every_envelope_on_unmodified(shared_org, run):
    channel = run.keyframe.channel
    assert run.bo.ascp("read", channel, "--all", "--offline") == []
    server = shared_org.spawn("ana", "serve", "--listen", "127.0.0.1:0")
    shared_org.run("bo", "sync", "--peer", server.stdout.readline().split()[-1])
    server.terminate()
    server.wait()
    assert run.bo.ascp("read", channel, "--all", "--offline") == list(run.rows.values())
    shared_org.run("bo", "--offline", "export", "bo.bundle")
    bundle = (shared_org.folder / "bo.bundle").read_bytes()
    assert [entry for entry in run.entries if entry.payload not in bundle] == []


@pytest.fixture
def keyframe(ana, foreigner):
    return foreigner.keyframe(ana.create(foreigner.name))


def test_an_envelope_that_reuses_an_iv_is_delivered_and_reported(ana, foreigner, keyframe):
    iv, texts = os.urandom(12), [foreigner.note(), foreigner.note()]
    signed = [foreigner.sign(text).encode() for text in texts]
    foreigner.append(keyframe, *(raw_jwe(keyframe, keyframe.header(), s, iv) for s in signed))
    first, second = ana.ascp("read", keyframe.channel, "--all")
    assert [(row["status"], row["text"]) for row in (first, second)] == [("read", t) for t in texts]
    assert first["reason"] is None
    assert "IV" in second["reason"]


def test_copies_of_one_signature_show_once(library, ana, foreigner, keyframe):
    text = foreigner.note()
    signed = foreigner.sign(text)
    sealed = keyframe.seal(library, signed)
    copies = [keyframe.seal(library, s, zip="DEF") for s in (signed, with_other_s(signed))]
    foreigner.append(keyframe, sealed, sealed, *copies)
    assert ana.read(keyframe.channel) == [(foreigner.name, text)]


def test_a_cleartext_channel_rejects_a_jwe_and_a_bad_signature(library, ana, foreigner):
    keyframe = foreigner.keyframe(ana.create(foreigner.name, cleartext=True))
    signed = foreigner.sign(foreigner.note())
    sealed = Keyframe(keyframe.channel, keyframe.id).seal(library, signed, zip="DEF")
    foreigner.append(keyframe, sealed, flipped(signed, 2), signed)
    assert ana.statuses(keyframe.channel) == ["rejected", "rejected", "read"]


def test_a_post_that_comes_before_its_certificate_waits_and_is_then_read(ana, foreigner, keyframe):
    signer = Certificate(new_id(), new_key("P-384"))
    declaration = foreigner.say(certificate_node(signer.key, "assert"), signer.id)
    text = foreigner.note()
    foreigner.append(keyframe, keyframe.seal(foreigner.library, foreigner.sign(text, signer)))
    assert ana.statuses(keyframe.channel) == ["waiting"]
    foreigner.publish(declaration)
    assert ana.read(keyframe.channel) == [(foreigner.name, text)]
