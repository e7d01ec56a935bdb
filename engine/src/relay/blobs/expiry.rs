//! Finding the blobs whose time is up.

use super::{Blobs, PAGE, Record, Stage};
use crate::Result;
use crate::blob::Blob;

const DAY: u64 = 24 * 60 * 60;

/// How long an upload may stand still.
const ABANDONED_AFTER: u64 = 7 * DAY;

/// How long a temporary blob is kept.
const TEMPORARY_LIFETIME: u64 = 30 * DAY;

/// How long a blob outlives an admin's deletion or shortening of the policy. A cut may still void either.
const REPRIEVE: u64 = 14 * DAY;

impl Blobs<'_, '_> {
    /// Looks at a page of blobs past `after`. Returns where to go on, unless that was the last.
    pub(super) fn sweep(&mut self, after: Option<Blob>) -> Result<Option<Blob>> {
        let records = self.page(after)?;
        let next = records.get(PAGE - 1).map(|last| last.blob);
        for mut record in records {
            let age = self.now().saturating_sub(record.since);
            match record.stage {
                Stage::Uploading if age >= ABANDONED_AFTER => {
                    self.advance(record, Stage::Abandoned)?
                }
                Stage::Stored => match self.is_due(&mut record, age)? {
                    true => self.advance(record, Stage::Deleted)?,
                    false => self.save(&record)?,
                },
                _ => {}
            }
        }
        Ok(next)
    }

    /// Also starts or ends its reprieves.
    fn is_due(&mut self, record: &mut Record, age: u64) -> Result<bool> {
        let now = self.now();
        if record.is_temporary && age >= TEMPORARY_LIFETIME {
            return Ok(true);
        }
        let groups = self.groups();
        let Some((group, _)) = groups.group(record.blob.log)? else {
            return groups.is_dropped(record.blob.log);
        };
        let is_over = |keep: Option<u64>| keep.is_some_and(|keep| age >= keep);
        let has_expired = is_over(group.reducer.policy().keep_messages);
        record.overdue_since = has_expired.then(|| record.overdue_since.unwrap_or(now));
        record.deleted_by_admin.take_if(|(_, device)| !group.is_admin(*device));
        let mut reprieves =
            record.overdue_since.into_iter().chain(record.deleted_by_admin.map(|(at, _)| at));
        Ok((has_expired && is_over(record.keep))
            || reprieves.any(|since| now.saturating_sub(since) >= REPRIEVE))
    }
}
