"""Real devices whose clocks libfaketime has set wrong, on a relay whose clock is right."""

import pytest


@pytest.mark.parametrize(("offset", "side"), [("+90s", "ahead of"), ("-3h", "behind")])
def test_a_device_with_a_wrong_clock_joins_talks_links_and_recovers(org, offset, side):
    for home in ("ana", "tablet", "new"):
        org.clock_offsets[home] = offset
    org.device("ana")
    org.device("bo")
    org.group("ana", "team", "bo")
    org.run("ana", "send", "team", "what time is it?")
    org.run("bo", "send", "team", "look at the relay")
    talk = ["what time is it?", "look at the relay"]
    assert org.texts("ana", "team") == org.texts("bo", "team") == talk

    _, warning = org.spawn("ana", "sync").communicate()
    assert f"seconds {side} the peer's; syncing goes on" in warning
    assert warning.count("warning") == 1

    org.run("tablet", "join", org.run("ana", "device", "link")[0]["link"])
    org.run("tablet", "send", "team", "linked")
    org.run("new", "recover", "--kit", "ana.kit")
    assert org.texts("new", "team") == [*talk, "linked"]


def test_a_clock_that_is_days_off_is_refused_and_named(org):
    org.device("ana")
    org.clock_offsets["ana"] = "+2d"
    process = org.spawn("ana", "sync")
    _, error = process.communicate()
    assert process.returncode == 1
    assert "set them right" in error


@pytest.mark.parametrize(("command", "left"), [("whoami", ["today"]), ("gc", [])])
def test_a_clock_a_year_ahead_hides_messages_and_only_gc_erases_them(org, command, left):
    org.device("ana")
    org.run("ana", "group", "create", "team", "--keep-messages", "30d")
    org.run("ana", "send", "team", "today")
    org.clock_offsets["ana"] = "+365d"
    org.run("ana", "--offline", command)
    assert org.texts("ana", "team") == []
    del org.clock_offsets["ana"]
    assert org.texts("ana", "team") == left
