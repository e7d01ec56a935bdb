"""The examples, and the pages that show them."""

import asyncio
import os
import re
import signal
import sys
from pathlib import Path

import pytest
from conftest import PASSPHRASE, first, run

import ampoule as a

BINDINGS = Path(__file__).parents[2]
EXAMPLES = BINDINGS / "python/examples"


@pytest.mark.parametrize(
    ("language", "example"),
    [
        ("python", "examples/first_chat.py"),
        ("kotlin", "examples/FirstChat.kt"),
        ("swift", "Examples/FirstChat/main.swift"),
    ],
)
def test_each_page_shows_the_first_chat_that_is_tested(language, example):
    source = (BINDINGS / language / example).read_text()
    assert f"```{language}\n{source}```" in (BINDINGS.parent / f"docs/{language}.md").read_text()
    assert len(source.splitlines()) < 30


async def test_the_first_chat_runs():
    assert await run(sys.executable, EXAMPLES / "first_chat.py") == "ana: Hello, Bo\n"


@pytest.fixture
def interruptible_children():
    """A shell starts a background job with SIGINT ignored, and its children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible_children")
async def test_the_pages_relay_and_echo_bot_answer_its_person(tmp_path):
    page, running = (BINDINGS.parent / "docs/python.md").read_text(), []
    for source, name in re.findall(r"```python\n(# (\w+\.py):.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(source.replace(":7400", ":0"))

    async def start(*arguments):
        options = {"cwd": tmp_path, "stdout": asyncio.subprocess.PIPE}
        running.append(await asyncio.create_subprocess_exec(sys.executable, *arguments, **options))
        return running[-1].stdout

    async def interrupt():
        running[-1].send_signal(signal.SIGINT)
        await running[-1].communicate()
        assert running.pop().returncode == 0

    try:
        invites = await start("relay.py", "echo", "ana")
        echos, anas = [(await invites.readline()).split()[1] for _ in range(2)]
        for text in ["Hi", "Again"]:
            assert await (await start("echo.py", echos)).readline() == b"ready\n"
            answer = await run(sys.executable, "ask.py", "echo", text, anas, cwd=tmp_path)
            assert answer == f"You said: {text}\n"
            await interrupt()
        await interrupt()
        assert await (await start("relay.py", "echo")).readline() == b"echo has joined\n"
    finally:
        for process in running:
            process.kill()
            await process.communicate()


async def test_the_bot_reminds_and_misses_nothing_while_it_is_down(site):
    async def start(*invite):
        command = [sys.executable, EXAMPLES / "reminder_bot.py", site.folder / "bot", *invite]
        environment = {**os.environ, "AMPOULE_PASSPHRASE": PASSPHRASE}
        bot = await asyncio.create_subprocess_exec(
            *command, env=environment, stdout=asyncio.subprocess.PIPE
        )
        assert await bot.stdout.readline() == b"bot is ready\n"
        return bot

    async def answer():
        said = await first(events, lambda it: isinstance(it, a.MessageEvent) and is_bots(it))
        return said.message.text, said.message.reply_to

    def is_bots(event):
        return event.message.sender == "bot" and event.message.text

    ana, bot = await site.join("ana"), await start(await site.relay.invite("bot"))
    try:
        events = await ana.events()
        ana.connect()
        channel = (await ana.direct("bot")).general
        mistake = await channel.send("!remind me")
        assert await answer() == ("Try: !remind 10m stand-up (s, m, h or d)", mistake)
        request = await channel.send("!remind 2s stand-up")
        assert await answer() == ("Reminder: stand-up", request)
        # The bot has noted that reminder as sent by the time that it reacts to another.
        await channel.send("!remind 1d much later")
        await first(events, lambda it: isinstance(it, a.MessageChangedEvent))
        bot.kill()
        await bot.wait()

        request = await channel.send("!remind 1s while you were away")
        bot = await start()
        assert await answer() == ("Reminder: while you were away", request)
    finally:
        bot.kill()
        await bot.communicate()
