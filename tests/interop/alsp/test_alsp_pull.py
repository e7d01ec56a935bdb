"""Requests and their answers: order, pages, ranges, filters and digests."""

import random
from dataclasses import replace

import pytest

from entries import MIB, filler, log_digest, new_id
from transfers import ask, deposit, merged, pages, pull, push
from wire import LEAST_LIMIT


@pytest.fixture
def entries(me, log):
    """All of `log`, after 300 entries were added out of order, with many ties."""
    nodes, chance = [new_id() for _ in range(3)], random.Random(1)
    added = [
        filler(chance.randrange(10, 40), chance.randrange(1500), chance.choice(nodes))
        for _ in range(300)
    ]
    deposit(me.subscribe(log), log, added)
    return sorted([*me.replica.logs[log], *added])


def test_a_pull_gives_the_whole_log(me, log, entries):
    assert pull(me.connect(), log) == entries


def test_each_page_is_in_canonical_order_and_time_never_goes_back(me, log, entries):
    session = me.connect(LEAST_LIMIT)
    ask(session, log)
    answer = [page.entries for page in pages(session, log)]
    assert answer == [sorted(page) for page in answer]
    assert [e.lamport_time for page in answer for e in page] == [e.lamport_time for e in entries]


def test_pages_keep_to_the_least_limit_and_are_well_filled(me, log, entries):
    session = me.connect(LEAST_LIMIT)
    ask(session, log)
    answer = pages(session, log)
    assert merged(answer) == entries
    sizes = [len(page.frame) for page in answer]
    assert max(sizes) <= LEAST_LIMIT
    assert len(sizes) <= 2 * sum(sizes) / LEAST_LIMIT


def test_a_peer_that_names_no_limit_gets_128_kib_at_most(me, log, entries):
    session = me.connect(2 * MIB, max_alsp_length=None)
    ask(session, log)
    assert LEAST_LIMIT < max(len(page.frame) for page in pages(session, log)) <= 131_072


def test_an_entry_that_does_not_fit_is_skipped_with_an_error(me, log):
    large = filler(11, LEAST_LIMIT)
    whole = deposit(me.subscribe(log), log, [filler(10), large, filler(12)])
    assert large in whole
    session = me.connect(LEAST_LIMIT)
    assert pull(session, log) == [entry for entry in whole if entry != large]
    assert session.expect("error", log).verdict == ("payload_too_large", False)


def test_entries_near_the_limit_are_sent_within_it_or_reported(me, log):
    added = [filler(10, size) for size in range(30_000, LEAST_LIMIT, 53)]
    writer = me.subscribe(log)
    deposit(writer, log, added)
    session = me.connect(LEAST_LIMIT)
    sizes = sorted(len(entry.payload) for entry in pull(session, log, from_lamport=10))
    assert 0 < len(sizes) < len(added)
    assert sizes == [len(entry.payload) for entry in added[: len(sizes)]]
    assert session.expect("error", log).verdict == ("payload_too_large", False)


@pytest.mark.parametrize(("low", "high"), [(20, None), (None, 20), (15, 25), (20, 20), (99, None)])
def test_both_bounds_of_a_range_are_inclusive(me, log, entries, low, high):
    expected = [e for e in entries if (low or 0) <= e.lamport_time <= (high or 2**64)]
    assert pull(me.connect(), log, from_lamport=low, to_lamport=high) == expected


def test_a_backward_range_gets_an_empty_answer(me, log, entries):
    assert pull(me.connect(), log, from_lamport=30, to_lamport=20) == []


def test_node_id_leaves_that_nodes_entries_out(me, log, entries):
    node = entries[-1].node_id
    assert pull(me.connect(), log, node_id=node) == [e for e in entries if e.node_id != node]


def test_concurrent_answers_have_one_log_in_each_message(me, log, entries):
    second = me.found_group()
    expected = {
        log: entries,
        second: deposit(me.subscribe(second), second, [filler(20, 900) for _ in range(99)]),
    }
    session = me.connect(LEAST_LIMIT)
    for channel in expected:
        ask(session, channel)
    for channel, whole in expected.items():
        assert merged(pages(session, channel)) == whole


@pytest.mark.parametrize("below", [0, 25, 1000])
def test_a_matching_digest_gets_only_the_answer(me, log, entries, below):
    session, node = me.connect(), entries[-1].node_id
    # The filter narrows the answer, and must not narrow the digest.
    fields = {"from_lamport": below, "log_digest": log_digest(entries, below), "node_id": node}
    expected = [e for e in entries if e.lamport_time >= below and e.node_id != node]
    assert pull(session, log, **fields) == expected
    assert session.errors() == []


def test_a_differing_digest_gets_hash_mismatch_and_then_the_answer(me, log, entries):
    session = me.connect()
    answer = pull(session, log, from_lamport=25, log_digest=log_digest(entries[1:], 25))
    assert answer == [entry for entry in entries if entry.lamport_time >= 25]
    first = next(message for message in session.received if message.channel == log)
    assert (first.kind, first.verdict) == ("error", ("hash_mismatch", False))


def test_a_duplicate_is_stored_once(me, log):
    session, entry = me.subscribe(log), filler(10)
    push(session, log, [entry, entry])
    assert deposit(me.subscribe(log), log, [entry]).count(entry) == 1


def test_a_reused_message_id_hides_nothing(me, log, unharmed):
    session, first = me.subscribe(log), filler(10)
    others = [
        replace(first, lamport_time=9),
        replace(first, node_id=new_id()),
        replace(first, payload=b"another"),
    ]
    push(session, log, [first])
    assert set(deposit(session, log, others)) == {*me.replica.logs[log], first, *others}


def test_payload_bytes_break_the_last_tie(me, log):
    tied = [replace(filler(10), node_id="n", message_id="m", payload=bytes([n])) for n in range(8)]
    session = me.subscribe(log)
    push(session, log, tied[::-1])
    ask(session, log, from_lamport=10)
    assert [page.entries for page in pages(session, log)] == [tied]
