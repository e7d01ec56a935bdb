"""Endorsements by DIDs, and what is fetched to judge them."""

import json
from contextlib import closing

import pytest

from dids import did_jwk, did_key, document, multibase
from endorsements import READER, Device, signed
from pki import SERVER, new_root
from signing import ALGORITHMS, generate
from website import Page, Website

KEY = generate("P-256")
WELL_KNOWN = "/.well-known/did.json"


@pytest.fixture(scope="module")
def server_identity(registry):
    return registry.root.issue("localhost", SERVER)


@pytest.fixture
def site(registry, server_identity, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", registry.root.certificate)
    with closing(Website(server_identity)) as site:
        yield site


@pytest.fixture
def did(site):
    did = f"did:web:localhost%3A{site.server_port}"
    publish(site, document(did, KEY))
    return did


@pytest.fixture
def ana(registry):
    return Device(registry)


@pytest.fixture
def endorsed(py, did):
    py.plant("did-jws", {"did": did, "jws": signed(KEY, py.jwk)})
    return py


def publish(site, content, path=WELL_KNOWN):
    site.pages[path] = lambda _: Page(json.dumps(content).encode())


def unfetched(verdict, cause):
    return verdict.startswith("indeterminate: cannot use") and cause in verdict


def by_key(registry, did, key=KEY):
    return "did-jws", "--did", did, "--key", registry.file(key.export_private())


@pytest.mark.parametrize("method", [did_key, did_jwk])
def test_a_did_that_holds_its_key_endorses_by_the_key_and_by_a_jws(registry, ana, method):
    expected = []
    for key in map(generate, ALGORITHMS):
        did, jws = method(key), registry.file(signed(key, ana.fingerprint))
        ana.endorse(*by_key(registry, did, key))
        ana.endorse("did-jws", "--did", did, "--jws", jws)
        expected += [("valid", did)] * 2
    assert sorted((e["verdict"], e["issuer"]) for e in ana.shown()) == sorted(expected)


@pytest.mark.parametrize("method", [did_key, did_jwk])
def test_a_key_that_is_not_the_dids_is_refused_and_is_invalid_if_planted(registry, ana, py, method):
    did = method(generate("P-256"))
    assert "signature does not verify" in ana.endorse(*by_key(registry, did)).failure
    py.plant("did-jws", {"did": did, "jws": signed(KEY, py.jwk)})
    assert py.verdict() == "invalid: its JWS is refused: its signature does not verify"


@pytest.mark.parametrize(("suffix", "verdict"), [("", "valid"), ("-other", "invalid")])
def test_a_did_binds_a_key_only_to_the_name_that_it_signed(py, suffix, verdict):
    jws = signed(KEY, json.dumps({"fingerprint": py.fingerprint, "identity": py.name + suffix}))
    py.plant("did-jws", {"did": did_key(KEY), "jws": jws}, attestation="id-binding")
    assert [shown["verdict"] for shown in py.shown()] == [verdict]


def test_an_unknown_did_method_is_indeterminate(py):
    py.plant("did-jws", {"did": "did:example:123", "jws": signed(KEY, py.jwk)})
    assert py.verdict() == "indeterminate: its DID method is not supported"


def test_a_did_web_endorses_from_its_well_known_document_or_from_a_path(registry, ana, site, did):
    publish(site, document(f"{did}:people:bo", KEY), "/people/bo/did.json")
    for name in (did, f"{did}:people:bo#key"):
        ana.endorse(*by_key(registry, name), "--allow-private")
    assert [shown["verdict"] for shown in ana.shown("--allow-private")] == ["valid", "valid"]
    assert {visit.path for visit in site.visits} == {WELL_KNOWN, "/people/bo/did.json"}


def test_an_assertion_method_may_be_embedded_and_in_multibase(endorsed, site, did):
    method = {"id": "#key", "type": "Multikey", "publicKeyMultibase": multibase(KEY)}
    publish(site, {"id": did, "assertionMethod": [method | {"controller": did}]})
    assert endorsed.verdict("--allow-private") == "valid"


def test_a_key_that_is_no_longer_an_assertion_method_is_invalid(registry, ana, endorsed, site, did):
    assert endorsed.verdict("--allow-private") == "valid"
    publish(site, document(did, KEY, "authentication"))
    assert endorsed.verdict("--allow-private") == "invalid: the DID has no such key for assertions"
    assert "assert" in ana.endorse(*by_key(registry, did), "--allow-private").failure


def test_the_document_of_another_did_does_not_count(endorsed, site, did):
    publish(site, document(did, KEY) | {"id": f"{did}:other"})
    assert endorsed.verdict("--allow-private") == "invalid: the document is another DID's"


def test_a_private_address_is_not_dialled_unless_allowed(registry, ana, endorsed, site, did):
    assert ana.endorse(*by_key(registry, did)).result["verdict"] == "indeterminate"
    verdict = endorsed.verdict()
    assert site.connections == 0
    assert unfetched(verdict, "takes `--allow-private`")
    assert endorsed.verdict("--allow-private") == "valid"
    assert site.connections == 1


def test_an_offline_report_fetches_nothing(registry, endorsed, site):
    registry.org.run(READER, "sync")
    assert endorsed.verdict("--allow-private", "--offline").startswith("indeterminate")
    assert site.connections == 0


def test_a_redirect_is_not_followed(endorsed, site, did):
    publish(site, document(did, KEY), "/moved")
    site.pages[WELL_KNOWN] = lambda _: Page(headers={"Location": f"{site.url}/moved"}, status=302)
    verdict = endorsed.verdict("--allow-private")
    assert [visit.path for visit in site.visits] == [WELL_KNOWN]
    assert unfetched(verdict, "302")


def test_a_server_that_the_system_does_not_trust_is_not_asked(
    registry, endorsed, site, monkeypatch
):
    monkeypatch.setenv("SSL_CERT_FILE", new_root(registry.org.folder, "Stranger").certificate)
    verdict = endorsed.verdict("--allow-private")
    assert (site.connections, site.visits) == (1, [])
    assert unfetched(verdict, "certificate")


def test_a_document_over_a_mebibyte_is_not_read(endorsed, site, did):
    publish(site, document(did, KEY) | {"padding": "x" * 2**20})
    assert unfetched(endorsed.verdict("--allow-private"), "more than 1 MiB")


def test_a_report_fetches_at_most_sixteen_documents(py, site, did):
    for number in range(17):
        publish(site, document(f"{did}:{number}", KEY), f"/{number}/did.json")
        py.plant("did-jws", {"did": f"{did}:{number}", "jws": signed(KEY, py.jwk)})
    verdicts = sorted(shown["verdict"] for shown in py.shown("--allow-private"))
    assert verdicts == ["indeterminate"] + ["valid"] * 16
    assert len(site.visits) == 16
