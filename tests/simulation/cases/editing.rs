//! Edits, deletions and reactions where they meet cuts, expiry and dishonest members.

use std::time::{Duration, UNIX_EPOCH};

use ampoule::{ChannelId, Content, Draft, Event, Message, MessageRef, Role, Status};
use ampoule_conversation::{Action, Body, Emoji, Envelope, MAX_REACTIONS, Timestamp};
use ampoule_journal::{Body as FactBody, Kind};

use crate::team::Team;
use crate::world::DAY;

impl Team {
    fn post(&mut self, by: usize, draft: impl Into<Draft>) -> MessageRef {
        let (group, draft) = (self.group, draft.into());
        let posted = self
            .world
            .command(by, |tx| tx.messages().post(group, ChannelId::general(group), draft));
        self.converge();
        posted.unwrap()
    }

    fn edit(&mut self, by: usize, post: MessageRef, text: &str) {
        let group = self.group;
        self.world
            .command(by, |tx| {
                tx.messages().edit(group, ChannelId::general(group), post, text.into())
            })
            .unwrap();
    }

    fn delete(&mut self, by: usize, post: MessageRef) {
        let group = self.group;
        self.world
            .command(by, |tx| tx.messages().delete(group, ChannelId::general(group), post))
            .unwrap();
    }

    fn message(&mut self, phone: usize, name: MessageRef) -> Message {
        let group = self.group;
        self.world
            .command(phone, |tx| tx.messages().message(group, ChannelId::general(group), name))
            .unwrap()
            .unwrap()
    }

    fn events(&mut self, phone: usize, mut cursor: u64) -> Vec<Event> {
        let events =
            self.world.command(phone, |tx| tx.messages().events(&mut cursor, true)).unwrap();
        events.into_iter().map(|(_, event)| event).collect()
    }

    /// Has a device seal envelopes that no honest one would. `make` is given the id of the first.
    fn forge_envelopes(
        &mut self,
        phone: usize,
        make: impl FnOnce(ampoule::MessageId) -> Vec<Envelope>,
    ) {
        self.forge(phone, |mallory| {
            let ((at, first), mut id) = (mallory.position().unwrap(), mallory.id());
            for (generation, envelope) in (first..).zip(make(id)) {
                mallory.seal(&at, generation, id, [vec![5], envelope.encode()].concat()).unwrap();
                id = mallory.id();
            }
        });
    }
}

/// Has a device delete `post` and show that to device 2 alone. After `seconds`, the founder's cut voids the deletion.
fn delete_past_a_cut(team: &mut Team, post: MessageRef, seconds: u64) {
    team.delete(1, post);
    team.carry(1, 2);
    assert_eq!(team.message(2, post).status, Status::Deleted);
    team.world.wait(seconds);
    team.remove(0, "m1");
    team.carry(0, 2);
}

#[test]
fn an_authors_deletion_erases_the_text_and_its_edits_and_only_the_kit_brings_them_back() {
    let mut team = Team::writers(2);
    let post = team.post(1, "first");
    team.edit(1, post, "second");
    team.converge();
    delete_past_a_cut(&mut team, post, 61);
    assert_eq!(team.message(2, post).status, Status::Expired);
    assert_eq!(team.world.problems(crate::world::Host::Phone(2)), [""; 0]);

    let kit = team.world.authorities["m2"].clone();
    assert_eq!(team.world.command(2, |tx| tx.recovery().backfill(&kit)).unwrap(), 1);
    assert_eq!(team.texts(2), ["second"]);
}

#[test]
fn an_admins_deletion_erases_the_text_only_after_14_days() {
    for (days, status) in [(13, Status::Read), (15, Status::Expired)] {
        let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
        let post = team.post(2, "text");
        delete_past_a_cut(&mut team, post, days * DAY);
        assert_eq!(team.message(2, post).status, status);
    }
}

#[test]
fn events_tell_of_a_change_and_never_give_a_deleted_text() {
    let mut team = Team::writers(1);
    let post = team.post(1, "secret");
    let cursor = team.world.command(0, |tx| tx.messages().latest_event()).unwrap();
    team.edit(1, post, "more secret");
    team.converge();
    let [Event::MessageChanged { message, .. }] = &team.events(0, cursor)[..] else { panic!() };
    assert_eq!((message.reference(), message.text()), (post, Some("more secret")));

    team.delete(1, post);
    team.converge();
    let told = team.events(0, 0).into_iter().filter_map(|event| match event {
        Event::Message { message, .. } | Event::MessageChanged { message, .. } => {
            Some((message.status, message.content))
        }
        _ => None,
    });
    assert_eq!(told.collect::<Vec<_>>(), vec![(Status::Deleted, None); 3]);
}

#[test]
fn an_edit_does_not_outlive_its_post_and_leaves_no_line_when_it_expires() {
    let mut team = Team::new(&[Role::Writer], |policy| policy.keep_messages = Some(2 * DAY));
    let post = team.post(1, "first");
    team.world.wait(DAY);
    team.edit(1, post, "second");
    team.converge();
    for _ in 0..2 {
        team.world.wait(DAY + 61);
        assert_eq!(team.statuses(0), [Status::Expired]);
    }
    assert_eq!(team.world.problems(crate::world::Host::Phone(0)), [""; 0]);
}

#[test]
fn content_of_any_type_and_length_arrives_with_its_time_its_mentions_and_what_it_answers() {
    let mut team = Team::writers(1);
    let question = team.post(0, "?");
    let long = "x".repeat(ampoule::MAX_TEXT_LEN);
    let poll = Content::custom("application/vnd.example.poll", vec![1, 2], "a poll");
    for content in [poll, Content::Bytes(vec![0; 9]), long.into()] {
        let (group, draft) =
            (team.group, Draft::new(content.clone()).reply_to(question).mention(question.sender));
        let sent_at = UNIX_EPOCH + Duration::from_millis(team.world.now() as u64);
        let name = team
            .world
            .command(1, |tx| tx.messages().post(group, ChannelId::general(group), draft))
            .unwrap();
        team.world.wait(3600);
        team.converge();
        let Message { content: shown, sent_at: time, reply_to, mentions, .. } =
            team.message(0, name);
        assert_eq!(
            (shown, time, reply_to, mentions),
            (Some(content), sent_at, Some(question), vec![question.sender])
        );
    }
}

#[test]
fn a_dishonest_member_changes_nothing_of_anothers_message_and_its_floods_are_bounded() {
    let mut team = Team::writers(2);
    let (target, own) = (team.post(0, "mine"), team.post(1, "hers"));
    let body = |text: &str| Body::text(text).unwrap();
    team.forge_envelopes(1, |id| {
        let mut actions = vec![
            Action::Post { body: body("to itself"), reply_to: Some(MessageRef { id, ..own }) },
            Action::Edit { target, body: body("forged") },
            Action::Delete { target },
        ];
        let emoji = (0..2 * MAX_REACTIONS).map(|it| Emoji::new(&it.to_string()).unwrap());
        actions.extend(emoji.map(|emoji| Action::React { target, emoji, is_retracted: false }));
        let year_9999 = Timestamp(253_402_300_799_000);
        actions.into_iter().map(|action| Envelope::new(action, year_9999)).collect()
    });
    team.converge();
    team.world.wait(15 * DAY);
    for phone in [0, 2] {
        let history =
            team.world.history(phone, team.group, ChannelId::general(team.group)).unwrap();
        let [mine, _, hers] = &history[..] else { panic!("{history:?}") };
        assert_eq!(
            (mine.text(), mine.reactions.len(), &*mine.reactions[0].emoji),
            (Some("mine"), MAX_REACTIONS, "64")
        );
        assert_eq!((hers.reply_to, hers.sent_at), (None, hers.received));
    }
}

#[test]
fn the_last_of_ten_thousand_edits_is_shown() {
    let mut team = Team::writers(1);
    let target = team.post(1, "first");
    let group = team.group;
    for hundred in 0..100 {
        let edit = |tx: &mut ampoule::engine::DeviceTransaction<'_, '_>| {
            let texts = (100 * hundred..100 * (hundred + 1)).map(|it| it.to_string());
            texts.into_iter().try_for_each(|text| {
                tx.messages().edit(group, ChannelId::general(group), target, text.into())
            })
        };
        team.world.command(1, edit).unwrap();
        assert!(team.world.sync(1));
    }
    team.converge();
    assert_eq!([team.texts(0), team.texts(1)], [["9999"]; 2]);
}

#[test]
fn only_a_device_itself_can_say_that_it_reads_envelopes() {
    let mut team = Team::writers(1);
    let group = team.group;
    let outdated =
        |team: &mut Team| team.world.command(0, |tx| tx.groups().outdated_members(group)).unwrap();
    assert_eq!(outdated(&mut team), [""; 0]);

    // Any release may use a link, so nothing is known of its device until that connects.
    let link = team.world.command(1, |tx| tx.devices().link_device()).unwrap();
    team.converge();
    let linked =
        team.ledger(0).reducer.roster().live_seats().map(|seat| seat.key).collect::<Vec<_>>();
    let forged: Vec<u8> =
        linked.iter().flat_map(|key| [&key.as_bytes()[..], &[2], &[0; 64]].concat()).collect();
    team.forge(1, |mallory| _ = mallory.write(FactBody::Unknown(Kind::SUPPORT, forged)));
    assert_eq!(outdated(&mut team), ["m1"]);

    team.world.collect(&link).unwrap();
    team.converge();
    assert_eq!(outdated(&mut team), [""; 0]);
}
