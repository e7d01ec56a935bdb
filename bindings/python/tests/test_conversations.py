"""Messages, lists, members and attachments."""

import dataclasses
import os
from datetime import UTC, datetime, timedelta

import pytest
from conftest import first, run

import ampoule as a


async def test_a_new_app_has_the_defaults_of_a_phone(site):
    ana, bo = await site.join("ana"), await site.join("bo")
    assert await bo.has_directory_on_demand()
    assert (await bo.cache_settings()).fetch_below == 0
    for name in ["party", "chores"]:
        await (await ana.create_group(name)).add(["bo"], a.Role.WRITER)
    await site.sync(ana, bo)
    assert await bo.groups() == []
    assert {(it.name, it.by) for it in await bo.invitations()} == {
        ("party", "ana"),
        ("chores", "ana"),
    }

    await bo.disconnect()
    await bo.accept("party")
    await bo.decline("chores")
    with pytest.raises(a.UnknownGroupError, match="has not arrived yet; sync"):
        await bo.group("party")
    await bo.sync()
    assert [it.name for it in await bo.groups()] == ["party"]
    assert (await bo.block("ana"), await bo.blocked()) == ("ana", ["ana"])
    assert await bo.unblock("ana")


async def test_a_linked_device_keeps_to_its_members_choices_and_gets_history(site, team):
    await team.anas.send("before")
    await site.sync(team.ana, team.bo)
    link = await team.bo.link_device(with_history=True)
    assert a.inspect_link(link) == a.LinkInfo("bo", is_invite=False, is_login=False)
    await team.bo.sync()
    phone = site.keep(await a.Node.join(site.folder / "phone", link))
    await site.sync(team.bo, phone)
    assert not await phone.asks_before_joining()
    history = await (await phone.group("team")).general.history(a.LastPage(5))
    assert [it.text for it in history] == ["before"]

    assert (await phone.log_out()).completed_by == team.bo.device_id
    await site.sync(team.bo)
    assert [it.id for it in await team.bo.devices()] == [team.bo.device_id]


async def test_messages_come_with_replies_edits_reactions_and_deletions(site, team):
    bo_id = (await team.anas.group.members())[1].id
    question = await team.anas.send("When? ⏰\0", mentions=[bo_id])
    poll = a.CustomContent("application/x-poll", b"\xff\0", "A poll")
    await team.anas.send_custom(poll)
    mistake = await team.anas.send("oops")
    await site.sync(team.ana, team.bo)
    await team.bos.edit(await team.bos.send("Fiday", reply_to=question), "Friday")
    await team.bos.react(question, "👍")
    await team.anas.delete(mistake)
    await site.sync(team.bo, team.ana)

    asked, polled, answered = await team.anas.history(a.FirstPage(10))
    assert (asked.text, asked.mentions) == ("When? ⏰\0", [bo_id])
    assert asked.reactions == [a.Reaction("👍", ["bo"])]
    assert (asked.delivery, asked.status, asked.post_quantum) == (
        a.Delivery.SENT,
        a.Status.READ,
        True,
    )
    assert timedelta(0) <= datetime.now(UTC) - asked.sent_at < timedelta(minutes=2)
    assert (polled.custom, polled.text) == (poll, None)
    assert (answered.text, answered.reply_to, answered.edited) == ("Friday", question, True)
    assert await team.anas.history(a.BeforePage(polled.position, 10)) == [asked]
    assert (await team.bos.message(mistake)).deleted_by == "ana"
    assert [hit.message async for hit in await team.ana.search("FRIDAY")] == [answered]
    assert repr([answered]) == f"[Message({answered.id[:8]} from bo, read)]"


async def test_a_timeline_and_the_conversations_tell_of_their_changes(team):
    await team.bos.send_all(["one", "two", "three"])
    timeline, shown = await team.bos.timeline(a.LastPage(2)), []
    conversations = await team.bo.conversation_list()

    async def follow_until(texts):
        async for changes in timeline:
            for change in changes:
                match change:
                    case a.InsertTimelineChange(index, item):
                        shown.insert(index, item)
                    case a.UpdateTimelineChange(index, item):
                        shown[index] = item
                    case a.RemoveTimelineChange(index):
                        del shown[index]
            assert shown == timeline.items
            messages = [it.message for it in shown if isinstance(it, a.MessageTimelineItem)]
            if [it.text for it in messages] == texts:
                return

    await follow_until(["two", "three"])
    timeline.set_page(a.LastPage(50))
    await follow_until(["one", "two", "three"])
    changes = [it.change.kind for it in shown if isinstance(it, a.ChangeTimelineItem)]
    assert a.AddedChange("bo", a.Role.WRITER) in changes

    await team.bo.sync()
    await team.ana.sync()
    await team.anas.send("four")
    team.ana.connect()
    team.bo.connect()
    await follow_until(["one", "two", "three", "four"])
    await first(conversations, lambda _: conversations.items[0].unread == 1)
    await team.bos.mark_read()
    await first(conversations, lambda _: conversations.items[0].unread == 0)


async def test_typing_receipts_and_profiles_reach_the_others(site, team):
    hello = await team.anas.send("hello")
    await site.sync(team.ana, team.bo)
    await team.bo.set_sends_receipts(True)
    await team.bo.set_display_name("Bo B.")
    await team.bos.mark_read()
    await team.bos.send("hi")
    events, typing = await team.ana.events(), team.ana.typing()
    for node in [team.ana, team.bo]:
        node.connect()
        await first(node.connectivity(), bool)
    await first(events, lambda event: isinstance(event, a.ReceiptEvent))
    assert [(it.identity, it.message) for it in await team.anas.receipts()] == [("bo", hello)]
    await site.sync(team.bo, team.ana)
    await team.bos.send_typing()
    assert (await first(typing, bool)).identity == "bo"
    assert (await team.anas.group.profiles())[1].profile.display_name == "Bo B."


async def test_admins_set_roles_details_and_policy_and_renew(site, team):
    group, picture = team.anas.group, a.Picture("image/png", b"\x89PNG")
    await group.set_title("The team")
    await group.set_picture(picture)
    policy = dataclasses.replace(await group.policy(), keep_messages=timedelta(days=30))
    await group.replace_policy(policy)
    await group.set_role("bo", a.Role.READER)
    await site.sync(team.ana, team.bo)
    assert await team.bos.group.details() == a.GroupDetails("The team", None, picture)
    assert await team.bos.group.policy() == policy
    assert policy.horizon == timedelta(days=14)
    with pytest.raises(a.NotPermittedError):
        await team.bos.send("may I?")

    events = await team.bo.events()
    renewal = await group.renew(site.kit("ana"))
    await site.sync(team.ana, team.bo)
    renewed = await first(events, lambda event: isinstance(event, a.GroupRenewedEvent))
    assert renewed.successor == renewal.successor
    await group.remove(["bo"])
    assert [it.identity for it in await group.members()] == ["ana"]


async def test_fingerprints_are_compared(team):
    assert not (await team.ana.look_up("bo")).verified
    with pytest.raises(a.KeyMismatchError):
        await team.ana.verify("bo", team.ana.identity.fingerprint)
    assert (await team.ana.verify("bo", team.bo.identity.fingerprint)).verified
    assert (await team.ana.audit(identities=["bo"])).discrepancies == []


async def test_an_attachment_is_fetched_on_demand_and_never_overwrites(site, team):
    data, source, copy = os.urandom(2_500_000), site.folder / "talk.mp4", site.folder / "copy"
    source.write_bytes(data)
    options = a.AttachmentOptions(media_type="video/mp4", caption="Friday", thumbnail=b"t")
    message = await team.anas.attach(source, options=options)
    await site.sync(team.ana, team.bo)
    expected = a.Attachment("talk.mp4", len(data), "video/mp4", "Friday", b"t")
    assert (await team.bos.message(message)).attachment == expected

    with pytest.raises(a.AmpouleError):
        await team.bos.save_attachment(message, copy, offline=True)
    assert not [it for it in site.folder.iterdir() if it == copy or it.name.startswith(".")]
    transfers = team.bo.transfers()
    await team.bos.save_attachment(message, copy)
    assert copy.read_bytes() == data
    assert (await first(transfers, lambda it: it.done == len(data))).message == message
    part = await team.bos.read_attachment(message, offset=2_000_000, length=10, offline=True)
    assert part == data[2_000_000:2_000_010]
    with pytest.raises(a.AlreadyExistsError):
        await team.bos.save_attachment(message, source)
    with pytest.raises(a.FileError, match="absent"):
        await team.anas.attach(site.folder / "absent")


async def test_a_file_in_the_log_is_saved(site, team):
    (site.folder / "plan.txt").write_text("the plan")
    send = ["--home", "ana", "send", "team", "--file", "plan.txt"]
    await run(os.environ["AMPOULE"], *send, cwd=site.folder)
    await team.bo.sync()
    (message,) = await team.bos.history(a.LastPage(1))
    await team.bos.save_file(message.reference, site.folder / "copy")
    assert message.file == a.FileInfo("plan.txt", 8)
    assert (site.folder / "copy").read_text() == "the plan"
