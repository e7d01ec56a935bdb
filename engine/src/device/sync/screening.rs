//! Looking at a group that a relay offers before asking for it.
//!
//! Whether this member wants to join may be said in settings that come in the same sync. So a device takes these steps,
//! each when the session is idle:
//!
//! 1. If its member has other devices, it asks which of the new logs are groups of those devices, and fetches them.
//! 2. If its member asks before joining, or has blocked or declined anything, it fetches an excerpt of each other log.
//! 3. It fetches the logs that it may join. From a relay of the first release, which has no excerpts, it fetches all.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use ampoule_alsp::{ConnectionId, LogId};

use super::Exchange;
use crate::Result;
use crate::device::DeviceTransaction;
use crate::invitation::{Excerpt, INVITATION, MAX_LOGS_PER_CALL, MAX_XWING_IDS, OWN_GROUPS};
use crate::table::encode;

/// How many excerpts are asked for at a time.
const EXCERPTS_PER_ROUND: usize = 32;

/// The offered logs of one connection, by the step that they are at.
#[derive(Debug, Default)]
pub(super) struct Screening {
    pub(super) offered: BTreeSet<LogId>,
    of_others: BTreeSet<LogId>,
    asked_about: BTreeSet<LogId>,
    /// Their excerpts. They wait until the session is idle, by when a directory on demand has their authors.
    excerpts: BTreeMap<LogId, Excerpt>,
}

impl Exchange<'_> {
    /// Takes the next step on each idle connection. Returns whether it has given the sessions more to do.
    pub(super) fn screen_offers(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        let (mut has_acted, mut wanted) = (false, Vec::new());
        for (&id, peer_state) in self.peers.iter_mut() {
            let Screening { offered, of_others, asked_about, excerpts } = &mut peer_state.screening;
            if offered.len() + of_others.len() + asked_about.len() == 0
                || !self.endpoint.is_settled(id)
            {
                continue;
            }
            has_acted = true;
            if !asked_about.is_empty() {
                for (log, excerpt) in take(excerpts) {
                    if tx.consent().take_excerpt(&excerpt)? {
                        asked_about.remove(&log);
                    }
                }
                wanted.extend(take(asked_about).into_iter().map(|log| (id, log)));
            } else if !offered.is_empty() {
                let logs = Vec::from_iter(take(offered));
                of_others.extend(&logs);
                if tx.directory().own_devices()?.len() > 1 {
                    for logs in logs.chunks(MAX_LOGS_PER_CALL) {
                        self.endpoint.call(tx, id, OWN_GROUPS, &encode(&logs)?)?;
                    }
                    self.endpoint.barrier(tx, id)?;
                }
            } else if tx.settings().screens_invitations()? {
                for log in std::iter::from_fn(|| of_others.pop_first()).take(EXCERPTS_PER_ROUND) {
                    asked_about.insert(log);
                    let keys = tx.state.secrets.keyring.xwing_prekey_ids().take(MAX_XWING_IDS);
                    let body: Vec<_> = log.into_bytes().into_iter().chain(keys.flatten()).collect();
                    self.endpoint.call(tx, id, INVITATION, &body)?;
                }
                self.endpoint.barrier(tx, id)?;
            } else {
                wanted.extend(take(of_others).into_iter().map(|log| (id, log)));
            }
        }
        wanted.into_iter().try_for_each(|(id, log)| self.ask_for(tx, id, log))?;
        Ok(has_acted)
    }

    /// Takes a relay's answer to one of those calls.
    pub(super) fn take_screening_reply(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        (method, body): (&str, &[u8]),
    ) -> Result<()> {
        let Some(screening) = self.peers.get_mut(&id).map(|it| &mut it.screening) else {
            return Ok(());
        };
        if method == OWN_GROUPS {
            let mut logs: Vec<LogId> = rmp_serde::from_slice(body).unwrap_or_default();
            logs.retain(|log| screening.of_others.remove(log));
            return logs.into_iter().try_for_each(|log| self.ask_for(tx, id, log));
        } else if let Ok(excerpt) = rmp_serde::from_slice::<Excerpt>(body)
            && screening.asked_about.contains(&excerpt.log)
            && !screening.excerpts.contains_key(&excerpt.log)
        {
            tx.directory().want(std::slice::from_ref(&excerpt.author.0))?;
            screening.excerpts.insert(excerpt.log, excerpt);
        }
        Ok(())
    }

    fn ask_for(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        log: LogId,
    ) -> Result<()> {
        self.peers.get_mut(&id).map(|peer_state| peer_state.announced.insert(log));
        Ok(self.endpoint.request(tx, id, log)?)
    }
}
