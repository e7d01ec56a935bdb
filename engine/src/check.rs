//! The parts of a check that a device and a relay share.
//!
//! A check is a repair that is not committed: all that is derived is built again from the logs, and a
//! problem is whatever comes out differently.

use std::collections::BTreeSet;

use ampoule_alsp::LogId;
use ampoule_jose::Thumbprint;

use super::directory::DirectoryView;
use super::home::Tables;
use super::index::Pages;
use crate::{Checked, Result};

/// Drops the entries that are damaged, and returns the logs that had any.
pub(super) fn logs(tables: &mut Tables<'_>, checked: &mut Checked) -> Result<BTreeSet<LogId>> {
    let mut damaged = BTreeSet::new();
    for log in tables.logs.list()? {
        if !tables.logs.is_sound(log)? {
            tables.logs.salvage(log)?;
            checked.problems.push(format!("log {log} has damaged entries"));
            damaged.insert(log);
        }
        checked.entries += tables.logs.head(log)?.place;
    }
    Ok(damaged)
}

pub(super) fn directory(
    tables: &mut Tables<'_>,
    root: Thumbprint,
    logs: impl IntoIterator<Item = LogId>,
    checked: &mut Checked,
) -> Result<()> {
    let before = tables.directory.digest(&[], |_, value| Some(value))?;
    tables.directory.clear(&[], |_| true)?;
    for log in logs {
        let mut pages = Pages::new(log, 0);
        while let Some(entries) = pages.next(&*tables.logs)? {
            for (_, entry) in entries {
                DirectoryView::new(&mut tables.directory, root).0.add(log, entry)?;
            }
        }
    }
    if tables.directory.digest(&[], |_, value| Some(value))? != before {
        checked.problems.push("the directory does not follow from its logs".to_owned());
    }
    Ok(())
}
