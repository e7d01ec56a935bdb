"""Times a backlog in Rust, Python and Kotlin, and follows their memory over a million events.

It needs optimised builds: the wheel installed, Kotlin's `make-jar` and `check` run, and
`cargo build --release --example read_backlog`, whose path is its argument. It fails if a reader
takes more than twice the time of Rust, or if its memory grows.
"""

import asyncio
import mmap
import sys
import tempfile
import time
from pathlib import Path

from ampoule import Home, Kit, Node, Relay, Role

HERE = Path(__file__).parent
TEXT_LEN, BACKLOG, SENDERS, TURN, ROUNDS, EVENTS = 256, 100_000, 10, 200, 3, 1_000_000
MAX_RATIO, MAX_GROWTH_MIB = 2, 16

# A fixed heap keeps the JVM's own sizing out of the figures for memory.
JVM = [str(HERE / "../kotlin/build/run"), "-Xms128m", "-Xmx128m", "-XX:+AlwaysPreTouch"]
READERS: dict[str, list[str | Path]] = {
    "Rust": [sys.argv[1]],
    "Python": [sys.executable, HERE / "read_backlog.py"],
    "Kotlin": [*JVM, "benches.ReadBacklogKt"],
}


async def output(*command: str | Path) -> list[float]:
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    printed, _ = await process.communicate()
    assert process.returncode == 0, command
    return [float(number) for number in printed.split()]


async def team(relay: Relay, folder: Path, names: list[str]) -> list[Node]:
    nodes = []
    for name in names:
        home = Home(folder / name, ask_before_joining=False)
        kit = Kit(folder / f"{name}.kit", "six geese cross a pond")
        nodes.append(await Node.join(home, await relay.invite(name), kit=kit))
    await (await nodes[0].create_group("team")).add(names[1:], Role.WRITER)
    for node in nodes:
        await node.sync()
        await node.disconnect()
    return nodes


async def send(node: Node, numbers: range, one_by_one: bool) -> None:
    texts = [str(number).ljust(TEXT_LEN, ".") for number in numbers]
    await (await node.group("team")).general.send_all(texts, one_by_one=one_by_one)
    await node.sync()
    await node.disconnect()


async def backlog(relay: Relay, folder: Path) -> bool:
    readers = [f"{language}-{turn}" for turn in range(ROUNDS) for language in READERS]
    nodes = await team(relay, folder, [f"sender-{n}" for n in range(SENDERS)] + readers)
    for node in nodes[SENDERS:]:
        await node.close()
    for turn, start in enumerate(range(0, BACKLOG, TURN)):
        await send(nodes[turn % SENDERS], range(start, start + TURN), one_by_one=True)
    for sender in nodes[:SENDERS]:
        await sender.close()

    times: dict[str, list[list[float]]] = {language: [] for language in READERS}
    for reader in readers:
        language = reader.split("-")[0]
        read, *seconds = await output(*READERS[language], folder / reader)
        assert read == BACKLOG * TEXT_LEN, (language, read)
        times[language].append(seconds)
    best = {language: min(rounds, key=sum) for language, rounds in times.items()}
    ratios = {language: sum(seconds) / sum(best["Rust"]) for language, seconds in best.items()}
    for language, (syncing, reading) in best.items():
        print(f"{language}: sync {syncing:.2f} s, read {reading:.2f} s, {ratios[language]:.2f}x")
    return max(ratios.values()) <= MAX_RATIO


async def memory(relay: Relay, folder: Path) -> bool:
    ana, bo = await team(relay, folder, ["ana", "bo"])
    async with ana, bo:
        for start in range(0, EVENTS, 50_000):
            await send(ana, range(start, start + 50_000), one_by_one=False)
        await bo.sync()
    growth = []
    for language in ["Python", "Kotlin"]:
        began = time.perf_counter()
        pages = await output(*READERS[language], folder / "bo", str(EVENTS))
        sizes = [round(count * mmap.PAGESIZE / 2**20) for count in pages]
        print(f"{language}: {time.perf_counter() - began:.0f} s, MiB after each tenth: {sizes}")
        # The database's cache fills during the first tenths.
        growth.append(max(sizes[3:]) - sizes[2])
    return max(growth) <= MAX_GROWTH_MIB


async def main(folder: Path) -> bool:
    async with Relay.start(folder / "relay") as relay:
        return all([await backlog(relay, folder), await memory(relay, folder)])


with tempfile.TemporaryDirectory() as scratch:
    sys.exit(0 if asyncio.run(main(Path(scratch))) else "a target is missed")
