//! Promises 1 to 9, checked once the story is over. Promises 3, 5 and 7 are also checked along the way.

mod conversation;
mod delivery;
mod limits;
mod obligations;
mod secrecy;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ampoule::{ChannelId, Message, MessageId, Role, Status};
use ampoule_amp::{Keyring, RootSecret};
use ampoule_journal::{FactId, Store};
use ampoule_reduce::reference;
use rand::RngExt;

pub use obligations::Obligations;

use crate::ledger::{Ledger, Sealing};
use crate::membership::Membership;
use crate::scenario::{Effect, Model, Scenario, Sent};
use crate::world::{Host, World};

/// All that the checks look at.
struct Outcome<'a> {
    world: &'a World,
    model: &'a Model,
    in_touch: &'a [usize],
    /// The log that the devices have settled on.
    ledger: Ledger,
    /// Every entry that any device has had.
    everything: Ledger,
    /// The secret of every root that an honest device has written.
    secrets: BTreeMap<FactId, RootSecret>,
    /// What each device shows, in the group or not.
    views: Vec<View>,
    /// The devices that are in the group and can sync.
    remaining: Vec<usize>,
}

#[derive(Default)]
struct View {
    state_hash: String,
    channels: BTreeMap<ChannelId, Vec<Message>>,
    /// The channels that are not void.
    listed: BTreeSet<ChannelId>,
    /// The edits, deletions and reactions that it lists as unreadable. They are left out of `channels`.
    unopened_relations: BTreeSet<MessageId>,
    unread: u64,
}

impl Scenario {
    pub fn check_promises(&mut self) {
        self.heal();
        let (last_round, speakers) = (self.model.sent.len(), self.remaining());
        speakers.iter().for_each(|phone| self.send(*phone));
        self.heal();
        assert_eq!(self.remaining(), speakers, "the group does not come to rest");

        let views = (0..self.world.phones.len()).map(|phone| self.view(phone)).collect();
        let everything = Ledger::new(self.group, &self.world.watched().entries);
        let phones = 0..self.world.phones.len();
        let keyrings: Vec<_> =
            phones.flat_map(|it| all_keyrings(&self.world, &self.model, it)).collect();
        let outcome = Outcome {
            world: &self.world,
            model: &self.model,
            in_touch: &self.in_touch,
            ledger: Ledger::new(self.group, &self.world.entries_on(0)),
            secrets: everything.plunder(&keyrings),
            everything,
            views,
            remaining: speakers.clone(),
        };
        outcome.check_relay();
        outcome.check_nonces();
        outcome.check_convergence();
        outcome.check_last_round(&self.model.sent[last_round..]);
        outcome.check_copies_have_seats();
        outcome.check_delivery(&mut self.obligations);
        outcome.check_audiences();
        outcome.check_post_quantum(&self.model.sent[last_round..]);
        outcome.check_cuts();
        outcome.check_unread();
        self.check_details(&speakers);
        self.check_own_devices();
        self.check_forward_secrecy(&speakers);

        let checked = self.world.rng.random_range(0..=self.world.phones.len());
        let host =
            if checked < self.world.phones.len() { Host::Phone(checked) } else { Host::Relay };
        assert_eq!(self.world.problems(host), [""; 0], "the store of {host:?}");
    }

    /// A device that the directory has withdrawn may keep a seat for a while, but cannot sync.
    fn remaining(&self) -> Vec<usize> {
        let membership = self.world.membership_on(0);
        let is_seated =
            |phone: &usize| !self.world.seats_in(&membership, *phone, Role::Reader).is_empty();
        self.in_touch.iter().copied().filter(is_seated).collect()
    }

    fn view(&mut self, phone: usize) -> View {
        let group = self.group;
        let Ok(status) = self.world.command(phone, |tx| tx.inspector().status(group)) else {
            return View::default();
        };
        // A device's own messages may be in a channel that a cut has voided.
        let own = self.model.sent.iter().filter(|it| it.sender == phone).map(|it| it.channel);
        let channels: BTreeSet<_> = status.channels.iter().map(|it| it.id).chain(own).collect();
        let history = |id| (id, self.world.history(phone, group, id).unwrap());
        let mut channels: BTreeMap<_, _> = channels.into_iter().map(history).collect();
        let is_relation = |it: &mut Message| self.model.relations.contains_key(&it.id);
        let relations = channels.values_mut().flat_map(|all| all.extract_if(.., is_relation));
        let unopened_relations = relations.map(|it| it.id).collect();
        let listed = status.channels.iter().map(|it| it.id).collect();
        let list = self.world.command(phone, |tx| tx.messages().conversations(100)).unwrap().items;
        let unread = list.iter().find(|it| it.id == group).map_or(0, |it| it.unread);
        View { channels, listed, unopened_relations, unread, state_hash: status.state_hash }
    }
}

impl Outcome<'_> {
    fn check_convergence(&self) {
        let log = self.world.entries_on(0);
        let expected = reference::reduce(self.world.watched().group, log.iter().map(Vec::as_slice));
        let order = |phone: usize| -> Vec<_> {
            self.views[phone].placed().map(|it| (&it.position, &it.sender)).collect()
        };
        for &phone in &self.remaining {
            let (name, hash) = (self.world.name(phone), expected.state.hash().to_string());
            assert_eq!(self.views[phone].state_hash, hash, "promise 1: the state of {name}");
            assert!(order(phone) == order(0), "promise 1: the order on {name}");
        }
        let mut placed = BTreeSet::new();
        let ids = expected.messages.iter().map(|(_, at)| at.id);
        let ids: Vec<_> =
            ids.filter(|id| !self.model.relations.contains_key(id) && placed.insert(*id)).collect();
        let shown = self.views[0].placed().map(|it| it.id).filter(|id| placed.contains(id));
        assert!(shown.eq(ids), "promise 1: the order is not the reference's");
        for &phone in &self.remaining {
            let mut read = self.views[phone].placed().filter(|it| it.content.is_some());
            assert!(read.all(|it| placed.contains(&it.id)), "promise 5: a void message is shown");
        }
    }

    /// Nobody marks anything as read in these stories, so all that a device can read of other members is unread.
    fn check_unread(&self) {
        for (phone, view) in self.views.iter().enumerate() {
            let own = self.world.authorities[self.world.phones[phone].member.as_str()].public();
            let unread = view.placed().filter(|it| it.content.is_some() && it.sender_id != own);
            let (unread, name) = (unread.count() as u64, self.world.name(phone));
            // The timeline shows a deletion that is still queued, and the count does not.
            let is_queued = |id| self.everything.sealings.iter().all(|it| it.id != id);
            let queued = self.model.relations.iter().filter(|(id, it)| {
                it.sender == phone && it.effect == Effect::Delete && is_queued(**id)
            });
            let expected = unread..=unread + queued.count() as u64;
            assert!(
                expected.contains(&view.unread),
                "{} unread on {name}, not {unread}",
                view.unread
            );
        }
    }

    /// The number among the watched entries of the fact at a place in `ledger`.
    fn entry_at(&self, ledger: &Ledger, place: ampoule_journal::Place) -> usize {
        self.world.watched().number_of(&ledger.facts.entry(place).unwrap()).unwrap()
    }

    /// The same for a control fact.
    fn entry_of(&self, fact: FactId) -> usize {
        let Ledger { reducer, facts, .. } = &self.everything;
        self.entry_at(&self.everything, reducer.place(facts, fact).unwrap().unwrap())
    }

    /// Who was in the group when a message was sealed, by the log of the device that sealed it.
    fn audience(&self, ledger: &Ledger, sealing: &Sealing) -> Rc<Membership> {
        let watch = self.world.watched();
        watch.membership(&watch.origins[self.entry_at(ledger, sealing.place)].after)
    }
}

impl View {
    /// The messages that have a place in a channel.
    fn placed(&self) -> impl Iterator<Item = &Message> {
        let all = self.listed.iter().flat_map(|id| &self.channels[id]);
        all.filter(|it| !matches!(it.status, Status::Queued | Status::Failed))
    }

    fn copies_of<'a>(&'a self, sent: &'a Sent) -> impl Iterator<Item = &'a Message> {
        self.channels.get(&sent.channel).into_iter().flatten().filter(|it| it.id == sent.id)
    }
}

/// Every keyring that a machine has had, before and after any restore.
fn all_keyrings(world: &World, model: &Model, phone: usize) -> Vec<Keyring> {
    let lost = model.lost_keyrings.get(&phone).into_iter().flatten().cloned();
    lost.chain(world.phones[phone].disk.keyrings()).collect()
}

/// Whether a device has been restored from a copy, or duplicated.
fn is_a_copy(world: &World, model: &Model, phone: usize) -> bool {
    let copies = world.phones.iter().filter(|it| it.key == world.phones[phone].key);
    copies.count() > 1 || model.lost_keyrings.contains_key(&phone)
}
