"""A real relay, and devices in a temporary folder."""

import asyncio
import sys
from dataclasses import dataclass

import pytest

from ampoule import Channel, Home, Kit, Node, Relay, RelayOptions, Role

PASSPHRASE = "six geese cross a pond"


class Site:
    def __init__(self, folder, relay):
        self.folder, self.relay, self.nodes = folder, relay, []

    def kit(self, name):
        return Kit(self.folder / f"{name}.kit", PASSPHRASE)

    async def join(self, name, **choices):
        home = Home(self.folder / name, **choices)
        return self.keep(await Node.join(home, await self.relay.invite(name), kit=self.kit(name)))

    def keep(self, node):
        self.nodes.append(node)
        return node

    async def sync(self, *nodes):
        for node in [*nodes, *nodes]:
            await node.sync()


@dataclass
class Team:
    """Ana and Bo, and the general channel of their group on each."""

    ana: Node
    bo: Node
    anas: Channel
    bos: Channel


@pytest.fixture
async def site(tmp_path):
    options = RelayOptions(allow_private_push=True)
    site = Site(tmp_path, await Relay.start(tmp_path / "relay", options=options))
    yield site
    for node in site.nodes:
        await node.close()
    await site.relay.close()


@pytest.fixture
async def team(site):
    ana, bo = await site.join("ana"), await site.join("bo", ask_before_joining=False)
    await (await ana.create_group("team")).add(["bo"], Role.WRITER)
    await site.sync(ana, bo)
    return Team(ana, bo, (await ana.group("team")).general, (await bo.group("team")).general)


async def first(stream, holds):
    async with asyncio.timeout(60):
        async for item in stream:
            if holds(item):
                return item
    raise AssertionError("the stream has ended")


async def run(*command, **options):
    """What a program prints. It must succeed."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdout=pipe, stderr=pipe, **options)
    output, errors = await process.communicate()
    assert process.returncode == 0, errors.decode()
    return output.decode()


async def run_python(source, *arguments):
    return await run(sys.executable, "-X", "dev", "-W", "error", "-c", source, *arguments)
