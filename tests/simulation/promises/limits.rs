//! The limits of promise 2 in `docs/security.md`, each as a test of one sealing, one device and what that
//! device had when. Nothing else excuses a message that is not read.

use ampoule::Role;
use ampoule_journal::{Body, Fact, FactId, SeatId};
use ampoule_reduce::{Recipient, RootInfo};

use super::{Outcome, is_a_copy};
use crate::ledger::Sealing;
use crate::scenario::Sent;
use crate::watch::Arrival;
use crate::world::{DAY, MINUTE};

/// The default horizon in milliseconds, less the four hours by which a device's clock can jump in a story.
const HORIZON: i64 = 1000 * (14 * DAY - 240 * MINUTE) as i64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Limit {
    /// The message reached the device a horizon after its root was superseded there.
    RootPastHorizon,
    /// Its root reached the device a horizon after the device had replaced the key that it is wrapped to.
    KeyPastHorizon,
    /// An admin's `compromised` root reached the device first, and had that root or key erased.
    Compromise,
    /// The root is wrapped to a key that only another copy of the device has had.
    KeyOfAnotherCopy,
    /// The device had no cause to wait for the sender when it erased the key, and the sender could not seal again.
    StaleSender,
    /// The sender was restored from a copy that does not have the message.
    OutboxRestored,
    /// The sender still has a seat, but the directory has withdrawn it.
    SenderShutOut,
    /// The sender knows that it is out, by a leave or a cut that keeps the message, and exchanges nothing further.
    SenderOutOfGroup,
    /// The device erased the text for a deletion, and then a cut voided that.
    DeletionVoided,
}

impl Outcome<'_> {
    /// The limit that keeps `phone` from opening `sealing`, if one does.
    pub(super) fn limit_for(&self, sent: &Sent, sealing: &Sealing, phone: usize) -> Option<Limit> {
        let (root, log) =
            (&self.ledger.roots[&sealing.anchor.root.id], &self.world.phones[phone].past.arrivals);
        let mut needs = self.needs_of(sealing.anchor.id);
        needs.push(self.entry_at(&self.ledger, sealing.place));
        // The device's log up to the entry that let it judge the message, and the same for the root.
        let [before_message, before_root] = [needs, self.needs_of(root.rank.id)].map(|needs| {
            let first = |entry: &usize| log.iter().position(|it| it.entry == *entry);
            &log[..=needs.iter().filter_map(first).max().unwrap()]
        });
        let wraps: Vec<_> =
            root.recipients.iter().filter(|to| self.world.owns(phone, to.seat)).collect();
        let key_limits = wraps.iter().map(|to| self.limit_of_key(to, phone, before_root));
        let key_limit = key_limits.collect::<Option<Vec<_>>>().and_then(|mut limits| limits.pop());

        if key_limit.is_some() && !self.opens_by_kit(&self.ledger, sealing, phone) {
            key_limit
        } else if self.roots_in(before_message).any(|it| it.revokes && it.rank > root.rank) {
            Some(Limit::Compromise)
        } else if let old = a_horizon_before_the_end(before_message)
            && old.len() >= before_root.len()
            && (self.roots_in(old).any(|it| it.rank > root.rank) || !self.has_seat(phone, old))
        {
            Some(Limit::RootPastHorizon)
        } else {
            // A device that only its kit had let in is not among those for whom the sender seals again.
            (self.was_not_awaited(sealing, before_message)
                && (wraps.is_empty() || self.is_beyond_mending(sent, sealing, phone)))
            .then_some(Limit::StaleSender)
        }
    }

    /// Why a device lacked the secret of a key when a root that is wrapped to it came, at the end of `log`.
    fn limit_of_key(&self, to: &Recipient, phone: usize, log: &[Arrival]) -> Option<Limit> {
        let (keyrings, group) =
            (self.world.phones[phone].disk.keyrings(), self.world.watched().group);
        let mut secrets = keyrings.iter().flat_map(|keyring| keyring.agreement_secrets(group));
        let opens = |root: &RootInfo| root.recipients.iter().any(|other| other.key == to.key);
        let lowest = self.roots_in(log).filter(|it| opens(it)).map(|it| it.rank).min();
        let old = a_horizon_before_the_end(log);
        // A prekey is replaced once it is used, and any other key by the seat's next acknowledgement.
        let mut prekeys = self.world.phones[phone].past.prekeys.array_windows();
        let was_replaced = (to.key_seq.is_none() && self.roots_in(old).any(opens))
            || prekeys.any(|[(_, key), (end, _)]| {
                *key == to.key && end + HORIZON <= log[log.len() - 1].at
            })
            || self.facts_of(to.seat, old).any(|(seq, body)| {
                Some(seq) > to.key_seq && matches!(body, Body::Ack(_) | Body::Link(_))
            })
            || (self.facts_of(to.seat, old).any(|(seq, _)| Some(seq) == to.key_seq)
                && !self.membership_in(old).live.contains(&to.seat));
        if !secrets.any(|secret| secret.public() == to.key) {
            is_a_copy(self.world, self.model, phone).then_some(Limit::KeyOfAnotherCopy)
        } else if self.roots_in(log).any(|it| it.revokes && Some(it.rank) > lowest) {
            Some(Limit::Compromise)
        } else {
            was_replaced.then_some(Limit::KeyPastHorizon)
        }
    }

    /// Whether a device with this log had cause to think that the sender's seat would not use the root. Either another
    /// copy of the sender had acknowledged a root, or the seat was new to the device or cut when the root was superseded.
    fn was_not_awaited(&self, sealing: &Sealing, log: &[Arrival]) -> bool {
        let watch = self.world.watched();
        let known = &watch.origins[self.entry_at(&self.ledger, sealing.place)].after;
        let foreign: Vec<_> = log.iter().filter(|it| !known.contains(&it.entry)).copied().collect();
        let is_unseen_root = |len: &usize| {
            self.roots_in(&log[len - 1..*len]).next().is_some()
                && !known.contains(&log[len - 1].entry)
        };
        self.facts_of(sealing.seat, &foreign).any(|(_, body)| matches!(body, Body::Ack(_)))
            || (1..=log.len())
                .filter(is_unseen_root)
                .any(|len| !self.membership_in(&log[..len]).live.contains(&sealing.seat))
    }

    /// Whether this is not the sealing that the device has to read, or the sender lost the message or its seat, let a device as stale as itself confirm it, sealed it again
    /// for other copies of this device only, or waited in vain for this device to come back.
    fn is_beyond_mending(&self, sent: &Sent, sealing: &Sealing, phone: usize) -> bool {
        let entry = self.entry_at(&self.ledger, sealing.place);
        let mut arrivals = self.world.phones.iter().filter_map(|it| it.past.arrival_of(entry));
        let sealer = self.world.watched().origins[entry].phone;
        let sealed_at = self.world.phones[sealer].past.arrival_of(entry).filter(|it| it.is_first);
        let Some(sealed_at) = sealed_at.map(|it| it.at) else { return true };
        let is_without_phone = |other: &Sealing| {
            let audience = self.audience(&self.ledger, other);
            other.id == sent.id && self.world.seats_in(&audience, phone, Role::Reader).is_empty()
        };
        // A third sealing is for devices that had no seat, and all copies of a device are one device.
        let is_for_other_copies = |other: &Sealing| {
            let seats = &self.world.watched().memberships.seats;
            let is_of_device = |seat| seats[seat].device == self.world.phones[phone].key;
            is_without_phone(other)
                && self.audience(&self.ledger, other).live.iter().any(is_of_device)
        };
        let log = &self.world.phones[sealer].past.arrivals;
        let waited = &log[..log.partition_point(|it| it.at < sealed_at + HORIZON)];
        // A later sealing for this device is judged on its own.
        let takes_over = |other: &Sealing| {
            other.id == sent.id
                && other.effective
                && self.entry_at(&self.ledger, other.place) > entry
                && other.anchor.root != sealing.anchor.root
                && self.is_owed(other, phone)
        };
        self.ledger.sealings.iter().any(takes_over)
            || !self.in_touch.contains(&sealer)
            || self.was_ousted(sent)
            || arrivals.any(|it| it.is_from_peer)
            || self.ledger.sealings.iter().any(is_for_other_copies)
            || (self.ledger.sealings.iter().any(is_without_phone) && waited.len() < log.len())
    }

    /// The entries that a control fact rests on, and its own.
    pub(super) fn needs_of(&self, fact: FactId) -> Vec<usize> {
        let places = self.everything.reducer.closure(&self.everything.facts, vec![fact]).unwrap();
        places.into_iter().map(|place| self.entry_at(&self.everything, place)).collect()
    }

    fn roots_in<'a>(&'a self, log: &'a [Arrival]) -> impl Iterator<Item = &'a RootInfo> {
        let watch = self.world.watched();
        let facts = log.iter().filter_map(|it| Fact::decode(&watch.entries[it.entry]).ok());
        facts
            .filter_map(|fact| self.everything.roots.get(&fact.id(watch.group)).map(|root| &**root))
    }

    /// The control facts of a seat, each with its position in the chain.
    fn facts_of<'a>(
        &'a self,
        seat: SeatId,
        log: &'a [Arrival],
    ) -> impl Iterator<Item = (u64, Body)> {
        let facts =
            log.iter().filter_map(|it| Fact::decode(&self.world.watched().entries[it.entry]).ok());
        facts
            .filter(move |fact| fact.seat == seat)
            .filter_map(|fact| Some((fact.seq, Body::decode(&fact).ok()?)))
    }

    fn has_seat(&self, phone: usize, log: &[Arrival]) -> bool {
        !self.world.seats_in(&self.membership_in(log), phone, Role::Reader).is_empty()
    }

    fn membership_in(&self, log: &[Arrival]) -> std::rc::Rc<crate::membership::Membership> {
        self.world.watched().membership(&Vec::from_iter(log.iter().map(|it| it.entry)))
    }
}

/// The part of a log that had come a horizon before its last entry.
fn a_horizon_before_the_end(log: &[Arrival]) -> &[Arrival] {
    &log[..log.partition_point(|it| it.at + HORIZON <= log[log.len() - 1].at)]
}
