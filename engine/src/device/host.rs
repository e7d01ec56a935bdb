//! A device's answers to ALSP.

use std::collections::BTreeSet;
use std::task::Poll;
use std::time::SystemTime;

use ampoule_alsp::{Access, Code, Fault, Host, LogId, Logs, Peer, Standing, StoreError};
use ampoule_ascp::Appointment;
use ampoule_jose::{PrivateKey, PublicKey};
use ampoule_journal::GroupId;
use rand_core::CryptoRng;

use super::transaction::{DeviceTransaction, Stage};
use crate::Result;
use crate::channel_access::is_channel;
use crate::directory::{self, jose_key, seat_key};
use crate::index::access_of_ousted;

/// The most logs in which this device has never had a seat that devices and mirrors may hand it,
/// and that its relay may. To a device that is recovering, all of its member's groups are such logs.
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
        Ok(match self.directory().recognise(identity, key)? {
            (Standing::Stranger, _) => (Standing::Provisional, None),
            known => known,
        })
    }

    fn resolve(&mut self, kid: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(self.directory().resolve(kid)?)
    }

    fn access(
        &mut self,
        log: LogId,
        peer: &Peer,
        key: Option<&PublicKey>,
    ) -> Result<Access, StoreError> {
        let directory = match self.state.organisation {
            Some(_) => self.is_directory(log),
            None => peer.bootstrap == Some(log),
        };
        Ok(match (peer.standing, directory, key.and_then(seat_key)) {
            (Standing::Member, false, _) if is_channel(log) => {
                self.channel_access(log)?.admits(key)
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
        if self.is_directory(log) {
            payloads.iter().try_for_each(|(_, entry)| self.file(log, entry))?;
        } else if !is_channel(log) {
            self.receive(log, payloads)?;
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
        let first_relay = self.state.organisation.iter().any(|it| it.relays().any(is_first));
        let recovering = self.kit.is_some() && peer.standing == Standing::Relay;
        let most =
            if first_relay || recovering { MAX_STRANGE_FROM_RELAY } else { MAX_STRANGE_LOGS };
        let known =
            self.is_directory(log) || is_channel(log) || self.state.records.contains_key(&log);
        let has_room =
            known || self.state.records.values().filter(|it| !it.was_seated).count() < most;
        let fault =
            || Code::LimitExceeded.about(log, "too many logs in which this device has no seat");
        Ok(has_room.then_some(()).ok_or_else(fault))
    }

    fn listed_keys(&mut self, log: LogId, most: usize) -> Result<Vec<PublicKey>, StoreError> {
        let Some(group) = self.group_of(log) else { return Ok(self.channel_access(log)?.keys()) };
        let keys = self.view(group)?.0.reducer().roster().access_keys();
        Ok(keys.take(most).filter_map(jose_key).collect())
    }

    fn account(&mut self, peer: &Peer) -> Result<String, StoreError> {
        Ok(directory::account(peer))
    }

    fn access_key(&mut self, log: LogId) -> Result<Option<PrivateKey>, StoreError> {
        Ok(match self.is_directory(log) {
            true => None,
            false if is_channel(log) => self.channel_access_key(log)?,
            false => Some(self.kit.map_or(&self.state.key, |kit| &kit.key).clone()),
        })
    }

    /// The fact that made this device's seat, which the relay may not have yet.
    fn opening(&mut self, log: LogId) -> Result<Option<u64>, StoreError> {
        let Some(group) = self.group_of(log) else { return Ok(None) };
        let (participant, store) = self.view(group)?;
        let Some(origin) = participant.seat().map(|seat| seat.origin) else { return Ok(None) };
        let made = participant.reducer().place(&store, origin).map_err(crate::Error::from)?;
        Ok(made.map(|place| place.0))
    }

    /// The relay may also lack facts that the seat rests on, whose author can no longer deliver them.
    fn prerequisites(&mut self, log: LogId) -> Result<Vec<u64>, StoreError> {
        let record = self.state.records.get(&log).filter(|record| record.is_seat_unknown);
        let Some(group) = record.and_then(|record| record.id) else { return Ok(Vec::new()) };
        let (participant, store) = self.view(group)?;
        let origin = participant.seat().map(|seat| seat.origin);
        let places = participant.reducer().closure(&store, Vec::from_iter(origin));
        Ok(places.map_err(crate::Error::from)?.into_iter().map(|place| place.0).collect())
    }

    fn claim(&mut self, challenge: &str) -> Poll<Option<String>> {
        let profile = &self.state.profile;
        let Some(kit) = self.kit else { return Poll::Ready(profile.introduction.clone()) };
        let (newcomer, now) = ((self.state.identity(), &kit.key), self.tables.now.into());
        match &kit.invite {
            None if profile.stage == Stage::Joining => Poll::Pending,
            None => Poll::Ready(None),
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
    /// Until the organisation is known, nothing but `@bootstrap` is asked for or taken.
    pub(super) fn is_directory(&self, log: LogId) -> bool {
        self.state.organisation.is_none() || self.state.directory_logs().any(|known| known == log)
    }

    /// The logs to exchange with `peer`, but for those in `known`.
    pub(super) fn shared_with(
        &mut self,
        peer: &Peer,
        known: &BTreeSet<LogId>,
    ) -> Result<Vec<LogId>> {
        let mut logs: Vec<_> = match self.state.organisation {
            Some(_) => self.state.directory_logs().collect(),
            None => peer.bootstrap.into_iter().collect(),
        };
        logs.retain(|log| !known.contains(log));
        let records = self.state.records.iter().filter(|(log, _)| !known.contains(log));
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

    pub(super) fn lists(
        &mut self,
        group: GroupId,
        key: ampoule_journal::PublicKey,
    ) -> Result<bool> {
        Ok(self.view(group)?.0.reducer().roster().access_keys().any(|listed| listed == key))
    }

    fn group_access(&mut self, log: LogId, key: ampoule_journal::PublicKey) -> Result<Access> {
        let was_seated = self.state.records.get(&log).is_some_and(|record| record.was_seated);
        match self.group_of(log) {
            Some(group) if self.lists(group, key)? => Ok(Access::Full),
            Some(group) if was_seated => {
                let (participant, store) = self.view(group)?;
                access_of_ousted(participant.reducer(), &store, key)
            }
            // Who belongs to a group that is new here shows only once its facts are in.
            _ => Ok(Access::Supply),
        }
    }
}
