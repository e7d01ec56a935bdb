//! The two ends of a transaction: taking locks and learning what others have done, and committing.

use std::collections::{BTreeMap, HashMap};

use ampoule_alsp::LogId;
use tokio_postgres::Row;

use super::logs::{Head, number};
use super::schema;
use super::session::{Session, Step, column, is_long};
use crate::engine::store::{Change, News, Reach, Scope};
use crate::{Error, Result};

/// The two classes of advisory locks. `AMP0` has the lock on everything and the lock on the organisation,
/// and `AMP1` has the locks on logs.
const WHOLE: i32 = 0x414d_5030;
const LOGS: i32 = 0x414d_5031;
const EVERYTHING: i32 = 0;
const ORGANISATION: i32 = 1;

const LOCK: &str = "SELECT pg_advisory_lock($1, id) FROM unnest($2::integer[]) AS id";

const NOW: &str = "
    SELECT format, revision, generation, pg_snapshot_xmax(now)::text::bigint,
        ARRAY(SELECT pg_snapshot_xip(now)::text::bigint)
    FROM ampoule_organisation, pg_current_snapshot() AS now";

/// Finds the logs that have changed since the last snapshot. A dump from another server may hold
/// transaction ids that this server has not given out yet, and those do not count as changes.
const CHANGED: &str = "
    SELECT log, place, hash, latest, clock, grown, reduced, regranted, founded FROM ampoule_logs
    WHERE (grown >= $1 AND grown < (SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint))
        OR grown = ANY($2)";

const CLOCK: &str = "SELECT clock FROM ampoule_logs ORDER BY clock DESC LIMIT 1";

/// What a relay knows of the database as of one snapshot.
pub(super) struct Memory {
    snapshot: Snapshot,
    revision: i64,
    generation: i64,
    pub(super) clock: u64,
    pub(super) heads: HashMap<LogId, Head>,
}

/// A snapshot, as the transactions that had not committed: all from `next` on, and those that were `running`.
struct Snapshot {
    next: i64,
    running: Vec<i64>,
    /// This relay's own transaction on this snapshot, if it wrote anything.
    own: Option<i64>,
}

impl Memory {
    pub(super) fn begin(
        last: Option<Self>,
        session: &Session<'_>,
        scope: &Scope,
    ) -> Result<(Self, News)> {
        let mut steps = locks(scope);
        steps.push(Step::new("BEGIN ISOLATION LEVEL REPEATABLE READ"));
        if is_long(scope) {
            steps.push(Step::new("SET LOCAL idle_in_transaction_session_timeout = 0"));
        }
        let since = last.as_ref().map(|last| (last.snapshot.next, last.snapshot.running.clone()));
        let (next, running) = since.unwrap_or((i64::MAX, Vec::new()));
        steps.extend([Step::new(NOW), Step::new(CHANGED).with(next).with(running)]);
        let answers = session.run(steps)?;
        let [.., now, changed] = &answers[..] else { return Err(Error::damaged("its database")) };
        let now = now.first().ok_or_else(|| Error::damaged("its database"))?;
        schema::check(column(now, 0)?)?;
        let (revision, generation) = (column(now, 1)?, column(now, 2)?);
        let snapshot = Snapshot { next: column(now, 3)?, running: column(now, 4)?, own: None };

        let Some(mut memory) = last.filter(|last| last.generation == generation) else {
            let clock =
                session.query(Step::new(CLOCK))?.first().map_or(Ok(0), |row| number(row, 0))?;
            return Ok((
                Self { snapshot, revision, generation, clock, heads: HashMap::new() },
                News::Unknown,
            ));
        };
        let news = News::Known {
            organisation: memory.revision != revision,
            logs: memory.learn(changed, &snapshot)?,
        };
        Ok((Self { snapshot, revision, ..memory }, news))
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.revision == 0
    }

    /// Sends the last writes, and commits.
    pub(super) fn commit(
        &mut self,
        session: &Session<'_>,
        mut steps: Vec<Step>,
        scope: &Scope,
        name: &str,
    ) -> Result<()> {
        let has_written = session.has_written() || !steps.is_empty();
        if has_written && scope.has_organisation() {
            self.revision += 1;
            self.generation += i64::from(scope.reach == Reach::Everything);
            let raise = Step::new("UPDATE ampoule_organisation SET revision = $1, generation = $2");
            steps.push(raise.with(self.revision).with(self.generation));
        }
        let own = steps.len();
        steps.extend(has_written.then(|| Step::new("SELECT pg_current_xact_id()::text::bigint")));
        steps.push(Step::new("COMMIT"));
        steps.extend((!locks(scope).is_empty()).then_some(Step::UNLOCK));
        // The notification follows the commit. Inside the transaction, it would make all relays' commits
        // wait for each other.
        steps.extend(has_written.then(|| super::hints::notify(name)));
        let answers = session.run(steps)?;
        let own = answers.get(own).and_then(|rows| rows.first()).filter(|_| has_written);
        self.snapshot.own = own.map(|row| column(row, 0)).transpose()?;
        Ok(())
    }

    fn learn(&mut self, rows: &[Row], now: &Snapshot) -> Result<BTreeMap<LogId, Change>> {
        let (last, mut logs) = (&self.snapshot, BTreeMap::new());
        let is_new = |id| last.lacks(id) && !now.lacks(id) && Some(id) != last.own;
        for row in rows {
            let log = column(row, 0)?;
            for (at, change) in
                (5..).zip([Change::Grown, Change::Reduced, Change::Regranted, Change::Founded])
            {
                if is_new(column(row, at)?) {
                    logs.insert(log, change);
                }
            }
            if let Some(head) = self.heads.get_mut(&log) {
                *head = Head::read(row)?;
            }
            self.clock = self.clock.max(number(row, 4)?);
        }
        Ok(logs)
    }
}

impl Snapshot {
    fn lacks(&self, id: i64) -> bool {
        id >= self.next || self.running.contains(&id)
    }
}

pub(super) fn lock_everything() -> Step {
    Step::new(LOCK).with(WHOLE).with(vec![EVERYTHING])
}

/// Takes a scope's locks in a fixed order: the lock on everything, then the organisation's, then the
/// logs' by number. Two logs may share a lock.
fn locks(scope: &Scope) -> Vec<Step> {
    if scope.reach == Reach::Everything {
        return vec![lock_everything()];
    } else if scope.logs.is_empty() && !scope.has_organisation() {
        return Vec::new();
    }
    let mut logs: Vec<_> = scope.logs.iter().map(|log| log.as_u128() as i32).collect();
    logs.sort_unstable();
    let mut steps =
        vec![Step::new("SELECT pg_advisory_lock_shared($1, $2)").with(WHOLE).with(EVERYTHING)];
    steps.extend(
        scope.has_organisation().then(|| Step::new(LOCK).with(WHOLE).with(vec![ORGANISATION])),
    );
    steps.push(Step::new(LOCK).with(LOGS).with(logs));
    steps
}
