"""Peers that stall. Their waits run side by side against one relay, while other tests run."""

import select
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress

import pytest

from entries import MIB, filler
from handshake import begin
from organisation import Organisation
from transfers import ask, pull, push, pushed
from transport import connect_tcp, connect_tls

LONGEST = 90
DEAF_PEERS = 8
BACKLOG = 24


def seconds_until_dropped(sock, keep_busy=lambda: None):
    """Reads nothing, and so cannot be what keeps the connection alive."""
    start, poller = time.monotonic(), select.poll()
    poller.register(sock, select.POLLRDHUP)
    while not poller.poll(1000) and time.monotonic() - start < LONGEST:
        keep_busy()
    return time.monotonic() - start


def stall_tls(me):
    with connect_tcp(me.url) as tcp:
        tcp.sendall(b"\x16\x03\x01\x02\x00\x01")
        return seconds_until_dropped(tcp)


def drip_upgrade(me):
    def drip():
        with suppress(OSError):
            tls.sendall(b"x")

    with connect_tls(me.url, me.invite.pin) as tls:
        tls.sendall(b"GET / HTTP/1.1\r\nX-Slow: ")
        return seconds_until_dropped(tls, drip)


def ping(session):
    session.link.protocol.send_ping(b"")
    session.link.flush()


def only_ping(me):
    session = me.dial()
    return seconds_until_dropped(session.link.tls, lambda: ping(session))


def withhold_hello(me):
    session, start = me.dial(), time.monotonic()
    begin(session)
    return session.ending(LONGEST), time.monotonic() - start


def fall_silent(me):
    return seconds_until_dropped(me.subscribe(me.references).link.tls)


def never_read(me, large):
    session = me.connect(2 * MIB)
    ask(session, large)
    return seconds_until_dropped(session.link.tls, lambda: ping(session))


def wait_to_be_polled(me):
    session, channel = me.subscribe(me.references, push_enabled=False), me.references
    session.expect("sync_request", channel)
    session.send("sync_response", channel_id=channel, lamport_max=0, more=False)
    start = time.monotonic()
    session.expect("sync_request", channel, LONGEST)
    return time.monotonic() - start


def only_answer_pings(me):
    session = me.subscribe(me.references)
    with suppress(TimeoutError):
        session.expect("error", within=63)
    return session.link.pings, pull(session, me.references)


def keep_syncing(me, channel, stalled):
    """The longest that an entry took from one session to another, while the others stalled."""
    writer, reader, delays = me.subscribe(channel), me.subscribe(channel), []
    while wait(stalled, timeout=1).not_done:
        entry, start = filler(1), time.monotonic()
        push(writer, channel, [entry])
        assert pushed(reader, channel) == [entry]
        delays.append(time.monotonic() - start)
    return max(delays)


@pytest.fixture(scope="session")
def outcomes(tmp_path_factory):
    with closing(Organisation(tmp_path_factory.mktemp("timers"))) as org:
        org.start_relay()
        me, other = org.newcomer("py").join(), org.newcomer("other").join()
        large, small = me.found_group(), other.found_group()
        filling = me.subscribe(large)
        for _ in range(BACKLOG):
            push(filling, large, [filler(10, MIB)])
            pull(filling, large, to_lamport=0)
        before = org.peak_memory()
        stalls = [stall_tls, drip_upgrade, only_ping, withhold_hello, fall_silent]
        with ThreadPoolExecutor(32) as pool:
            jobs = {f: pool.submit(f, me) for f in [*stalls, wait_to_be_polled, only_answer_pings]}
            deaf = [pool.submit(never_read, me, large) for _ in range(DEAF_PEERS)]
            jobs[keep_syncing] = pool.submit(keep_syncing, other, small, [*jobs.values(), *deaf])
            yield {
                **jobs,
                never_read: deaf,
                "growth": lambda: org.peak_memory() - before,
                "other": other,
            }


@pytest.mark.first
def test_a_new_session_opens_while_others_stall(outcomes):
    other = outcomes["other"]
    assert pull(other.connect(), other.references)


@pytest.mark.parametrize("stall", [stall_tls, drip_upgrade, only_ping])
def test_a_peer_that_never_begins_alsp_is_dropped(outcomes, stall):
    assert outcomes[stall].result() < 35


def test_a_slow_handshake_is_a_protocol_violation(outcomes):
    ending, seconds = outcomes[withhold_hello].result()
    assert ending == [("protocol_violation", True)]
    assert seconds < 35


def test_a_silent_peer_is_dropped_after_a_minute(outcomes):
    assert 55 < outcomes[fall_silent].result() < 75


def test_a_peer_that_answers_pings_is_kept(outcomes):
    pings, entries = outcomes[only_answer_pings].result()
    assert 2 <= pings <= 4
    assert entries


def test_a_peer_that_never_reads_is_dropped_after_a_minute(outcomes):
    seconds = [job.result() for job in outcomes[never_read]]
    assert 55 < min(seconds) <= max(seconds) < 75


def test_peers_that_never_read_do_not_get_their_answers_buffered(outcomes):
    wait(outcomes[never_read])
    assert outcomes["growth"]() < DEAF_PEERS * BACKLOG * MIB / 2


def test_a_peer_that_does_not_push_is_asked_again_every_30_seconds(outcomes):
    assert 25 < outcomes[wait_to_be_polled].result() < 40


def test_another_client_syncs_all_the_while(outcomes):
    assert outcomes[keep_syncing].result() < 5
