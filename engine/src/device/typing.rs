//! Sending and opening typing notices.

use ampoule_alsp::LogId;
use ampoule_journal::{ChannelId, FactId, GroupId, Role, SeatId, Signature};
use serde_bytes::ByteBuf;

use super::Device;
use super::groups::Groups;
use crate::index::log_of;
use crate::table::{encode, take};
use crate::typing::{MAX_TYPING_LEN, TYPING};
use crate::{Result, Typing};

const DOMAIN: &str = "ampoule 1 typing";
/// The least seconds between two notices for one channel.
const INTERVAL: u64 = 3;

impl Device {
    /// Tells the members who are online that this one is typing. Call it at every key: it sends at most one notice in
    /// three seconds. It does nothing while the device is offline, or if the group needs a new root first.
    pub fn send_typing(&mut self, group: GroupId, channel: ChannelId) -> Result<()> {
        let now = crate::seconds(self.home.now());
        if self.last_typed.is_some_and(|(last, at)| last == channel && now.abs_diff(at) < INTERVAL)
        {
            return Ok(());
        }
        self.last_typed = Some((channel, now));
        self.transact(false, |tx, exchange| {
            let (group, channel) = tx.messages().destination(group, channel);
            match tx.groups().seal_typing(group, channel)? {
                Some(body) => exchange.call_relays(tx, log_of(group), (TYPING, &body)),
                None => Ok(()),
            }
        })
    }
}

impl Groups<'_, '_> {
    /// Takes a notice that the relay has passed on. One that does not open, or is not from a live writer, is dropped.
    pub(crate) fn receive_typing(&mut self, mut body: &[u8]) -> Result<()> {
        let log =
            take(&mut body).ok().map(LogId::from_bytes).filter(|_| body.len() <= MAX_TYPING_LEN);
        let group =
            log.and_then(|log| self.group_of(log)).filter(|it| self.group_info(*it).is_ok());
        let notice = rmp_serde::from_slice::<(FactId, ByteBuf)>(body).ok();
        let Some((group, (root, boxed))) = group.zip(notice) else { return Ok(()) };
        let heard = self.with_participant(group, |participant, env| {
            let rank = participant.root(env.store, root)?.map(|root| root.rank);
            let plain =
                rank.and_then(|rank| participant.decrypt(env, rank, DOMAIN.as_bytes(), &boxed));
            let notice = plain
                .and_then(|it| rmp_serde::from_slice::<(SeatId, ChannelId, Signature)>(&it).ok());
            Ok(notice.and_then(|(seat, channel, signature)| {
                let roster = participant.reducer().roster();
                let seat = roster
                    .seat(seat)
                    .filter(|it| roster.is_live(it.id) && it.role >= Role::Writer)?;
                let is_signed =
                    seat.key.verifies(DOMAIN, &[root.as_bytes(), channel.as_bytes()], &signature);
                is_signed.then_some((seat.member, channel))
            }))
        })?;
        if let Some((id, channel)) = heard.filter(|(id, _)| *id != self.cx.member())
            && !self.is_blocked(log_of(group))?
        {
            let identity = self.member_label(group, id)?;
            self.cx.changes.typing.push(Typing { group, channel, identity, id });
        }
        Ok(())
    }

    fn seal_typing(&mut self, group: GroupId, channel: ChannelId) -> Result<Option<Vec<u8>>> {
        let (root, seat) = self.with_participant(group, |participant, env| {
            let seat =
                participant.seat().filter(|seat| seat.role >= Role::Writer).map(|seat| seat.id);
            Ok((participant.private_root(env)?, seat))
        })?;
        let Some((root, seat)) = root.zip(seat) else { return Ok(None) };
        let signature = self
            .cx
            .secrets
            .keyring
            .device()
            .sign(DOMAIN, &[root.id.as_bytes(), channel.as_bytes()]);
        let plain = encode(&(seat, channel, signature))?;
        let boxed = self
            .with_participant(group, |it, env| it.encrypt(env, root, DOMAIN.as_bytes(), &plain))?;
        Ok(Some(
            [&log_of(group).as_bytes()[..], &encode(&(root.id, ByteBuf::from(boxed)))?].concat(),
        ))
    }
}
