"""Live updates, and the Lamport counter."""

import signal
from datetime import datetime

import pytest

from entries import U64_MAX, filler
from handshake import begin, finish
from transfers import ask, deposit, merged, pages, pull, push, pushed
from wire import LEAST_LIMIT


def counter(client):
    return client.connect().peer_hello["lamport_max"]


def test_the_relay_asks_in_return_afterwards_and_without_a_proof(me, log):
    session = me.subscribe(log)
    request = session.expect("sync_request", log)
    assert [m.kind for m in session.received if m.channel == log] == [
        "sync_response",
        "sync_request",
    ]
    assert not {"credentials", "node_id"} & request.fields.keys()
    assert request.fields.get("from_lamport", 0) == 0
    entry = filler(10)
    session.send("sync_response", [entry], channel_id=log, lamport_max=10, more=False)
    assert entry in pull(session, log)


def test_pushes_go_both_ways(me, log):
    one, other = me.subscribe(log), me.subscribe(log)
    there, back = filler(10), filler(11)
    push(one, log, [there])
    assert pushed(other, log) == [there]
    push(other, log, [back])
    assert pushed(one, log) == [back]


def test_a_late_entry_with_an_old_time_is_pushed(me, log):
    writer, reader = me.subscribe(log), me.connect()
    deposit(writer, log, [filler(1000)])
    assert len(pull(reader, log, from_lamport=500)) == 1
    late = filler(1)
    push(writer, log, [late])
    assert pushed(reader, log) == [late]


def test_a_duplicate_is_not_pushed_again(me, log):
    writer, reader = me.subscribe(log), me.subscribe(log)
    old, new = filler(10), filler(11)
    push(writer, log, [old])
    assert pushed(reader, log) == [old]
    push(writer, log, [old])
    push(writer, log, [new])
    assert pushed(reader, log) == [new]


def test_a_burst_is_pushed_within_the_readers_limit(me, log):
    reader = me.connect(LEAST_LIMIT)
    pull(reader, log)
    burst = [filler(10 + n, 2000) for n in range(100)]
    push(me.subscribe(log), log, burst)
    received = []
    while len(received) < len(burst):
        received += pushed(reader, log)
    assert received == burst


def test_an_entry_stored_during_a_pull_is_not_lost(me, log):
    writer = me.subscribe(log)
    for _ in range(6):
        push(writer, log, [filler(100, 30_000) for _ in range(60)])
    pull(writer, log, to_lamport=0)
    reader, late = me.connect(LEAST_LIMIT), filler(1)
    ask(reader, log)
    # The rest is more than the sockets hold, so the relay is still in the middle of it.
    assert reader.expect("sync_response", log).fields["more"]
    push(writer, log, [late])
    pull(writer, log, to_lamport=0)
    answer = merged(pages(reader, log))
    assert late in answer or pushed(reader, log) == [late]


@pytest.mark.parametrize("push_enabled", [False, None])
def test_in_pull_mode_entries_come_only_when_asked_for(me, log, push_enabled):
    puller, witness = me.subscribe(log, push_enabled=push_enabled), me.subscribe(log)
    entry = filler(1000)
    push(me.subscribe(log), log, [entry])
    assert pushed(witness, log) == [entry]
    assert entry in pull(puller, log)
    assert "sync_update" not in [message.kind for message in puller.received]


def test_the_counter_follows_hellos_requests_updates_and_entries(me, log):
    session = me.subscribe(log, lamport_max=100)
    assert counter(me) == 100
    pull(session, log, lamport_max=200)
    assert counter(me) == 200
    session.send("sync_update", lamport_max=300)
    pull(session, log)
    assert counter(me) == 300
    deposit(session, log, [filler(400), filler(5)])
    assert counter(me) == 400


def test_a_duplicate_still_brings_its_lamport_max(me, log):
    session = me.subscribe(log)
    session.send("sync_update", list(me.replica.logs[log]), channel_id=log, lamport_max=700)
    ask(session, log)
    [page] = pages(session, log)
    assert (len(page.entries), page.fields["lamport_max"]) == (1, 700)


def test_a_peer_that_does_not_subscribe_learns_the_counter_and_nothing_else(org, me, log):
    outsider = org.newcomer("outsider").join()
    session = outsider.subscribe(outsider.references)
    push(me.subscribe(log), log, [filler(5000)])
    update = session.take(lambda m: m.kind == "sync_update" and m.fields["lamport_max"] == 5000)
    assert (update.channel, update.entries) == (None, [])


def test_updates_of_the_counter_alone_are_not_a_storm(me, log):
    idle, writer = me.subscribe(me.references), me.subscribe(log)
    times = range(100, 130)
    for time in times:
        deposit(writer, log, [filler(time)])
    idle.take(lambda m: m.fields.get("lamport_max") == times[-1])

    sent = [m.fields["timestamp"] for m in idle.received if m.kind == "sync_update"]
    span = datetime.fromisoformat(sent[-1]) - datetime.fromisoformat(sent[0])
    assert len(sent) <= span.total_seconds() + 1.5


def test_a_failed_handshake_does_not_move_the_counter(me):
    before, session = counter(me), me.dial()
    begin(session, lamport_max=10**6)
    finish(session, lamport_max=10**6, recipient_key="A" * 43)
    assert session.ending() == [("invalid_auth", True)]
    assert counter(me) == before


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_the_counter_and_the_log_survive_a_restart(org, me, log, how):
    session, entry = me.subscribe(log), filler(10)
    session.send("sync_update", [entry], channel_id=log, lamport_max=9000)
    assert entry in pull(session, log)
    org.stop_relay(how)
    org.start_relay()
    assert counter(me) == 9000
    assert entry in pull(me.connect(), log)


def test_times_near_the_end_of_u64_are_kept_but_cannot_exhaust_the_counter(org, me, log, unharmed):
    before = counter(me)
    session = me.subscribe(log, lamport_max=U64_MAX)
    last = [filler(2**63), filler(U64_MAX - 1), filler(U64_MAX)]
    for entry in last:
        session.send("sync_update", [entry], channel_id=log, lamport_max=U64_MAX)
    assert pull(session, log, from_lamport=2**63, lamport_max=U64_MAX) == last
    assert pull(session, log, from_lamport=U64_MAX, to_lamport=U64_MAX) == last[-1:]
    assert before < counter(me) <= before + 2**32


def test_a_restart_does_not_rebuild_the_counter_from_entries(org, me, log):
    deposit(me.subscribe(log), log, [filler(U64_MAX)])
    before = counter(me)
    org.stop_relay()
    org.start_relay()
    assert counter(me) == before < 2**33
