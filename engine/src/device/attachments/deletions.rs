//! Asking the relay to delete the blob of a message that is deleted or cancelled. The relay cannot read either.

use ampoule_journal::{GroupId, MessageId};

use super::{Attachments, MessagePath};
use crate::Result;
use crate::blob::Blob;
use crate::index::log_of;

const DELETION: &[u8] = b"~R";

/// A blob, and the message in the outbox that has to go out first.
type Deletion = (Blob, Option<(GroupId, MessageId)>);

impl Attachments<'_, '_> {
    /// The blob of a message that is about to be deleted or cancelled, if it has one.
    pub(crate) fn blob_of(&mut self, path: MessagePath) -> Result<Option<Blob>> {
        Ok(self.find(path)?.map(|located| located.blob))
    }

    /// Has the relay delete a blob, once the message `after` has left the outbox.
    pub(crate) fn delete_at_relay(
        &mut self,
        blob: Blob,
        after: Option<(GroupId, MessageId)>,
    ) -> Result<()> {
        (self.groups.state.due.blob_deletions, self.groups.cx.changes.transfers) = (true, true);
        self.groups.cx.tables.meta.save(&blob.row(DELETION), &(blob, after))
    }

    /// Forgets the deletion that waits for the message `id`, which has been cancelled.
    pub(crate) fn cancel_deletion(&mut self, group: GroupId, id: MessageId) -> Result<()> {
        let all = self.groups.cx.tables.meta.list::<Deletion>(DELETION)?.into_iter();
        let mut cancelled = all.filter(|(_, (_, after))| *after == Some((group, id)));
        cancelled.try_for_each(|(_, (blob, _))| self.confirm_deletion(&blob))
    }

    /// The blobs that the relay is to delete now.
    pub(crate) fn due_deletions(&mut self) -> Result<Vec<Blob>> {
        if !self.groups.state.due.blob_deletions {
            return Ok(Vec::new());
        }
        let (all, mut due) = (self.groups.cx.tables.meta.list::<Deletion>(DELETION)?, Vec::new());
        self.groups.state.due.blob_deletions = !all.is_empty();
        for (_, (blob, after)) in all {
            let sending = after.filter(|(it, _)| {
                self.groups.state.records.get(&log_of(*it)).is_some_and(|it| it.outbox > 0)
            });
            let waits = sending
                .map(|(group, id)| self.messages().outbox(group).map(|ids| ids.contains(&id)));
            due.extend((waits.transpose()? != Some(true)).then_some(blob));
        }
        Ok(due)
    }

    pub(crate) fn confirm_deletion(&mut self, blob: &Blob) -> Result<()> {
        self.groups.cx.tables.meta.remove(&blob.row(DELETION))
    }
}
