//! Typing notices, which pass through the relay and are stored nowhere.

use std::time::Duration;

use ampoule_journal::{ChannelId, GroupId};

use crate::MemberId;

/// A device calls this at its relay, and the relay at the group's other devices. Its body is the log's id and a notice
/// that only members can open.
pub(crate) const TYPING: &str = "ampoule.typing.1";
/// The longest body that is passed on.
pub(crate) const MAX_TYPING_LEN: usize = 512;

/// Another member is typing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Typing {
    /// The group.
    pub group: GroupId,
    /// The channel.
    pub channel: ChannelId,
    /// Its identity.
    pub identity: String,
    /// Its stable id.
    pub id: MemberId,
}

impl Typing {
    /// How long to show it, unless that member's message arrives first. While it goes on typing, a new one comes sooner.
    pub const LIFETIME: Duration = Duration::from_secs(6);
}
