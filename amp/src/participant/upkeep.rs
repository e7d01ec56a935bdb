//! What a device owes the group once it has caught up.

use ampoule_journal::Store;

use super::{Env, Participant};
use crate::Error;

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
            while let Some(removal) = self.local.reissue.pop() {
                self.reissue(env, removal)?;
            }
        }
        if self.needs_upkeep || self.has_deferred_ack {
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
