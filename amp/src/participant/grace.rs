//! When a root still fits although a recipient has replaced the agreement key that it is wrapped to.
//!
//! A new root can be written while acknowledgements of the previous root are still in transit. Each of those replaces an
//! agreement key that the new root is wrapped to. If that made the root unfit for sending, the next sender would write
//! another, and roots and acknowledgements would chase each other. But a device keeps a replaced key until every seat is
//! past it, or for the horizon. So a sender may still rely on a key that it knows was replaced recently: within the
//! *period of grace*.
//!
//! Facts carry no time, so the sender dates the replacement by the acknowledgement that made it. If that acknowledgement
//! names a root that did not exist yet at one of the sender's recent catch-ups, the key was replaced after that catch-up.

use std::time::SystemTime;

use ampoule_journal::Store;
use ampoule_reduce::{Recipient, RootInfo, RootRank};
use serde::{Deserialize, Serialize};

use super::Participant;
use crate::Error;
use crate::keyring::seconds;

/// The longest that a replaced key is relied on, in seconds. A quarter of the horizon, if that is less.
const MAX_GRACE: u64 = 60 * 60;

/// How many catch-ups are remembered for each period of grace.
const CATCH_UPS_PER_GRACE: u64 = 4;

/// The most control facts of a seat that are read to date one of its keys.
const MAX_FACTS_READ: usize = 64;

/// The top root at some recent times when this device was caught up, oldest first.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct CatchUps(Vec<(u64, RootRank)>);

impl Participant {
    /// Notes that this device has all that the group has published by `now`, as it does when it is caught up with
    /// a relay. Another device is not enough, since that may be behind too.
    ///
    /// Call it now and then while that is so. Otherwise a root that crosses acknowledgements on the network is
    /// replaced, which in a large group on a slow network can go on for a long time.
    pub fn note_catch_up(&mut self, now: SystemTime) {
        let (now, grace, top) = (seconds(now), self.grace(), self.reducer.top_root());
        let times = &mut self.local.catch_ups.0;
        times.retain(|(at, _)| is_within(*at, grace, now));
        if times.last().is_none_or(|(at, _)| now - at >= grace.div_ceil(CATCH_UPS_PER_GRACE)) {
            times.extend(top.map(|top| (now, top)));
        }
    }

    /// A root such that all higher ones were written within the period of grace, if one is known.
    pub(super) fn grace_floor(&self, now: u64) -> Option<RootRank> {
        let (grace, mut times) = (self.grace(), self.local.catch_ups.0.iter());
        times.find(|(at, _)| is_within(*at, grace, now)).map(|(_, top)| *top)
    }

    /// Whether `recipient` is sure to have the secret of the replaced key that a root is wrapped to.
    pub(super) fn is_in_grace(
        &mut self,
        store: &impl Store,
        recipient: &Recipient,
        floor: RootRank,
    ) -> Result<bool, Error> {
        let Some((published, replaced)) = self.dates_of_key(store, recipient)? else {
            return Ok(false);
        };
        // An admin's `compromised` root has the keys from before it erased at once.
        if replaced <= floor || published < self.reducer.revoking_root() {
            return Ok(false);
        }
        // By acknowledging a root that is wrapped to a later key, this device has let the earlier one go.
        let own = self.live_seats().filter_map(|seat| self.reducer.acknowledged(seat.id)?.root);
        for root in own.collect::<Vec<_>>() {
            if has_later_key(&*self.root_info(store, root.id)?, recipient) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The roots that were acknowledged when the key of `recipient` was published, and when it was replaced.
    ///
    /// Returns `None` unless each acknowledgement since names a higher root than the one before. A seat
    /// repeats a root to say that it lacks a secret.
    pub(super) fn dates_of_key(
        &mut self,
        store: &impl Store,
        recipient: &Recipient,
    ) -> Result<Option<(Option<RootRank>, RootRank)>, Error> {
        let roots = self.reducer.acknowledgements_since(store, recipient, MAX_FACTS_READ)?;
        Ok(match roots.filter(|roots| roots.is_sorted_by(|a, b| a < b)).as_deref() {
            Some(&[published, Some(replaced), ..]) => Some((published, replaced)),
            _ => None,
        })
    }

    /// Call it before acknowledging `next` after `previous`. Ends the period of grace if, for some seat, `next` is wrapped
    /// to an older key than `previous` is. Acknowledging `previous` told that seat that it may erase the older key, and
    /// `is_in_grace`, which looks only at the latest acknowledged root, would no longer see that.
    pub(super) fn check_for_older_keys(&mut self, previous: &RootInfo, next: &RootInfo) {
        if next.recipients.iter().any(|to| has_later_key(previous, to)) {
            self.local.catch_ups.0.clear();
        }
    }

    fn grace(&self) -> u64 {
        MAX_GRACE.min(self.reducer.policy().horizon / 4)
    }
}

fn is_within(since: u64, period: u64, now: u64) -> bool {
    now.checked_sub(since).is_some_and(|passed| passed < period)
}

fn has_later_key(root: &RootInfo, than: &Recipient) -> bool {
    root.recipient(than.seat).is_some_and(|to| to.key_seq > than.key_seq)
}
