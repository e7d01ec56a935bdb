//! Logs in the database, with a cache of what one transaction has read and written of them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem::take;
use std::rc::Rc;

use ampoule_alsp::{
    Archive, Bookmark, Entry, EntryKey, LogId, Logs, Mark, Segment, Source, StoreError,
};
use ampoule_jose::Thumbprint;
use tokio_postgres::Row;

use super::rows::SharedRows;
use super::session::{Session, Step, column};
use super::transaction::Memory;
use crate::engine::store::{Change, Rows, Scope};
use crate::{Error, Result};

/// The shelf of bookmarks, which are under `log ‖ peer`.
const BOOKMARKS: i16 = 4;

/// How many heads are remembered between transactions, and how many bytes of segments within one.
const MAX_HEADS: usize = 256 * 1024;
const MAX_HELD_LEN: usize = 8 * 1024 * 1024;

/// A page ends with the segment that takes it past 1 MiB.
const SEGMENTS: &str = "
    SELECT last_place, body FROM (
        SELECT *, sum(length(body)) OVER (ORDER BY last_place) - length(body) AS before FROM (
            SELECT last_place, body FROM ampoule_segments
            WHERE log = $1 AND last_place > $2 ORDER BY last_place LIMIT $3
        ) AS next
    ) AS sized WHERE before < 1048576 ORDER BY last_place";

const SET_HEADS: &str = "
    INSERT INTO ampoule_logs AS old
    SELECT log, place, hash, latest, $6, id, id * (change >= 1)::integer, id * (change >= 2)::integer,
        id * (change >= 3)::integer
    FROM unnest($1::uuid[], $2::bigint[], $3::bytea[], $4::bytea[], $5::smallint[])
            AS new (log, place, hash, latest, change),
        (SELECT pg_current_xact_id()::text::bigint AS id) AS own
    ON CONFLICT (log) DO UPDATE SET place = excluded.place, hash = excluded.hash,
        latest = excluded.latest, clock = excluded.clock, grown = excluded.grown,
        reduced = coalesce(nullif(excluded.reduced, 0), old.reduced),
        regranted = coalesce(nullif(excluded.regranted, 0), old.regranted)";

pub(super) struct SharedLogs<'a> {
    session: &'a Session<'a>,
    scope: &'a Scope,
    clock: &'a mut u64,
    heads: RefCell<&'a mut HashMap<LogId, Head>>,
    grown: BTreeSet<LogId>,
    held: RefCell<Held>,
    bookmarks: SharedRows<'a>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Head {
    mark: Mark,
    /// The latest Lamport time in the log. An incoming entry with a later time is new, and need not be looked up.
    latest: u64,
}

#[derive(Default)]
struct Held {
    /// By log and last place.
    segments: BTreeMap<(LogId, u64), Rc<[u8]>>,
    len: usize,
    /// The columns of the segments and the keys that are still to be written.
    new_segments: (Vec<LogId>, Vec<i64>, Vec<Vec<u8>>),
    new_keys: (Vec<LogId>, Vec<Vec<u8>>, Vec<i64>),
}

impl<'a> SharedLogs<'a> {
    pub(super) fn new(session: &'a Session<'a>, scope: &'a Scope, memory: &'a mut Memory) -> Self {
        if memory.heads.len() > MAX_HEADS {
            memory.heads.clear();
        }
        let (clock, heads) = (&mut memory.clock, RefCell::new(&mut memory.heads));
        let (grown, held) = Default::default();
        Self {
            session,
            scope,
            clock,
            heads,
            grown,
            held,
            bookmarks: SharedRows::new(session, BOOKMARKS),
        }
    }

    /// All that is still to be written.
    pub(super) fn finish(mut self, changes: &BTreeMap<LogId, Change>) -> Vec<Step> {
        let mut steps = self.held.get_mut().take_steps();
        steps.extend(self.bookmarks.take_steps());
        let heads = self.heads.into_inner();
        let grown = self.grown.iter().filter_map(|log| Some((*log, *heads.get(log)?)));
        let columns = grown.map(|(log, Head { mark, latest })| {
            let change = changes.get(&log).map_or(0, |change| *change as i16);
            (log, mark.place as i64, mark.hash.to_vec(), latest.to_be_bytes().to_vec(), change)
        });
        let (logs, places, hashes, latest, changes): (Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
            columns.collect();
        if !logs.is_empty() {
            let step = Step::new(SET_HEADS).with(logs).with(places).with(hashes).with(latest);
            steps.push(step.with(changes).with(self.clock.to_be_bytes().to_vec()));
        }
        steps
    }

    fn whole_head(&self, log: LogId) -> Result<Head> {
        if let Some(head) = self.heads.borrow().get(&log) {
            return Ok(*head);
        }
        let step = Step::new("SELECT log, place, hash, latest FROM ampoule_logs WHERE log = $1");
        let head =
            self.session.query(step.with(log))?.first().map_or(Ok(Head::default()), Head::read)?;
        self.heads.borrow_mut().insert(log, head);
        Ok(head)
    }

    /// Runs a query, after sending the pending writes so that it sees them.
    fn query(&self, step: Step) -> Result<Vec<Row>> {
        self.session.write(self.held.borrow_mut().take_steps())?;
        self.session.query(step)
    }

    fn page(&self, log: LogId, after: u64, most: i64) -> Result<Vec<(u64, Vec<u8>)>> {
        let rows = self.query(Step::new(SEGMENTS).with(log).with(place(after)).with(most))?;
        rows.iter().map(|row| Ok((column::<i64>(row, 0)? as u64, column(row, 1)?))).collect()
    }

    /// Which of `entries` the log has already. It takes one query, and usually none.
    fn held_keys(
        &self,
        log: LogId,
        head: Head,
        entries: &[Entry<'_>],
    ) -> Result<BTreeSet<EntryKey>> {
        let doubtful =
            entries.iter().filter(|entry| head.mark.place > 0 && entry.lamport <= head.latest);
        let keys: Vec<_> = doubtful.map(|entry| entry.key().to_bytes().to_vec()).collect();
        if keys.is_empty() {
            return Ok(BTreeSet::new());
        }
        let step = Step::new("SELECT key FROM ampoule_entries WHERE log = $1 AND key = ANY($2)");
        self.query(step.with(log).with(keys))?.iter().map(read_key).collect()
    }

    fn make_room(&self) -> Result<()> {
        let held = &mut *self.held.borrow_mut();
        if held.len > MAX_HELD_LEN { self.session.write(take(held).take_steps()) } else { Ok(()) }
    }
}

impl Logs for SharedLogs<'_> {
    fn head(&self, log: LogId) -> Result<Mark, StoreError> {
        Ok(self.whole_head(log)?.mark)
    }

    fn holds(&self, log: LogId, mark: Mark) -> Result<bool, StoreError> {
        if mark == Mark::default() || mark == self.head(log)? {
            return Ok(true);
        }
        let step = Step::new(
            "SELECT substr(body, 1, $3) FROM ampoule_segments WHERE log = $1 AND last_place = $2",
        );
        match self
            .query(step.with(log).with(place(mark.place)).with(Segment::HEADER_LEN as i32))?
            .first()
        {
            Some(row) => Ok(Segment::read(mark.place, column(row, 0)?)?.mark() == mark),
            None => Ok(false),
        }
    }

    fn append(
        &mut self,
        log: LogId,
        source: Source,
        entries: &[Entry<'_>],
    ) -> Result<Vec<Option<u64>>, StoreError> {
        if !self.scope.logs.contains(&log) && !self.scope.has_organisation() {
            return Err(StoreError::new(format!("log {log} is written without its lock")));
        }
        self.make_room()?;
        let head = self.whole_head(log)?;
        let (known, held) = (self.held_keys(log, head, entries)?, self.held.get_mut());
        let put = |last, bytes: &[u8]| {
            held.keep(log, last, bytes);
            held.new_segments.extend([(log, last as i64, bytes.to_vec())]);
            Ok(())
        };
        let packed =
            Segment::pack(head.mark, source, entries, |key| Ok(known.contains(&key)), put)?;
        if let Some((last, _)) = packed.keys.last_key_value() {
            let rows = packed
                .keys
                .iter()
                .map(|(key, place)| (log, key.to_bytes().to_vec(), *place as i64));
            held.new_keys.extend(rows);
            self.heads
                .get_mut()
                .insert(log, Head { mark: packed.head, latest: head.latest.max(last.lamport) });
            self.grown.insert(log);
        }
        Ok(packed.places)
    }

    fn scan(
        &self,
        log: LogId,
        mut after: u64,
        skip: Option<Source>,
        visit: &mut dyn FnMut(u64, Entry<'_>) -> bool,
    ) -> Result<(), StoreError> {
        let (end, mut most) = (self.head(log)?.place, 16);
        while after < end {
            if self.held.borrow().next(log, after).is_none() {
                self.make_room()?;
                for (last, bytes) in self.page(log, after, most)? {
                    self.held.borrow_mut().keep(log, last, &bytes);
                }
                most = 4096.min(8 * most);
            }
            let (last, bytes) =
                self.held.borrow().next(log, after).ok_or_else(|| Error::damaged("a log"))?;
            if !Segment::read(last, &bytes)?.scan(after, skip, visit)? {
                break;
            }
            after = last;
        }
        Ok(())
    }

    fn keys(
        &self,
        log: LogId,
        from: EntryKey,
        visit: &mut dyn FnMut(EntryKey, u64) -> bool,
    ) -> Result<(), StoreError> {
        let (mut from, mut most) = (from.to_bytes().to_vec(), 64);
        loop {
            let step = Step::new(
                "SELECT key, place FROM ampoule_entries WHERE log = $1 AND key >= $2 ORDER BY key LIMIT $3",
            );
            let rows = self.query(step.with(log).with(from).with(most as i64))?;
            for row in &rows {
                if !visit(read_key(row)?, column::<i64>(row, 1)? as u64) {
                    return Ok(());
                }
            }
            let Some(last) = rows.get(most - 1) else { return Ok(()) };
            (from, most) = ([column(last, 0)?, &[0][..]].concat(), 8192.min(8 * most));
        }
    }

    fn clock(&self) -> u64 {
        *self.clock
    }

    fn raise_clock(&mut self, time: u64) {
        *self.clock = time.max(*self.clock);
    }

    fn bookmark(&self, peer: Thumbprint, log: LogId) -> Result<Option<Bookmark>, StoreError> {
        let row = self.bookmarks.get(&[log.as_bytes(), &peer.0[..]].concat())?;
        row.map(|row| rmp_serde::from_slice(&row).map_err(StoreError::new)).transpose()
    }

    fn set_bookmark(
        &mut self,
        peer: Thumbprint,
        log: LogId,
        bookmark: Bookmark,
    ) -> Result<(), StoreError> {
        let value = rmp_serde::to_vec(&bookmark).map_err(StoreError::new)?;
        Ok(self.bookmarks.put([([log.as_bytes(), &peer.0[..]].concat(), value)].into())?)
    }
}

impl Archive for SharedLogs<'_> {
    fn list(&self) -> Result<Vec<LogId>, StoreError> {
        let rows = self.session.query(Step::new("SELECT log FROM ampoule_logs"))?;
        let stored = rows.iter().map(|row| column(row, 0)).collect::<Result<BTreeSet<_>>>()?;
        Ok(stored.union(&self.grown).copied().collect())
    }

    fn segments(&self, log: LogId, place: u64) -> Result<Vec<(u64, Vec<u8>)>, StoreError> {
        Ok(self.page(log, place, 4096)?)
    }

    fn remove(&mut self, log: LogId) -> Result<(), StoreError> {
        let mut steps = take(self.held.get_mut()).take_steps();
        steps.extend(self.bookmarks.take_steps());
        let deletions = [
            "DELETE FROM ampoule_segments WHERE log = $1",
            "DELETE FROM ampoule_entries WHERE log = $1",
            "DELETE FROM ampoule_logs WHERE log = $1",
        ];
        steps.extend(deletions.map(|sql| Step::new(sql).with(log)));
        let bookmarks =
            Step::new("DELETE FROM ampoule_rows WHERE shelf = $1 AND substr(key, 1, 16) = $2");
        steps.push(bookmarks.with(BOOKMARKS).with(log.as_bytes().to_vec()));
        self.bookmarks = SharedRows::new(self.session, BOOKMARKS);
        self.heads.get_mut().remove(&log);
        self.grown.remove(&log);
        Ok(self.session.write(steps)?)
    }
}

impl Head {
    /// From a row that starts with `log, place, hash, latest`.
    pub(super) fn read(row: &Row) -> Result<Self> {
        let hash = column::<&[u8]>(row, 2)?.try_into().map_err(|_| Error::damaged("a log"))?;
        Ok(Self {
            mark: Mark { place: column::<i64>(row, 1)? as u64, hash },
            latest: number(row, 3)?,
        })
    }
}

impl Held {
    fn keep(&mut self, log: LogId, last: u64, bytes: &[u8]) {
        self.len += bytes.len();
        self.segments.insert((log, last), bytes.into());
    }

    /// The segment with the entry that follows `after`.
    fn next(&self, log: LogId, after: u64) -> Option<(u64, Rc<[u8]>)> {
        let (&(_, last), bytes) = self.segments.range((log, after + 1)..=(log, u64::MAX)).next()?;
        (Segment::read(last, bytes).ok()?.first() <= after + 1).then(|| (last, bytes.clone()))
    }

    fn take_steps(&mut self) -> Vec<Step> {
        let ((logs, places, bodies), keys) =
            (take(&mut self.new_segments), take(&mut self.new_keys));
        if logs.is_empty() {
            return Vec::new();
        }
        let segments = Step::new(
            "INSERT INTO ampoule_segments SELECT * FROM unnest($1::uuid[], $2::bigint[], $3::bytea[])",
        );
        let entries = Step::new(
            "INSERT INTO ampoule_entries SELECT * FROM unnest($1::uuid[], $2::bytea[], $3::bigint[])",
        );
        vec![
            segments.with(logs).with(places).with(bodies),
            entries.with(keys.0).with(keys.1).with(keys.2),
        ]
    }
}

/// A column of 8 bytes.
pub(super) fn number(row: &Row, at: usize) -> Result<u64> {
    column::<&[u8]>(row, at)?
        .try_into()
        .map(u64::from_be_bytes)
        .map_err(|_| Error::damaged("a row"))
}

fn read_key(row: &Row) -> Result<EntryKey> {
    EntryKey::from_bytes(column(row, 0)?).ok_or_else(|| Error::damaged("a log"))
}

/// Converts a place for SQL. A peer may name any place, so it is capped at `i64::MAX`, which no log reaches.
fn place(place: u64) -> i64 {
    place.try_into().unwrap_or(i64::MAX)
}
