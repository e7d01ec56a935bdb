//! The calls by which a device fetches of `@references` only the entries about the people that it meets.

use ampoule_alsp::Mark;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// Takes the [`Mark`] of the relay's log at the last such call, if there was one, and gives [`Changes`]. The relay makes
/// this call too, with no body, when that log has grown.
pub(crate) const CHANGES: &str = "ampoule.directory-changes.1";

/// Takes [`Wanted`], and gives [`Entries`].
pub(crate) const ENTRIES: &str = "ampoule.directory-entries.1";

/// Takes entries in their stored form, and adds them to the relay's log.
pub(crate) const PUBLISH: &str = "ampoule.directory-publish.1";

pub(crate) const CALLS: [&str; 3] = [CHANGES, ENTRIES, PUBLISH];

/// The most names in one call.
pub(crate) const MAX_NAMES: usize = 64;

/// Entries travel in pages that end with the entry which takes them past this many bytes.
pub(crate) const PAGE_LEN: usize = 256 * 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct Changes {
    /// How far this answer goes.
    pub(crate) head: Mark,
    /// Whether the relay's log once had the mark that was given.
    pub(crate) is_continued: bool,
    /// The identities and certificates that the entries since that mark are about. `None` if there are too many to list.
    pub(crate) subjects: Option<Vec<Uuid>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub(crate) names: Vec<String>,
    /// Whether the entries about the organisation's root are wanted too.
    pub(crate) with_root: bool,
    /// Only entries past this place of the relay's log are wanted.
    pub(crate) after: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Entries {
    /// In their stored form, and in the order of the relay's log.
    #[serde(with = "serde_bytes")]
    pub(crate) stored: Vec<u8>,
    /// The place of the last of them, if more follow.
    pub(crate) more_after: Option<u64>,
}
