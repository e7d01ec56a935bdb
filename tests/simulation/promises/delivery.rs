//! Promises 2, 3 and 7: each message goes out, and each device that it was for reads it once.

use std::collections::BTreeMap;

use ampoule::{Role, Status};

use super::limits::Limit;
use super::{Obligations, Outcome};
use crate::ledger::{Ledger, Sealing};
use crate::scenario::Sent;

/// The effective sealings of a message, by the index of the piece that each holds.
struct Pieces<'a> {
    sealings: BTreeMap<u32, Vec<&'a Sealing>>,
    count: usize,
}

impl Outcome<'_> {
    /// Whatever has happened, everyone who is left can still talk. Nothing excuses a failure here.
    pub(super) fn check_last_round(&self, round: &[Sent]) {
        for sent in round {
            for &phone in &self.remaining {
                let texts: Vec<_> = self.views[phone].copies_of(sent).map(|it| it.text()).collect();
                let (label, name) = (sent.label(), self.world.name(phone));
                assert!(
                    texts == [Some(&*sent.text)],
                    "promise 2: {name} does not read {label} of the last round"
                );
            }
        }
    }

    /// A device whose seat was given up by a copy of it has taken another.
    pub(super) fn check_copies_have_seats(&self) {
        let roster = self.ledger.reducer.roster();
        for &phone in self.in_touch.iter().filter(|phone| !self.remaining.contains(phone)) {
            let mut own = roster.seats().filter(|seat| self.world.owns(phone, seat.id));
            let is_stranded =
                own.any(|it| roster.has_parted(it.id) && roster.ousted_by(it.id).is_empty());
            assert!(
                !is_stranded,
                "promise 2: {} has lost its seat to a copy",
                self.world.name(phone)
            );
        }
    }

    pub(super) fn check_delivery(&self, obligations: &mut Obligations) {
        for sent in &self.model.sent {
            let pieces = self.pieces_of(sent);
            if pieces.sealings.len() == pieces.count {
                obligations.count(None);
            } else {
                obligations.count(self.check_unsent(sent));
            }
            for &phone in &self.remaining {
                self.check_reader(sent, &pieces, phone, obligations);
            }
        }
    }

    /// A message that does not count must have lost its sender's seat, and its sender must say so.
    fn check_unsent(&self, sent: &Sent) -> Option<Limit> {
        let (label, name) = (sent.label(), self.world.name(sent.sender));
        if sent.forgotten {
            return Some(Limit::OutboxRestored);
        } else if !self.in_touch.contains(&sent.sender) {
            // A removed device is shut out before it can hear of that.
            return (!self.is_ousted(&self.ledger, sent)).then_some(Limit::SenderShutOut);
        }
        assert!(self.was_ousted(sent), "promise 2: {label} is lost");
        let own = Ledger::new(self.world.watched().group, &self.world.entries_on(sent.sender));
        if !self.remaining.contains(&sent.sender)
            && own.sealings.iter().any(|it| it.id == sent.id && it.effective)
            && self.is_ousted(&own, sent)
        {
            return Some(Limit::SenderOutOfGroup);
        }
        let statuses: Vec<_> =
            self.views[sent.sender].copies_of(sent).map(|it| it.status).collect();
        let is_told =
            matches!(statuses[..], [Status::Failed | Status::Withdrawn | Status::Waiting]);
        assert!(is_told, "promise 2: {label} does not count, and is {statuses:?} on {name}");
        None
    }

    fn check_reader(
        &self,
        sent: &Sent,
        pieces: &Pieces<'_>,
        phone: usize,
        obligations: &mut Obligations,
    ) {
        let (label, name) = (sent.label(), self.world.name(phone));
        let shown: Vec<_> = self.views[phone].copies_of(sent).collect();
        assert!(shown.len() <= 1, "promise 2: {name} shows {label} twice");
        let Some(message) = shown.first() else {
            return assert!(
                pieces.sealings.is_empty(),
                "promise 2: {name} says nothing of {label}"
            );
        };
        let is_opened = matches!(message.status, Status::Read | Status::Deleted);
        if is_opened {
            self.check_content(sent, message, phone);
        } else if message.status != Status::Queued {
            assert!(
                message.reason.is_some(),
                "promise 2: {name} does not say why it lacks {label}"
            );
        }
        let owed: Vec<Vec<&Sealing>> = (pieces.sealings.values())
            .map(|all| all.iter().copied().filter(|it| self.is_owed(it, phone)).collect())
            .collect();
        if owed.len() < pieces.count || owed.iter().any(Vec::is_empty) {
            return;
        }
        let excuse = (!is_opened).then(|| {
            if self.is_erased_in_vain(sent, message) {
                return Limit::DeletionVoided;
            }
            let excuse = owed.iter().find_map(|copies| {
                let limits = copies.iter().map(|it| self.limit_for(sent, it, phone));
                limits.collect::<Option<Vec<_>>>()?.pop()
            });
            let by_kit = owed.iter().flatten().any(|it| self.opens_by_kit(&self.ledger, it, phone));
            let (promise, status) = (if by_kit { 7 } else { 2 }, message.status);
            // What was not sealed for the device itself says so, and that the kit opens it again.
            let excuse = excuse
                .filter(|_| status == Status::Expired || (by_kit && status == Status::BeforeJoin));
            excuse.unwrap_or_else(|| panic!("promise {promise}: {label} is {status} on {name}"))
        });
        obligations.count(excuse);
    }

    /// Whether a sealing is for a device, by a seat of its own or by the kit that it was recovered from.
    pub(super) fn is_owed(&self, sealing: &Sealing, phone: usize) -> bool {
        let audience = self.audience(&self.ledger, sealing);
        // A third sealing is for some of the audience. `check_audiences` sees to it that no other is.
        let root = &self.ledger.roots[&sealing.anchor.root.id];
        let seats = self.world.seats_in(&audience, phone, Role::Reader);
        seats.iter().any(|seat| root.recipient(*seat).is_some())
            || self.opens_by_kit(&self.ledger, sealing, phone)
    }

    /// Whether a device had the root of a sealing while its member's kit, which must open that, was lent to it.
    pub(super) fn opens_by_kit(&self, ledger: &Ledger, sealing: &Sealing, phone: usize) -> bool {
        let Some(entries) = self.model.recovered_from.get(&phone) else { return false };
        let (audience, root) =
            (self.audience(ledger, sealing), &ledger.roots[&sealing.anchor.root.id]);
        let member = audience.members.get(&self.world.phones[phone].member);
        let is_of_member = |seat| ledger.reducer.roster().seat(seat).map(|it| &it.member) == member;
        let is_for_member = root.recipients.len() == audience.live.len()
            || root.recipients.iter().any(|to| is_of_member(to.seat));
        audience.is_recoverable
            && member.is_some()
            && is_for_member
            && self.needs_of(root.rank.id).iter().all(|entry| entries.contains(entry))
    }

    /// Whether the seats that a message was sent under are out of the group, or were in its sender's eyes.
    pub(super) fn was_ousted(&self, sent: &Sent) -> bool {
        let (log, group) = (self.world.entries_on(sent.sender), self.world.watched().group);
        self.is_ousted(&self.ledger, sent)
            || (sent.log_len..=log.len())
                .any(|len| self.is_ousted(&Ledger::new(group, &log[..len]), sent))
    }

    fn is_ousted(&self, ledger: &Ledger, sent: &Sent) -> bool {
        let roster = ledger.reducer.roster();
        sent.seats
            .iter()
            .all(|seat| roster.seat(*seat).is_none() || !roster.ousted_by(*seat).is_empty())
    }

    fn pieces_of(&self, sent: &Sent) -> Pieces<'_> {
        let mut pieces = Pieces { sealings: BTreeMap::new(), count: 1 };
        for sealing in self.ledger.sealings.iter().filter(|it| it.id == sent.id && it.effective) {
            let plaintext = self.ledger.open(sealing, &self.secrets);
            let plaintext =
                plaintext.unwrap_or_else(|| panic!("promise 2: nobody opens {}", sent.label()));
            let number = |at: usize| u32::from_be_bytes(*plaintext[at..].first_chunk().unwrap());
            let (index, count) = if plaintext[0] == 4 { (number(1), number(5)) } else { (0, 1) };
            pieces.sealings.entry(index).or_default().push(sealing);
            pieces.count = count as usize;
        }
        pieces
    }
}
