"""A bot that reminds people: write `!remind 10m stand-up` in a group that it has been added to.

    AMPOULE_PASSPHRASE='…' python reminder_bot.py FOLDER [INVITE]

Only its first start needs the invite, and the passphrase of its recovery kit. It keeps its
reminders and its cursor in one database, and so misses nothing while it is down.
"""

import asyncio
import os
import re
import sqlite3
import sys
import time
from pathlib import Path

from ampoule import AmpouleError, Events, InvitedEvent, Kit, MessageEvent, Node

COMMAND = re.compile(r"!remind\s+(\d{1,6})([smhd])\s+\S")
SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
USAGE = "Try: !remind 10m stand-up (s, m, h or d)"

# It stores no text. A reminder answers the request, which stays encrypted in the home.
SCHEMA = """
    CREATE TABLE IF NOT EXISTS reminder (request TEXT PRIMARY KEY, grp, channel, sender, due);
    CREATE TABLE IF NOT EXISTS progress AS SELECT 0 AS cursor;
"""


async def take_request(node: Node, db: sqlite3.Connection, event: MessageEvent) -> None:
    message = event.message
    # Its own messages have a delivery, and those that a kit has recovered are old.
    if message.delivery or event.recovered or not (message.text or "").startswith("!remind"):
        return
    channel = await node.channel(event.group, event.channel)
    if not (command := COMMAND.match(message.text or "")):
        await channel.send(USAGE, reply_to=message.reference)
        return
    due = message.sent_at.timestamp() + int(command[1]) * SECONDS[command[2]]
    await channel.react(message.reference, "⏰")
    row = message.reference, event.group, event.channel, message.sender_id, due
    db.execute("INSERT OR IGNORE INTO reminder VALUES (?, ?, ?, ?, ?)", row)


async def listen(node: Node, db: sqlite3.Connection, events: Events) -> None:
    async for event in events:
        try:
            match event:
                case InvitedEvent():
                    await node.accept(event.group)
                case MessageEvent():
                    await take_request(node, db, event)
        except AmpouleError as error:  # as in a group where it may only read
            print(error, file=sys.stderr)
        db.execute("UPDATE progress SET cursor = ?", [events.cursor])
        db.commit()


async def remind(node: Node, db: sqlite3.Connection) -> None:
    while True:
        due = db.execute("SELECT * FROM reminder WHERE due <= ?", [time.time()]).fetchall()
        for request, group, channel_id, sender, _ in due:
            try:
                channel = await node.channel(group, channel_id)
                message = await channel.message(request)
                if message and message.text:  # deleting a request calls it off
                    text = f"Reminder: {message.text.split(maxsplit=2)[-1]}"
                    await channel.send(text, reply_to=request, mentions=[sender])
            except AmpouleError as error:
                print(error, file=sys.stderr)
            db.execute("DELETE FROM reminder WHERE request = ?", [request])
            db.commit()
        await asyncio.sleep(1)


async def main(folder: Path, invite: str = "") -> None:
    if invite and not (folder / "reminders.sqlite").exists():
        kit = Kit(folder / "bot.kit", os.environ["AMPOULE_PASSPHRASE"])
        await (await Node.join(folder / "home", invite, kit=kit)).close()
    async with Node.open(folder / "home") as node, asyncio.TaskGroup() as tasks:
        db = sqlite3.connect(folder / "reminders.sqlite")
        db.executescript(SCHEMA)
        (cursor,) = db.execute("SELECT cursor FROM progress").fetchone()
        node.connect()
        tasks.create_task(listen(node, db, await node.events(after=cursor)))
        tasks.create_task(remind(node, db))
        print(f"{node.identity.name} is ready", flush=True)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or (sys.argv[2:] and "AMPOULE_PASSPHRASE" not in os.environ):
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(exist_ok=True)
    try:
        asyncio.run(main(Path(sys.argv[1]), *sys.argv[2:]))
    except AmpouleError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass
