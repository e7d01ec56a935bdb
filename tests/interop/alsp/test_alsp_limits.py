"""A relay that runs out of sessions, quota or disk."""

import resource

import pytest

from entries import MIB, filler
from handshake import begin
from transfers import ask, deposit, pull, push
from wire import timestamp


def restart(org, *flags):
    org.stop_relay()
    org.start_relay(*flags)


def test_an_identity_has_a_limited_number_of_sessions(org, me):
    other = org.newcomer("other").join()
    restart(org, "--max-sessions", "3")
    held = [me.subscribe(me.references) for _ in range(3)]
    assert me.connect().ending() == [("limit_exceeded", True)]
    assert all(pull(session, me.references) for session in [*held, other.connect()])

    held[0].send("error", error_code="internal_error", reason="a test", disconnect=True)
    held[0].until_closed()
    assert pull(me.connect(), me.references)


def test_unfinished_handshakes_do_not_use_up_an_identitys_sessions(org, me):
    restart(org, "--max-sessions", "1")
    # An `auth_request` can be replayed by anyone who has seen it.
    assert [begin(me.dial()).kind for _ in range(3)] == ["hello"] * 3
    assert pull(me.connect(), me.references)


def test_the_default_limit_is_128_sessions(org, me):
    before = org.peak_memory()
    held = [me.subscribe(me.bootstrap.id) for _ in range(128)]
    assert me.connect().ending() == [("limit_exceeded", True)]
    assert pull(held[0], me.references)
    assert org.peak_memory() - before < 64 * MIB


def test_a_flood_of_requests_from_a_peer_that_does_not_read_ends_its_session(me, log, unharmed):
    session = me.subscribe(log)
    for _ in range(4):
        push(session, log, [filler(10, 100_000) for _ in range(10)])
    for _ in range(3000):
        ask(session, log)
    assert session.ending() == [("limit_exceeded", True)]


def test_a_full_log_takes_no_more_and_is_still_served(org, me, log):
    second = me.found_group()
    restart(org, "--max-log-size", "100000")
    session = me.subscribe(log)
    kept = deposit(session, log, [filler(10, 60_000)])
    assert (len(kept), session.errors()) == (2, [])
    assert deposit(session, log, [filler(11, 60_000)]) == kept
    assert session.expect("error", log).verdict == ("limit_exceeded", False)
    assert deposit(session, log, [filler(12)]) == kept

    pull(session, second)
    assert len(deposit(session, second, [filler(10, 60_000)])) == 2
    assert deposit(me.subscribe(log), log, [filler(11, 60_000)]) == kept


def test_a_failed_disk_ends_the_session_and_loses_nothing_stored(org, me, log):
    session = me.subscribe(log)
    kept = deposit(session, log, [filler(10)])
    resource.prlimit(org.relay.pid, resource.RLIMIT_FSIZE, (0, 0))
    push(session, log, [filler(11, 100_000)])
    assert session.ending() == [("internal_error", True)]
    restart(org)
    assert pull(me.connect(), log) == kept


def test_a_stale_timestamp_comes_with_a_suggested_action(me):
    error = me.connect(timestamp=timestamp(-600)).expect("error")
    assert "clock" in error.fields["suggested_action"]


@pytest.mark.parametrize("quota", ["--max-log-size", "--max-daily-upload"])
def test_duplicates_do_not_count_towards_a_quota(org, me, log, quota):
    restart(org, quota, "100000")
    session, entry = me.subscribe(log), filler(10, 60_000)
    for _ in range(3):
        assert entry in deposit(session, log, [entry])
    assert session.errors() == []
