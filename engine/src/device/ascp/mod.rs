//! The ASCP channels that a device's member is or was in, and the keys with which it syncs them.
//!
//! All but their names follows from the directory. Its entries only mark what they may have changed, and
//! that is looked at once the directory is whole, so that a catch-up does not judge a channel for each entry.

mod keys;
mod owner;
mod posts;

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::{LogId, Peer, Standing};
use ampoule_ascp::{Certificate, Channel, Members, fold};
use ampoule_jose::PrivateKey;
pub use posts::Cursor;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::channel_access::{ChannelAccess, is_channel};
use crate::device::directory::{CHANGED, Directory};
use crate::table::{Table, take};
use crate::{AscpInfo, ErrorKind, NoticeKind, Remedy, Result, name};

/// A channel's id to its [`ChannelRecord`].
const RECORD: &[u8] = b"c";

/// The most channels on one device. Anyone can declare one with anyone in it, so beyond this only the
/// member's own are taken.
const MAX_CHANNELS: usize = 1024;

/// What a device has in memory of its ASCP channels.
pub(crate) struct ChannelsState {
    records: BTreeMap<LogId, ChannelRecord>,
}

/// A device's ASCP channels, for one transaction.
pub struct AscpChannels<'a, 't> {
    pub(crate) directory: Directory<'a, 't>,
    pub(crate) state: &'a mut ChannelsState,
}

#[derive(Serialize, Deserialize)]
struct ChannelRecord {
    /// Its name on this device, which never changes.
    name: String,
    /// The ids of its present members.
    members: BTreeSet<Uuid>,
    /// Whether somebody may lack its keys, or have them and should not.
    due: bool,
    /// Whether a rotation has not helped, so that only the user is to try another.
    stuck: bool,
}

impl ChannelsState {
    pub(crate) fn load(meta: &Table<'_>) -> Result<Self> {
        let rows = meta.list(RECORD)?.into_iter();
        let records =
            rows.map(|(log, record)| Ok((LogId::from_bytes(take(&mut &log[..])?), record)));
        Ok(Self { records: records.collect::<Result<_>>()? })
    }

    pub(crate) fn logs(&self) -> impl Iterator<Item = LogId> {
        self.records.keys().copied()
    }

    pub(crate) fn has(&self, log: LogId) -> bool {
        self.records.contains_key(&log)
    }
}

impl AscpChannels<'_, '_> {
    /// The ASCP channels that this member is or was in, oldest first.
    pub fn ascp_channels(&mut self) -> Result<Vec<AscpInfo>> {
        self.directory.check_whole("ASCP channels")?;
        self.review_channels()?;
        let mut all = Vec::new();
        for log in self.state.logs().collect::<Vec<_>>() {
            all.extend(
                self.roster(log)?.map(|(channel, members)| self.ascp_info(&channel, &members)),
            );
        }
        Ok(all)
    }

    /// The ASCP channel with this id or name. An id comes first, since anyone can choose a name.
    pub fn find_ascp(&mut self, name: &str) -> Result<AscpInfo> {
        self.directory.check_whole("ASCP channels")?;
        self.review_channels()?;
        let (records, wanted) = (&self.state.records, fold(without_sign(name)));
        let named =
            |name: &str| records.iter().find(|(_, it)| fold(&it.name) == name).map(|(log, _)| *log);
        let by_id = wanted.parse().ok().filter(|log| records.contains_key(log));
        let log = by_id.or_else(|| named(&wanted));
        let (channel, members) =
            log.map(|log| self.roster(log)).transpose()?.flatten().ok_or_else(|| unknown(name))?;
        Ok(self.ascp_info(&channel, &members))
    }

    /// The manifest of a channel that this member is or was in.
    pub(crate) fn channel_access(&mut self, log: LogId) -> Result<ChannelAccess> {
        if !self.state.has(log) {
            return Ok(ChannelAccess::Shut);
        }
        let directory = crate::directory::DirectoryView::new(
            &mut self.directory.cx.tables.directory,
            self.directory.cx.profile.route.root,
        );
        self.directory.state.access_cache.get(&directory, log)
    }

    pub(crate) fn channel_access_key(&mut self, log: LogId) -> Result<Option<PrivateKey>> {
        if !self.directory.state.access_keys.contains_key(&log) && self.state.has(log) {
            let channel = self.directory.view().0.channel(log)?.filter(|it| it.guarded);
            let keys = channel.map(|channel| self.current_keys(&channel)).transpose()?.flatten();
            self.directory
                .state
                .access_keys
                .insert(log, keys.and_then(|keys| keys.access().cloned()));
        }
        Ok(self.directory.state.access_keys.get(&log).cloned().flatten())
    }

    /// The channels that `peer` should have and this device can ask for, each with its manifest.
    pub(crate) fn channels_shared_with(
        &mut self,
        peer: &Peer,
    ) -> Result<Vec<(LogId, ChannelAccess)>> {
        let identity = self.directory.view().0.find(&peer.identity)?.map(|identity| identity.id);
        let shared = self.state.records.iter().filter(|(_, record)| {
            peer.standing == Standing::Relay
                || identity.is_some_and(|id| record.members.contains(&id))
        });
        let mut usable = Vec::new();
        for log in shared.map(|(log, _)| *log).collect::<Vec<_>>() {
            let channel_access = self.channel_access(log)?;
            if channel_access == ChannelAccess::Open || self.channel_access_key(log)?.is_some() {
                usable.push((log, channel_access));
            }
        }
        Ok(usable)
    }

    /// Brings the records in line with what has changed in the directory.
    fn review_channels(&mut self) -> Result<()> {
        // With part of the directory, a channel would seem to have lost members.
        if self.directory.is_on_demand() {
            return Ok(());
        }
        let changed = self.directory.cx.tables.meta.list::<()>(CHANGED)?.into_iter();
        let changed = changed
            .map(|(id, ())| Ok(Uuid::from_bytes(take(&mut &id[..])?)))
            .collect::<Result<BTreeSet<_>>>()?;
        if changed.is_empty() {
            return Ok(());
        }
        let Some(own) = self.own_certificate()? else { return Ok(()) };
        self.directory.cx.tables.meta.clear(CHANGED, |_| true)?;
        let affected = self.state.records.iter().filter(|(_, it)| {
            changed.contains(&own.identity.id) || it.members.iter().any(|id| changed.contains(id))
        });
        let logs: BTreeSet<_> =
            affected.map(|(log, _)| *log).chain(changed.iter().copied()).collect();
        let mut found = Vec::new();
        for log in logs.into_iter().filter(|log| is_channel(*log)) {
            let roster = self.roster(log)?.filter(|(_, members)| members.ever_had(&own));
            found.extend(roster.map(|(channel, members)| {
                let members = members.iter().map(|identity| identity.id).collect();
                (!channel.is_owned_by(&own), log, stated_name(&channel), members)
            }));
        }
        // Of several that arrive together under one name, the member's own gets it.
        found.sort();
        let mut taken: BTreeSet<_> = self.state.records.values().map(|it| fold(&it.name)).collect();
        for (is_foreign, log, stated, members) in found {
            let name = match self.state.records.get(&log) {
                Some(record) => record.name.clone(),
                None if is_foreign && taken.len() >= MAX_CHANNELS => {
                    tracing::warn!(%log, "this device is in too many ASCP channels to take a further one");
                    continue;
                }
                None => self.name_channel(log, &stated, &mut taken)?,
            };
            let stuck = self.state.records.get(&log).is_some_and(|record| record.stuck);
            self.keep_record(log, ChannelRecord { name, members, due: true, stuck })?;
        }
        Ok(())
    }

    /// This device's certificate, or the kit's while that is lent and the device has none.
    fn own_certificate(&mut self) -> Result<Option<Certificate>> {
        match (self.directory.cx.profile.certificate, self.directory.cx.kit) {
            (Some(id), _) => Ok(self.directory.view().0.certificate(id)?),
            (None, Some(kit)) => {
                let identity = self.directory.cx.identity().to_owned();
                self.directory.view().session_certificate(&identity, &kit.key.public())
            }
            (None, None) => Ok(None),
        }
    }

    fn name_channel(
        &mut self,
        log: LogId,
        stated: &str,
        taken: &mut BTreeSet<String>,
    ) -> Result<String> {
        let name = name::free(stated, |name| !taken.insert(fold(name)));
        if name != stated {
            let text =
                format!("another ASCP channel is called {stated} too, so {log} is {name} here");
            self.directory.cx.notify(NoticeKind::NameTaken, None, text)?;
        }
        Ok(name)
    }

    fn keep_record(&mut self, log: LogId, record: ChannelRecord) -> Result<()> {
        self.directory.cx.tables.meta.save(&[RECORD, log.as_bytes()].concat(), &record)?;
        self.state.records.insert(log, record);
        Ok(())
    }

    fn roster(&mut self, log: LogId) -> Result<Option<(Channel, Members)>> {
        let directory = self.directory.view().0;
        let Some(channel) = directory.channel(log)? else { return Ok(None) };
        Ok(Some(directory.members(&channel).map(|members| (channel, members))?))
    }

    fn known_roster(&mut self, log: LogId) -> Result<(Channel, Members)> {
        self.roster(log)?.ok_or_else(|| unknown(&log.to_string()))
    }

    fn ascp_info(&self, channel: &Channel, members: &Members) -> AscpInfo {
        let record = self.state.records.get(&channel.id);
        let mut members: Vec<_> =
            members.iter().map(|identity| name::sanitised(&identity.name)).collect();
        members.sort();
        AscpInfo {
            id: channel.id.to_string(),
            name: record.map_or_else(|| channel.id.to_string(), |record| record.name.clone()),
            owner: name::sanitised(&channel.owner.identity.name),
            encrypted: channel.encrypted,
            members,
            keyframes: channel.keyframes.len(),
        }
    }
}

/// A channel's name as it could have been typed. A leading `@` is dropped, since with one the channel could pass
/// for another.
fn stated_name(channel: &Channel) -> String {
    name::sanitised(&format!("{:.128}", without_sign(&channel.name)))
}

fn without_sign(name: &str) -> &str {
    name.trim_start_matches(|c: char| c == '@' || c.is_whitespace())
}

fn unknown(name: &str) -> crate::Error {
    let name = name::printable(name);
    ErrorKind::UnknownChannel
        .because(format!("there is no ASCP channel `{name}` here"))
        .about(name)
        .with_remedy(Remedy::ListAscpChannels)
}
