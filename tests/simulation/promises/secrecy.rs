//! Promises 4, 5, 6 and 8: who cannot read, and whose writing does not count.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_journal::{AgreementSecret, Fact, Kind, MessageId, PublicKey, SeatId};
use ampoule_reduce::Seat;
use rand::RngExt;

use super::{Outcome, all_keyrings};
use crate::ledger::{Ledger, Sealing};
use crate::scenario::{OUTSIDER, SECRET, Scenario, Sent};
use crate::world::DAY;

impl Outcome<'_> {
    pub(super) fn check_nonces(&self) {
        let mut used = BTreeSet::new();
        for sealing in &self.everything.sealings {
            let key = self.everything.base_key(&sealing.anchor, &self.secrets).unwrap();
            let pair = (*key.message_key(sealing.generation, sealing.seat), sealing.nonce);
            assert!(
                used.insert(pair),
                "promise 4: a key and nonce are used again for {:?}",
                sealing.id
            );
        }
    }

    /// Each honest sealing is for just those who are in the group by its sender's log, whoever removed the others.
    pub(super) fn check_audiences(&self) {
        let (ledger, seats) = (&self.everything, &self.world.watched().memberships.seats);
        let sent: BTreeMap<_, _> = self.model.sent.iter().map(|sent| (sent.id, sent)).collect();
        let mut sealings: Vec<_> =
            ledger.sealings.iter().filter(|it| sent.contains_key(&it.id)).collect();
        sealings.sort_by_key(|sealing| sealing.place);
        let mut earlier = BTreeMap::<MessageId, BTreeSet<PublicKey>>::new();
        for sealing in &sealings {
            let (audience, label) = (self.audience(ledger, sealing), sent[&sealing.id].label());
            let root = &ledger.roots[&sealing.anchor.root.id];
            let recipients: BTreeSet<SeatId> = root.recipients.iter().map(|to| to.seat).collect();
            let devices: BTreeSet<_> = recipients.iter().map(|seat| seats[seat].device).collect();
            assert!(
                recipients.is_subset(&audience.live),
                "promise 5: {label} is sealed for a seat that is out"
            );
            let earlier = earlier.entry(sealing.id).or_default();
            let is_third_sealing = devices.is_subset(earlier);
            assert!(
                recipients == audience.live || is_third_sealing,
                "promise 2: {label} leaves a seat out"
            );
            earlier.extend(devices);

            let kits = audience.members.keys().filter(|_| audience.is_recoverable);
            let kits =
                kits.map(|name| AgreementSecret::recovery(&self.world.authorities[name]).public());
            let (kits, wrapped): (BTreeSet<_>, BTreeSet<_>) =
                (kits.collect(), root.recovery.iter().copied().collect());
            assert!(wrapped.is_subset(&kits), "promise 5: {label} is sealed for a kit that is out");
            assert!(wrapped == kits || is_third_sealing, "promise 7: {label} leaves a kit out");
        }
        (0..self.world.phones.len()).for_each(|phone| self.check_outsider(phone, &sealings));
    }

    /// A device keeps every secret that it ever had, and gets the whole log.
    fn check_outsider(&self, phone: usize, sealings: &[&Sealing]) {
        let (ledger, seats) = (&self.everything, &self.world.watched().memberships.seats);
        let secrets = ledger.plunder(&all_keyrings(self.world, self.model, phone));
        for sealing in sealings.iter().filter(|it| secrets.contains_key(&it.anchor.root.id)) {
            let audience = self.audience(ledger, sealing);
            assert!(
                audience.live.iter().any(|seat| seats[seat].device == self.world.phones[phone].key)
                    || self.opens_by_kit(ledger, sealing, phone),
                "promise 5: {} opens {:?}",
                self.world.name(phone),
                sealing.id
            );
        }
    }

    /// Where all have always had X-Wing keys, no honest sealing is classical. Elsewhere, those of the last round are
    /// post-quantum if each device and kit in the group has such a key by then.
    pub(super) fn check_post_quantum(&self, last_round: &[Sent]) {
        let (roster, log) = (self.ledger.reducer.roster(), self.world.entries_on(0));
        let facts = || log.iter().filter_map(|entry| Fact::decode(entry).ok());
        let cards = facts()
            .filter(|it| it.kind == Kind::XWING_CARDS)
            .flat_map(|it| it.body.get(1..).unwrap_or_default().chunks_exact(1344));
        let kits: BTreeSet<_> = cards.map(|card| &card[1216..1248]).collect();
        let is_upgraded = |seat: &Seat| {
            let mut phones =
                self.remaining.iter().filter(|phone| self.world.owns(**phone, seat.id));
            kits.contains(&seat.member.as_bytes()[..])
                && phones.next().is_some()
// A seat that copies have shared gets no key until it is given up.
&& roster.live_seats().filter(|it| (it.key, it.grant) == (seat.key, seat.grant)).count() == 1
                && self
                    .world
                    .phones
                    .iter()
                    .filter(|it| it.key == seat.key)
                    .all(|it| it.disk.keyring().is_post_quantum())
        };
        let sent = match self.model.is_mixed {
            false => &self.model.sent,
            true if roster.live_seats().all(is_upgraded)
                && roster.active_grants().all(|it| kits.contains(&it.member.as_bytes()[..])) =>
            {
                last_round
            }
            true => return,
        };
        for sealing in self.everything.open_to_a_quantum_computer(&[]) {
            let sent = sent
                .iter()
                .find(|sent| sent.id == sealing.id)
                .filter(|_| !self.lacked_a_recoverys_card(sealing));
            assert_eq!(sent.map(Sent::label), None, "this is sealed under a classical root");
        }
    }

    /// Whether the sender had a link by a kit without the card that goes with it, which is in another chain.
    fn lacked_a_recoverys_card(&self, sealing: &Sealing) -> bool {
        let watch = self.world.watched();
        let log = watch.origins[self.entry_at(&self.everything, sealing.place)].after.iter();
        let facts: Vec<_> =
            log.filter_map(|entry| Fact::decode(&watch.entries[*entry]).ok()).collect();
        let roster = self.everything.reducer.roster();
        self.audience(&self.everything, sealing).live.iter().any(|seat| {
            roster.author_of(roster.seat(*seat).unwrap().origin).is_some_and(|by| by.is_authority())
                && !facts
                    .iter()
                    .any(|it| (it.seat, it.seq) == (*seat, 0) && it.kind == Kind::XWING_CARDS)
        })
    }

    /// Nothing counts that a seat wrote after a standing removal of it was written, however it is dated.
    pub(super) fn check_cuts(&self) {
        let roster = self.ledger.reducer.roster();
        for removal in roster.effective_removals() {
            let ((author, target), written) =
                (roster.removal(removal).unwrap(), self.entry_of(removal));
            for sealing in self.ledger.sealings.iter().filter(|it| it.effective) {
                let is_reached = roster.reaches(
                    author,
                    target,
                    Some(removal),
                    roster.seat(sealing.seat).unwrap(),
                );
                let is_later = || self.entry_at(&self.ledger, sealing.place) > written;
                assert!(
                    !(is_reached && is_later()),
                    "promise 5: {:?} counts past a cut",
                    sealing.id
                );
            }
        }
    }

    pub(super) fn check_relay(&self) {
        let files = self.world.relay_disk.files();
        let has_secret = |file: &[u8]| String::from_utf8_lossy(file).contains(SECRET);
        assert!(!has_secret(&files.database), "promise 8: the relay holds a text or a name");
        let watch = self.world.watched();
        let outsider =
            self.everything.reducer.roster().active_grants().any(|it| it.identity == OUTSIDER);
        assert!(!outsider, "promise 8: the relay has added a member");
        assert!(
            !watch.entries.iter().any(|it| has_secret(it)),
            "promise 8: a fact holds a text or a name"
        );
        let mut shown = self.views.iter().flat_map(|view| view.placed());
        assert!(
            !shown.any(|it| self.model.forged.contains(&it.id)),
            "promise 8: a forged message is shown"
        );
    }
}

impl Scenario {
    /// One more root supersedes all that carried messages. They are due at once if it is `compromised` or if each of
    /// their recipients answers it, and otherwise at the horizon.
    pub(super) fn check_forward_secrecy(&mut self, remaining: &[usize]) {
        let (group, is_compromise) = (self.group, self.world.rng.random_bool(0.3));
        self.world.command(0, |tx| tx.membership().rekey(group, is_compromise)).unwrap();
        self.heal();
        let ledger = Ledger::new(group, &self.world.entries_on(0));
        let reducer = &ledger.reducer;
        let has_answered = |seat| {
            let answer = reducer.acknowledged(seat).filter(|ack| ack.root == reducer.top_root());
            answer.is_some_and(|ack| reducer.holds(seat, ack.tip) && !reducer.has_waiting(seat))
        };
        for &phone in remaining {
            let name = self.world.name(phone);
            self.world.call(phone, |device| device.collect()).unwrap();
            let keyring = self.world.phones[phone].disk.keyring();
            let seats =
                self.world.seats_in(&self.world.membership_on(0), phone, ampoule::Role::Reader);
            let answered = |seat: &SeatId| {
                reducer.acknowledged(*seat).is_some_and(|it| it.root == reducer.top_root())
            };
            // A copy of a device may have taken a fresh seat since.
            let top = &ledger.roots[&reducer.top_root().unwrap().id];
            let is_done = |seat: &SeatId| answered(seat) || top.recipient(*seat).is_none();
            assert!(seats.iter().any(is_done), "promise 6: {name} does not answer a root");
            for (rank, _) in
                keyring.roots(group).filter(|(rank, _)| Some(*rank) < reducer.top_root())
            {
                let is_due = ledger
                    .roots
                    .get(&rank.id)
                    .is_some_and(|root| root.recipients.iter().all(|to| has_answered(to.seat)));
                assert!(!is_due, "promise 6: {name} keeps a root that all are past");
            }
            if is_compromise {
                self.assert_files_open_nothing(&ledger, phone);
            }
        }
        self.world.wait(14 * DAY + 1);
        remaining.iter().for_each(|phone| self.assert_files_open_nothing(&ledger, *phone));
        if is_compromise || self.world.rng.random_bool(0.1) {
            self.check_xwing_keys_are_erased(&ledger, remaining, is_compromise);
        }
    }

    /// A compromise has the X-Wing keys replaced at once, and otherwise a month does. A horizon later the old ones are gone.
    fn check_xwing_keys_are_erased(
        &mut self,
        ledger: &Ledger,
        remaining: &[usize],
        is_compromise: bool,
    ) {
        if !is_compromise {
            self.world.wait(16 * DAY);
            self.heal();
            self.world.wait(14 * DAY + 1);
        }
        let classical = ledger.open_to_a_quantum_computer(&[]).len();
        for &phone in remaining {
            let opened =
                ledger.open_to_a_quantum_computer(&[self.world.phones[phone].disk.keyring()]);
            assert_eq!(
                opened.len(),
                classical,
                "promise 6: the X-Wing keys of {}",
                self.world.name(phone)
            );
        }
    }

    fn assert_files_open_nothing(&self, ledger: &Ledger, phone: usize) {
        let secrets = ledger.plunder(&[self.world.phones[phone].disk.keyring()]);
        let name = self.world.name(phone);
        assert!(ledger.opened(&secrets).is_empty(), "promise 6: the files of {name} open messages");
    }
}
