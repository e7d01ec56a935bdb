import asyncio
import tempfile
from pathlib import Path

from ampoule import Kit, LastPage, Node, Relay, Role


async def main(folder: Path) -> None:
    async with Relay.start(folder / "relay") as relay:
        ana_kit = Kit(folder / "ana.kit", "six geese cross a pond")
        bo_kit = Kit(folder / "bo.kit", "another passphrase")
        async with (
            Node.join(folder / "ana", await relay.invite("ana"), kit=ana_kit) as ana,
            Node.join(folder / "bo", await relay.invite("bo"), kit=bo_kit) as bo,
        ):
            team = await ana.create_group("team")
            await team.add(["bo"], Role.WRITER)
            await team.general.send("Hello, Bo")
            await ana.sync()

            await bo.sync()  # brings the invitation
            await bo.accept("team")
            await bo.sync()  # brings the messages
            for message in await (await bo.group("team")).general.history(LastPage(20)):
                print(f"{message.sender}: {message.text}")


with tempfile.TemporaryDirectory() as folder:
    asyncio.run(main(Path(folder)))
