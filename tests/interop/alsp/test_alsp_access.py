"""Who may read and write a group's log."""

import pytest

from entries import filler
from journals import GROUP, MESSAGE, REMOVAL, channel_of, first_fact, kind_of
from proofs import credentials
from signing import generate, public
from transfers import ask, deposit, pull, push

REFUSED = ("unauthorized", False)


def assert_shut_out(client, session, channel, **fields):
    ask(session, channel, **fields)
    push(session, channel, [filler(10)])
    assert pull(session, client.references)
    about = [message for message in session.received if message.channel == channel]
    assert [(m.kind, m.verdict) for m in about] == [("error", REFUSED)] * 2


def test_a_published_card_lets_a_member_add_us_and_we_pull_the_journal(org, me, team):
    [status] = org.run("ana", "status", "team")
    assert [member["identity"] for member in status["members"]] == ["ana", "py"]
    entries = pull(me.connect(), team)
    assert kind_of(entries[0]) == GROUP
    assert len(entries) == len(org.run("ana", "journal", "team"))


def test_a_members_message_is_pushed_to_us(org, me, team):
    session = me.subscribe(team)
    org.run("ana", "send", "team", "hello")
    update = session.take(lambda m: MESSAGE in map(kind_of, m.entries))
    assert (update.kind, update.channel) == ("sync_update", team)


def test_what_we_push_reaches_a_member(org, me, team):
    org.run("ana", "sync")
    entry = filler(1)
    assert entry in deposit(me.subscribe(team), team, [entry])
    assert org.run("ana", "sync")[0]["entries_received"] == 1


def test_a_first_fact_opens_only_its_own_log(me):
    group, fact = first_fact("py", me.party.key, generate())
    session, wrong = me.connect(), channel_of(group[::-1])
    entry = me.replica.write(wrong, fact)
    assert_shut_out(me, session, wrong, entries=[entry])
    assert pull(session, channel_of(group), [entry]) == [entry]


def test_a_proof_may_be_made_by_a_listed_key_that_is_not_the_sessions(org, me):
    device = generate()
    channel = me.found_group(device)
    session = org.newcomer("courier", "P-256").join().connect()
    session.send(
        "sync_request",
        channel_id=channel,
        lamport_max=0,
        **credentials(device, channel, session.peer_nonce),
    )
    assert set(session.expect("sync_response", channel).entries) == me.replica.logs[channel]


def test_a_proof_without_jwk_is_tried_with_the_session_key(me, log):
    session = me.connect()
    assert pull(session, log, **credentials(me.party.key, log, session.peer_nonce, jwk=None))


def test_a_proof_without_jwk_is_tried_with_the_manifest(me):
    device = generate()
    channel, session = me.found_group(device), me.connect()
    assert pull(session, channel, **credentials(device, channel, session.peer_nonce, jwk=None))


def test_a_request_without_a_proof_is_refused(me, log, unharmed):
    assert_shut_out(me, me.connect(), log, credentials=None)


@pytest.mark.parametrize("age", [70, -70])
def test_a_proof_lasts_a_minute(me, log, unharmed, age):
    session, key = me.connect(), me.party.key
    assert_shut_out(me, session, log, **credentials(key, log, session.peer_nonce, age))
    fresh = me.connect()
    assert pull(fresh, log, **credentials(key, log, fresh.peer_nonce, age * 0.6))


def test_a_proof_from_another_session_is_refused(me, log, unharmed):
    first = me.connect()
    proof = credentials(me.party.key, log, first.peer_nonce)
    assert pull(first, log, **proof)
    assert_shut_out(me, me.connect(), log, **proof)


def test_a_proof_for_another_log_is_refused(me, log, unharmed):
    session, other = me.connect(), me.found_group()
    # With the right `kid`, only the signed `channel_id` is wrong.
    proof = credentials(me.party.key, other, session.peer_nonce, kid=f"ascp:cak:{log}")
    assert_shut_out(me, session, log, **proof)


def test_a_proof_that_was_made_for_another_verifier_is_refused(me, log):
    session = me.connect()
    proof = credentials(me.party.key, log, session.peer_nonce, recipient=me.party.key)
    assert_shut_out(me, session, log, **proof)


def test_a_proof_of_another_typ_is_refused(me, log):
    session = me.connect()
    proof = credentials(me.party.key, log, session.peer_nonce, typ="alsp")
    assert_shut_out(me, session, log, **proof)


@pytest.mark.parametrize("names", ["its own key", "a member's key", "no key"])
def test_a_non_member_can_neither_read_nor_write(org, me, log, unharmed, names):
    eve = org.newcomer("eve").join()
    jwk = {"its own key": public(eve.party.key), "a member's key": public(me.party.key)}.get(names)
    session = eve.connect()
    proof = credentials(eve.party.key, log, session.peer_nonce, jwk=jwk)
    assert_shut_out(eve, session, log, **proof)
    assert set(pull(me.connect(), log)) == me.replica.logs[log]


def test_a_removal_ends_a_subscribed_session_at_once(org, me, team, unharmed):
    session = me.subscribe(team)
    org.run("ana", "group", "remove", "team", "py")
    org.run("ana", "send", "team", "after")
    assert session.ending() == [("re-auth-required", True)]
    assert MESSAGE not in [kind_of(e) for m in session.received for e in m.entries]


def test_a_removed_member_is_served_its_removal_and_cannot_write(org, me, team, unharmed):
    org.device("bo")
    org.run("ana", "group", "add", "team", "bo")
    org.run("ana", "send", "team", "before")
    org.run("ana", "group", "remove", "team", "py")
    org.run("ana", "send", "team", "after")
    session = me.connect()
    served = pull(session, team)
    kinds = [kind_of(entry) for entry in served]
    assert (kinds[0], kinds[-1]) == (GROUP, REMOVAL)
    assert MESSAGE not in kinds

    org.run("ana", "send", "team", "later")
    org.run("bo", "sync")
    push(session, team, [filler(10)])
    assert session.expect("error", team).verdict == REFUSED
    assert pull(session, team) == served
    assert not [m for m in session.received if m.kind == "sync_update" and m.entries]
    assert org.run("bo", "sync")[0]["entries_received"] == 0
