//! Finding the damaged pages of a home's database, and copying what is left into a new one.
//!
//! redb trusts the pages that it reads, and cannot go past a bad one. So this reads the file by itself. A page that is
//! lost comes from the [spare copies](refresh_spare) if they have it. Otherwise it leaves a hole, which a repair of the
//! new database fills from the logs, and a sync from the peers.

mod format;
mod losses;
mod pages;
mod spare;
mod writer;

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use format::{Header, Node, Pointer, Tree};
use losses::Hole;
pub use pages::DatabaseFile;
use pages::{Pages, Span, Step};
use spare::Spare;
pub use spare::{MAX_SPARE_LEN, refresh_spare};
use writer::Writer;

use crate::{Disk, Error, Result};

const META: &str = "meta";
const INDEX: &str = "index";
const HISTORY: &str = "history";
const STAMP: &str = "stamp";
const SEGMENTS: &str = "alsp.segments";
const LOG_KEYS: &str = "alsp.keys";
const LOG_STATE: &str = "alsp.state";

/// The sorts of rows in history that are messages, their keys, their indexes or events.
const MESSAGE_ROWS: &[u8] = b"cemrsvy";

type Tables = BTreeMap<String, Tree>;

/// What a look at every page of a database has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Each page has its checksum.
    Sound,
    /// Some page has not.
    Damaged,
    /// Another process has committed meanwhile, or redb has yet to take up the file after a crash.
    Unsettled,
}

/// Verifies every page that is in use.
pub fn verify(file: &mut dyn DatabaseFile) -> Result<Condition> {
    let no_spare = Spare::default();
    let mut pages = Pages::new(file, &no_spare)?;
    let header = pages.header();
    let is_sound = match header {
        Header::Unknown => return Ok(Condition::Unsettled),
        Header::Damaged => false,
        Header::Sound { tables, system } => {
            for root in [tables, system] {
                for tree in pages.tables(root)?.into_iter().flat_map(Tables::into_values) {
                    pages.walk(tree, &|_| true, &mut |_| Ok(ControlFlow::Continue(())))?;
                }
            }
            pages.damaged == 0
        }
    };
    Ok(match is_sound {
        true => Condition::Sound,
        false if pages.header() == header => Condition::Damaged,
        false => Condition::Unsettled,
    })
}

/// Copies what is left of a database into the vacant one of `to`, which then needs a repair. Returns what is lost and
/// does not follow from the logs, for people.
pub fn salvage(
    file: &mut dyn DatabaseFile,
    spare: &[u8],
    to: &mut dyn Disk,
) -> Result<Vec<String>> {
    let spare = Spare::read(spare);
    let mut pages = Pages::new(file, &spare)?;
    let (mut losses, earlier) = (Vec::new(), pages.tables(spare.root)?.unwrap_or_default());
    let current = match pages.header() {
        Header::Sound { tables, .. } => pages.tables(tables)?,
        _ => None,
    };
    let tables = match current {
        Some(tables) => tables,
        None => {
            losses.push(losses::LAST_COMMIT.to_owned());
            latest_tables(&mut pages, spare.root)?
        }
    };

    let database = to.open_database().map_err(Error::storage)?;
    let (mut writer, mut holes) = (Writer::new(&database), Vec::new());
    // In this order the segments come before their index.
    for (name, tree) in tables.iter().rev() {
        let first_new = holes.len();
        pages.walk(*tree, &|_| true, &mut |step| {
            match step {
                Step::Page { node: Node::Leaf(rows), .. } => {
                    rows.iter().try_for_each(|(key, value)| writer.put(name, key, value))?
                }
                Step::Page { .. } => {}
                Step::Hole { span, suspects } => {
                    // Each entry of a log has a hash of its own, by which the repair keeps those that are intact.
                    let mut kept =
                        suspects.iter().filter(|(key, _)| name == SEGMENTS && span.contains(key));
                    kept.try_for_each(|(key, value)| writer.put(name, key, value))?;
                    holes.push(Hole { table: name, span: span.clone(), is_backdated: false });
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        for hole in &mut holes[first_new..] {
            let Some(tree) = earlier.get(name) else { continue };
            hole.is_backdated = pages.rows(*tree, &hole.span, |key, value| {
                match is_better_than_none(name, key) {
                    true => writer.put(name, key, value),
                    false => Ok(()),
                }
            })?;
        }
    }
    writer.finish()?;
    losses.extend(losses::describe(&holes));
    Ok(losses)
}

/// Whether a row that is lost had better be taken as it was when the spare pages were copied. An earlier message or
/// outbox is not: it may have been deleted or sent since.
fn is_better_than_none(table: &str, key: &[u8]) -> bool {
    match table {
        META | STAMP | SEGMENTS => true,
        INDEX => key.get(4..6) == Some(b"np"),
        HISTORY => key.first().is_some_and(|sort| !MESSAGE_ROWS.contains(sort)),
        _ => false,
    }
}

/// Of all lists of tables that are still in the file, the one with the most commits.
fn latest_tables(pages: &mut Pages<'_>, spare_root: Option<Pointer>) -> Result<Tables> {
    let mut best = None;
    for root in pages.lists_of_tables().into_iter().chain(spare_root) {
        let Ok(Some(tables)) = pages.tables(Some(root)) else { continue };
        let (mut commits, damaged) = (None, pages.damaged);
        pages.rows(
            tables.get(STAMP).copied().unwrap_or_default(),
            &Span::default(),
            |_, stamp| {
                commits = stamp.last_chunk().copied().map(u64::from_le_bytes);
                Ok(())
            },
        )?;
        // A compaction moves tables without counting as a commit. The list that points to them as they are now wins.
        for tree in tables.values() {
            pages.walk(*tree, &|_| false, &mut |_| Ok(ControlFlow::Break(())))?;
        }
        let rank = (commits, std::cmp::Reverse(pages.damaged - damaged), Some(root) == spare_root);
        if commits.is_some() && best.as_ref().is_none_or(|(best, _)| rank > *best) {
            best = Some((rank, tables));
        }
    }
    best.map(|(_, tables)| tables).ok_or_else(|| Error::damaged("its database"))
}
