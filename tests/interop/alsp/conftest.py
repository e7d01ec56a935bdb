"""Gives each test a relay of its own, or each module of ASCP tests one for each JOSE library."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from ascp_homes import Home
from ascp_libraries import Jwcrypto, Library, NodeJose
from ascp_members import Member
from client import Client
from endorsements import Device, Planter, Registry, open_registry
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


@pytest.fixture(scope="module", params=[Jwcrypto, NodeJose], ids=lambda kind: kind.name)
def library(request: pytest.FixtureRequest) -> Iterator[Library]:
    with closing(request.param()) as chosen:
        yield chosen


@pytest.fixture(scope="module")
def shared_org(
    library: Library, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Organisation]:
    with closing(Organisation(tmp_path_factory.mktemp(library.name))) as organisation:
        organisation.start_relay()
        yield organisation


@pytest.fixture(scope="module")
def ana(shared_org: Organisation) -> Home:
    return Home(shared_org, "ana")


@pytest.fixture(scope="module")
def foreigner(shared_org: Organisation, library: Library) -> Member:
    return Member(shared_org, library)


@pytest.fixture(scope="module")
def registry(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Registry]:
    with open_registry(tmp_path_factory.mktemp("registry")) as opened:
        yield opened


@pytest.fixture(scope="module")
def refused(registry: Registry) -> Device:
    """A device whose every attempt fails, so that it can be shared."""
    return Device(registry)


@pytest.fixture
def py(registry: Registry) -> Planter:
    return Planter(registry)
