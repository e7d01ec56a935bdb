//! A relay's answers to the calls that conversations need: invitations, previews, groups of own devices, and typing.

use ampoule_alsp::{LogId, Peer};
use ampoule_journal::PublicKey;

use super::groups::Groups;
use crate::Result;
use crate::device::is_own_group;
use crate::directory::seat_key;
use crate::invitation::{Excerpt, MAX_LOGS_PER_CALL, MAX_XWING_IDS};
use crate::table::{encode, take};
use crate::typing::MAX_TYPING_LEN;

/// A typing notice that is to be passed on.
pub(super) struct TypingNotice {
    pub(super) log: LogId,
    pub(super) sender: PublicKey,
    pub(super) body: Vec<u8>,
}

impl Groups<'_, '_> {
    pub(super) fn excerpt(&mut self, peer: &Peer, mut body: &[u8]) -> Result<Option<Vec<u8>>> {
        let (Ok(log), Some(key)) = (take(&mut body), seat_key(&peer.key)) else { return Ok(None) };
        let Some((group, store)) = self.group(LogId::from_bytes(log))? else { return Ok(None) };
        let ids = body.as_chunks().0;
        Excerpt::select(&group.reducer, &store, (key, ids.get(..MAX_XWING_IDS).unwrap_or(ids)))?
            .map(|excerpt| encode(&excerpt))
            .transpose()
    }

    pub(super) fn preview(&mut self, peer: &Peer, mut body: &[u8]) -> Result<Option<Vec<u8>>> {
        let (Ok(log), Some(key)) = (take(&mut body), seat_key(&peer.key)) else { return Ok(None) };
        let Some((group, store)) = self.group(LogId::from_bytes(log))? else { return Ok(None) };
        crate::preview::select(&group.reducer, &store, key)
    }

    pub(super) fn own_groups(&mut self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        let logs = rmp_serde::from_slice::<Vec<LogId>>(body)
            .ok()
            .filter(|it| it.len() <= MAX_LOGS_PER_CALL);
        let member = self.cx.view().authority_of(&peer.identity)?;
        let (Some(logs), Some(member)) = (logs, member) else { return Ok(None) };
        let (listed, mut own) = (self.logs_of(member)?, Vec::new());
        for log in logs.into_iter().filter(|log| listed.contains(log)) {
            if self.group(log)?.is_some_and(|(group, _)| is_own_group(&group.reducer, member)) {
                own.push(log);
            }
        }
        encode(&own).map(Some)
    }

    /// Keeps a notice for the sessions to pass on, if its sender is in the group.
    pub(super) fn take_typing(&mut self, peer: &Peer, body: &[u8]) -> Result<()> {
        let log = take(&mut &body[..]).ok().filter(|_| body.len() <= MAX_TYPING_LEN);
        if let Some((log, sender)) = log.map(LogId::from_bytes).zip(seat_key(&peer.key))
            && self.group(log)?.is_some_and(|(group, _)| group.manifest.contains(&sender))
        {
            self.cx.changes.typing.push(TypingNotice { log, sender, body: body.to_vec() });
        }
        Ok(())
    }
}
