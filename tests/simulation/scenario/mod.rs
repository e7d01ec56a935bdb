//! One seed: a random story of users, networks and machines, and a model of what it entitles whom to.

mod mishaps;
mod model;
mod users;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use ampoule::engine::Turn;
use ampoule::{ErrorKind, GroupId, Policy, Role, Suite, Window};
use rand::RngExt;
use rand::seq::IndexedRandom;

pub use model::{Ban, Model, Sent};

use crate::bundle::Bundle;
use crate::disk::VirtualDisk;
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
        self.model.unheard.retain(|phone| !self.in_touch.contains(phone));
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
                if event == Event::LongWait {
                    self.model.may_expire = true;
                    let lapsed = self.model.unheard.iter().flat_map(|it| self.model.family(*it));
                    self.model.unreliable.extend(lapsed.collect::<Vec<_>>());
                }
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
            self.model.unheard.remove(&phone);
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
