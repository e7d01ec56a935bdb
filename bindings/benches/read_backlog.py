"""One reader of the benchmarks in `run.py`.

With a home, it syncs and reads it, and prints the characters read and the seconds for each of the
two. With a count too, it reads that many messages as events, and prints its resident pages ten
times.
"""

import asyncio
import sys
import time
from pathlib import Path

from ampoule import AfterPage, FirstPage, MessageEvent, Node

PAGE_LEN = 1000


async def read_backlog(node: Node) -> None:
    start, read = time.perf_counter(), 0
    await node.sync()
    synced = time.perf_counter()
    channel = (await node.group("team")).general
    messages = await channel.history(FirstPage(PAGE_LEN))
    while messages:
        read += sum(len(message.text or "") for message in messages)
        messages = await channel.history(AfterPage(messages[-1].position, PAGE_LEN))
    print(read, synced - start, time.perf_counter() - synced)


async def read_events(node: Node, count: int) -> None:
    read = 0
    async for event in await node.events(after=0):
        if isinstance(event, MessageEvent):
            read += 1
            if read % (count // 10) == 0:
                print(resident_pages())
            if read == count:
                return


def resident_pages() -> str:
    return Path("/proc/self/statm").read_text().split()[1]


async def main(home: str, count: str = "") -> None:
    async with Node.open(home) as node:
        await (read_events(node, int(count)) if count else read_backlog(node))


asyncio.run(main(*sys.argv[1:]))
