//! Acknowledgements: answering the top root with a fresh agreement key, and how often that is done.

use ampoule_journal::{Ack, Body, Role, SeatId, Store};
use ampoule_reduce::RootRank;

use super::{Env, Participant};
use crate::keyring::HeldKey;
use crate::{Error, Keyring};

const DAY: u64 = 24 * 60 * 60;

/// The most acknowledgements per minute, so that a flood of roots is not multiplied by the seats.
const ACKS_PER_MINUTE: u64 = 12;

/// The most acknowledgements per day that do not answer a new top root from a writer or an admin. They are limited
/// because a reader can cause them. Those of `Urgency::Immediate` are exempt.
const MINOR_ACKS_PER_DAY: u64 = 32;

/// Above this many live seats, a routine acknowledgement waits until a day after the last one, and roots share a
/// group secret.
pub(super) const LARGE_GROUP: usize = 64;

/// How soon an acknowledgement is needed.
#[derive(Clone, Copy, PartialEq)]
enum Urgency {
    /// It only lets secrets be erased sooner.
    Routine,
    /// Without it, senders would replace the top root, or could not make it post-quantum.
    Prompt,
    /// The seat's key is compromised, or its secret is not on this device.
    Immediate,
}

/// An acknowledgement that a seat owes.
struct Owed {
    root: Option<RootRank>,
    urgency: Urgency,
    /// Whether it answers a new top root of a writer or an admin.
    is_major: bool,
}

impl Participant {
    /// Writes the acknowledgements that this device's seats owe. Returns whether a limit has put one off.
    ///
    /// A replaced key is erased at the horizon, even if others still wrap their roots to it. So unless a
    /// peer is there to hear of the new key, only a compromised one is replaced.
    pub(super) fn acknowledge<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        has_peer: bool,
    ) -> Result<bool, Error> {
        let (now, mut deferred) = (env.seconds(), false);
        let is_resting = self.local.last_ack.is_some_and(|last| now.abs_diff(last) < DAY)
            && self.reducer.roster().live_seats().nth(LARGE_GROUP).is_some();
        for seat in self.live_seats().map(|seat| seat.id).collect::<Vec<_>>() {
            if !has_peer && !self.is_revoked(self.lowest_opened(env.keys, seat)) {
                deferred = true;
                continue;
            }
            let Some(owed) = self.owed_ack(env, seat)? else { continue };
            let is_minor = !owed.is_major && owed.urgency != Urgency::Immediate;
            if (is_resting && owed.urgency == Urgency::Routine)
                || (is_minor && self.local.minor_acks.room(MINOR_ACKS_PER_DAY, DAY, now) == 0)
                || self.local.acks.room(ACKS_PER_MINUTE, 60, now) == 0
            {
                deferred = true;
                continue;
            }
            self.local.acks.spend(1, now);
            self.local.minor_acks.spend(is_minor.into(), now);
            self.write_ack(env, seat, owed.root)?;
        }
        Ok(deferred)
    }

    /// A seat answers a new top root that it can open. Without one it repeats its last answer, in order to:
    ///
    /// - replace a key that a root has been wrapped to, or whose secret this device lacks;
    /// - tell senders not to rely on a replaced key that the top root is wrapped to;
    /// - publish an X-Wing key that it lacks, or replace one that is a month old.
    fn owed_ack<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
    ) -> Result<Option<Owed>, Error> {
        let group = self.group();
        let acknowledged = self.reducer.acknowledged(seat).and_then(|ack| ack.root);
        let mut owed = Owed { root: acknowledged, urgency: Urgency::Routine, is_major: false };
        if let Some(top) = self.reducer.top_root().filter(|top| Some(*top) > acknowledged)
            && let root = self.root_info(env.store, top.id)?
            && let Some(own) = root.recipient(seat)
        {
            let opens = env.keys.root_secret(group, top).is_some();
            if opens {
                let author = self.reducer.roster().seat(root.author);
                (owed.root, owed.is_major) =
                    (Some(top), author.is_some_and(|author| author.role >= Role::Writer));
            }
            if self.has_replaced_key(own) && (opens || self.dates_of_key(env.store, own)?.is_some())
            {
                owed.urgency = Urgency::Prompt;
            }
        }
        if self.lacks_xwing_key(env, seat)? {
            owed.urgency = Urgency::Prompt;
        }
        let (used, key) = (self.lowest_opened(env.keys, seat), self.reducer.agreement_key(seat));
        let revoking = self.reducer.revoking_root();
        if self.is_revoked(used)
            || (acknowledged < revoking && owed.root >= revoking)
            || key.is_none_or(|(key, _)| env.keys.secret_of(group, &key).is_none())
        {
            owed.urgency = Urgency::Immediate;
        }
        let is_owed = owed.root != acknowledged
            || used.is_some()
            || owed.urgency != Urgency::Routine
            || self.xwing_expiry(env.keys, seat).is_some_and(|at| at <= env.seconds());
        Ok(is_owed.then_some(owed))
    }

    pub(super) fn write_ack<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        root: Option<RootRank>,
    ) -> Result<(), Error> {
        let previous = self.reducer.acknowledged(seat).and_then(|ack| ack.root);
        if let Some((previous, next)) = previous.zip(root) {
            let previous = self.root_info(env.store, previous.id)?;
            let next = self.root_info(env.store, next.id)?;
            self.check_for_older_keys(&previous, &next);
        }
        let (next, tip) = (self.next_key(env, seat)?, self.reducer.message_tip(seat));
        let ack = Ack { root: root.map(|root| root.id), key: next.key.public, tip };
        let held =
            HeldKey { seq: Some(self.write(env, seat, Body::Ack(ack))?.seq), above: root, ..next };
        env.keys.group_mut(self.group()).keys.push(held);
        self.local.last_ack = Some(env.seconds());
        Ok(())
    }

    /// The lowest root that is wrapped to the current agreement key of one of this device's seats.
    fn lowest_opened(&self, keys: &Keyring, seat: SeatId) -> Option<RootRank> {
        keys.lowest_opened(self.group(), &self.reducer.agreement_key(seat)?.0)
    }
}
