//! Which blobs a device fetches by itself, and which it keeps.
//!
//! The cache holds ciphertext. The key is only in the message, so a copy is worthless once that is erased.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Attachments, Located, MessagePath};
use crate::blob::Blob;
use crate::{CacheSettings, ErrorKind, Event, Result, millis};

const ENTRY: &[u8] = b"~C";
const SETTINGS: &[u8] = b"!cache";

/// The last event that has been searched for attachments to fetch.
const CURSOR: &[u8] = b"!cache cursor";

/// How long a download that has broken off is kept beyond the cap, so that it can go on. A file that no row explains
/// is kept as long, since another process may be writing it.
const GRACE: Duration = Duration::from_secs(24 * 60 * 60);

/// A file in the shell's cache.
#[derive(Clone, Debug)]
pub struct CachedFile {
    /// Its name, which is a [blob's](Blob::name) unless it is a draft.
    pub name: String,
    /// The room that it takes.
    pub len: u64,
    /// How long ago it was written.
    pub age: Duration,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    /// The message that has its key. Without one it is dropped as soon as it is idle.
    path: Option<MessagePath>,
    /// When it was last used, in milliseconds.
    used: u64,
    purpose: Use,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Use {
    Uploading,
    /// It is to be fetched unasked.
    Wanted,
    Downloading,
    Idle,
    /// It has come from a bundle, and the relay may not have it.
    Kept,
}

impl Attachments<'_, '_> {
    /// What this device keeps and fetches.
    pub fn cache_settings(&self) -> Result<CacheSettings> {
        Ok(self.groups.cx.tables.meta.load(SETTINGS)?.unwrap_or_default())
    }

    /// Changes that, and returns the result. Only messages that arrive from now on have their attachments fetched.
    pub fn change_cache_settings(
        &mut self,
        change: impl FnOnce(&mut CacheSettings),
    ) -> Result<CacheSettings> {
        let before = self.cache_settings()?;
        let mut settings = before;
        change(&mut settings);
        if settings != before {
            let latest = self.messages().latest_event()?;
            let cx = &mut self.groups.cx;
            cx.tables.meta.save(SETTINGS, &settings)?;
            (before.fetch_below == 0).then(|| cx.tables.meta.save(CURSOR, &latest)).transpose()?;
            (self.groups.state.fetches_attachments, cx.changes.transfers) =
                (settings.fetch_below > 0, true);
        }
        Ok(settings)
    }

    /// Notes that a download begins, so that its file stays meanwhile.
    pub fn begin_download(&mut self, located: &Located) -> Result<()> {
        self.note_download(located, Use::Downloading)
    }

    /// Takes the outcome of a download. One that another attempt could finish stays as it is.
    pub fn finish_download(&mut self, located: &Located, failure: Option<ErrorKind>) -> Result<()> {
        match failure {
            Some(ErrorKind::Unreachable | ErrorKind::Closed | ErrorKind::File) => Ok(()),
            _ => self.note_download(located, Use::Idle),
        }
    }

    /// The attachments that are to be fetched unasked.
    pub fn downloads(&mut self) -> Result<Vec<Located>> {
        let below = self.cache_settings()?.fetch_below;
        if below == 0 {
            return Ok(Vec::new());
        }
        self.find_arrivals(below)?;
        let entries = self.groups.cx.tables.meta.list::<Entry>(ENTRY)?.into_iter();
        let wanted = entries.filter_map(|(_, it)| it.path.filter(|_| it.purpose == Use::Wanted));
        wanted.filter_map(|path| self.find(path).transpose()).collect()
    }

    /// Whether anything has happened since the last [`trim`](Self::trim) that may let it drop a file.
    pub fn is_trim_due(&self) -> bool {
        self.groups.state.due.trim
    }

    /// Has `delete` remove the files that are to go: those whose message is no longer shown, and then those used longest
    /// ago until the rest fit the cap.
    pub fn trim(
        &mut self,
        files: Vec<CachedFile>,
        mut delete: impl FnMut(&CachedFile) -> Result<()>,
    ) -> Result<()> {
        self.groups.state.due.trim = false;
        let mut files: BTreeMap<_, _> =
            files.iter().map(|file| (file.name.as_bytes(), file)).collect();
        let mut entries = self.groups.cx.tables.meta.list::<Entry>(ENTRY)?;
        entries.sort_by_key(|(_, entry)| Reverse(entry.used));
        let (mut room, now) = (self.cache_settings()?.capacity, millis(self.groups.cx.tables.now));
        // After a jump of the clock, a message that is hidden may come back.
        let has_jumped = self.groups.confirmed_time()? < self.groups.cx.seconds();
        for (name, entry) in entries {
            let file = files.remove(&name[..]);
            let is_shown = entry
                .path
                .map(|path| self.find(path))
                .transpose()?
                .map(|it| it.is_some() || has_jumped);
            let is_recent = now.abs_diff(entry.used) < GRACE.as_millis() as u64;
            let stays = match (entry.purpose, is_shown) {
                (Use::Uploading, _) => true,
                (_, Some(false)) => false,
                (Use::Downloading, _) if is_recent => true,
                (Use::Kept | Use::Wanted, Some(true)) => true,
                (_, None) => false,
                _ => file
                    .and_then(|file| room.checked_sub(file.len))
                    .map(|rest| room = rest)
                    .is_some(),
            };
            if !stays {
                file.map_or(Ok(()), &mut delete)?;
                self.groups.cx.tables.meta.remove(&[ENTRY, &name].concat())?;
            }
        }
        files.into_values().filter(|file| file.age >= GRACE).try_for_each(delete)
    }

    /// Whether a blob has come whole from a bundle.
    pub fn is_kept(&self, blob: &Blob) -> Result<bool> {
        Ok(self.purpose(blob)? == Some(Use::Kept))
    }

    /// Keeps the file of a blob that is no attachment from being trimmed while it is fetched.
    pub(crate) fn protect(&mut self, blob: Blob) -> Result<()> {
        self.purpose(&blob)?.map_or_else(|| self.note_use(blob, None, Use::Downloading), |_| Ok(()))
    }

    pub(crate) fn note_use(
        &mut self,
        blob: Blob,
        path: Option<MessagePath>,
        purpose: Use,
    ) -> Result<()> {
        let cx = &mut self.groups.cx;
        cx.changes.transfers |= purpose != Use::Downloading;
        cx.tables.meta.save(&blob.row(ENTRY), &Entry { path, used: millis(cx.tables.now), purpose })
    }

    fn note_download(&mut self, located: &Located, purpose: Use) -> Result<()> {
        match self.purpose(&located.blob)? {
            Some(Use::Uploading | Use::Kept) => Ok(()),
            Some(Use::Wanted) if purpose == Use::Downloading => Ok(()),
            _ => self.note_use(located.blob, Some(located.path), purpose),
        }
    }

    fn purpose(&self, blob: &Blob) -> Result<Option<Use>> {
        Ok(self.groups.cx.tables.meta.load::<Entry>(&blob.row(ENTRY))?.map(|entry| entry.purpose))
    }

    /// Marks the small attachments among some of the new events as wanted. If more events are left, another round is due.
    fn find_arrivals(&mut self, below: u64) -> Result<()> {
        let latest = self.messages().latest_event()?;
        let mut cursor = self.groups.cx.tables.meta.load(CURSOR)?.unwrap_or(latest).min(latest);
        let (mut has_found, start) = (false, cursor);
        for (_, event) in self.messages().events(&mut cursor, true)? {
            if let Event::Message { group, channel, message, recovered: false } = event
                && message.attachment().is_some_and(|attachment| attachment.size < below)
                && let Some(located) =
                    self.find(MessagePath { group, channel, message: message.reference() })?
                && self.purpose(&located.blob)?.is_none()
            {
                has_found = true;
                self.note_use(located.blob, Some(located.path), Use::Wanted)?;
            }
        }
        self.groups.cx.changes.transfers |= cursor < latest;
        // Reading a few events again costs less than a commit for each message.
        if has_found || cursor < latest || cursor - start >= 64 {
            self.groups.cx.tables.meta.save(CURSOR, &cursor)?;
        }
        Ok(())
    }
}

/// Whether a device has anything fetched unasked.
pub(in crate::device) fn fetches_attachments(meta: &crate::table::Table<'_>) -> Result<bool> {
    Ok(meta.load::<CacheSettings>(SETTINGS)?.is_some_and(|settings| settings.fetch_below > 0))
}
