"""Joining by logging in at npm's `oidc-provider`."""

import pytest

from browser import query_of
from logins import Login, open_portal
from provider import AUDIENCE, new_key


@pytest.fixture(scope="module")
def portal(tmp_path_factory):
    with open_portal(tmp_path_factory.mktemp("join"), device_nonce=True) as portal:
        yield portal


@pytest.fixture
def own(tmp_path):
    """For tests that change the provider or the relay."""
    with open_portal(tmp_path) as portal:
        yield portal


def leftovers(portal, home):
    return [path.name for path in portal.org.folder.glob(f"{home}*")]


def endorse(portal, address, *flags):
    provider = ("--issuer", portal.provider.url, "--client", AUDIENCE, "--allow-private")
    command = ("ascp", "endorse", "oidc-icb", *provider, "--kit", f"{address}.kit", *flags)
    return Login(portal.org, address, *command)


def test_members_who_logged_in_by_browser_share_a_group(portal):
    ana, bo, org = portal.member(), portal.member(), portal.org
    org.group(ana, "team", bo)
    org.run(bo, "send", "team", "hello")
    assert [(m["sender"], m["text"]) for m in org.run(ana, "read", "team")] == [(bo, "hello")]


def test_a_browser_login_is_forced_and_has_pkce_and_fresh_values(portal):
    first, second = (query_of(portal.join(portal.new_address()).open_page()) for _ in range(2))
    assert (first["prompt"], first["code_challenge_method"]) == ("login", "S256")
    assert first["redirect_uri"].startswith("http://127.0.0.1:")
    assert all(first[name] != second[name] for name in ("nonce", "state", "code_challenge"))


def test_a_device_code_joins_at_a_provider_that_returns_the_nonce(portal):
    address, other = portal.new_address(), portal.member()
    login = portal.join(address, "--device-code")
    page = login.open_page()
    assert f"code {query_of(page)['user_code']}" in login.prompt
    assert login.complete(address).result["identity"] == address
    portal.org.group(other, "remote", address)
    portal.org.run(address, "send", "remote", "hello")
    assert portal.org.texts(other, "remote") == ["hello"]
    assert [e["verdict"] for e in portal.endorsements(other, address)] == ["valid"]


def test_a_device_code_is_refused_at_a_provider_that_drops_the_nonce(own):
    address = own.new_address()
    assert "`nonce`" in own.join(address, "--device-code").complete(address).failure
    assert not own.knows(address)
    assert leftovers(own, address) == []


def test_another_member_sees_the_login_as_valid_by_the_providers_key(portal):
    [shown] = portal.endorsements(portal.member(), portal.member(), "--allow-private")
    assert (shown["mechanism"], shown["attestation"]) == ("oidc-icb", "id-binding")
    assert (shown["verdict"], shown["issuer"]) == ("valid", portal.provider.url)


def test_a_login_stays_valid_by_the_recorded_key_after_a_rotation(own):
    ana = own.member()
    own.provider.publish(new_key())
    bo = own.member()
    [old], [new] = (own.endorsements(bo, name, "--allow-private") for name in (ana, bo))
    assert old["verdict"] == new["verdict"] == "valid"
    assert old["issuer"] == f"{own.provider.url}, by the key that the root recorded"
    assert new["issuer"] == own.provider.url


def test_a_denied_login_leaves_nothing_and_can_be_tried_again(portal):
    address = portal.new_address()
    login = portal.join(address)
    login.open_page()
    login.browser.cancel()
    login.browser.call_back()
    assert "access_denied" in login.outcome().failure
    assert leftovers(portal, address) == []
    assert portal.join(address).complete(address).result["identity"] == address


def test_a_denied_device_code_leaves_nothing(portal):
    address = portal.new_address()
    login = portal.join(address, "--device-code")
    login.open_page()
    login.browser.submit()
    login.browser.submit(abort="yes")
    assert "access_denied" in login.outcome().failure
    assert leftovers(portal, address) == []


def test_a_callback_with_the_wrong_state_does_not_count(portal):
    address = portal.new_address()
    login = portal.join(address)
    login.open_page()
    login.browser.log_in(address)
    callback = login.browser.url
    login.browser.call_back(state="another")
    assert 400 <= login.browser.status < 500
    assert not portal.knows(address)
    login.browser.open(callback)
    assert login.outcome().result["identity"] == address


def test_a_provider_that_is_down_is_named(own):
    address = own.new_address()
    own.provider.go_down()
    for flags in ((), ("--device-code",)):
        assert own.provider.url in own.join(address, *flags).outcome().failure
        assert leftovers(own, address) == []


@pytest.mark.parametrize(
    ("identity", "account", "cause"),
    [
        ("claimed@example.org", "other@example.org", "another identity"),
        ("ana@example.com", "ana@example.com", "domain"),
        ("ana@sub.example.org", "ana@sub.example.org", "domain"),
        ("ana@notexample.org", "ana@notexample.org", "domain"),
        ("unverified@example.org", "unverified@example.org", "verified"),
    ],
)
def test_an_address_that_may_not_join_is_told_why(portal, identity, account, cause):
    assert cause in portal.join(identity).complete(account).failure
    assert not portal.knows(identity)
    assert not portal.knows(account)
    assert leftovers(portal, identity) == []


@pytest.mark.parametrize("spell", [str.lower, str.upper])
def test_an_identity_joins_only_once(portal, spell):
    address = portal.member()
    before = portal.org.run("relay", "ascp", "trust", address)
    login = portal.join(spell(address), home="second")
    assert "already" in login.complete(spell(address)).failure
    assert portal.org.run("relay", "ascp", "trust", address) == before
    assert leftovers(portal, "second") == []


def test_a_relay_that_no_longer_has_a_provider_refuses_logins(own):
    org, address = own.org, own.new_address()
    org.stop_relay()
    relay = org.spawn("relay", "relay", "--listen", org.url.removeprefix("wss://"))
    assert relay.stdout.readline().strip() == f"listening on {org.url}"
    assert "takes no logins" in own.join(address).complete(address).failure
    assert not own.knows(address)
    assert leftovers(own, address) == []


def test_a_relay_without_a_provider_makes_no_login_link(org):
    assert "--oidc-issuer" in Login(org, "relay", "invite", "--oidc").outcome().failure


def test_an_invited_member_endorses_its_key_by_a_login(own):
    address, reader = own.new_address(), own.member()
    own.org.device(address)
    assert endorse(own, address).complete(address).result["verdict"] == "valid"

    def verdicts(*flags):
        shown = own.endorsements(reader, address, *flags)
        return [e["verdict"] for e in shown if "urn:ampoule:invite" not in str(e)]

    assert verdicts("--allow-private") == ["valid"]
    # The root recorded no key for this one, so only the provider can tell.
    assert verdicts() == verdicts("--allow-private", "--offline") == ["indeterminate"]
    own.provider.publish(new_key())
    assert verdicts("--allow-private") == ["indeterminate"]


def test_a_login_as_someone_else_endorses_nothing(portal):
    address = portal.member()
    before = portal.endorsements(address, address)
    assert "another identity" in endorse(portal, address).complete("other@example.org").failure
    assert portal.endorsements(address, address) == before
