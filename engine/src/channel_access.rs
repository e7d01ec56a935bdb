//! The manifests of ASCP channels: which key opens each one's log.

use std::collections::BTreeMap;

use ampoule_alsp::{Access, LogId};
use ampoule_ascp::Filed;
use ampoule_jose::PublicKey;
use uuid::Version;

use super::directory::DirectoryView;
use crate::Result;

/// The most channels whose manifests are cached. Working one out means reading all that the channel's owner has
/// said of its keyframes.
const MAX_REMEMBERED: usize = 64 * 1024;

/// What the directory says of each channel that has been asked for, until that may have changed.
#[derive(Default)]
pub(super) struct AccessCache(BTreeMap<LogId, ChannelAccess>);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum ChannelAccess {
    /// The channel is unknown, or has no keyframe that can be used.
    Shut,
    /// Any member of the organisation may sync it.
    Open,
    /// The access key of its current keyframe.
    Key(PublicKey),
}

impl AccessCache {
    pub(super) fn get(
        &mut self,
        directory: &DirectoryView<'_, '_>,
        log: LogId,
    ) -> Result<ChannelAccess> {
        if let Some(channel_access) = self.0.get(&log) {
            return Ok(channel_access.clone());
        } else if self.0.len() >= MAX_REMEMBERED {
            self.0.clear();
        }
        let channel_access = match directory.0.channel(log)? {
            Some(channel) if !channel.guarded => ChannelAccess::Open,
            channel => channel
                .and_then(|it| it.keyframe?.access_key)
                .map_or(ChannelAccess::Shut, ChannelAccess::Key),
        };
        Ok(self.0.entry(log).or_insert(channel_access).clone())
    }

    /// Forgets what an entry may have changed. A change of certificates can void an owner's statements.
    pub(super) fn note_directory_change(&mut self, filed: &Filed) {
        if !filed.identities.is_empty() {
            self.0.clear();
        }
        for log in &filed.channels {
            self.0.remove(log);
        }
    }
}

impl ChannelAccess {
    /// What a member of the organisation may do, having proved `key`.
    pub(super) fn admits(&self, key: Option<&PublicKey>) -> Access {
        match self {
            Self::Open => Access::Full,
            Self::Key(own) if Some(own) == key => Access::Full,
            _ => Access::Denied,
        }
    }

    pub(super) fn keys(self) -> Vec<PublicKey> {
        if let Self::Key(key) = self { vec![key] } else { Vec::new() }
    }
}

/// Whether a log outside the directory is an ASCP channel's. A group's id has version 8, so nobody can
/// take a group's log over by declaring a channel with its id.
pub(super) fn is_channel(log: LogId) -> bool {
    log.get_version() != Some(Version::Custom)
}
