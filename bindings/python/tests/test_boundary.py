"""Cancellation, closed handles, errors, bad arguments, and the life of the process."""

import asyncio
import copy
import gc
import inspect
import pickle
import random
import threading
import time
from datetime import timedelta

import pytest
from conftest import first, run_python

import ampoule as a


async def test_readers_that_are_cancelled_again_and_again_lose_no_event(team):
    events, seen, texts = await team.bo.events(), [], [str(number) for number in range(600)]
    team.ana.connect()
    team.bo.connect()

    async def send():
        for start in range(0, len(texts), 20):
            await team.anas.send_all(texts[start : start + 20])

    async def read():
        async for event in events:
            if isinstance(event, a.MessageEvent) and event.message.text:
                seen.append(event.message.text)

    sender, turns, readers = asyncio.create_task(send()), random.Random(1), 0
    while seen[-1:] != texts[-1:]:
        reader = asyncio.create_task(read())
        # The cancellation falls on each step of a wait, also between Rust's answer and its reading.
        for _ in range(turns.randrange(8)):
            await asyncio.sleep(0)
        reader.cancel()
        await asyncio.wait([reader])
        readers += 1
    await sender
    assert seen == texts
    assert readers > 20


async def test_a_cursor_goes_on_after_a_restart_with_the_next_event(site, team):
    await team.anas.send_all(["one", "two", "three"])
    await site.sync(team.ana, team.bo)
    events = await team.bo.events(after=0)
    await first(events, lambda event: isinstance(event, a.MessageEvent))
    await team.bo.close()
    async with a.Node.open(site.folder / "bo") as bo:
        assert (await anext(await bo.events(after=events.cursor))).message.text == "two"


async def test_cancelling_a_sync_closes_its_socket(team):
    accepted, closed = asyncio.Event(), asyncio.Event()

    async def stay_silent(reader, writer):
        accepted.set()
        await reader.read()
        writer.close()
        closed.set()

    async with await asyncio.start_server(stay_silent, "127.0.0.1") as server:
        url = f"wss://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        sync = asyncio.create_task(team.ana.sync_with(url))
        await accepted.wait()
        sync.cancel()
        await asyncio.wait_for(closed.wait(), 3)
    assert sync.cancelled()


async def test_other_threads_run_while_a_call_works(site):
    link, ticks, done = await site.relay.invite("ana"), [], threading.Event()

    def tick():
        while not done.wait(0.001):
            ticks.append(time.perf_counter())

    ticker, start = threading.Thread(target=tick), time.perf_counter()
    ticker.start()
    await a.Kit.generate(link, "ana", "stretching this takes a while")
    third = (time.perf_counter() - start) / 3
    done.set()
    ticker.join()
    assert any(start + third < moment < start + 2 * third for moment in ticks)


@pytest.mark.parametrize("is_suspended", [False, True])
async def test_a_closed_node_fails_its_streams_and_calls(team, is_suspended):
    ana = team.ana
    streams = [await ana.events(), await ana.conversation_list(), ana.typing(), ana.connectivity()]
    streams += [await team.anas.timeline(a.LastPage(5)), ana.progress(), ana.transfers()]
    waiting = [asyncio.create_task(first(stream, lambda _: False)) for stream in streams]
    if is_suspended:
        await ana.suspend()
        waiting.append(asyncio.create_task(team.anas.unread()))
    await asyncio.sleep(0.1)
    await ana.close()
    late = [team.anas.send("late"), team.anas.attach_bytes(b"x", "x"), ana.sync(), ana.resume()]
    for call in [*waiting, *late]:
        with pytest.raises(a.ClosedError):
            await asyncio.wait_for(call, 10)
    await ana.close()


async def test_a_node_stays_open_until_its_last_handle_is_dropped(site):
    await (await site.join("ana")).close()
    home = a.Home(site.folder / "ana", exclusive=True, patience=timedelta(milliseconds=100))
    group = await (await a.Node.open(home)).create_group("team")
    gc.collect()
    await group.general.send("still open")
    with pytest.raises(a.BusyError):
        await a.Node.open(home)
    del group
    await (await a.Node.open(a.Home(site.folder / "ana", exclusive=True))).close()


async def test_an_error_has_a_class_for_its_kind(team):
    with pytest.raises(a.UnknownGroupError, match="nowhere") as raised:
        await team.ana.group("nowhere")
    error = pickle.loads(pickle.dumps(raised.value))
    assert isinstance(error, a.AmpouleError)
    assert (error.subject, error.remedies) == ("nowhere", [a.Remedy.LIST_GROUPS])


async def test_a_panic_is_an_exception(team):
    with pytest.raises(a.UnexpectedError, match="a test has asked for this"):
        await a.panic_for_test()
    await team.ana.sync()


async def test_bad_arguments_are_refused_and_not_repeated(team):
    group, channel, secret = team.anas.group, team.anas, "hunter2"
    cases = [
        (TypeError, "identities: expected a list, not str", group.add(secret, a.Role.WRITER)),
        (TypeError, "role: expected Role, not str", group.add(["bo"], secret)),
        (TypeError, "text: expected str, not bytes", channel.send(secret.encode())),
        (TypeError, "page: expected Page, not int", channel.history(20)),
        (TypeError, "kit: expected Kit, not str", team.ana.backfill(secret)),
        (ValueError, "lone surrogate", channel.send(secret + "\ud800")),
        (OverflowError, "too big", channel.history(a.LastPage(2**31))),
        (a.InvalidInputError, "cannot be -1", channel.history(a.LastPage(-1))),
        (a.InvalidInputError, "not a message's `reference`", channel.react(secret, "👍")),
        (a.InvalidInputError, "a time", group.replace_policy(a.Policy(horizon=timedelta(-1)))),
        (a.InvalidInputError, "skip window", group.replace_policy(a.Policy(skip_window=1))),
        (a.InvalidInputError, "", channel.send(secret * 200_000)),
    ]
    for kind, text, call in cases:
        with pytest.raises(kind, match=text or None) as raised:
            await call
        assert secret not in repr(raised.value)
    await group.replace_policy(a.Policy(keep_messages=timedelta.max))
    assert (await group.policy()).keep_messages == timedelta(days=365_000)
    assert await channel.history(a.LastPage(5)) == []


def test_handles_are_not_made_or_copied_by_hand():
    kit = a.Kit("kit", "passphrase")
    assert copy.deepcopy(kit) is copy.copy(kit) is kit
    for misuse in [a.Node, lambda: pickle.dumps(kit)]:
        with pytest.raises(TypeError):
            misuse()


async def test_a_process_ends_cleanly_in_the_middle_of_a_wait(site, team):
    await team.bo.close()
    source = """if True:
        import asyncio, sys, threading, ampoule
        async def main():
            node = await ampoule.Node.open(sys.argv[1])
            node.connect()
            async for _ in node.connectivity():
                started.set()
        started = threading.Event()
        threading.Thread(target=asyncio.run, args=[main()], daemon=True).start()
        print(started.wait())
    """
    assert await run_python(source, site.folder / "bo") == "True\n"


async def test_a_process_ends_cleanly_right_after_its_last_call(site, team):
    source = """if True:
        import asyncio, sys, ampoule
        async def main():
            async with ampoule.Node.open(sys.argv[1]) as node:
                print(node.identity.name)
        asyncio.run(main())
    """
    for _ in range(10):
        assert await run_python(source, site.folder / "bo") == "bo\n"


async def test_a_fork_gets_an_error_where_it_would_hang(site, team):
    source = """if True:
        import asyncio, os, sys, warnings, ampoule
        warnings.simplefilter("ignore", DeprecationWarning)
        async def name():
            async with ampoule.Node.open(sys.argv[1]) as node:
                return node.identity.name
        for _ in range(2):
            if os.fork() == 0:
                try:
                    print(asyncio.run(name()), flush=True)
                except RuntimeError as error:
                    print("forked" in str(error), flush=True)
                os._exit(0)
            os.wait()
            asyncio.run(name())
    """
    assert await run_python(source, site.folder / "bo") == "bo\nTrue\n"


def test_every_public_name_has_a_docstring():
    for item in [getattr(a, name) for name in a.__all__ if getattr(a, name) is not str]:
        members = vars(item).items() if inspect.isclass(item) else []
        methods = [getattr(item, name) for name, _ in members if not name.startswith("_")]
        for it in [item, *filter(callable, methods)]:
            assert it.__doc__, it
