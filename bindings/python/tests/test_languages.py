"""One group with a member in each language and on the command line.

KOTLIN_MEMBER and SWIFT_MEMBER are the commands that run those two members. Each member takes the
same steps, one for each call.
"""

import json
import os
import shlex
import shutil

import pytest
from conftest import PASSPHRASE, run

import ampoule as a


class Member:
    def __init__(self, name, folder):
        self.name, self.home, self.kit = name, folder / name, folder / f"{name}.kit"


class Program(Member):
    async def __call__(self, *step):
        command = shlex.split(os.environ[f"{self.name.upper()}_MEMBER"])
        printed = await run(*command, self.home, self.kit, *step)
        return [line.split("\t") for line in printed.splitlines()]


class Python(Member):
    async def __call__(self, step, value=None):
        kit = a.Kit(self.kit, PASSPHRASE)
        match step:
            case "join":
                opening = a.Node.join(self.home, value, kit=kit)
            case "recover":
                opening = a.Node.recover(self.home, a.Recovery(kit))
            case _:
                opening = a.Node.open(self.home)
        async with opening as node:
            if step in ("write", "show"):
                return await getattr(self, step)((await node.group("team")).general, value)
            return await (node.accept("team") if step == "accept" else node.sync())

    async def write(self, channel, file):
        (question,) = await channel.history(a.FirstPage(1))
        await channel.edit(await channel.send("a draft", reply_to=question.reference), "python ✓")
        await channel.attach(file)

    async def show(self, channel, _):
        return [
            [
                it.id,
                it.sender,
                it.text or (await channel.read_attachment(it.reference)).decode(),
                (it.reply_to or "").partition(".")[2],
                str(it.edited).lower(),
            ]
            for it in await channel.history(a.FirstPage(100))
        ]


class Command(Member):
    async def run(self, *arguments):
        command = [os.environ["AMPOULE"], "--home", self.home, "--json", *arguments]
        printed = await run(*command, env={**os.environ, "AMPOULE_PASSPHRASE": PASSPHRASE})
        return [json.loads(line) for line in printed.splitlines()]

    async def __call__(self, step, value=None):
        match step:
            case "write":
                (question,) = await self.run("read", "team")
                (draft,) = await self.run("send", "team", "a draft", "--reply-to", question["id"])
                await self.run("edit", "team", draft["id"], "command ✓")
                return await self.run("send", "team", "--attach", value)
            case "show":
                return [await self.row(it) for it in await self.run("read", "team")]
            case "join" | "recover":
                return await self.run(step, *filter(None, [value]), "--kit", self.kit)
        return await self.run("sync")

    async def row(self, message):
        content, copy = message.get("text"), self.home.parent / message["id"]
        if message.get("attachment"):
            await self.run("download", "team", message["id"], "--to", copy)
            content = copy.read_text()
        answered, edited = message.get("reply_to") or "", str(message["edited"]).lower()
        return [message["id"], message["sender"], content, answered, edited]


@pytest.mark.parametrize(
    "programs", [["kotlin"], pytest.param(["kotlin", "swift"], marks=pytest.mark.swift)], ids=str
)
async def test_all_show_one_timeline_after_going_offline_and_recovering(site, programs):
    founder = Command("command", site.folder)
    others = [Python("python", site.folder), *(Program(name, site.folder) for name in programs)]
    members = [founder, *others]

    async def everyone(*steps, of=members):
        return [await member(step) for step in steps for member in of]

    for member in members:
        await member("join", await site.relay.invite(member.name))
    await founder.run("group", "create", "team")
    await founder.run("group", "add", "team", *(member.name for member in others))
    (question,) = await founder.run("send", "team", "Who is here?")
    await everyone("sync", "accept", "sync", of=others)
    await everyone("sync")

    await site.relay.close()
    for member in members:
        file = site.folder / f"{member.name}.txt"
        file.write_text(f"the file of {member.name}")
        await member("write", file)
    site.relay = await a.Relay.start(site.folder / "relay", listen=site.relay.address)
    await everyone("sync", "sync")

    timeline, *same = await everyone("show")
    assert same == [timeline] * len(others)
    expected = [["command", "Who is here?", "", "false"]]
    for member in members:
        expected.append([member.name, f"{member.name} ✓", question["id"], "true"])
        expected.append([member.name, f"the file of {member.name}", "", "false"])
    assert sorted(row[1:] for row in timeline) == sorted(expected)

    for member in members:
        shutil.rmtree(member.home)
    await everyone("recover")
    assert await everyone("show") == [timeline] * len(members)
