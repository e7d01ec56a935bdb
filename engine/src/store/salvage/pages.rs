//! Walking the tables of a file page by page, past any page that is damaged.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom};
use std::ops::ControlFlow;

use super::format::{HEADER_LEN, Header, Node, PAGE_LEN, Pointer, Tree, checksum};
use super::spare::Spare;
use crate::{Error, Result};

/// No row of a home comes near this. A pointer to a larger page is damaged.
const MAX_PAGE_LEN: u64 = 64 * 1024 * 1024;

/// A database's file.
pub trait DatabaseFile: Read + Seek {}

impl<F: Read + Seek> DatabaseFile for F {}

/// The pages of a file, and the spare copies of some.
pub(super) struct Pages<'a> {
    file: &'a mut dyn DatabaseFile,
    len: u64,
    spare: &'a Spare<'a>,
    /// How many pages have not been in the file as their parents say.
    pub(super) damaged: u64,
}

/// The keys above `after` and up to `last`. An end that is not given is open.
#[derive(Clone, Default)]
pub(super) struct Span {
    pub(super) after: Option<Vec<u8>>,
    pub(super) last: Option<Vec<u8>>,
}

/// What a walk comes to, in the order of the keys.
pub(super) enum Step<'a> {
    /// A page that is verified, from the file or from the spare copies.
    Page { pointer: Pointer, bytes: &'a [u8], node: &'a Node<'a> },
    /// A page that is lost, with the rows that it seems to have. Any of them may be altered.
    Hole { span: &'a Span, suspects: &'a [(&'a [u8], &'a [u8])] },
}

pub(super) type Visit<'v> = &'v mut dyn FnMut(Step<'_>) -> Result<ControlFlow<()>>;

impl<'a> Pages<'a> {
    pub(super) fn new(file: &'a mut dyn DatabaseFile, spare: &'a Spare<'a>) -> Result<Self> {
        let len = file.seek(SeekFrom::End(0)).map_err(Error::storage)?;
        Ok(Self { file, len, spare, damaged: 0 })
    }

    pub(super) fn header(&mut self) -> Header {
        match self.read(0, HEADER_LEN as u64).first_chunk() {
            Some(bytes) => Header::read(bytes),
            None if self.len == 0 => Header::Unknown,
            None => Header::Damaged,
        }
    }

    /// The tables that the list at `root` names, unless a page of that list is lost.
    pub(super) fn tables(
        &mut self,
        root: Option<Pointer>,
    ) -> Result<Option<BTreeMap<String, Tree>>> {
        let mut tables = BTreeMap::new();
        let is_whole = self.rows(Tree::of_tables(root), &Span::default(), |name, definition| {
            let tree =
                Tree::defined_by(definition).ok_or_else(|| Error::damaged("its database"))?;
            tables.insert(String::from_utf8_lossy(name).into_owned(), tree);
            Ok(())
        })?;
        Ok(is_whole.then_some(tables))
    }

    /// Visits the verified rows in `span`, and says whether those are all.
    pub(super) fn rows(
        &mut self,
        tree: Tree,
        span: &Span,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let mut is_whole = true;
        self.walk(tree, &|below| below.meets(span), &mut |step| {
            match step {
                Step::Page { node: Node::Leaf(rows), .. } => {
                    let mut within = rows.iter().filter(|(key, _)| span.contains(key));
                    within.try_for_each(|(key, value)| visit(key, value))?
                }
                Step::Page { .. } => {}
                Step::Hole { .. } => is_whole = false,
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(is_whole)
    }

    /// Visits the pages of `tree` whose keys `is_wanted`, each before its children.
    pub(super) fn walk(
        &mut self,
        tree: Tree,
        is_wanted: &dyn Fn(&Span) -> bool,
        visit: Visit<'_>,
    ) -> Result<()> {
        // A tree has each page once. Pointers that a file repeats must not make the walk endless.
        let mut allowance = self.len.saturating_add(self.spare.len()).saturating_mul(2);
        let mut stack = Vec::from_iter(tree.root.map(|root| (root, Span::default())));
        while let Some((pointer, span)) = stack.pop() {
            let (offset, len) = pointer.extent();
            let stored = self.read(offset, len);
            let verified = |bytes| {
                let (node, len) = tree.parse(bytes)?;
                (checksum(&bytes[..len]) == pointer.checksum).then_some((node, &bytes[..len]))
            };
            let page = verified(&stored[..]).or_else(|| {
                self.damaged += 1;
                self.spare.page(pointer.checksum).and_then(verified)
            });
            let cost = page
                .as_ref()
                .map_or(0, |(_, bytes)| bytes.len())
                .max(stored.len())
                .max(Pointer::LEN);
            allowance =
                allowance.checked_sub(cost as u64).ok_or_else(|| Error::damaged("its database"))?;
            let next = match &page {
                Some((node, bytes)) => visit(Step::Page { pointer, bytes, node })?,
                None => match tree.parse(&stored) {
                    Some((Node::Leaf(rows), _)) => {
                        visit(Step::Hole { span: &span, suspects: &rows })?
                    }
                    _ => visit(Step::Hole { span: &span, suspects: &[] })?,
                },
            };
            if next.is_break() {
                break;
            }
            if let Some((Node::Branch { keys, children }, _)) = page {
                let children = children.into_iter().enumerate().rev();
                let below = children.map(|(index, child)| (child, span.of_child(&keys, index)));
                stack.extend(below.filter(|(_, span)| is_wanted(span)));
            }
        }
        Ok(())
    }

    /// Every page of the file that looks like a list of a home's tables. Most are those of earlier commits.
    pub(super) fn lists_of_tables(&mut self) -> Vec<Pointer> {
        let mut found = Vec::new();
        for number in 0..(self.len / PAGE_LEN as u64).saturating_sub(1) {
            let bytes = self.read((1 + number) * PAGE_LEN as u64, PAGE_LEN as u64);
            if let Some((Node::Leaf(rows), len)) = Tree::default().parse(&bytes)
                && rows.iter().any(|(name, _)| *name == b"alsp.segments")
            {
                found.push(Pointer { number, checksum: checksum(&bytes[..len]) });
            }
        }
        found
    }

    /// Nothing, if the file ends first or the disk cannot read them.
    fn read(&mut self, offset: u64, len: u64) -> Vec<u8> {
        if len > MAX_PAGE_LEN || offset + len > self.len {
            return Vec::new();
        }
        let mut bytes = vec![0; len as usize];
        let read =
            self.file.seek(SeekFrom::Start(offset)).and_then(|_| self.file.read_exact(&mut bytes));
        read.map_or(Vec::new(), |()| bytes)
    }
}

impl Span {
    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.after.as_deref().is_none_or(|after| after < key)
            && self.last.as_deref().is_none_or(|last| key <= last)
    }

    /// Whether it may have a key that starts with `prefix`.
    pub(super) fn may_have(&self, prefix: &[u8]) -> bool {
        self.after.as_deref().is_none_or(|after| after < prefix || after.starts_with(prefix))
            && self.last.as_deref().is_none_or(|last| prefix <= last)
    }

    /// The first `len` bytes of its keys, if those are the same for all.
    pub(super) fn shared_prefix(&self, len: usize) -> Option<&[u8]> {
        let prefix = self.after.as_ref()?.get(..len)?;
        self.last.as_ref()?.starts_with(prefix).then_some(prefix)
    }

    fn meets(&self, other: &Self) -> bool {
        let precedes = |low: &Self, high: &Self| low.last.is_some() && low.last <= high.after;
        !precedes(self, other) && !precedes(other, self)
    }

    fn of_child(&self, keys: &[&[u8]], index: usize) -> Self {
        let key = |index: usize| keys.get(index).map(|key| key.to_vec());
        Self {
            after: index.checked_sub(1).and_then(key).or_else(|| self.after.clone()),
            last: key(index).or_else(|| self.last.clone()),
        }
    }
}
