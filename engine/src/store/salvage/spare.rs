//! Spare copies of the pages that no peer can supply again, or on which many others hang.
//!
//! The file is [`MAGIC`], the pointer to the list of tables, and each page as `checksum ‖ length ‖ bytes`, little-endian.
//! A copy is used only where the database asks for its checksum, so an old or damaged one does no harm.

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;
use std::ops::ControlFlow;

use ampoule_alsp::LogId;

use super::format::{Header, Node, Pointer, Tree};
use super::pages::{DatabaseFile, Pages, Span, Step};
use super::{HISTORY, INDEX, MESSAGE_ROWS, META, SEGMENTS, STAMP};
use crate::Result;
use crate::index::is_of_group;

/// It ends in the format's version.
const MAGIC: &[u8] = b"ampoule spare\n\x01";

/// The most that spare pages take. All the limits below together stay under it.
pub const MAX_SPARE_LEN: u64 = 80 * 1024 * 1024;

/// The most that is copied of a home's own records, and of a relay's directory.
const VITAL_LEN: usize = 24 * 1024 * 1024;

/// The most that is copied of each other sort of page.
const OTHER_LEN: usize = 256 * 1024;

/// Spare pages as they were read.
#[derive(Default)]
pub(super) struct Spare<'a> {
    /// The list of tables when they were copied.
    pub(super) root: Option<Pointer>,
    pages: BTreeMap<u128, &'a [u8]>,
    len: u64,
}

/// Copies pages out of a database.
struct Copier<'a> {
    pages: Pages<'a>,
    copies: BTreeMap<u128, Vec<u8>>,
    is_whole: bool,
}

/// The spare pages for a database as it is now. There are none if `old` is current, or if a page that is to be copied
/// is damaged or has just been replaced by another process.
pub fn refresh_spare(
    file: &mut dyn DatabaseFile,
    old: impl Read,
    is_relay: bool,
) -> Result<Option<Vec<u8>>> {
    // What cannot be read of the old copies is taken from the database.
    let (mut old, mut bytes) = (old.take(MAX_SPARE_LEN), Vec::new());
    let _ = old.by_ref().take((MAGIC.len() + Pointer::LEN) as u64).read_to_end(&mut bytes);
    let header = Pages::new(file, &Spare::default())?.header();
    if matches!(header, Header::Sound { tables, .. } if tables == Spare::read(&bytes).root) {
        return Ok(None);
    }
    let _ = old.read_to_end(&mut bytes);
    let old = Spare::read(&bytes);
    let mut pages = Pages::new(file, &old)?;
    let Header::Sound { tables: Some(root), .. } = pages.header() else { return Ok(None) };
    let Some(tables) = pages.tables(Some(root))? else {
        return Ok(None);
    };
    let mut copier = Copier { pages, copies: BTreeMap::new(), is_whole: true };
    let table = |name| tables.get(name).copied().unwrap_or_default();
    for tree in [Tree::of_tables(Some(root)), table(STAMP), table(META)] {
        copier.copy(tree, VITAL_LEN, &|_| true)?;
    }
    // Without its directory a relay lets nobody in. A device needs only the start, to ask for the rest.
    copier.copy(table(SEGMENTS), if is_relay { VITAL_LEN } else { OTHER_LEN }, &|span| {
        let log = span.shared_prefix(16).and_then(|log| LogId::from_slice(log).ok());
        !log.is_some_and(is_of_group)
    })?;
    if !is_relay {
        // What a device knows of each group beside its log, and then its outboxes.
        for (notes, most) in [(b"np", VITAL_LEN), (b"no", OTHER_LEN)] {
            copier.copy(table(INDEX), most, &|span| {
                span.shared_prefix(4).is_none_or(|group| span.may_have(&[group, notes].concat()))
            })?;
        }
        // Read marks, details and the like, but not messages, their indexes or events.
        copier.copy(table(HISTORY), OTHER_LEN, &|span| {
            span.shared_prefix(1).is_none_or(|sort| !MESSAGE_ROWS.contains(&sort[0]))
        })?;
    }
    tables.values().try_for_each(|tree| copier.copy_branches(*tree))?;

    let mut spare = [MAGIC, &root.to_bytes()].concat();
    for (checksum, page) in &copier.copies {
        spare.extend(checksum.to_le_bytes().into_iter().chain((page.len() as u32).to_le_bytes()));
        spare.extend_from_slice(page);
    }
    Ok(copier.is_whole.then_some(spare))
}

impl<'a> Spare<'a> {
    /// As much as makes sense of `bytes`.
    pub(super) fn read(bytes: &'a [u8]) -> Self {
        let Some((root, mut rest)) =
            bytes.strip_prefix(MAGIC).and_then(|it| it.split_at_checked(Pointer::LEN))
        else {
            return Self::default();
        };
        let next_page = || {
            let (checksum, after) = rest.split_first_chunk()?;
            let (len, after) = after.split_first_chunk()?;
            let (page, after) = after.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            rest = after;
            Some((u128::from_le_bytes(*checksum), page))
        };
        Self {
            root: Pointer::read(root),
            pages: std::iter::from_fn(next_page).collect(),
            len: bytes.len() as u64,
        }
    }

    pub(super) fn page(&self, checksum: u128) -> Option<&'a [u8]> {
        self.pages.get(&checksum).copied()
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }
}

impl Copier<'_> {
    /// Copies the wanted pages of a table in their order, as far as they fit in `room`.
    fn copy(
        &mut self,
        tree: Tree,
        mut room: usize,
        is_wanted: &dyn Fn(&Span) -> bool,
    ) -> Result<()> {
        self.pages.walk(tree, is_wanted, &mut |step| {
            let Step::Page { pointer, bytes, .. } = step else {
                self.is_whole = false;
                return Ok(ControlFlow::Break(()));
            };
            let Some(rest) = room.checked_sub(bytes.len()) else {
                return Ok(ControlFlow::Break(()));
            };
            self.copies.insert(pointer.checksum, bytes.to_vec());
            room = rest;
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Copies the upper pages of a table, level by level. With one of those, all below it would be lost.
    fn copy_branches(&mut self, tree: Tree) -> Result<()> {
        let (mut queue, mut room) = (VecDeque::from_iter(tree.root), OTHER_LEN);
        while let Some(root) = queue.pop_front() {
            let mut is_branch = false;
            self.pages.walk(tree.below(root), &|_| false, &mut |step| {
                if let Step::Page { bytes, node: Node::Branch { children, .. }, .. } = step
                    && let Some(rest) = room.checked_sub(bytes.len())
                {
                    self.copies.insert(root.checksum, bytes.to_vec());
                    queue.extend(children);
                    (room, is_branch) = (rest, true);
                }
                Ok(ControlFlow::Break(()))
            })?;
            // All leaves lie at one depth, so none but leaves follow the first.
            if !is_branch {
                break;
            }
        }
        Ok(())
    }
}
