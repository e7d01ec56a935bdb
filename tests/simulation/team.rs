//! A ready-made group, and short ways to act in it and to look at it.

use std::collections::BTreeSet;

use ampoule::{Batching, ChannelId, Content, GroupId, NoticeKind, Policy, Role, Status, Window};
use ampoule_journal::SeatId;

use crate::ledger::Ledger;
use crate::mallory::Mallory;
use crate::world::World;

/// A group whose founder is device 0, with one device for each further member.
pub struct Team {
    pub world: World,
    pub group: GroupId,
}

impl Team {
    pub fn new(roles: &[Role], change: impl FnOnce(&mut Policy)) -> Self {
        Self::in_world(World::new(1), roles, change)
    }

    pub fn in_world(mut world: World, roles: &[Role], change: impl FnOnce(&mut Policy)) -> Self {
        let mut policy = Policy::default();
        change(&mut policy);
        for member in 0..=roles.len() {
            world.join(&format!("m{member}"));
        }
        world.sync(0);
        let group = world.command(0, |tx| tx.membership().create_group("g", policy)).unwrap().id;
        let mut team = Self { world, group };
        (1..).zip(roles).for_each(|(member, role)| team.add(0, &format!("m{member}"), *role));
        team.converge();
        team
    }

    pub fn writers(count: usize) -> Self {
        Self::new(&vec![Role::Writer; count], |_| ())
    }

    /// Syncs everyone until all is calm, and hangs up.
    pub fn converge(&mut self) {
        self.world.converge();
        self.world.open_wires(None).into_iter().for_each(|wire| self.world.cut(wire));
        self.world.settle();
    }

    pub fn add(&mut self, by: usize, member: &str, role: Role) {
        self.world
            .command(by, |tx| tx.membership().add(self.group, &[member.to_owned()], role))
            .unwrap();
    }

    pub fn remove(&mut self, by: usize, member: &str) {
        self.world
            .command(by, |tx| tx.membership().remove(self.group, &[member.to_owned()]))
            .unwrap();
    }

    pub fn rekey(&mut self, by: usize, compromised: bool) {
        self.world.command(by, |tx| tx.membership().rekey(self.group, compromised)).unwrap();
        assert!(self.world.sync(by));
    }

    pub fn queue(&mut self, by: usize, texts: &[String]) {
        let (group, contents) = (self.group, texts.iter().cloned().map(Content::Text).collect());
        self.world
            .command(by, |tx| {
                tx.messages().send(group, ChannelId::general(group), contents, Batching::OneByOne)
            })
            .unwrap();
    }

    pub fn say(&mut self, by: usize, text: &str) {
        self.queue(by, &[text.to_owned()]);
        assert!(self.world.sync(by));
    }

    pub fn statuses(&mut self, phone: usize) -> Vec<Status> {
        let history = self.world.history(phone, self.group, ChannelId::general(self.group));
        history.unwrap().iter().map(|message| message.status).collect()
    }

    pub fn texts(&mut self, phone: usize) -> Vec<String> {
        let history = self.world.history(phone, self.group, ChannelId::general(self.group));
        history.unwrap().iter().filter_map(|message| message.text().map(str::to_owned)).collect()
    }

    pub fn status(&mut self, phone: usize) -> ampoule::GroupStatus {
        self.world.command(phone, |tx| tx.inspector().status(self.group)).unwrap()
    }

    pub fn members(&mut self, phone: usize) -> Vec<String> {
        let members: BTreeSet<_> =
            self.status(phone).members.into_iter().map(|it| it.identity).collect();
        members.into_iter().collect()
    }

    pub fn ledger(&mut self, phone: usize) -> Ledger {
        Ledger::new(self.group, &self.world.log_of(phone, self.group))
    }

    /// The live seat of a device, as the founder knows it.
    pub fn seat(&mut self, phone: usize) -> SeatId {
        let key = self.world.phones[phone].disk.keyring().device().public();
        self.ledger(0).reducer.roster().live_seats().find(|seat| seat.key == key).unwrap().id
    }

    /// Whether a copy of a device's files opens any message that it holds.
    pub fn is_exposed(&mut self, phone: usize) -> bool {
        let (keyring, ledger) = (self.world.phones[phone].disk.keyring(), self.ledger(phone));
        !ledger.opened(&ledger.plunder(&[keyring])).is_empty()
    }

    /// Links a further device of the member of `linker`, and returns it.
    pub fn link(&mut self, linker: usize) -> usize {
        let link = self.world.command(linker, |tx| tx.devices().link_device()).unwrap();
        self.converge();
        let phone = self.world.collect(&link).unwrap();
        self.converge();
        phone
    }

    /// Carries all that one device has to another.
    pub fn carry(&mut self, from: usize, to: usize) {
        let bundle = self.world.export(from).unwrap();
        self.world.import(to, &bundle, 100).unwrap();
    }

    pub fn notices(&mut self, phone: usize) -> Vec<NoticeKind> {
        self.world.notices(phone)
    }

    /// Has a device write what `write` makes it, and slips that into the founder's log.
    pub fn forge(&mut self, phone: usize, write: impl FnOnce(&mut Mallory)) {
        self.forge_into(phone, 0, write);
    }

    /// The same, into the log of device `to`.
    pub fn forge_into(&mut self, phone: usize, to: usize, write: impl FnOnce(&mut Mallory)) {
        let bundle = self.world.export(phone).unwrap();
        let mut mallory =
            Mallory::new(&mut self.world, phone, self.group, &bundle.payloads(self.group)).unwrap();
        write(&mut mallory);
        self.world.import(to, &bundle.with_only(self.group, mallory.written), 100).unwrap();
    }
}

pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix} {number}")).collect()
}

pub fn small_window(policy: &mut Policy) {
    policy.skip_window = Window::new(16);
}
