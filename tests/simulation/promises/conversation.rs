//! Promise 9, and that devices agree on details, settings and direct conversations.

use std::collections::{BTreeMap, BTreeSet};

use ampoule::{Message, MessageId, Status};

use super::{Outcome, is_a_copy};
use crate::ledger::Ledger;
use crate::scenario::{Effect, Relation, Scenario, Sent};
use crate::world::{DAY, START_MILLIS};

impl Outcome<'_> {
    /// A message that a device has opened shows just the effective relations that the device has opened too.
    pub(super) fn check_content(&self, sent: &Sent, message: &Message, phone: usize) {
        let (label, name) = (sent.label(), self.world.name(phone));
        let (mut text, mut is_deleted, mut reactors) = (&*sent.text, false, BTreeSet::new());
        for relation in self.relations_read(sent, phone) {
            match &relation.effect {
                Effect::Edit(edited) => text = edited,
                Effect::Delete => is_deleted = true,
                Effect::React => _ = reactors.insert(&self.world.phones[relation.sender].member),
            }
        }
        assert!(message.sender == self.world.phones[sent.sender].member, "promise 2: {label}");
        let promise = if self.relations_to(sent).next().is_some() { 9 } else { 2 };
        let expected = (!is_deleted).then_some(text);
        assert!(message.text() == expected, "promise {promise}: the text of {label} on {name}");
        let shown: BTreeSet<_> = message.reactions.iter().flat_map(|it| &it.by).collect();
        assert!(is_deleted || shown == reactors, "promise 9: the reactions to {label} on {name}");
    }

    /// Whether a device may have erased the text for a deletion that a cut has voided since.
    pub(super) fn is_erased_in_vain(&self, sent: &Sent, message: &Message) -> bool {
        let is_void = |id| self.everything.sealings.iter().any(|it| it.id == id && !it.effective);
        message.status == Status::Expired
            && self.relations_to(sent).any(|(id, it)| it.effect == Effect::Delete && is_void(id))
    }

    /// The relations to a message that count and that a device has opened, in the channel's order.
    fn relations_read(&self, sent: &Sent, phone: usize) -> Vec<&Relation> {
        let mut read = Vec::new();
        for (id, relation) in self.relations_to(sent) {
            let sealings = self.ledger.sealings.iter().filter(|it| it.id == id && it.effective);
            let first = sealings.map(|it| (it.generation, it.seat, id)).min();
            if !self.views[phone].unopened_relations.contains(&id) {
                read.extend(first.map(|position| (position, relation)));
            }
        }
        BTreeMap::from_iter(read).into_values().collect()
    }

    fn relations_to(&self, sent: &Sent) -> impl Iterator<Item = (MessageId, &Relation)> {
        let (all, id) = (self.model.relations.iter(), sent.id);
        all.filter(move |(_, it)| self.model.sent[it.target].id == id).map(|(id, it)| (*id, it))
    }
}

impl Scenario {
    /// Devices that are still in the group show one title and the same display names. A copy of a device may lack
    /// the key to a root that details lie under, here and among its member's own devices.
    pub(super) fn check_details(&mut self, remaining: &[usize]) {
        let (group, mut remaining) = (self.group, remaining.to_vec());
        remaining
            .retain(|it| !is_a_copy(&self.world, &self.model, *it) && !self.is_past_horizon(*it));
        let shown = remaining.iter().map(|&phone| {
            let details = self.world.command(phone, |tx| {
                let names = tx.details().profiles(group)?.into_iter();
                let names: Vec<_> = names.map(|it| (it.id, it.profile.display_name)).collect();
                Ok((tx.details().of_group(group)?.title, names))
            });
            (phone, details.unwrap())
        });
        for [(_, one), (phone, next)] in Vec::from_iter(shown).array_windows() {
            assert_eq!(one.0, next.0, "the title on {}", self.world.name(*phone));
            assert_eq!(one.1, next.1, "the display names on {}", self.world.name(*phone));
        }
    }

    fn has_a_horizon_passed(&self) -> bool {
        self.world.now() - START_MILLIS > 14_000 * DAY as i64
    }

    /// Whether a horizon has passed, and the device has never held some root that is wrapped to it.
    fn is_past_horizon(&self, phone: usize) -> bool {
        let (log, keyrings) =
            (self.world.entries_on(phone), self.world.phones[phone].disk.keyrings());
        let held = keyrings.iter().flat_map(|it| it.roots(self.group)).map(|(rank, _)| rank.id);
        let (held, roots) = (BTreeSet::from_iter(held), Ledger::new(self.group, &log).roots);
        let mut missed = roots.values().filter(|root| !held.contains(&root.rank.id));
        self.has_a_horizon_passed()
            && missed.any(|root| root.recipients.iter().any(|to| self.world.owns(phone, to.seat)))
    }

    /// A member's devices have the same settings, and list one direct conversation with anyone.
    pub(super) fn check_own_devices(&mut self) {
        let (mut by_member, mut phones) = (BTreeMap::new(), self.in_touch.clone());
        phones.retain(|phone| !is_a_copy(&self.world, &self.model, *phone));
        for phone in phones {
            let name = self.world.name(phone);
            let settings = self.world.command(phone, |tx| {
                Ok((tx.settings().sends_receipts()?, tx.settings().profile()?.display_name))
            });
            let (settings, member) = (settings.unwrap(), self.world.phones[phone].member.clone());
            let first = by_member.entry(member).or_insert(settings.clone());
            assert_eq!(*first, settings, "the settings of {name}");

            let list = self.world.command(phone, |tx| tx.messages().conversations(100)).unwrap();
            let mut others = list.items.iter().filter(|it| it.id != self.group);
            // A key past the horizon opens no root, and so no name.
            let is_unnamed = |it: &ampoule::Conversation| it.name == it.id.to_string();
            let (mut peers, is_late) = (BTreeSet::new(), self.has_a_horizon_passed());
            let mut is_new_peer = |it: &ampoule::Conversation| {
                !it.seated
                    || (is_late && is_unnamed(it))
                    || it.direct.as_ref().is_some_and(|peer| peers.insert(peer.clone()))
            };
            let amiss = others.find(|it| !is_new_peer(it));
            assert!(amiss.is_none(), "{name} lists a direct conversation amiss: {amiss:?}");
        }
    }
}
