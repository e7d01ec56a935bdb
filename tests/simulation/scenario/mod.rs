//! One seed: a random story of users, networks and machines, and a model of what it entitles whom to.

mod conversing;
mod mishaps;
mod model;
mod users;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use ampoule::engine::DeviceTransaction;
use ampoule::{ErrorKind, GroupId, NoticeKind, Policy, Role, Suite, Window};
use ampoule_journal::{Body, Fact, SeatId};
use rand::RngExt;
use rand::seq::IndexedRandom;

pub use model::{Effect, Model, Relation, Sent};

use crate::bundle::Bundle;
use crate::dialling::{Outage, RELAY_URLS};
use crate::disk::VirtualDisk;
use crate::ledger::Ledger;
use crate::promises::Obligations;
use crate::watch::Watch;
use crate::world::{DAY, Host, MINUTE, World};

/// A story has three or more of these. The first founds the group, and the second may be dishonest.
const MEMBERS: [&str; 5] = ["ana", "mal", "bo", "cy", "di"];
const MALLORY: usize = 1;
/// The member that a forged grant would add.
pub const OUTSIDER: &str = "eve";
/// It is in each text, and in the names of the group and its channels.
pub const SECRET: &str = "confidential";
const MAX_PHONES: usize = 8;
const EVENTS: std::ops::Range<usize> = 12..60;

pub struct Scenario {
    pub world: World,
    pub group: GroupId,
    pub model: Model,
    pub obligations: Obligations,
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
    StayConnected,
    Outage,
    Cut,
    Wait,
    Heal,
    Add,
    Remove,
    Leave,
    Link,
    Unlink,
    UnlinkAsOf,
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
    Duplicate,
    Forge,
    Misbehave,
    Recover,
    Relate,
    Retitle,
    Rename,
    SetRole,
    Receipts,
    Direct,
    Upgrade,
    Require,
}

impl Scenario {
    pub fn new(seed: u64) -> Self {
        use Event::*;
        let mut world = World::new(seed);
        world.network.max_latency = [0, 20, 450][world.rng.random_range(0..3)];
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
            (StayConnected, 2),
            (Outage, 2),
            (Relate, 10),
            (Retitle, 3),
        ];
        let seldom = [
            (Leave, 1),
            (Unlink, 2),
            (UnlinkAsOf, 2),
            (Duplicate, 1),
            (Forge, 1),
            (Compromise, 1),
            (Skew, 2),
            (LongWait, 1),
            (Restore, 6),
            (Misbehave, 6),
            (Recover, 2),
            (Rename, 3),
            (SetRole, 4),
            (Receipts, 2),
            (Direct, 3),
        ];
        let mut enabled = always.to_vec();
        enabled.extend(often.into_iter().filter(|_| world.rng.random_bool(0.7)));
        enabled.extend(seldom.into_iter().filter(|_| world.rng.random_bool(0.35)));
        Self {
            world,
            group: GroupId::UNBORN,
            model: Model::default(),
            obligations: Obligations::default(),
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
        self.model.settled = self.world.membership_on(0).live.clone();
        self.in_touch.clone().into_iter().for_each(|phone| self.check_outbox(phone));
    }

    fn found(&mut self) {
        let members = &MEMBERS[..[3, 3, 4, 5][self.below(4)]];
        self.model.is_mixed = self.below(5) < 2;
        self.enabled.push(if self.model.is_mixed {
            (Event::Upgrade, 12)
        } else {
            (Event::Require, 1)
        });
        let join = |member: &&str| match self.model.is_mixed && self.below(3) == 0 {
            true => self.world.join_classical(member),
            false => self.world.join(member),
        };
        let phones: Vec<_> = members.iter().map(join).collect();
        let mut policy = Policy::default();
        policy.skip_window = Window::new(16);
        self.world.sync(0);
        self.group =
            self.world.command(0, |tx| tx.membership().create_group(SECRET, policy)).unwrap().id;
        self.world.watch = Some(Watch::new(self.group));
        self.world.observe_again(0);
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
            Event::StayConnected => {
                self.world.note(format_args!("{} stays connected", self.world.name(phone)));
                self.world.stay_connected(phone);
            }
            // One address always works, so each sync must still get through.
            Event::Outage => {
                let url = RELAY_URLS[self.below(2)];
                let outage = [Outage::Refuses, Outage::IsSilent, Outage::HangsUp][self.below(3)];
                self.world.note(format_args!("{url}: {outage:?}"));
                self.world.network.outages = [(url, outage)].into();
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
                self.act(phone, "leaves", |tx| tx.membership().leave(group));
            }
            Event::Link if self.world.phones.len() < MAX_PHONES => self.link(phone),
            Event::Unlink | Event::UnlinkAsOf => {
                let linked: Vec<_> = self.model.linkers.keys().copied().collect();
                if let Some(&phone) = linked.choose(&mut self.world.rng) {
                    self.unlink(phone, event == Event::UnlinkAsOf);
                }
            }
            Event::Policy => {
                let (window, suite) = (
                    Window::new(16 << self.below(3)),
                    [Suite::Aes256Gcm, Suite::ChaCha20Poly1305][self.below(2)],
                );
                let (rekey_every, recoverable) =
                    ([MINUTE, DAY, 7 * DAY][self.below(3)], self.below(3) > 0);
                self.act(admin, "changes the policy", |tx| {
                    tx.membership().change_policy(group, |it| {
                        (it.skip_window, it.suite, it.rekey_every, it.recoverable) =
                            (window, suite, rekey_every, recoverable);
                    })
                });
            }
            Event::Channel => drop(self.act(phone, "creates a channel", |tx| {
                tx.membership().create_channel(group, &format!("{SECRET} {member}"))
            })),
            Event::Rekey | Event::Compromise => {
                self.act(phone, &format!("asks for: {event:?}"), |tx| {
                    tx.membership().rekey(group, event == Event::Compromise)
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
            Event::Duplicate if phone > 0 && self.world.phones.len() < MAX_PHONES => {
                self.duplicate(phone)
            }
            Event::Forge => self.forge(other),
            Event::Misbehave => self.misbehave(other),
            Event::Recover if member != MEMBERS[0] && self.world.phones.len() < MAX_PHONES => {
                self.recover(member, other)
            }
            Event::Relate => self.relate(phone),
            Event::Retitle => drop(self.retitle(phone)),
            Event::Rename => drop(self.rename(phone)),
            Event::SetRole if member != MEMBERS[MALLORY] => self.set_role(admin, member, role),
            Event::Receipts => self.choose_receipts(phone),
            Event::Direct => self.write_directly(phone, member),
            Event::Upgrade if self.world.phones[phone].disk.keyring().is_post_quantum() => {
                self.world.note(format_args!("{} upgrades its kit", self.world.name(phone)));
                let _ = self.world.upgrade_kit(phone);
            }
            Event::Upgrade => {
                self.world.note(format_args!("{} is upgraded", self.world.name(phone)));
                self.world.upgrade(phone);
            }
            Event::Require => {
                let is_required = self.below(3) > 0;
                self.act(admin, &format!("requires post-quantum roots: {is_required}"), |tx| {
                    tx.groups().require_post_quantum(group, is_required)
                });
            }
            Event::SetRole => {}
            Event::Leave | Event::Link | Event::Restore | Event::Duplicate | Event::Recover => {}
        }
    }

    fn sync(&mut self, phone: usize) {
        if self.world.sync(phone) {
            self.check_outbox(phone);
        }
    }

    /// Promise 3: whoever is absent, a sync empties the outbox of a device that the relay knows to have a seat.
    fn check_outbox(&mut self, phone: usize) {
        let seats = self.world.seats_in(&self.world.membership_on(phone), phone, Role::Writer);
        if seats.iter().any(|seat| self.model.settled.contains(seat)) {
            let status = self.world.command(phone, |tx| tx.inspector().status(self.group));
            let name = self.world.name(phone);
            if status.is_ok_and(|it| it.outbox > 0) {
                assert!(self.voids_a_leave(phone, &seats), "promise 3: {name} cannot send");
                let is_told = self.world.notices(phone).contains(&NoticeKind::Stalled);
                assert!(is_told, "promise 3: {name} is not told that the relay refuses it");
            }
        }
    }

    /// Whether the device has one of its live `seats` only because it holds a leave to be void. The relay takes that
    /// only from a member.
    fn voids_a_leave(&self, phone: usize, seats: &[SeatId]) -> bool {
        let own = self.world.entries_on(phone);
        let leaves = own
            .iter()
            .filter_map(|entry| Fact::decode(entry).ok())
            .filter(|fact| matches!(Body::decode(fact), Ok(Body::Leave(it)) if it.whole_grant));
        let ledger = Ledger::new(self.group, &own);
        let grant_of = |seat| ledger.reducer.roster().seat(seat).map(|it| it.grant);
        let mut left = leaves.filter_map(|leave| grant_of(leave.seat));
        left.any(|grant| seats.iter().any(|seat| grant_of(*seat) == Some(grant)))
    }

    pub fn export(&mut self, phone: usize) -> Option<Bundle> {
        self.world.export(phone).ok()
    }

    /// A user's command, which may well be refused, but not as invalid.
    fn act<T>(
        &mut self,
        phone: usize,
        what: &str,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> ampoule::Result<T>,
    ) -> Option<T> {
        let is_valid = |error: &ampoule::Error| {
            assert_ne!(
                error.kind(),
                ErrorKind::InvalidInput,
                "a device would write an invalid fact: {error}"
            );
        };
        self.attempt(phone, what, work).inspect_err(is_valid).ok()
    }

    fn attempt<T>(
        &mut self,
        phone: usize,
        what: &str,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> ampoule::Result<T>,
    ) -> ampoule::Result<T> {
        self.world.note(format_args!("{} {what}", self.world.name(phone)));
        let outcome = self.world.command(phone, work);
        outcome.inspect_err(|error| self.world.note(format_args!("  but {error}")))
    }

    fn phone(&mut self) -> usize {
        self.below(self.world.phones.len())
    }

    fn below(&mut self, end: usize) -> usize {
        self.world.rng.random_range(0..end)
    }
}
