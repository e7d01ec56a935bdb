//! What a device does unasked once it has all that a peer has: names, invitations, settings and details.

use ampoule_alsp::Standing;

use super::{Exchange, PeerState};
use crate::Result;
use crate::device::DeviceTransaction;
use crate::device::context::Stage;

impl Exchange<'_> {
    /// Does what is due. Returns whether it has given the sessions more to do.
    pub(super) fn run_housekeeping(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        if tx.state.profile.stage != Stage::Ready {
            return Ok(false);
        } else if self.peers.values().any(PeerState::is_syncing) {
            tx.state.groups.due.stop_gathering();
        }
        let now = tx.cx().seconds();
        let may_write = !tx.state.groups.due.is_gathering(now);
        if may_write {
            tx.publish_details(|log| self.endpoint.has_taker(log))?;
        }
        let idle = self.peers.keys().filter(|id| self.endpoint.is_settled(**id));
        let standings: Vec<_> =
            idle.filter_map(|id| Some(self.endpoint.peer(*id)?.standing)).collect();
        if standings.iter().any(|it| matches!(it, Standing::Relay | Standing::Member)) {
            tx.review_arrivals()?;
            if std::mem::take(&mut tx.state.groups.due.upkeep) {
                self.do_due_upkeep(tx)?;
            }
            let relay = self
                .peers
                .keys()
                .find(|id| self.is_own_relay(**id) && self.endpoint.is_settled(**id));
            if let Some(&relay) = relay {
                tx.groups().review_people(|log| self.endpoint.is_caught_up(relay, log))?;
                tx.devices().complete_logouts()?;
                // Only now is it known whether a refused log has a successor.
                let mut refused =
                    self.peers.get(&relay).into_iter().flat_map(|peer_state| &peer_state.refused);
                refused.try_for_each(|log| tx.groups().report_refusal(*log))?;
            }
            if may_write && std::mem::take(&mut tx.state.groups.due.settings) {
                // Replaced groups are left in a later round, when the relay has all that this one writes.
                if tx.settings().publish()? {
                    tx.state.groups.due.settings = true;
                } else if standings.contains(&Standing::Relay) {
                    tx.settings().leave_replaced_groups()?;
                }
            }
        }
        Ok(tx.state.changes.access || !tx.state.changes.logs.is_empty())
    }
}

impl DeviceTransaction<'_, '_> {
    /// Acts on the groups, settings and devices that a sync or a bundle has brought.
    pub(crate) fn review_arrivals(&mut self) -> Result<()> {
        self.groups().note_rulings()?;
        self.consent().review()?;
        self.renewals().review()?;
        self.groups().settle_names()?;
        if std::mem::take(&mut self.state.groups.due.devices) {
            self.state.groups.due.settings = true;
            self.devices().report_new_devices()?;
            self.devices().review_seats()?;
            let is_removed = self.devices().is_removed();
            self.devices().note_removal(is_removed)?;
        }
        Ok(())
    }

    /// Writes the details that are due, in the groups whose logs are current.
    pub(crate) fn publish_details(
        &mut self,
        is_current: impl Fn(ampoule_alsp::LogId) -> bool,
    ) -> Result<()> {
        let records = self.state.groups.records.iter();
        let due = records.filter(|(log, it)| {
            it.has_details_due
                && !it.is_own_group
                && it.renewal.successor.is_none()
                && is_current(**log)
        });
        let groups: Vec<_> = due.filter_map(|(_, record)| record.id).collect();
        groups.into_iter().try_for_each(|group| {
            self.sharing().publish_choice(group)?;
            self.details().publish(group)
        })
    }
}
