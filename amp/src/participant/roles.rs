//! Lowering a member's role.
//!
//! A grant never changes, so the admin writes a new one with the lower role, and then removes the old one. The cut keeps
//! all that the admin holds. What the member sent meanwhile is void, so it seals that again if it may still write.

use ampoule_journal::{
    Body, Cause, ChannelId, DeviceCard, MemberCard, MessageId, Role, SeatId, Store, Target,
};
use zeroize::Zeroizing;

use super::{Env, Outgoing, Participant};
use crate::Error;

/// A message, or a piece of one, that is to be sealed again under its sender's new seat.
pub(super) struct Displaced {
    pub(super) channel: ChannelId,
    pub(super) id: MessageId,
    pub(super) plaintext: Zeroizing<Vec<u8>>,
}

impl Participant {
    /// Replaces a member's grants above `role` with one of that role.
    ///
    /// It fails with [`Error::Outranked`] unless this device outranks each of those grants.
    pub fn lower<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        (member, devices): (MemberCard, Vec<DeviceCard>),
        role: Role,
    ) -> Result<(), Error> {
        let (seat, roster) = (self.seat_as(Role::Admin)?, self.reducer.roster());
        let higher =
            roster.active_grants().filter(|it| it.member == member.authority && it.role > role);
        let higher: Vec<_> = higher.map(|grant| Target::Grant(grant.id)).collect();
        if !higher.iter().all(|grant| self.would_cut(seat, grant)) {
            return Err(Error::Outranked);
        }
        self.restate_requirement(env, seat)?;
        self.write(env, seat, Body::Grant(self.grant(member, devices, role)))?;
        higher.into_iter().try_for_each(|grant| self.write_removal(env, seat, grant))?;
        self.rekey(env, Cause::Routine)
    }

    /// Whether `seat` is one of this device's, has been replaced by a lower one, and that one may still write.
    pub(super) fn is_lowered_to_writer(&self, seat: SeatId) -> bool {
        self.seats.contains(&seat)
            && self.seat_as(Role::Writer).is_ok()
            && self.reducer.roster().is_lowered(seat)
    }

    /// Puts the displaced messages back in the outbox. They keep their ids, so each still shows once.
    pub(super) fn requeue_displaced<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
    ) -> Result<(), Error> {
        let displaced = std::mem::take(&mut self.displaced);
        displaced.chunk_by(|one, next| one.channel == next.channel).try_for_each(|run| {
            let messages = run.iter().map(|it| Outgoing { id: it.id, plaintext: &it.plaintext });
            self.requeue(env, run[0].channel, &messages.collect::<Vec<_>>())
        })
    }
}
