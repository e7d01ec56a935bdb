"""The checks that a relay makes of an IdentityClaimBundle, and how it names each."""

import json
import time
from contextlib import ExitStack, closing
from itertools import cycle

import pytest
from jwcrypto.common import base64url_encode
from jwcrypto.jwk import JWK

from endorsements import signed
from invites import key_package
from logins import Claim, Portal, open_portal
from organisation import Organisation
from provider import AUDIENCE, Provider, new_key
from signing import generate, public, sign
from wire import timestamp

RSA, P256, P384, ED25519 = (new_key(curve) for curve in (None, "P-256", "P-384", "Ed25519"))


@pytest.fixture(scope="module")
def portals(tmp_path_factory):
    """A relay answers one claim a second, so the tests take turns at several."""
    with ExitStack() as stack:
        provider = Provider(tmp_path_factory.mktemp("provider"), RSA, P256, P384, ED25519)
        stack.callback(provider.close)
        folders = [tmp_path_factory.mktemp("relay") for _ in range(5)]
        orgs = [stack.enter_context(closing(Organisation(folder))) for folder in folders]
        yield cycle([Portal(org, provider) for org in orgs])


@pytest.fixture
def portal(portals):
    return next(portals)


@pytest.fixture
def claim(portal):
    return Claim(portal)


def token(claim, key=RSA, header=None, **changes):
    return signed(key, json.dumps(claim.claims(**changes)), **{"kid": key["kid"]} | (header or {}))


def answer(claim, key=RSA, header=None, **changes):
    return claim.present(claim.bundle(token(claim, key, header, **changes)))


@pytest.mark.parametrize(
    ("alg", "key"),
    [("RS256", RSA), ("PS256", RSA), ("ES256", P256), ("ES384", P384), ("EdDSA", ED25519)],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_algorithm_of_the_provider_is_taken(claim, alg, key):
    assert answer(claim, key, {"alg": alg}) == "admitted"


def test_several_audiences_are_taken_with_our_azp(claim):
    assert answer(claim, aud=["other", AUDIENCE], azp=AUDIENCE) == "admitted"


def test_an_address_matches_whatever_its_ascii_case(claim):
    assert answer(claim, email=claim.address.upper()) == "admitted"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"aud": "other"}, "`aud`"),
        ({"aud": None}, "`aud`"),
        ({"aud": [AUDIENCE, "other"]}, "audience"),
        ({"aud": [AUDIENCE, "other"], "azp": "other"}, "audience"),
        ({"iss": "urn:example:other"}, "`iss`"),
        ({"nonce": "A" * 86}, "`nonce`"),
        ({"nonce": None}, "`nonce`"),
        ({"exp": None}, "`exp`"),
        ({"email_verified": False}, "verified"),
        ({"email_verified": None}, "verified"),
        ({"email": None}, "address"),
        ({"email": "other@example.org"}, "another identity"),
    ],
    ids=str,
)
def test_a_wrong_or_missing_claim_is_refused_by_name(claim, changes, cause):
    assert cause in answer(claim, **changes)


def test_an_expired_token_is_refused(claim):
    assert "expired" in answer(claim, exp=int(time.time()) - 120)


def test_a_token_that_is_not_valid_yet_is_refused(claim):
    assert "`nbf`" in answer(claim, nbf=int(time.time()) + 400)


def test_a_nonce_that_is_cut_short_is_refused(claim):
    assert "`nonce`" in answer(claim, nonce=claim.nonce[:-1])


def test_an_address_that_is_not_ascii_is_refused(portal):
    assert "address" in answer(Claim(portal, "\N{CYRILLIC SMALL LETTER A}na@example.org"))


def test_a_key_that_the_provider_lacks_is_refused(claim):
    assert "key that its issuer does not have" in answer(claim, new_key("P-256"))


def test_another_key_under_a_known_kid_is_refused(claim):
    assert "signature" in answer(claim, new_key("P-256", P256["kid"]))


def test_an_unsigned_token_is_refused(claim):
    parts = {"alg": "none", "kid": RSA["kid"]}, claim.claims()
    unsigned = "".join(f"{base64url_encode(json.dumps(part))}." for part in parts)
    assert "algorithm" in claim.present(claim.bundle(unsigned))


def test_a_mac_under_the_providers_public_key_is_refused(claim):
    secret = JWK(kty="oct", kid=RSA["kid"], k=base64url_encode(RSA.export_to_pem()))
    assert "algorithm" in answer(claim, secret, {"alg": "HS256"})


def test_a_used_token_does_not_admit_another_key(portal, claim):
    thief, used = Claim(portal, claim.address), token(claim)
    assert "`nonce`" in thief.present(thief.bundle(used))
    assert claim.present(claim.bundle(used)) == "admitted"


def test_a_token_is_refused_in_a_new_session_of_the_same_key(portal, claim):
    again = Claim(portal, claim.address, claim.key)
    assert "replayed" in again.present(again.bundle(token(claim)))


def test_a_bundle_is_refused_in_a_new_session_of_the_same_key(portal, claim):
    again, bundle = Claim(portal, claim.address, claim.key), claim.bundle(token(claim))
    assert "challenge" in again.present(bundle)
    assert claim.present(bundle) == "admitted"


def test_a_bundle_that_another_key_signed_is_refused(claim):
    assert "signature" in claim.present(claim.bundle(token(claim), generate("P-256")))


def test_a_key_package_that_another_key_signed_is_refused(claim):
    content = {"v": 1, "k": public(claim.key), "n": claim.session.peer_nonce, "ts": timestamp()}
    claim.package = sign(generate("P-256"), content)
    assert "signature" in answer(claim, nonce=claim.package.split(".")[2])


def test_a_bundle_for_another_key_than_the_sessions_is_refused(claim):
    claim.key = generate("P-256")
    claim.package = key_package(claim.key, claim.session.peer_nonce)
    assert "signature" in answer(claim, nonce=claim.package.split(".")[2])


@pytest.mark.parametrize("offset", [-400, 400])
def test_a_bundle_that_is_not_fresh_is_refused(claim, offset):
    assert "five minutes off" in claim.present(claim.bundle(token(claim), ts=timestamp(offset)))


def test_a_new_key_counts_at_once_and_a_dropped_one_no_longer(tmp_path):
    with open_portal(tmp_path, RSA, P256) as portal:
        assert answer(Claim(portal), P256) == "admitted"
        portal.provider.publish(RSA, P256, ED25519)
        assert answer(Claim(portal), ED25519) == "admitted"
        portal.provider.publish(RSA, ED25519)
        assert "key that its issuer does not have" in answer(Claim(portal), P256)


def test_a_relay_admits_nobody_while_its_provider_is_down(tmp_path):
    with open_portal(tmp_path, RSA) as portal:
        assert answer(Claim(portal)) == "admitted"
        portal.provider.go_down()
        claim = Claim(portal)
        assert "provider's keys" in claim.present(claim.bundle(token(claim)), "internal_error")
        portal.provider.publish(RSA)
        assert answer(Claim(portal)) == "admitted"
