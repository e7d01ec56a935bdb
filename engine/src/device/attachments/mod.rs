//! A device's attachments: what is to be uploaded, fetched, kept and deleted. The shell has the files, and makes the transfers.
//!
//! Rows of the table `meta`:
//!
//! | row | key | value |
//! |---|---|---|
//! | `~U` | a log, a message's id | a message that waits for its upload. It enters the outbox after that |
//! | `~L` | a blob's name | an upload for which no message waits |
//! | `~C` | a blob's name | why its file is in the cache |
//! | `~R` | the same | a deletion that the relay has yet to confirm |

mod bundles;
mod cache;
mod deletions;
mod jobs;
mod uploads;

use ampoule_journal::{ChannelId, GroupId, Secret};

pub(crate) use bundles::KeepPiece;
pub use cache::CachedFile;
pub(super) use cache::Use;
pub(super) use cache::fetches_attachments;
pub use jobs::TransferJob;
use serde::{Deserialize, Serialize};
pub use uploads::PendingUpload;

use super::groups::Groups;
use super::messages::Messages;
use crate::blob::{Blob, TransferKey};
use crate::index::log_of;
use crate::{Error, ErrorKind, MessageRef, Result};

/// A device's attachments, for one transaction.
pub struct Attachments<'a, 't> {
    groups: Groups<'a, 't>,
}

/// Names a message among all that a device has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MessagePath {
    /// Its group.
    pub group: GroupId,
    /// Its channel.
    pub channel: ChannelId,
    /// Its sender and id.
    pub message: MessageRef,
}

/// The attachment of a message that can be read here.
#[derive(Clone)]
pub struct Located {
    /// The message.
    pub path: MessagePath,
    /// Its data.
    pub blob: Blob,
    /// The key that opens `blob`.
    pub key: Secret,
}

impl<'a, 't> Attachments<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// The key that signs this device's transfers. During a recovery that is the kit's.
    pub fn transfer_key(&self) -> TransferKey {
        let cx = &self.groups.cx;
        let key = cx.kit.map_or(cx.key, |kit| &kit.key).clone();
        TransferKey { identity: cx.identity().to_owned(), key, organisation: cx.profile.route.root }
    }

    /// Fails unless the message has an attachment and can be read now.
    pub fn locate(
        &mut self,
        MessagePath { group, channel, message }: MessagePath,
    ) -> Result<Located> {
        let (group, channel) = self.messages().holder(group, channel, message)?;
        let path = MessagePath { group, channel, message };
        self.find(path)?.ok_or_else(|| {
            let reason = "that message has no attachment that can be read here now; see its status";
            ErrorKind::UnknownMessage.because(reason).about(message.id)
        })
    }

    fn find(&mut self, path: MessagePath) -> Result<Option<Located>> {
        if self.groups.group_of(log_of(path.group)) != Some(path.group) {
            return Ok(None);
        }
        let found = self.messages().found_in(path.group, path.channel, path.message)?.1;
        Ok(found.and_then(|found| found.pointer).map(|pointer| {
            let blob = Blob::new(log_of(path.group), path.message.sender, &pointer);
            Located { path, blob, key: pointer.key }
        }))
    }

    fn messages(&mut self) -> Messages<'_, 't> {
        Messages::new(self.groups.reborrow())
    }
}

impl Located {
    /// Makes an error of its transfer name the attachment by its message. Its file name is content, which no error holds.
    pub fn blame(&self, error: Error) -> Error {
        let id = self.path.message.id;
        match error.kind() {
            ErrorKind::File | ErrorKind::Storage | ErrorKind::Closed => error,
            _ => error.context(format_args!("cannot get the attachment of message {id}")).about(id),
        }
    }
}
