"""Gives each test a relay of its own."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from client import Client
from entries import MIB, filler
from organisation import Organisation
from transfers import pull, push, pushed


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    items.sort(key=lambda item: item.get_closest_marker("first") is None)


@pytest.fixture
def org(tmp_path: Path) -> Iterator[Organisation]:
    with closing(Organisation(tmp_path)) as organisation:
        organisation.start_relay()
        yield organisation


@pytest.fixture
def me(org: Organisation) -> Client:
    return org.newcomer("py").join()


@pytest.fixture
def log(me: Client) -> str:
    """The log of a group that `me` has founded. It has one entry."""
    return me.found_group()


@pytest.fixture
def team(org: Organisation, me: Client) -> str:
    """The log of the group `team`, to which the real device `ana` has added `me`."""
    me.publish_card()
    org.device("ana")
    return org.group("ana", "team", "py")


@pytest.fixture
def unharmed(org: Organisation) -> Iterator[None]:
    """Checks that another client's sessions outlive the test, and that memory stayed bounded."""
    other = org.newcomer("bystander").join()
    channel = other.found_group()
    writer, reader = other.connect(), other.connect()
    assert pull(writer, channel) == pull(reader, channel)
    before = org.peak_memory()
    yield
    entry = filler(1)
    push(writer, channel, [entry])
    assert pushed(reader, channel) == [entry]
    assert entry in pull(other.connect(), channel)
    assert org.peak_memory() - before < 32 * MIB
