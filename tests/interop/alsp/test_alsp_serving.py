"""A real device syncs with this implementation while the relay is down."""

from contextlib import closing
from dataclasses import replace

import pytest

from handshake import finish
from journals import MESSAGE, kind_of
from listener import Listener
from signing import generate
from transport import PATIENCE
from wire import LEAST_LIMIT

TEXTS = [f"message {n} " + "x" * 1500 for n in range(30)]


@pytest.fixture
def listener(org, me, team):
    """Our server. It has pulled `TEXTS` from the relay, and the member `bo` has not."""
    org.device("bo")
    org.run("ana", "group", "add", "team", "bo")
    org.run("bo", "sync")
    (org.folder / "texts").write_text("\n".join(TEXTS))
    org.run("ana", "send", "team", "--one-by-one", "--lines", "texts")
    me.sync(team)
    with closing(Listener(org.folder)) as server:
        yield server


def dial_from_bo(org, listener):
    org.stop_relay()
    return org.spawn("bo", "sync", "--peer", listener.url)


def serve_bo(org, listener, owner, **options):
    """Returns the device's exit code and our side of the session."""
    device = dial_from_bo(org, listener)
    session = listener.serve(owner, **options)
    device.communicate(timeout=PATIENCE)
    return device.returncode, session


@pytest.mark.parametrize("push_enabled", [True, False])
def test_a_device_gets_the_messages_that_we_pulled(org, me, listener, push_enabled):
    assert org.texts("bo", "team", "--offline") == []
    code, session = serve_bo(org, listener, me, push_enabled=push_enabled)
    assert (code, session.errors()) == (0, [])
    assert org.texts("bo", "team", "--offline") == TEXTS


def test_a_device_gets_entries_with_old_times_from_pages_of_one(org, me, team, listener):
    # With equal times the ids decide, so facts also come before those that they need.
    me.replica.logs[team] = {
        replace(entry, lamport_time=1) if kind_of(entry) == MESSAGE else entry
        for entry in me.replica.logs[team]
    }
    code, session = serve_bo(org, listener, me, page_size=1)
    assert (code, session.errors()) == (0, [])
    assert len(session.sent) > len(TEXTS)
    assert org.texts("bo", "team", "--offline") == TEXTS


def test_a_devices_new_entries_reach_us_and_through_us_the_group(org, me, team, listener):
    (org.folder / "replies").write_text("\n".join(reversed(TEXTS)))
    org.run("bo", "--offline", "send", "team", "--one-by-one", "--lines", "replies")
    code, session = serve_bo(org, listener, me, max_alsp_length=LEAST_LIMIT)
    assert (code, session.errors()) == (0, [])
    assert max(len(message.frame) for message in session.received) <= LEAST_LIMIT
    org.start_relay()
    me.sync(team)
    org.run("ana", "sync", "--peer", org.url)
    assert sorted(org.texts("ana", "team", "--offline")) == sorted(TEXTS * 2)


def test_a_device_refuses_a_server_whose_key_is_not_in_the_directory(org, me, listener):
    me.party = replace(me.party, key=generate(), kid=None)
    code, session = serve_bo(org, listener, me)
    assert code == 1
    assert [m.kind for m in session.received if m.entries or "credentials" in m.fields] == []
    assert session.errors()[-1] == ("invalid_auth", True)
    assert org.texts("bo", "team", "--offline") == []


def test_a_device_says_why_it_refuses_a_server_before_it_exits(org, me, listener):
    me.party = replace(me.party, key=generate(), kid=None)
    # An exit that does not wait for the socket loses about one error in ten.
    verdicts = [serve_bo(org, listener, me)[1].errors()[-1] for _ in range(40)]
    assert set(verdicts) == {("invalid_auth", True)}


def test_a_device_does_not_name_its_group_to_a_server_that_is_no_member(org, team, listener):
    eve = org.newcomer("eve").join()
    org.run("bo", "sync")
    code, session = serve_bo(org, listener, eve)
    assert code == 0
    assert {message.channel for message in session.received} - {None} == eve.replica.public


def test_a_device_refuses_its_own_nonce(org, me, listener):
    device = dial_from_bo(org, listener)
    with listener.accept(me) as session:
        session.nonce = session.peer_nonce
        finish(session)
        assert [m.verdict for m in session.until_closed()] == [("invalid_auth", True)]
    assert device.wait(PATIENCE) == 1


def test_a_device_refuses_a_hello_meant_for_another(org, me, listener):
    code, session = serve_bo(org, listener, me, recipient_key=generate().thumbprint())
    assert (code, session.errors()) == (1, [("invalid_auth", True)])
