//! Unread counts, deliveries and search where they meet late messages, cuts, expiry and broken connections.

use std::time::Duration;

use ampoule::{ChannelId, Conversation, Delivery, Event, Page, Role, Status};

use crate::mallory::Trick;
use crate::team::{Team, numbered};
use crate::world::{DAY, Host};

impl Team {
    fn conversation(&mut self, phone: usize) -> Conversation {
        self.world.command(phone, |tx| tx.messages().conversations(1)).unwrap().items.remove(0)
    }

    fn mark_read(&mut self, phone: usize) {
        let group = self.group;
        self.world.command(phone, |tx| tx.messages().mark_read(group, None)).unwrap();
    }

    fn deliveries(&mut self, phone: usize) -> Vec<(Status, Option<Delivery>)> {
        let history = self.world.history(phone, self.group, ChannelId::general(self.group));
        history.unwrap().iter().map(|it| (it.status, it.delivery)).collect()
    }

    fn outbox_steps(&mut self, phone: usize) -> Vec<Delivery> {
        let events = self.world.command(phone, |tx| tx.messages().events(&mut 0, true)).unwrap();
        let step = |(_, event)| {
            if let Event::Outbox { delivery, .. } = event { Some(delivery) } else { None }
        };
        events.into_iter().filter_map(step).collect()
    }

    fn search(&mut self, phone: usize, text: &str) -> Vec<String> {
        let mut cursor = self.world.command(phone, |tx| tx.messages().search(text, None)).unwrap();
        let mut texts = Vec::new();
        while !cursor.is_done() {
            let hits =
                self.world.command(phone, |tx| tx.messages().search_on(&mut cursor)).unwrap();
            texts.extend(hits.iter().map(|hit| hit.message.text().unwrap().to_owned()));
        }
        texts
    }
}

#[test]
fn a_late_message_is_unread_although_it_takes_a_place_before_the_mark() {
    let mut team = Team::writers(2);
    team.queue(2, &["late".to_owned()]);
    let bundle = team.world.export(2).unwrap();
    team.queue(1, &numbered("early", 600));
    assert!(team.world.sync(1) && team.world.sync(0));
    assert_eq!(team.conversation(0).unread, 600);
    team.mark_read(0);
    assert_eq!(team.conversation(0).unread, 0);

    team.world.import(0, &bundle, 100).unwrap();
    assert!(team.texts(0)[..2].contains(&"late".to_owned()));
    let conversation = team.conversation(0);
    assert_eq!(conversation.unread, 1);
    assert_eq!(conversation.last_message.unwrap().text(), team.texts(0).last().map(String::as_str));
    team.world.crash(Host::Phone(0));
    assert_eq!(team.conversation(0).unread, 1);
}

#[test]
fn expired_messages_leave_the_count_the_preview_and_the_search() {
    let mut team = Team::new(&[Role::Writer], |policy| policy.keep_messages = Some(DAY));
    team.queue(1, &numbered("old", 300));
    team.converge();
    team.world.wait(DAY / 2);
    team.say(1, "new");
    team.converge();
    assert_eq!((team.conversation(0).unread, team.search(0, "OLD").len()), (301, 300));

    let (group, page) = (team.group, Page::last(1000));
    let list = team.world.command(0, |tx| tx.messages().conversations(1)).unwrap();
    let timeline =
        team.world.command(0, |tx| tx.messages().snapshot(group, ChannelId::general(group), &page));
    assert_eq!(list.expires_in, timeline.unwrap().expires_in);
    team.world.wait((list.expires_in.unwrap() - Duration::from_secs(1)).as_secs());
    assert_eq!(team.conversation(0).unread, 301);
    team.world.wait(1);
    assert_eq!((team.conversation(0).unread, team.search(0, "old").len()), (1, 0));

    team.world.wait(DAY);
    let conversation = team.conversation(0);
    assert_eq!(
        (conversation.unread, conversation.last_message.unwrap().status),
        (0, Status::Expired)
    );
}

#[test]
fn a_search_gives_every_hit_once_and_the_newest_first() {
    let mut team = Team::writers(1);
    let mut texts = numbered("Straße", 700);
    team.queue(1, &texts[..650]);
    team.converge();
    team.queue(0, &texts[650..]);
    texts.reverse();
    assert_eq!(team.search(0, "STRASSE"), texts);
    assert_eq!(team.search(0, "strasser"), [""; 0]);
}

#[test]
fn a_message_is_sent_only_once_a_peer_has_confirmed_all_its_pieces() {
    let mut team = Team::writers(1);
    team.queue(1, &["long ".repeat(200_000)]);
    assert_eq!(team.deliveries(1), [(Status::Queued, Some(Delivery::Queued))]);
    team.world.dial(Host::Phone(1), Host::Relay);
    let mut was_placed_but_unsent = false;
    while team.status(1).outbox > 0 {
        was_placed_but_unsent |= team.deliveries(1) == [(Status::Read, Some(Delivery::Queued))];
        assert_eq!(team.outbox_steps(1), [Delivery::Queued]);
        assert!(team.world.step());
    }
    assert!(was_placed_but_unsent);
    team.converge();
    assert_eq!(team.outbox_steps(1), [Delivery::Queued, Delivery::Sent]);
    assert_eq!(team.deliveries(1), [(Status::Read, Some(Delivery::Sent))]);
    assert_eq!((team.deliveries(0), team.conversation(0).unread), (vec![(Status::Read, None)], 1));
}

#[test]
fn a_sealed_message_fails_if_its_member_has_left_on_another_device() {
    let mut team = Team::writers(1);
    let link = team.world.command(0, |tx| tx.devices().link_device()).unwrap();
    team.converge();
    let (tablet, group) = (team.world.collect(&link).unwrap(), team.group);
    team.converge();
    team.queue(0, &["never uploaded".to_owned()]);
    team.world.export(0).unwrap();
    team.world.command(tablet, |tx| tx.membership().leave(group)).unwrap();
    team.world.sync(tablet);
    team.converge();
    assert_eq!(team.texts(1), [""; 0]);
    assert_eq!(team.deliveries(0), [(Status::Read, Some(Delivery::Failed))]);
    assert_eq!(team.outbox_steps(0), [Delivery::Queued, Delivery::Failed]);
}

#[test]
fn events_tell_recovered_messages_from_new_ones() {
    let mut team = Team::writers(1);
    team.say(0, "before");
    team.converge();
    let phone = team.world.recover("m1", None, false);
    team.converge();
    team.say(0, "after");
    team.converge();
    let events = team.world.command(phone, |tx| tx.messages().events(&mut 0, true)).unwrap();
    let texts = events.iter().filter_map(|(_, event)| match event {
        Event::Message { message, recovered, .. } => Some((message.text()?, *recovered)),
        _ => None,
    });
    assert_eq!(texts.collect::<Vec<_>>(), [("before", true), ("after", false)]);
}

#[test]
fn two_copies_of_a_message_that_lie_far_apart_and_arrive_together_are_one_unread() {
    let mut team = Team::writers(2);
    let group = team.group;
    team.say(0, "first");
    team.converge();
    (0..3).for_each(|phone| team.world.disconnect(phone));
    team.queue(1, &["twice".to_owned()]);
    let first_copy = team.world.log_of(1, group).pop().unwrap();
    team.forge(0, |mallory| mallory.play(Trick::LargestWindow).unwrap());
    team.rekey(0, false);
    assert!(team.world.sync(0) && team.world.sync(1));

    let mut bundle = team.world.export(1).unwrap();
    bundle.entries.sort_by_key(|(_, entry)| entry.payload == first_copy);
    team.world.import(2, &bundle, 1000).unwrap();
    assert_eq!(team.texts(2), ["first", "twice"]);
    assert_eq!(team.conversation(2).unread, 2);
}

#[test]
fn a_group_of_which_only_the_first_fact_has_come_is_no_conversation_yet() {
    let mut team = Team::writers(0);
    let tablet = team.link(0);
    team.world.disconnect(tablet);
    let founded =
        team.world.command(tablet, |tx| tx.membership().create_group("h", <_>::default()));
    let (group, bundle) = (founded.unwrap().id, team.world.export(tablet).unwrap());
    let is_listed = |team: &mut Team| {
        let listed = team.world.command(0, |tx| {
            let is_conversation =
                tx.messages().conversations(9)?.items.iter().any(|it| it.id == group);
            Ok((tx.groups().list().iter().any(|it| it.id == group), is_conversation))
        });
        listed.unwrap()
    };
    let first_fact = bundle.with_only(group, bundle.payloads(group)[..1].to_vec());
    team.world.import(0, &first_fact, 1).unwrap();
    assert_eq!(is_listed(&mut team), (true, false));
    team.converge();
    assert_eq!(is_listed(&mut team), (true, true));
}

#[test]
fn a_direct_conversation_keeps_its_mark_although_its_founder_is_restored_from_before_it() {
    let mut team = Team::writers(1);
    let copy = team.world.phones[0].disk.copy();
    let group = team.world.command(0, |tx| tx.membership().direct("m1")).unwrap().id;
    team.converge();
    team.world.restore(0, copy);
    team.converge();
    // Its profile needs a root, which cannot pass on a name that it has lost.
    let name = Some("Zero".to_owned());
    team.world.command(0, |tx| tx.settings().change_profile(|it| it.display_name = name)).unwrap();
    team.converge();
    let tablet = team.link(0);
    for phone in [0, tablet] {
        let list = team.world.command(phone, |tx| tx.messages().conversations(9)).unwrap().items;
        let peer = list.into_iter().find(|it| it.id == group).and_then(|it| it.direct);
        assert_eq!(peer.as_deref(), Some("m1"), "on device {phone}");
    }
}
