"""Time-stamps that `openssl ts` made, over a key or over a signature."""

from contextlib import closing

import pytest

from endorsements import Device, base64, x5c_evidence
from pki import AUTHORITY, EXPIRED, SIGNER, STAMPER, new_root, openssl
from stamps import Stamper, granted
from website import Page, Website
from wire import skew

GENERALIZED_TIME = b"\x18\x0f"


def resigned(extensions):
    return lambda root, clock, data: clock.token_signed_by(root.issue("Clock", extensions), data)


def from_expired(root, clock, data):
    return Stamper(root.issue("Clock", STAMPER, days=EXPIRED)).token(data)


def with_other_time(root, clock, data):
    token = bytearray(clock.token(data))
    token[token.index(GENERALIZED_TIME + b"20") + len(b"..YYYYMMDDhhmms")] ^= 1
    return bytes(token)


def with_other_signature(root, clock, data):
    token = clock.token(data)
    return token[:-1] + bytes([token[-1] ^ 1])


UNFIT = {
    "expired": (from_expired, "expired"),
    "not for stamping": (resigned(SIGNER), "wrong usage"),
    "not only for stamping": (resigned(f"{STAMPER},serverAuth"), "wrong usage"),
    "usage not critical": (resigned(f"{SIGNER}\nextendedKeyUsage=timeStamping"), "wrong usage"),
    "another digest": (lambda root, clock, data: clock.token(b"other"), "another digest"),
    "changed time": (with_other_time, "signature does not verify"),
    "changed signature": (with_other_signature, "signature does not verify"),
}


@pytest.fixture(scope="module")
def clock(registry):
    return Stamper(registry.root.issue("CA", AUTHORITY).issue("Clock", STAMPER))


@pytest.fixture
def site(clock):
    with closing(Website()) as site:
        site.pages["/"] = clock.serve
        yield site


@pytest.fixture
def ana(registry):
    return Device(registry)


@pytest.mark.parametrize("kind", ["RSA", "P-256", "P-384"])
def test_a_response_or_a_bare_token_endorses(registry, ana, kind):
    clock = Stamper(registry.root.issue("Clock", STAMPER, kind))
    for der in (clock.reply(clock.query(ana.jwk.encode())), clock.token(ana.jwk.encode())):
        assert ana.endorse("tsa-rfc3161", "--token", registry.file(der)).result["stamped"]
    shown = [(e["attestation"], e["verdict"], e["issuer"]) for e in ana.shown()]
    assert shown == [("issuance-time", "valid", "CN=Clock")] * 2


def test_openssl_answers_our_request_and_finds_the_key_in_it(registry, ana, site, clock):
    assert ana.endorse("tsa-rfc3161", "--url", site.url).result["verdict"] == "valid"
    assert ana.verdict() == "valid"
    [visit] = site.visits
    assert visit.content_type == "application/timestamp-query"
    check = ("-in", registry.file(clock.reply(visit.body)), "-data", registry.file(ana.jwk))
    trust = ("-CAfile", registry.root.certificate)
    assert b"Verification: OK" in openssl(registry.org.folder, "ts", "-verify", *check, *trust)


@pytest.mark.parametrize("flaw", UNFIT)
def test_an_unfit_stamp_is_refused_and_is_invalid_if_planted(
    registry, clock, site, refused, py, flaw
):
    make, cause = UNFIT[flaw]
    token = make(registry.root, clock, refused.jwk.encode())
    site.pages["/"] = lambda _: Page(granted(token))
    assert cause in refused.endorse("tsa-rfc3161", "--token", registry.file(token)).failure
    assert cause in refused.endorse("tsa-rfc3161", "--url", site.url).failure
    assert refused.shown() == []
    py.plant("tsa-rfc3161", {"tst": base64(make(registry.root, clock, py.jwk.encode()))})
    [shown] = py.shown()
    assert shown["verdict"] == "invalid"
    assert cause in shown["reason"]


def test_a_token_that_openssl_cms_signed_with_a_fit_certificate_is_valid(registry, clock, py):
    token = resigned(STAMPER)(registry.root, clock, py.jwk.encode())
    py.plant("tsa-rfc3161", {"tst": base64(token)})
    assert py.verdict() == "valid"


def test_an_authority_under_an_unknown_root_is_indeterminate(registry, ana, site):
    root = new_root(registry.org.folder, "Stranger")
    site.pages["/"] = Stamper(root.issue("Clock", STAMPER)).serve
    assert "warning" in ana.endorse("tsa-rfc3161", "--url", site.url).errors
    assert ana.verdict() == "indeterminate: its chain ends at an unknown root"


def test_an_authority_that_fails_or_declines_endorses_nothing(refused, site, clock):
    site.pages["/declines"] = lambda _: Page(clock.reply(clock.query(b"other", "sha1")))
    for path, cause in (("/missing", "404"), ("/declines", "nor a response that grants one")):
        assert cause in refused.endorse("tsa-rfc3161", "--url", site.url + path).failure
    assert refused.shown() == []


def test_a_signature_can_be_stamped(registry, ana, site):
    notary = registry.root.issue()
    ana.endorse("jws-x5c", "--chain", notary.chain, "--key", notary.key, "--stamp", site.url)
    [shown] = ana.shown()
    assert (shown["verdict"], shown["issuer"], shown["stamped"]) == ("valid", "CN=Notary", True)
    assert len(site.visits) == 1


def plant_stamped(py, notary, clock, over=None):
    """The endorsement claims to be 25 days old, and its stamp is of now."""
    evidence = x5c_evidence(notary, py.jwk)
    token = clock.token(over or evidence["jws"].encode())
    py.plant("jws-x5c", evidence, day=-25, tsa={"tst": base64(token)})


def test_a_stamp_gives_the_time_in_place_of_the_claimed_one(registry, py, clock):
    plant_stamped(py, registry.root.issue(days=(-1, 1)), clock)
    [shown] = py.shown()
    assert (shown["verdict"], shown["stamped"]) == ("valid", True)
    assert skew(shown["time"]) < 60


def test_a_stamp_exposes_a_backdated_signature(registry, py, clock):
    plant_stamped(py, registry.root.issue(days=EXPIRED), clock)
    assert py.verdict() == "invalid: a certificate had expired at that time"


def test_a_stamp_over_the_key_does_not_date_a_signature(registry, py, clock):
    plant_stamped(py, registry.root.issue(), clock, over=py.jwk.encode())
    assert py.verdict() == "invalid: its time-stamp is over another digest"


def test_the_root_can_be_stamped(registry, py, site):
    result = registry.endorse("relay", "tsa-rfc3161", "--url", site.url).result
    root = registry.report(py.name, *registry.roots)["root"]
    assert (result["verdict"], root["endorsements"]) == ("valid", [result])
    assert bytes.fromhex(root["fingerprint"].removeprefix("sha256:")) in site.visits[0].body
