//! What a device owes the group once it has caught up.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ampoule_journal::Store;

use super::{Env, Participant};
use crate::{Error, Keyring};

impl Participant {
    /// [Mends](Self::mend), acknowledges the top root with a fresh agreement key, queues what is
    /// owed to a device that has come back, and replaces an old root if messages expire.
    ///
    /// Call it whenever this device has all that its peer has, and now and then while that stays so.
    /// It returns at once if no control fact has come since the last call.
    pub fn upkeep<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        self.retire_idle_root(env)?;
        self.write_owed_facts(env, true)
    }

    /// Moves from a cloned seat, answers leaves, reissues voided removals, and votes on and commits bumps.
    ///
    /// Call it in place of [`upkeep`](Self::upkeep) when nobody will hear of it soon. A replaced
    /// agreement key is erased at the horizon, even if the others still wrap their roots to it. So
    /// this replaces only a key that an admin has declared compromised.
    pub fn mend<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        self.write_owed_facts(env, false)
    }

    /// When [`upkeep`](Self::upkeep) may next have something to do, unless a fact comes first. A time in the past means now.
    pub fn next_upkeep(&self, keys: &Keyring) -> Option<SystemTime> {
        let is_owed = self.needs_upkeep
            || self.has_deferred_ack
            || !self.local.leaving.is_empty()
            || self.seats_to_move_from().next().is_some()
            || self.awaits_returns();
        let expiries = self.idle_root_expiry(keys).into_iter().chain(self.next_xwing_expiry(keys));
        let second = if is_owed { Some(0) } else { expiries.min() };
        UNIX_EPOCH.checked_add(Duration::from_secs(second?))
    }

    fn next_xwing_expiry(&self, keys: &Keyring) -> Option<u64> {
        self.live_seats().filter_map(|seat| self.xwing_expiry(keys, seat.id)).min()
    }

    /// The second from which the top root may have to be replaced because its messages expire.
    fn idle_root_expiry(&self, keys: &Keyring) -> Option<u64> {
        let policy = self.reducer.policy();
        let held = keys
            .root(self.group(), self.reducer.top_root()?)
            .filter(|_| self.reducer.carried() > 0)?;
        Some(held.first_seen.saturating_add(policy.keep_messages?.max(policy.rekey_every)))
    }

    fn write_owed_facts<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        has_peer: bool,
    ) -> Result<(), Error> {
        self.local.flow.settle(env.seconds());
        self.move_from_shared_seats(env)?;
        self.leave_shared_seats(env)?;
        self.resolve_resends(env, has_peer)?;
        if self.needs_upkeep {
            self.answer_leaves(env)?;
            self.reissue_requirement(env)?;
            while let Some(removal) = self.local.reissue.pop() {
                self.reissue(env, removal)?;
            }
        }
        env.keys.correct_xwing_dates(self.group(), env.seconds());
        let has_old_key = self.next_xwing_expiry(env.keys).is_some_and(|at| at <= env.seconds());
        if self.needs_upkeep || self.has_deferred_ack || has_old_key {
            self.has_deferred_ack = self.acknowledge(env, has_peer)?;
        }
        if self.needs_upkeep {
            for channel in self.reducer.channels().map(|(id, _)| id).collect::<Vec<_>>() {
                self.witness(env, channel, false)?;
            }
            self.needs_upkeep = !has_peer;
        }
        Ok(())
    }
}
