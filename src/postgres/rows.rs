//! One shelf (a key-value table) in the database, with a cache of what one transaction has read and written of it.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;

use super::session::{Session, Step, column};
use crate::Result;
use crate::engine::store::{Direction, Rows, Visit};

/// How many bytes are cached. Each row counts for `ROW_LEN` bytes more than its own length.
const MAX_HELD_LEN: usize = 4 * 1024 * 1024;
const ROW_LEN: usize = 64;

const FORWARD: &str = "SELECT key, value FROM ampoule_rows WHERE shelf = $1 AND key >= $2 AND key < $3 ORDER BY key LIMIT $4";
const BACKWARD: &str = "SELECT key, value FROM ampoule_rows WHERE shelf = $1 AND key >= $2 AND key < $3 ORDER BY key DESC LIMIT $4";

const PUT: &str = "
    INSERT INTO ampoule_rows SELECT $1, * FROM unnest($2::bytea[], $3::bytea[])
    ON CONFLICT (shelf, key) DO UPDATE SET value = excluded.value";

pub(super) struct SharedRows<'a> {
    session: &'a Session<'a>,
    shelf: i16,
    held: RefCell<Held>,
}

/// `None` stands for a row that is not there.
#[derive(Default)]
struct Held {
    known: HashMap<Vec<u8>, Option<Vec<u8>>>,
    unwritten: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    len: usize,
}

impl<'a> SharedRows<'a> {
    pub(super) fn new(session: &'a Session<'a>, shelf: i16) -> Self {
        Self { session, shelf, held: RefCell::default() }
    }

    /// All that is still to be written.
    pub(super) fn take_steps(&self) -> Vec<Step> {
        let (mut keys, mut values, mut removed) = (Vec::new(), Vec::new(), Vec::new());
        for (key, value) in std::mem::take(&mut self.held.borrow_mut().unwritten) {
            if value.is_some() { &mut keys } else { &mut removed }.push(key);
            values.extend(value);
        }
        let remove = Step::new("DELETE FROM ampoule_rows WHERE shelf = $1 AND key = ANY($2)");
        let remove = (!removed.is_empty()).then(|| remove.with(self.shelf).with(removed));
        let put =
            (!keys.is_empty()).then(|| Step::new(PUT).with(self.shelf).with(keys).with(values));
        remove.into_iter().chain(put).collect()
    }

    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
        self.make_room()?;
        let held = self.held.get_mut();
        held.unwritten.insert(key.clone(), value.clone());
        held.keep(key, value);
        Ok(())
    }

    fn fetch(&self, keys: Vec<Vec<u8>>) -> Result<()> {
        let step =
            Step::new("SELECT key, value FROM ampoule_rows WHERE shelf = $1 AND key = ANY($2)");
        let rows = self.session.query(step.with(self.shelf).with(keys.clone()))?;
        let held = &mut *self.held.borrow_mut();
        keys.into_iter().for_each(|key| held.keep(key, None));
        for row in &rows {
            held.keep(column(row, 0)?, Some(column(row, 1)?));
        }
        Ok(())
    }

    fn make_room(&self) -> Result<()> {
        if self.held.borrow().len > MAX_HELD_LEN {
            self.session.write(self.take_steps())?;
            self.held.take();
        }
        Ok(())
    }
}

impl Rows for SharedRows<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if !self.held.borrow().known.contains_key(key) {
            self.make_room()?;
            self.fetch(vec![key.to_vec()])?;
        }
        Ok(self.held.borrow().known.get(key).cloned().flatten())
    }

    fn put(&mut self, rows: BTreeMap<Vec<u8>, Vec<u8>>) -> Result<()> {
        rows.into_iter().try_for_each(|(key, value)| self.set(key, Some(value)))
    }

    fn remove(&mut self, key: &[u8]) -> Result<bool> {
        self.set(key.to_vec(), None).map(|()| true)
    }

    fn walk(
        &self,
        start: Bound<&[u8]>,
        end: &[u8],
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        self.session.write(self.take_steps())?;
        let past = |key: &[u8]| [key, &[0]].concat();
        let (mut end, mut most) = (end.to_vec(), 16);
        let mut start = match start {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => past(key),
            Bound::Unbounded => Vec::new(),
        };
        loop {
            let step = Step::new(if direction == Direction::Forward { FORWARD } else { BACKWARD });
            let step =
                step.with(self.shelf).with(start.clone()).with(end.clone()).with(most as i64);
            let rows = self.session.query(step)?;
            for row in &rows {
                if !visit(column(row, 0)?, column(row, 1)?)? {
                    return Ok(());
                }
            }
            match (rows.get(most - 1).map(|row| column(row, 0)).transpose()?, direction) {
                (Some(last), Direction::Forward) => start = past(last),
                (Some(last), Direction::Backward) => end = last.to_vec(),
                (None, _) => return Ok(()),
            }
            most = 256;
        }
    }

    fn expect(&mut self, keys: &mut dyn Iterator<Item = Vec<u8>>) -> Result<()> {
        let keys: Vec<_> =
            keys.filter(|key| !self.held.get_mut().known.contains_key(key)).collect();
        if keys.is_empty() { Ok(()) } else { self.fetch(keys) }
    }
}

impl Held {
    fn keep(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.len += ROW_LEN + key.len() + value.as_ref().map_or(0, Vec::len);
        self.known.insert(key, value);
    }
}
