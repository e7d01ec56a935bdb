"""Endorsements by X.509 certificates that `openssl` issued."""

import codecs
from pathlib import Path

import pytest

from endorsements import Device, Planter, base64, signed, x5c_evidence
from pki import AUTHORITY, EXPIRED, FUTURE, KEYS, SERVER, SIGNER, STAMPER, new_root
from wire import skew

LAST_AUTHORITY = AUTHORITY.replace("CA:true", "CA:true,pathlen:0")

UNFIT = {
    "expired": (lambda root: root.issue(days=EXPIRED), "expired"),
    "not yet valid": (lambda root: root.issue(days=FUTURE), "not valid yet"),
    "expired issuer": (lambda root: root.issue("CA", AUTHORITY, days=EXPIRED).issue(), "expired"),
    "for agreement": (lambda root: root.issue(extensions="keyUsage=keyAgreement"), "wrong usage"),
    "for time-stamping": (lambda root: root.issue(extensions=STAMPER), "wrong usage"),
    "issuer is no CA": (lambda root: root.issue("Leaf", SIGNER).issue(), "wrong usage"),
    "issuer may not certify": (
        lambda root: root.issue("CA", AUTHORITY.replace("keyCertSign", "cRLSign")).issue(),
        "wrong usage",
    ),
    "path too long": (
        lambda root: root.issue("CA", LAST_AUTHORITY).issue("Sub", AUTHORITY).issue(),
        "longer than an issuer in it allows",
    ),
    "root has only the name": (
        lambda root: new_root(root.folder.parent).issue(),
        "a signature in its chain does not verify",
    ),
}


@pytest.fixture(scope="module")
def notary(registry):
    return registry.root.issue()


@pytest.fixture
def ana(registry):
    return Device(registry)


def by_key(holder):
    return "jws-x5c", "--chain", holder.chain, "--key", holder.key


@pytest.mark.parametrize("kind", KEYS)
def test_a_leaf_under_an_intermediate_endorses_by_its_key_and_by_a_jws(registry, ana, kind):
    leaf = registry.root.issue("CA", AUTHORITY, kind).issue(kind=kind)
    results = [ana.endorse(*by_key(leaf)).result]
    for payload in (ana.jwk, ana.fingerprint):
        jws = registry.file(signed(leaf.jwk, payload))
        results.append(ana.endorse("jws-x5c", "--chain", leaf.chain, "--jws", jws).result)
    assert [(r["verdict"], r["issuer"]) for r in results] == [("valid", "CN=Notary")] * 3
    assert sorted(ana.shown(), key=lambda shown: shown["time"]) == results


def test_the_fingerprint_is_the_digest_of_the_jwk(registry, py):
    report = registry.report(py.name)
    assert (report["jwk"], report["fingerprint"]) == (py.jwk, py.fingerprint)


def test_a_tls_servers_certificate_may_endorse(registry, py):
    py.plant("jws-x5c", x5c_evidence(registry.root.issue(extensions=SERVER), py.jwk))
    assert py.verdict() == "valid"


def test_the_chain_may_be_in_the_header(py, notary):
    py.plant("jws-x5c", {"jws": signed(notary.jwk, py.jwk, x5c=[*map(base64, notary.der_chain)])})
    assert py.verdict() == "valid"


def test_the_jws_may_be_detached(py, notary):
    evidence = x5c_evidence(notary, py.jwk)
    header, _, signature = evidence["jws"].split(".")
    py.plant("jws-x5c", evidence | {"jws": f"{header}..{signature}"})
    assert py.verdict() == "valid"


@pytest.mark.parametrize("flaw", UNFIT)
def test_an_unfit_certificate_is_refused_and_is_invalid_if_planted(registry, refused, py, flaw):
    make, cause = UNFIT[flaw]
    leaf = make(registry.root)
    assert cause in refused.endorse(*by_key(leaf)).failure
    assert refused.shown() == []
    py.plant("jws-x5c", x5c_evidence(leaf, py.jwk))
    [shown] = py.shown()
    assert shown["verdict"] == "invalid"
    assert cause in shown["reason"]


def test_a_jws_over_another_key_is_refused_and_is_invalid_if_planted(registry, refused, py, notary):
    jws = registry.file(signed(notary.jwk, py.jwk))
    assert (
        "another key" in refused.endorse("jws-x5c", "--chain", notary.chain, "--jws", jws).failure
    )
    py.plant("jws-x5c", x5c_evidence(notary, refused.jwk))
    assert py.verdict() == "invalid: its JWS signs another key"


def test_a_key_that_is_not_the_certificates_is_refused_and_is_invalid_if_planted(
    registry, refused, py, notary
):
    other = registry.root.issue()
    failure = refused.endorse("jws-x5c", "--chain", notary.chain, "--key", other.key).failure
    assert "signature does not verify" in failure
    py.plant("jws-x5c", x5c_evidence(notary, py.jwk) | {"jws": signed(other.jwk, py.jwk)})
    assert py.verdict() == "invalid: its JWS is refused: its signature does not verify"


def test_an_unknown_root_is_warned_of_and_is_indeterminate_until_trusted(registry, ana):
    root = new_root(registry.org.folder, "Stranger")
    leaf = root.issue()
    # A chain that brings its own root is no better.
    chain = registry.file(Path(leaf.chain).read_text() + Path(root.certificate).read_text())
    outcome = ana.endorse("jws-x5c", "--chain", chain, "--key", leaf.key)
    assert outcome.result["verdict"] == "indeterminate"
    assert "warning" in outcome.errors
    assert ana.verdict() == "indeterminate: its chain ends at an unknown root"
    report = registry.report(ana.name, "--roots", root.certificate)
    assert [shown["verdict"] for shown in report["endorsements"]] == ["valid", "valid"]


def test_without_roots_the_systems_are_trusted(registry, py, notary, monkeypatch):
    def verdicts():
        shown = registry.report(py.name)["endorsements"]
        return [e["verdict"] for e in shown if e["mechanism"] == "jws-x5c"]

    py.plant("jws-x5c", x5c_evidence(notary, py.jwk))
    assert verdicts() == ["indeterminate"]
    monkeypatch.setenv("SSL_CERT_FILE", registry.root.certificate)
    assert verdicts() == ["valid"]


def test_a_certificate_that_has_since_expired_counts_as_of_the_endorsement(registry, py):
    py.plant("jws-x5c", x5c_evidence(registry.root.issue(days=EXPIRED), py.jwk), day=-25)
    [shown] = py.shown()
    assert (shown["verdict"], shown["stamped"]) == ("valid", False)
    assert round(skew(shown["time"]) / 86_400) == 25


def test_a_certificate_does_not_count_for_a_time_before_its_own(registry, py):
    py.plant("jws-x5c", x5c_evidence(registry.root.issue(days=(-1, 1)), py.jwk), day=-25)
    assert py.verdict() == "invalid: a certificate was not valid yet at that time"


def test_an_endorsement_that_names_another_fingerprint_is_invalid(py, refused, notary):
    py.plant("jws-x5c", x5c_evidence(notary, py.jwk), fingerprint=refused.fingerprint)
    assert py.verdict() == "invalid: its fingerprint is another key's"


def test_an_unknown_mechanism_is_indeterminate(py, notary):
    py.plant("wax-seal", x5c_evidence(notary, py.jwk))
    assert py.verdict().startswith("indeterminate: its mechanism is not supported")


def test_what_another_member_attaches_to_a_certificate_does_not_show(registry, py, notary):
    other, evidence = Planter(registry), x5c_evidence(notary, py.jwk)
    other.plant("jws-x5c", evidence, on=py)
    assert py.shown() == other.shown() == []
    py.plant("jws-x5c", evidence)
    assert py.verdict() == "valid"


def test_the_operators_endorsement_is_the_roots_provenance(registry, py, notary):
    assert registry.report(py.name)["root"]["endorsements"] == []
    result = registry.endorse("relay", *by_key(notary)).result
    assert result["verdict"] == "valid"
    assert registry.report(py.name, *registry.roots)["root"]["endorsements"] == [result]
    assert py.shown() == []


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
    ids=["CRLF", "BOM", "UTF-16LE", "UTF-16BE"],
)
def test_files_from_windows_are_read(registry, ana, mark, encoding):
    def saved(text):
        return registry.file(mark + text.replace("\n", "\r\n").encode(encoding))

    leaf = registry.root.issue("CA", AUTHORITY).issue()
    chain, key, roots = (
        saved(Path(file).read_text()) for file in (leaf.chain, leaf.key, registry.root.certificate)
    )
    jwk, jws = saved(f"{leaf.jwk.export_private()}\n"), saved(f"{signed(leaf.jwk, ana.jwk)}\n")
    for signer in (("--key", key), ("--key", jwk), ("--jws", jws)):
        assert ana.endorse("jws-x5c", "--chain", chain, *signer).result["verdict"] == "valid"
    report = registry.report(ana.name, "--roots", roots)
    assert [shown["verdict"] for shown in report["endorsements"]] == ["valid"] * 4


def test_an_endorsement_dated_in_the_future_is_invalid(registry, py):
    py.plant("jws-x5c", x5c_evidence(registry.root.issue(days=FUTURE), py.jwk), day=25)
    assert py.verdict() == "invalid: its `issued_at` is in the future"
