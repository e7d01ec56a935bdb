"""A locked home, suspending, push, recovery and drills."""

import asyncio
import os

import pytest
from conftest import first

import ampoule as a

# The receiver's keys in the example of RFC 8291.
P256DH = "BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4"
AUTH = "BTBZMqHH6r4Tts7J_aSIgg"


async def test_a_locked_home_opens_with_its_key_alone(site):
    path, key = site.folder / "ana", a.HomeKey.from_bytes(os.urandom(32))
    await (await site.join("ana", key=key)).close()
    with pytest.raises(a.LockedError) as locked:
        await a.Node.open(path)
    assert locked.value.remedies == [a.Remedy.GIVE_HOME_KEY]

    home = await a.Home(path, key=key).lock(a.HomeKey.from_passphrase("another"))
    with pytest.raises(a.WrongKeyError):
        await a.Node.open(a.Home(path, key=key))
    assert (home.path, home.is_locked(), (await home.check()).problems) == (path, True, [])
    async with a.Node.open(home) as ana:
        assert ana.identity.name == "ana"


async def test_calls_wait_while_a_node_is_suspended(team):
    await team.ana.suspend()
    sending = asyncio.create_task(team.anas.send("later"))
    assert (await asyncio.wait([sending], timeout=0.2))[0] == set()
    await team.ana.resume()
    assert (await team.anas.message(await sending)).text == "later"


async def test_a_push_becomes_a_notification(site, team):
    pushed = asyncio.Event()

    async def push_service(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 201 Created\r\ncontent-length: 0\r\n\r\n")
        writer.close()
        pushed.set()

    async with await asyncio.start_server(push_service, "127.0.0.1") as service:
        endpoint = f"http://127.0.0.1:{service.sockets[0].getsockname()[1]}/bo"
        assert await team.bo.push_key()
        await team.bo.set_push_subscription(a.PushSubscription(endpoint, P256DH, AUTH))
        await team.bo.sync()
        assert (await team.bo.push_subscription()).endpoint == endpoint
        await team.bo.close()
        await team.anas.send("wake up")
        await team.ana.sync()
        await pushed.wait()
    (shown,) = await a.receive_push(site.folder / "bo")
    assert (shown.title, shown.message.text) == ("team", "wake up")


async def test_a_drill_names_what_would_be_lost(site, team):
    await team.bo.disconnect()
    await team.bos.send("still queued")
    recovery = a.Recovery(site.kit("bo"))
    progress = recovery.progress()
    drill = await team.bo.drill(recovery)
    assert (drill.is_ok, drill.missing) == (False, 1)
    assert [loss.reason for loss in drill.groups[0].losses] == [a.LossReason.UNSENT]
    assert "<html" in drill.to_html()
    assert await first(progress, lambda report: report.phase == a.Phase.SYNCING)
    await team.bo.sync()
    assert (await team.bo.drill(recovery)).is_ok


async def test_guardians_and_a_bundle_give_everything_back_without_a_relay(site, team):
    await team.anas.send("remember")
    await site.sync(team.ana, team.bo)
    await team.ana.export_bundle(site.folder / "bundle")
    await site.relay.close()

    shares = await site.kit("bo").split(3, 2)
    kit = await a.Kit.combine(shares[1:], a.generate_kit_key())
    recovery = a.Recovery(kit, bundle=site.folder / "bundle", offline=True)
    async with a.Node.recover(site.folder / "new", recovery) as bo:
        assert (bo.recovered.groups, bo.recovered.messages, bo.recovered.synced) == (1, 1, False)
        (message,) = await (await bo.group("team")).general.history(a.LastPage(5))
        assert message.text == "remember"


async def test_a_kit_can_live_in_memory(site):
    link = await site.relay.invite("ana")
    kit = await a.Kit.generate(link, "ana", "secret")
    stored = await kit.to_bytes()
    await (await a.Node.join(site.folder / "ana", link, kit=kit)).close()
    assert kit.has_weak_passphrase
    assert "secret" not in repr(kit)
    with pytest.raises(a.WrongPassphraseError):
        await a.Node.recover(site.folder / "new", a.Recovery(a.Kit.from_bytes(stored, "wrong")))
    recovery = a.Recovery(a.Kit.from_bytes(stored, "secret"))
    async with a.Node.recover(site.folder / "new", recovery) as ana:
        assert ana.identity.name == "ana"
