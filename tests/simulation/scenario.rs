//! One seed: a random story of users, networks and machines, and a model of what it entitles whom to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use ampoule::engine::Turn;
use ampoule::{
    Batching, ChannelId, Content, ErrorKind, FactId, GroupId, MessageId, Policy, Role, Status,
    Suite, Window,
};
use ampoule_journal::{Fact, Kind};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::bundle::{Bundle, log_of};
use crate::disk::VirtualDisk;
use crate::ledger::Ledger;
use crate::mallory::{Mallory, Trick};
use crate::world::{DAY, Host, MINUTE, World};

/// A story has three or more of these. The first founds the group, and the second may be dishonest.
const MEMBERS: [&str; 5] = ["ana", "mal", "bo", "cy", "di"];
const MALLORY: usize = 1;
const MAX_PHONES: usize = 8;
const EVENTS: std::ops::Range<usize> = 12..60;

pub struct Scenario {
    pub world: World,
    pub group: GroupId,
    pub model: Model,
    /// The devices that could sync when the network last healed.
    pub in_touch: Vec<usize>,
    /// The kinds of event that this seed has, so that seeds differ in character and not just in order.
    enabled: Vec<(Event, u32)>,
    copies: BTreeMap<usize, (VirtualDisk, usize)>,
}

/// What the story has promised, kept without looking at any journal.
#[derive(Default)]
pub struct Model {
    pub sent: Vec<Sent>,
    /// The devices that were in the group when the network was last whole.
    pub settled: BTreeSet<usize>,
    /// Members that somebody has tried to remove, or that have left, or whose grant may be void.
    pub shaken: BTreeSet<String>,
    /// Devices that were removed, restored from a copy, or used dishonestly.
    pub unreliable: BTreeSet<usize>,
    /// Removals by the founder's first device, which nothing here can void, and that were not undone.
    pub bans: Vec<Ban>,
    /// Whether keys may rightly have been erased before a message arrived.
    pub may_expire: bool,
    /// Each linked device's linker.
    pub linkers: BTreeMap<usize, usize>,
    /// Every fact that has been seen anywhere, even if a restore has lost it since.
    pub seen: BTreeSet<Vec<u8>>,
}

pub struct Sent {
    pub id: MessageId,
    pub sender: usize,
    pub channel: ChannelId,
    pub text: String,
    /// The devices that were surely members in its sender's eyes.
    pub audience: BTreeSet<usize>,
    /// The bans that its sender had seen.
    pub despite: Vec<FactId>,
    /// Whether a restore may have taken it out of the outbox.
    pub forgotten: bool,
}

pub struct Ban {
    pub removal: FactId,
    pub member: String,
    /// One device with those it links, or else all the member's.
    pub device: Option<usize>,
    /// How many messages had been sent by then.
    pub after: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Send,
    Sync,
    Connect,
    Cut,
    Wait,
    Heal,
    Add,
    Remove,
    Leave,
    Link,
    Unlink,
    Policy,
    Channel,
    Rekey,
    Compromise,
    PeerSync,
    Courier,
    Skew,
    LongWait,
    Crash,
    Restore,
    Misbehave,
    Recover,
}

impl Scenario {
    pub fn new(seed: u64) -> Self {
        use Event::*;
        let mut world = World::new(seed);
        let always =
            [(Send, 30), (Sync, 12), (Connect, 5), (Cut, 3), (Wait, 4), (Heal, 1), (Rekey, 2)];
        let often = [
            (Add, 5),
            (Remove, 4),
            (Link, 3),
            (Policy, 2),
            (Channel, 2),
            (PeerSync, 4),
            (Courier, 5),
            (Crash, 6),
        ];
        let seldom = [
            (Leave, 1),
            (Unlink, 2),
            (Compromise, 1),
            (Skew, 2),
            (LongWait, 1),
            (Restore, 6),
            (Misbehave, 6),
            (Recover, 2),
        ];
        let mut enabled = always.to_vec();
        enabled.extend(often.into_iter().filter(|_| world.rng.random_bool(0.7)));
        enabled.extend(seldom.into_iter().filter(|_| world.rng.random_bool(0.35)));
        Self {
            world,
            group: GroupId::UNBORN,
            model: Model::default(),
            in_touch: Vec::new(),
            enabled,
            copies: BTreeMap::new(),
        }
    }

    pub fn play(&mut self) {
        self.found();
        for _ in 0..self.world.rng.random_range(EVENTS) {
            let (mut roll, phone) =
                (self.below(self.enabled.iter().map(|it| it.1 as usize).sum()), self.phone());
            let mut events = self.enabled.iter();
            let event = events.find(|(_, weight)| {
                roll.checked_sub(*weight as usize).map(|left| roll = left).is_none()
            });
            self.happen(event.unwrap().0, phone);
            for _ in 0..self.below(12) {
                self.world.step();
            }
        }
        self.check_promises();
    }

    /// Mends clocks and disks, and syncs until nobody has anything new.
    pub fn heal(&mut self) {
        self.world.note("the network heals");
        self.world.relay_disk.files().fuse = None;
        for phone in &self.world.phones {
            phone.disk.files().fuse = None;
            phone.skew.store(0, Ordering::Relaxed);
        }
        self.in_touch = self.world.converge();
        self.in_touch.clone().into_iter().for_each(|phone| self.check_outbox(phone));
        let members = self.world.command(0, |turn| turn.status(self.group)).unwrap().members;
        let is_member = |phone: &usize| {
            members.iter().any(|it| it.identity == self.world.phones[*phone].member)
        };
        self.model.settled = (0..self.world.phones.len()).filter(is_member).collect();
    }

    fn found(&mut self) {
        let members = &MEMBERS[..[3, 3, 4, 5][self.below(4)]];
        let phones: Vec<_> = members.iter().map(|member| self.world.join(member)).collect();
        let mut policy = Policy::default();
        policy.skip_window = Window::new(16);
        self.world.sync(0);
        self.group = self.world.command(0, |turn| turn.create_group("g", policy)).unwrap().id;
        let roles = [Role::Admin, Role::Admin, Role::Writer, Role::Reader];
        for phone in &phones[1..] {
            let role = if *phone == MALLORY {
                Role::Writer
            } else {
                *roles.choose(&mut self.world.rng).unwrap()
            };
            if self.below(5) > 0 {
                self.add(0, MEMBERS[*phone], role);
            }
        }
        self.heal();
    }

    fn happen(&mut self, event: Event, phone: usize) {
        let (group, other) = (self.group, self.phone());
        let (member, role) = (
            MEMBERS[self.below(self.world.authorities.len())],
            [Role::Admin, Role::Writer, Role::Reader][self.below(3)],
        );
        let admin = if self.below(3) == 0 { 0 } else { phone };
        match event {
            Event::Send => self.send(phone),
            Event::Sync => {
                self.world.note(format_args!("{} syncs", self.world.name(phone)));
                self.sync(phone);
            }
            Event::Connect | Event::PeerSync => {
                let to = if event == Event::Connect || other == phone {
                    Host::Relay
                } else {
                    Host::Phone(other)
                };
                let wire = self.world.dial(Host::Phone(phone), to);
                self.world.note(format_args!(
                    "{} connects to {to:?} on wire {wire}",
                    self.world.name(phone)
                ));
            }
            Event::Cut => {
                if let Some(wire) = self.world.open_wires(None).choose(&mut self.world.rng).copied()
                {
                    self.world.note(format_args!("wire {wire} breaks"));
                    self.world.cut(wire);
                }
            }
            Event::Wait | Event::LongWait => {
                let seconds = if event == Event::Wait {
                    [2, 30, 15 * MINUTE, DAY / 8][self.below(4)]
                } else {
                    15 * DAY
                };
                self.model.may_expire |= event == Event::LongWait;
                self.world.note(format_args!("{seconds} seconds pass"));
                self.world.wait(seconds);
            }
            Event::Heal => self.heal(),
            Event::Add => self.add(
                admin,
                member,
                if member == MEMBERS[MALLORY] { Role::Writer } else { role },
            ),
            Event::Remove => self.remove(admin, member),
            Event::Leave if self.world.phones[phone].member != MEMBERS[0] => {
                self.model.shaken.insert(self.world.phones[phone].member.clone());
                self.act(phone, "leaves", |turn| turn.leave(group));
            }
            Event::Link if self.world.phones.len() < MAX_PHONES => self.link(phone),
            Event::Unlink => self.unlink(other),
            Event::Policy => {
                let (window, suite) = (
                    Window::new(16 << self.below(3)),
                    [Suite::Aes256Gcm, Suite::ChaCha20Poly1305][self.below(2)],
                );
                let (rekey_every, recoverable) =
                    ([MINUTE, DAY, 7 * DAY][self.below(3)], self.below(3) > 0);
                self.act(admin, "changes the policy", |turn| {
                    turn.change_policy(group, |it| {
                        (it.skip_window, it.suite, it.rekey_every, it.recoverable) =
                            (window, suite, rekey_every, recoverable);
                    })
                });
            }
            Event::Channel => drop(
                self.act(phone, "creates a channel", |turn| turn.create_channel(group, member)),
            ),
            Event::Rekey | Event::Compromise => {
                self.model.may_expire |= event == Event::Compromise;
                self.act(phone, &format!("asks for: {event:?}"), |turn| {
                    turn.rekey(group, event == Event::Compromise)
                });
            }
            Event::Courier => self.courier(phone, other),
            Event::Skew => {
                let millis = [-20_000, 20_000, -7_200_000, 7_200_000][self.below(4)];
                self.world.note(format_args!(
                    "the clock of {} is off by {millis} ms",
                    self.world.name(phone)
                ));
                self.world.phones[phone].skew.store(millis, Ordering::Relaxed);
            }
            Event::Crash => {
                self.crash(if other == phone { Host::Relay } else { Host::Phone(phone) })
            }
            Event::Restore if phone > 0 => self.restore(phone),
            Event::Misbehave => self.misbehave(other),
            Event::Recover if member != MEMBERS[0] && self.world.phones.len() < MAX_PHONES => {
                self.recover(member, other)
            }
            Event::Leave | Event::Link | Event::Restore | Event::Recover => {}
        }
    }

    fn sync(&mut self, phone: usize) {
        if self.world.sync(phone) {
            self.check_outbox(phone);
        }
    }

    /// Promise 3: whoever is absent, a sync empties the outbox.
    fn check_outbox(&mut self, phone: usize) {
        let reliable =
            !self.model.unreliable.contains(&phone) && self.model.settled.contains(&phone);
        if reliable && !self.model.shaken.contains(&self.world.phones[phone].member) {
            let status = self.world.command(phone, |turn| turn.status(self.group));
            assert!(
                !status.is_ok_and(|it| it.outbox > 0),
                "promise 3: {} cannot send",
                self.world.name(phone)
            );
        }
    }

    pub fn send(&mut self, phone: usize) {
        let (group, first) = (self.group, self.model.sent.len());
        let count = [1, 1, 1, 3, 12, 40][self.below(6)];
        let padding = if self.below(25) == 0 && count < 12 { 60_000 } else { 0 };
        let texts: Vec<_> = (first..first + count)
            .map(|number| format!("text {number}{}", " ".repeat(padding)))
            .collect();
        let (batching, pick) =
            (if count < 12 { Batching::OneByOne } else { Batching::Together }, self.below(60));
        let bans: Vec<_> = self.model.bans.iter().map(|ban| ban.removal).collect();
        let outcome =
            self.act(phone, &format!("sends texts {first} to {}", first + count - 1), |turn| {
                let status = turn.status(group)?;
                let channel = status.channels[pick % status.channels.len()].id;
                let mut despite = if bans.is_empty() { Vec::new() } else { removals(turn, group)? };
                despite.retain(|removal| bans.contains(removal));
                let ids = turn.send(
                    group,
                    channel,
                    texts.iter().cloned().map(Content::Text).collect(),
                    batching,
                )?;
                Ok((channel, despite, ids))
            });
        if let Some((channel, despite, ids)) = outcome {
            let audience = if self.model.settled.contains(&phone) {
                self.model.settled.clone()
            } else {
                BTreeSet::new()
            };
            self.model.sent.extend(ids.into_iter().zip(texts).map(|(id, text)| {
                let (audience, despite) = (audience.clone(), despite.clone());
                Sent { id, sender: phone, channel, text, audience, despite, forgotten: false }
            }));
        }
    }

    fn add(&mut self, by: usize, member: &str, role: Role) {
        // Even an attempt that fails with a crash may have been committed.
        self.model.bans.retain(|ban| ban.member != member || ban.device.is_some());
        if by > 0 {
            self.model.shaken.insert(member.to_owned());
        }
        let group = self.group;
        self.act(by, &format!("adds {member} as {role}"), |turn| {
            turn.add(group, &[member.to_owned()], role)
        });
    }

    fn remove(&mut self, by: usize, member: &str) {
        let group = self.group;
        self.model.shaken.extend((member != MEMBERS[0]).then(|| member.to_owned()));
        let removal = self.act(by, &format!("removes {member}"), |turn| {
            turn.remove(group, &[member.to_owned()])?;
            Ok(removals(turn, group)?.pop())
        });
        self.ban(by, removal.flatten(), member, None);
    }

    fn link(&mut self, linker: usize) {
        let Some(link) = self.act(linker, "makes a device link", |turn| turn.link_device()) else {
            return;
        };
        self.sync(linker);
        if self.below(6) > 0
            && let Ok(phone) = self.world.collect(&link)
        {
            self.world.note(format_args!("{} joins", self.world.name(phone)));
            self.model.linkers.insert(phone, linker);
            if self.model.unreliable.contains(&linker) {
                self.model.unreliable.insert(phone);
            }
            self.sync(phone);
        }
    }

    fn unlink(&mut self, phone: usize) {
        let Some(&linker) = self.model.linkers.get(&phone) else { return };
        let (group, id) = (
            self.group,
            format!("{:.16}", self.world.phones[phone].disk.keyring().device().public()),
        );
        self.model.unreliable.extend(self.model.family(phone));
        let removal = self.act(linker, &format!("removes its device {phone}"), |turn| {
            let before = removals(turn, group).unwrap_or_default();
            turn.remove_device(&id, &[], None)?;
            Ok(removals(turn, group)
                .unwrap_or_default()
                .into_iter()
                .find(|it| !before.contains(it)))
        });
        self.ban(linker, removal.flatten(), &self.world.phones[phone].member.clone(), Some(phone));
    }

    fn ban(&mut self, by: usize, removal: Option<FactId>, member: &str, device: Option<usize>) {
        if let Some(removal) = removal.filter(|_| by == 0) {
            self.model.bans.push(Ban {
                removal,
                member: member.to_owned(),
                device,
                after: self.model.sent.len(),
            });
        }
    }

    /// Carries a bundle that has lost some messages, repeats some entries, and is shuffled.
    fn courier(&mut self, from: usize, to: usize) {
        let Some(mut bundle) = self.export(from) else { return };
        let (log, rng) = (log_of(self.group), &mut self.world.rng);
        let start =
            bundle.entries.iter().position(|(of, _)| *of == log).unwrap_or(bundle.entries.len());
        let mut entries = bundle.entries.split_off(start);
        let is_message =
            |payload| Fact::decode(payload).is_ok_and(|fact| fact.kind == Kind::MESSAGE);
        let lost: Vec<_> =
            entries.iter().map(|(_, it)| is_message(&it.payload) && rng.random_bool(0.3)).collect();
        entries = entries
            .into_iter()
            .zip(lost)
            .filter(|(_, lost)| !lost)
            .map(|(entry, _)| entry)
            .collect();
        for mut copy in entries.sample(rng, 2).cloned().collect::<Vec<_>>() {
            copy.1.lamport /= 2;
            entries.push(copy);
        }
        entries.shuffle(rng);
        bundle.entries.extend(entries);
        self.world.note(format_args!(
            "a courier goes from {} to {}",
            self.world.name(from),
            self.world.name(to)
        ));
        let per_chunk = [1, 9, 1000][self.below(3)];
        if self.world.import(to, &bundle, per_chunk).is_ok() {
            self.check_nothing_is_held_up(to, &bundle);
        }
    }

    /// Promise 3: each message whose own fact and checkpoint have arrived has its place at once.
    fn check_nothing_is_held_up(&mut self, phone: usize, bundle: &Bundle) {
        let ledger = Ledger::new(self.group, &bundle.payloads(self.group));
        let members: Vec<_> = self.world.phones.iter().map(|it| it.member.clone()).collect();
        let small = |id| self.model.sent.iter().any(|sent| sent.id == id && sent.text.len() < 100);
        // Only a removed sender's messages wait for one another, since its cut names just the last.
        let may_be_cut = |id| {
            let sender = self.model.sent.iter().find(|sent| sent.id == id).unwrap().sender;
            self.model.unreliable.contains(&sender)
                || self.model.shaken.contains(members[sender].as_str())
        };
        let arrived: Vec<_> = ledger.sealings.iter().filter(|it| small(it.id)).collect();
        for channel in arrived.iter().map(|it| it.anchor.channel).collect::<BTreeSet<_>>() {
            let Ok(history) = self.world.history(phone, self.group, channel) else { return };
            for sealing in arrived.iter().filter(|it| it.anchor.channel == channel) {
                let placed = history.iter().any(|it| {
                    it.id == sealing.id && (it.status != Status::Waiting || may_be_cut(it.id))
                });
                assert!(
                    placed,
                    "promise 3: {:?} is held up on {}",
                    sealing.id,
                    self.world.name(phone)
                );
            }
        }
    }

    fn crash(&mut self, host: Host) {
        let fuse = self.below(60) as u64;
        let disk = if let Host::Phone(phone) = host {
            &self.world.phones[phone].disk
        } else {
            &self.world.relay_disk
        };
        disk.files().fuse = Some(fuse);
        self.world.note(format_args!("{host:?} will lose power after {fuse} writes"));
        if fuse < 10 {
            self.world.crash(host);
        }
    }

    fn restore(&mut self, phone: usize) {
        let phone = self.copies.keys().next().copied().unwrap_or(phone);
        let Some((copy, sent_before)) = self.copies.remove(&phone) else {
            self.world.note(format_args!("{} is copied", self.world.name(phone)));
            self.copies
                .insert(phone, (self.world.phones[phone].disk.copy(), self.model.sent.len()));
            return self.send(phone);
        };
        self.export(phone);
        self.world.note(format_args!("{} is restored from its copy", self.world.name(phone)));
        self.model.unreliable.extend(self.model.family(phone));
        self.model.sent[sent_before..]
            .iter_mut()
            .for_each(|sent| sent.forgotten |= sent.sender == phone);
        copy.files().keys.splice(..0, self.world.phones[phone].disk.files().keys.clone());
        self.world.restore(phone, copy);
        // It seals again where its other self already has.
        self.send(phone);
        self.export(phone);
    }

    /// Recovers from the bundle of any device, however stale.
    fn recover(&mut self, member: &str, source: usize) {
        let (Some(bundle), retire) = (self.export(source), self.below(3) > 0) else { return };
        self.world.note(format_args!(
            "{member} recovers from {}, retiring: {retire}",
            self.world.name(source)
        ));
        if retire {
            let old =
                (0..self.world.phones.len()).filter(|it| self.world.phones[*it].member == member);
            self.model.unreliable.extend(old);
        }
        let phone = self.world.recover(member, Some(&bundle), retire);
        // The bundle may lack the grant that its member is in the group by.
        self.model.unreliable.insert(phone);
        self.model.shaken.insert(member.to_owned());
    }

    fn misbehave(&mut self, victim: usize) {
        let Some(bundle) = self.export(MALLORY) else { return };
        let trick = *Trick::ALL.choose(&mut self.world.rng).unwrap();
        let Some(mut mallory) =
            Mallory::new(&mut self.world, MALLORY, self.group, &bundle.payloads(self.group))
        else {
            return;
        };
        if mallory.play(trick).is_some() {
            self.world.note(format_args!("mal slips {} this: {trick:?}", self.world.name(victim)));
            self.model.unreliable.extend(self.model.family(MALLORY));
            let _ = self.world.import(victim, &bundle.with_only(self.group, mallory.written), 2);
        }
    }

    pub fn export(&mut self, phone: usize) -> Option<Bundle> {
        let bundle = self.world.export(phone).ok()?;
        self.model.seen.extend(bundle.payloads(self.group));
        Some(bundle)
    }

    /// A user's command, which may well be refused.
    fn act<T>(
        &mut self,
        phone: usize,
        what: &str,
        work: impl FnOnce(&mut Turn<'_, '_>) -> ampoule::Result<T>,
    ) -> Option<T> {
        self.world.note(format_args!("{} {what}", self.world.name(phone)));
        let outcome = self.world.command(phone, work);
        if let Err(error) = &outcome {
            assert_ne!(
                error.kind(),
                ErrorKind::InvalidInput,
                "a device would write an invalid fact: {error}"
            );
            self.world.note(format_args!("  but {error}"));
        }
        outcome.ok()
    }

    fn phone(&mut self) -> usize {
        self.below(self.world.phones.len())
    }

    fn below(&mut self, end: usize) -> usize {
        self.world.rng.random_range(0..end)
    }
}

impl Model {
    /// A device, and those it has linked, directly or not.
    pub fn family(&self, phone: usize) -> Vec<usize> {
        let lineage =
            |it: usize| std::iter::successors(Some(it), |it| self.linkers.get(it).copied());
        (0..MAX_PHONES).filter(|it| lineage(*it).any(|ancestor| ancestor == phone)).collect()
    }
}

/// The removals that a device has applied.
fn removals(turn: &mut Turn<'_, '_>, group: GroupId) -> ampoule::Result<Vec<FactId>> {
    let (mut removals, mut after) = (Vec::new(), 0);
    loop {
        let facts = turn.facts(group, after, usize::MAX)?;
        let Some(last) = facts.last() else { return Ok(removals) };
        after = last.place;
        removals.extend(
            facts.iter().filter(|it| it.kind == "removal" && it.problem.is_none()).map(|it| it.id),
        );
    }
}
