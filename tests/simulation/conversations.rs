//! Promise 9, in seeded stories of posts, edits, deletions and reactions among crashes, bundles and a removal.
//! Read marks are mixed in, and each step checks a count of unread messages.
//!
//! Each device's history is compared with the pure fold of the messages that a reader with every key finds in the log.

use std::collections::BTreeSet;

use ampoule::{ChannelId, Draft, ErrorKind, Event, MemberId, MessageRef, Role, Status};
use ampoule_conversation::{self as conversation, Action, Body, Envelope, State, Timestamp, fold};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::team::Team;
use crate::world::{Host, World};

const STEPS: usize = 80;
/// The admin that some stories remove. The others are the founder, a writer, and that writer's second device.
const DOOMED: usize = 1;
const DEVICES: usize = 4;

/// A post's name, and unless it is deleted its text, whether that is edited, and how many show each emoji.
type Line = (MessageRef, Option<(String, bool, Vec<(String, usize)>)>);

struct Story {
    team: Team,
    /// The posts that some device has shown as deleted. If a cut voids that, their text may be erased already.
    once_deleted: BTreeSet<MessageRef>,
    /// What each device could read when it marked the channel as read, and what it showed as deleted then.
    marked: [(BTreeSet<MessageRef>, BTreeSet<MessageRef>); DEVICES],
}

impl Story {
    fn new(seed: u64) -> Self {
        let mut team = Team::in_world(World::new(seed), &[Role::Admin, Role::Writer], |_| ());
        let link = team.world.command(2, |tx| tx.devices().link_device()).unwrap();
        team.converge();
        team.world.collect(&link).unwrap();
        team.converge();
        Self { team, once_deleted: BTreeSet::new(), marked: Default::default() }
    }

    fn step(&mut self, number: usize) {
        let world = &mut self.team.world;
        let (phone, other) =
            (world.rng.random_range(0..DEVICES), world.rng.random_range(0..DEVICES));
        match world.rng.random_range(0..100) {
            0..55 => self.act(phone, &format!("text {number}")),
            55..80 => _ = world.sync(phone),
            80..88 if phone != other => self.team.carry(phone, other),
            88..94 => world.crash(Host::Phone(phone)),
            94..97 => self.mark_read(phone),
            _ => world.wait(90),
        }
        self.check_unread(phone, false);
    }

    fn mark_read(&mut self, phone: usize) {
        let (group, world, (seen, deleted)) =
            (self.team.group, &mut self.team.world, &mut self.marked[phone]);
        for message in world.history(phone, group, ChannelId::general(group)).unwrap() {
            match message.status {
                Status::Read => _ = seen.insert(message.reference()),
                Status::Deleted => _ = deleted.insert(message.reference()),
                _ => {}
            }
        }
        world.command(phone, |tx| tx.messages().mark_read(group, None)).unwrap();
    }

    /// A message that was deleted at a mark, and that a cut has brought back, may count either way.
    /// So may one that the member's other device has marked, until both have synced.
    fn check_unread(&mut self, phone: usize, is_synced: bool) {
        let (group, world) = (self.team.group, &mut self.team.world);
        let (mut seen, mut unsure) = (BTreeSet::<MessageRef>::new(), BTreeSet::<MessageRef>::new());
        for (device, (read, deleted)) in self.marked.iter().enumerate() {
            if world.phones[device].member == world.phones[phone].member {
                if device == phone || is_synced { &mut seen } else { &mut unsure }.extend(read);
                unsure.extend(deleted);
            }
        }
        let own = world.authorities[world.phones[phone].member.as_str()].public();
        let mut history = world.history(phone, group, ChannelId::general(group)).unwrap();
        history.retain(|it| {
            it.status == Status::Read && it.sender_id != own && !seen.contains(&it.reference())
        });
        let sure = history.iter().filter(|it| !unsure.contains(&it.reference())).count();
        let list = world.command(phone, |tx| tx.messages().conversations(1)).unwrap().items;
        // A deletion that is still queued hides its message, and changes the count once it is sealed.
        let queued = world.command(phone, |tx| tx.messages().outbox(group)).unwrap().len();
        let (unread, most) = (list[0].unread as usize, history.len() + queued);
        assert!(
            (sure..=most).contains(&unread),
            "{unread} unread on {phone}, not {sure} to {most}"
        );
    }

    /// Has a device post, or do something to one of the last messages that it shows.
    fn act(&mut self, phone: usize, text: &str) {
        let (group, world) = (self.team.group, &mut self.team.world);
        let channel = ChannelId::general(group);
        let history = world.history(phone, group, channel).unwrap();
        let shown: Vec<_> = history
            .iter()
            .rev()
            .filter(|it| it.content.is_some() && it.status != Status::Failed)
            .take(4)
            .collect();
        let target = shown.choose(&mut world.rng).map(|it| it.reference());
        let (choice, emoji) =
            (world.rng.random_range(0..20), *["👍", "🎉"].choose(&mut world.rng).unwrap());
        let text = if world.rng.random_bool(0.1) { text.repeat(8000) } else { text.to_owned() };
        let outcome = world.command(phone, |tx| match (target, choice) {
            (None, _) | (_, 0..3) => tx.messages().post(group, channel, text.into()).map(drop),
            (Some(it), 3..5) => {
                tx.messages().post(group, channel, Draft::new(text).reply_to(it)).map(drop)
            }
            (Some(it), 5..12) => tx.messages().edit(group, channel, it, text.into()),
            (Some(it), 12..14) => tx.messages().delete(group, channel, it),
            (Some(it), _) => tx.messages().react(group, channel, it, emoji, choice > 17),
        });
        match outcome {
            Ok(()) => self
                .once_deleted
                .extend(target.filter(|_| (12..14).contains(&choice) && phone == DOOMED)),
            Err(error) => assert_eq!(error.kind(), ErrorKind::NotPermitted, "{error}"),
        }
    }

    fn expected(&mut self) -> Vec<Line> {
        let ledger = self.team.ledger(0);
        let keyrings = self.team.world.phones.iter().flat_map(|phone| phone.disk.keyrings());
        let secrets = ledger.plunder(&keyrings.collect::<Vec<_>>());
        let mut sealings: Vec<_> = ledger.sealings.iter().filter(|it| it.effective).collect();
        sealings.sort_by_key(|it| (it.generation, it.seat, it.id));
        let mut messages = Vec::new();
        for (position, sealing) in sealings.iter().enumerate() {
            let seat = ledger.reducer.roster().seat(sealing.seat).unwrap();
            let copies = sealings.iter().filter(|it| it.id == sealing.id);
            let Some(envelope) = join(copies.map(|it| ledger.open(it, &secrets).unwrap())) else {
                continue;
            };
            let name = MessageRef { sender: seat.member, id: sealing.id };
            messages.push(conversation::Message {
                name,
                position,
                is_from_admin: seat.role == Role::Admin,
                envelope,
            });
        }
        let line = |item: conversation::Item<usize>| match item.state {
            State::Shown { body, is_edited, reactions, .. } => {
                let reactions =
                    reactions.iter().map(|it| (it.emoji.as_str().to_owned(), it.by.len()));
                (item.name, Some((body.as_text().to_owned(), is_edited, reactions.collect())))
            }
            _ => (item.name, None),
        };
        fold(&messages).into_iter().map(line).collect()
    }

    fn check(&mut self, phone: usize, expected: &[Line], removed: Option<MemberId>) {
        let (group, world) = (self.team.group, &mut self.team.world);
        let mut history = world.history(phone, group, ChannelId::general(group)).unwrap();
        let is_void =
            |it: &ampoule::Message| matches!(it.status, Status::Withdrawn | Status::Waiting);
        history.retain(|it| !(Some(it.sender_id) == removed && is_void(it)));
        assert_eq!(history.len(), expected.len(), "promise 9: the number of messages on {phone}");
        for (message, expected) in history.iter().zip(expected) {
            let name = message.reference();
            if message.status == Status::Expired
                && Some(name.sender) == removed
                && self.once_deleted.contains(&name)
            {
                continue;
            }
            let reactions = message.reactions.iter().map(|it| (it.emoji.clone(), it.by.len()));
            let line = (
                name,
                message.text().map(|text| (text.to_owned(), message.edited, reactions.collect())),
            );
            assert!(
                line == *expected && (line.1.is_some() || message.status == Status::Deleted),
                "promise 9: {message:?} on {phone}"
            );
        }
        for (_, event) in world.command(phone, |tx| tx.messages().events(&mut 0, true)).unwrap() {
            if let Event::Message { message, .. } | Event::MessageChanged { message, .. } = event {
                let is_deleted = expected.contains(&(message.reference(), None));
                assert!(
                    !is_deleted || message.content.is_none(),
                    "promise 9: an event has a deleted text"
                );
            }
        }
        assert_eq!(world.problems(Host::Phone(phone)), [""; 0]);
    }
}

/// The envelope that the plaintexts under one id add up to, unless a piece is missing.
fn join(plaintexts: impl Iterator<Item = Vec<u8>>) -> Option<Envelope> {
    let pieces = Vec::from_iter(BTreeSet::from_iter(plaintexts));
    let whole: Vec<u8> = match pieces[0][..] {
        [4, _, _, _, _, _, _, _, count, ..] if pieces.len() < count.into() => return None,
        [4, ..] => pieces.iter().flat_map(|piece| &piece[9..]).copied().collect(),
        _ => pieces[0].clone(),
    };
    if whole[0] == 5 {
        return Envelope::decode(&whole[1..]).unwrap();
    }
    let body = Body::text(str::from_utf8(&whole[1..]).unwrap()).unwrap();
    Some(Envelope::new(Action::Post { body, reply_to: None }, Timestamp(0)))
}

fn play(seed: u64) {
    let mut story = Story::new(seed);
    let removal = story.team.world.rng.random_range(STEPS / 2..STEPS * 3 / 2);
    for number in 0..STEPS {
        if number == removal {
            story.team.remove(0, "m1");
        }
        story.step(number);
    }
    story.team.converge();
    (0..DEVICES).for_each(|phone| story.check_unread(phone, true));
    let removed = (removal < STEPS).then(|| story.team.world.authorities["m1"].public());
    let expected = story.expected();
    assert!(!expected.is_empty());
    let recovered = story.team.world.recover("m2", None, false);
    for phone in (0..DEVICES).filter(|it| *it != DOOMED || removed.is_none()).chain([recovered]) {
        story.check(phone, &expected, removed);
    }
}

/// `AMPOULE_STORIES` gives another number of stories.
#[test]
fn devices_that_read_the_same_messages_show_the_same_conversation() {
    for seed in 0..std::env::var("AMPOULE_STORIES").map_or(30, |count| count.parse().unwrap()) {
        println!("story {seed}");
        play(seed);
    }
}
