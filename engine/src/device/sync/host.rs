//! A device's answers to ALSP.

use std::collections::BTreeSet;
use std::task::Poll;
use std::time::SystemTime;

use ampoule_alsp::{Access, Code, Fault, Host, LogId, Logs, Peer, Standing, StoreError};
use ampoule_ascp::Appointment;
use ampoule_jose::{PrivateKey, PublicKey};
use ampoule_journal::GroupId;
use rand_core::CryptoRng;

use super::Supplier;
use crate::Result;
use crate::channel_access::is_channel;
use crate::device::DeviceTransaction;
use crate::device::context::Stage;
use crate::directory::{self, jose_key, seat_key};
use crate::index::{access_of_ousted, log_of};

/// Limits on the logs of groups in which this device has never had a seat. With this many, it takes no further one from a
/// device or a mirror. `MAX_STRANGE_FROM_RELAY` applies to the organisation's first relay, and during a recovery to mirrors
/// too, since a recovering device has had no seat in any of its member's groups.
const MAX_STRANGE_LOGS: usize = 256;
const MAX_STRANGE_FROM_RELAY: usize = 16 * 1024;

impl Host for DeviceTransaction<'_, '_> {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut *self.tables.logs
    }

    fn now(&self) -> SystemTime {
        self.tables.now
    }

    fn rng(&mut self) -> &mut dyn CryptoRng {
        self.tables.rng
    }

    /// This copy of the directory may be old, so an unknown key gets the chance to bring a newer one.
    fn recognise(
        &mut self,
        identity: &str,
        key: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError> {
        Ok(match self.directory().view().recognise(identity, key)? {
            (Standing::Stranger, _) => (Standing::Provisional, None),
            known => known,
        })
    }

    fn resolve(&mut self, kid: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(self.directory().view().resolve(kid)?)
    }

    fn access(
        &mut self,
        log: LogId,
        peer: &Peer,
        key: Option<&PublicKey>,
    ) -> Result<Access, StoreError> {
        let directory = match self.state.directory.organisation {
            Some(_) => self.directory().is_directory(log),
            None => peer.bootstrap == Some(log),
        };
        Ok(match (peer.standing, directory, key.and_then(seat_key)) {
            (_, false, _) if self.groups().is_dropped(log)? => Access::Denied,
            (Standing::Member, false, _) if is_channel(log) => {
                self.ascp().channel_access(log)?.admits(key)
            }
            (Standing::Relay, false, _) if is_channel(log) && !self.state.channels.has(log) => {
                Access::Denied
            }
            (Standing::Relay, ..) | (Standing::Member, true, _) => Access::Full,
            (Standing::Provisional, true, _) => Access::Supply,
            (Standing::Member, false, Some(key)) => self.group_access(log, key)?,
            _ => Access::Denied,
        })
    }

    fn stored(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<(), StoreError> {
        if self.directory().is_directory(log) {
            payloads.iter().try_for_each(|(_, entry)| self.directory().file(log, entry))?;
            self.state.groups.due.devices = true;
        } else if !is_channel(log) {
            #[cfg_attr(
                not(feature = "at"),
                expect(unused_variables, reason = "nothing checks them")
            )]
            let sightings = self.groups().receive(log, payloads)?;
            #[cfg(feature = "at")]
            self.transparency().receive_sightings(&sightings)?;
        }
        Ok(())
    }

    fn has_room(
        &mut self,
        log: LogId,
        peer: &Peer,
        _: usize,
    ) -> Result<Result<(), Fault>, StoreError> {
        let is_first = |it: &Appointment| it.key == peer.key && it.name == directory::RELAY;
        let first_relay =
            self.state.directory.organisation.iter().any(|it| it.relays().any(is_first));
        let recovering = self.kit.is_some() && peer.standing == Standing::Relay;
        let most =
            if first_relay || recovering { MAX_STRANGE_FROM_RELAY } else { MAX_STRANGE_LOGS };
        let known = self.directory().is_directory(log)
            || is_channel(log)
            || self.state.groups.records.contains_key(&log);
        let has_room =
            known || self.state.groups.records.values().filter(|it| !it.was_seated).count() < most;
        let fault =
            || Code::LimitExceeded.about(log, "too many logs in which this device has no seat");
        Ok(has_room.then_some(()).ok_or_else(fault))
    }

    fn listed_keys(&mut self, log: LogId, most: usize) -> Result<Vec<PublicKey>, StoreError> {
        let Some(group) = self.groups().group_of(log) else {
            return Ok(self.ascp().channel_access(log)?.keys());
        };
        let mut groups = self.groups();
        let keys = groups.view(group)?.0.reducer().roster().access_keys();
        Ok(keys.take(most).filter_map(jose_key).collect())
    }

    fn account(&mut self, peer: &Peer) -> Result<String, StoreError> {
        Ok(directory::account(peer))
    }

    fn access_key(&mut self, log: LogId) -> Result<Option<PrivateKey>, StoreError> {
        Ok(match self.directory().is_directory(log) {
            true => None,
            false if is_channel(log) => self.ascp().channel_access_key(log)?,
            false => Some(self.kit.map_or(&self.state.key, |kit| &kit.key).clone()),
        })
    }

    /// The fact that made this device's seat, which the relay may not have yet.
    fn opening(&mut self, log: LogId) -> Result<Option<u64>, StoreError> {
        Ok(self.groups().offered_opening(log)?)
    }

    /// The relay may also lack facts that the seat rests on, whose author can no longer deliver them.
    fn prerequisites(&mut self, log: LogId) -> Result<Vec<u64>, StoreError> {
        Ok(self.groups().offered_prerequisites(log)?)
    }

    fn answer(
        &mut self,
        peer: &Peer,
        method: &str,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>, StoreError> {
        if method == crate::typing::TYPING && peer.standing == Standing::Relay {
            self.groups().receive_typing(body)?;
        }
        self.state.changes.has_directory_grown |=
            method == crate::on_demand::CHANGES && peer.standing == Standing::Relay;
        Ok(None)
    }

    fn claim_at(&mut self, challenge: &str, time: SystemTime) -> Poll<Option<String>> {
        let Some(kit) = self.kit.filter(|_| self.state.profile.stage == Stage::Joining) else {
            // Without credentials the session ends, and the next transaction meets the same failure of storage.
            return Poll::Ready(self.directory().credentials().ok().flatten());
        };
        let profile = &self.state.profile;
        let (newcomer, now) = ((self.state.identity(), &kit.key), time.into());
        match &kit.invite {
            None => Poll::Pending,
            Some(invite) => Poll::Ready(Some(directory::claim(
                newcomer,
                (invite, profile.route.root),
                challenge,
                now,
            ))),
        }
    }
}

impl DeviceTransaction<'_, '_> {
    /// The logs to exchange with `peer`, but for those in `known`.
    pub(crate) fn shared_with(
        &mut self,
        peer: &Peer,
        known: &BTreeSet<LogId>,
    ) -> Result<Vec<LogId>> {
        let mut logs: Vec<_> = match self.state.directory.organisation {
            Some(_) => self.state.directory.logs().collect(),
            None => peer.bootstrap.into_iter().collect(),
        };
        logs.retain(|log| !known.contains(log));
        let records = self.state.groups.records.iter().filter(|(log, _)| !known.contains(log));
        let records: Vec<_> = records.map(|(log, it)| (*log, it.id, it.dormant)).collect();
        let key = seat_key(&peer.key);
        for (log, group, dormant) in records {
            let shared = match (peer.standing, group.zip(key)) {
                (Standing::Relay, _) => !dormant,
                // Another device is not told of groups that it is not in.
                (Standing::Member, Some((group, key))) => self.lists(group, key)?,
                _ => false,
            };
            logs.extend(shared.then_some(log));
        }
        Ok(logs)
    }

    pub(crate) fn lists(
        &mut self,
        group: GroupId,
        key: ampoule_journal::PublicKey,
    ) -> Result<bool> {
        Ok(self
            .groups()
            .view(group)?
            .0
            .reducer()
            .roster()
            .access_keys()
            .any(|listed| listed == key))
    }

    fn group_access(&mut self, log: LogId, key: ampoule_journal::PublicKey) -> Result<Access> {
        let was_seated =
            self.state.groups.records.get(&log).is_some_and(|record| record.was_seated);
        match self.groups().group_of(log) {
            Some(group) if self.lists(group, key)? => Ok(Access::Full),
            Some(group) if was_seated => {
                let mut groups = self.groups();
                let (participant, store) = groups.view(group)?;
                access_of_ousted(participant.reducer(), &store, key)
            }
            // Who belongs to a group that is new here shows only once its facts are in.
            _ => Ok(Access::Supply),
        }
    }

    /// Does what this device owes a group whose log it has to the end. Unless a peer is there to
    /// hear of it, the device keeps its agreement key.
    pub(crate) fn do_upkeep(&mut self, group: GroupId, supplier: Supplier) -> Result<()> {
        self.groups().record(log_of(group), |record| {
            record.catching_up = None;
            if supplier == Supplier::Relay {
                (record.is_seat_unknown, record.offer) = (false, Default::default());
            }
        })?;
        if self.state.profile.stage == Stage::Ready {
            if supplier != Supplier::Bundle {
                self.directory().enable_post_quantum();
                self.groups().introduce_kit(group)?;
            }
            self.groups().try_update_group(group, |participant, env| {
                if supplier == Supplier::Relay {
                    participant.note_catch_up(env.now);
                }
                if supplier == Supplier::Bundle {
                    participant.mend(env)
                } else {
                    participant.upkeep(env)
                }
            })?;
            if !self.state.groups.records.get(&log_of(group)).is_some_and(|it| it.is_own_group) {
                self.devices().seat_devices(group)?;
                self.renewals().report_large_log(group)?;
                if supplier != Supplier::Bundle {
                    self.groups().announce_support(group)?;
                    self.groups().restate_direct_mark(group)?;
                }
            }
            if supplier == Supplier::Relay {
                self.groups().note_upkeep(group)?;
            }
        }
        Ok(())
    }
}
