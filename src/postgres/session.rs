//! Asking the database, and waiting for its answer.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use deadpool_postgres::Object;
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;
use tokio_postgres::Row;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{FromSql, ToSql};

use crate::engine::store::{Reach, Scope};
use crate::{Error, ErrorKind, Result, name};

/// How long to wait for an answer while peers are waiting. A check, a backup or a move waits for `LONG_PATIENCE`.
const PATIENCE: Duration = Duration::from_secs(10);
const LONG_PATIENCE: Duration = Duration::from_secs(60 * 60);

/// A connection, for the length of one transaction.
pub(super) struct Session<'a> {
    runtime: &'a Runtime,
    client: &'a Object,
    patience: Duration,
    has_written: AtomicBool,
    has_timed_out: AtomicBool,
}

/// A statement with its values.
pub(super) struct Step(&'static str, Vec<Box<dyn ToSql + Send + Sync>>);

impl<'a> Session<'a> {
    pub(super) fn new(runtime: &'a Runtime, client: &'a Object, scope: &Scope) -> Self {
        let patience = if is_long(scope) { LONG_PATIENCE } else { PATIENCE };
        Self { runtime, client, patience, has_written: false.into(), has_timed_out: false.into() }
    }

    /// Runs statements in order, in one round trip, and returns the rows of each.
    pub(super) fn run(&self, steps: Vec<Step>) -> Result<Vec<Vec<Row>>> {
        self.wait(async {
            let mut prepared = Vec::new();
            for Step(sql, values) in &steps {
                let values: Vec<_> = values.iter().map(|it| &**it as &(dyn ToSql + Sync)).collect();
                prepared.push((self.client.prepare_cached(sql).await?, values));
            }
            // A query is sent when it is first polled, and these are polled in order.
            try_join_all(prepared.iter().map(|(it, values)| self.client.query(it, values))).await
        })
    }

    pub(super) fn query(&self, step: Step) -> Result<Vec<Row>> {
        Ok(self.run(vec![step])?.pop().unwrap_or_default())
    }

    /// Sends writes ahead of the commit.
    pub(super) fn write(&self, steps: Vec<Step>) -> Result<()> {
        if steps.is_empty() {
            return Ok(());
        }
        self.has_written.store(true, Ordering::Relaxed);
        self.run(steps).map(drop)
    }

    pub(super) fn has_written(&self) -> bool {
        self.has_written.load(Ordering::Relaxed)
    }

    /// Whether the server may still be at work on a statement.
    pub(super) fn has_timed_out(&self) -> bool {
        self.has_timed_out.load(Ordering::Relaxed)
    }

    /// Runs statements that take no values.
    pub(super) fn script(&self, sql: &str) -> Result<()> {
        self.wait(self.client.batch_execute(sql))
    }

    fn wait<T>(&self, work: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
        match self.runtime.block_on(async { tokio::time::timeout(self.patience, work).await }) {
            Ok(outcome) => outcome.map_err(|why| failure(&why)),
            Err(_) => {
                self.has_timed_out.store(true, Ordering::Relaxed);
                Err(unreachable("it does not answer, or waits for a synchronous standby"))
            }
        }
    }
}

impl Step {
    pub(super) const UNLOCK: Self = Self::new("SELECT pg_advisory_unlock_all()");

    pub(super) const fn new(sql: &'static str) -> Self {
        Self(sql, Vec::new())
    }

    #[must_use]
    pub(super) fn with(mut self, value: impl ToSql + Send + Sync + 'static) -> Self {
        self.1.push(Box::new(value));
        self
    }
}

pub(super) fn is_long(scope: &Scope) -> bool {
    matches!(scope.reach, Reach::Everything | Reach::Snapshot)
}

pub(super) fn column<'r, T: FromSql<'r>>(row: &'r Row, at: usize) -> Result<T> {
    row.try_get(at).map_err(|_| Error::damaged("a row"))
}

/// Converts an error of the database. A temporary fault becomes [`Unreachable`](ErrorKind::Unreachable).
pub(super) fn failure(error: &tokio_postgres::Error) -> Error {
    match error.code() {
        Some(&SqlState::LOCK_NOT_AVAILABLE) => {
            unreachable("a check, a move or a stuck relay holds it")
        }
        Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => unreachable("it takes no writes"),
        // The SQLSTATE class 08 is for faults of the connection, and 57 for interventions by the operator.
        Some(code) if !matches!(code.code().get(..2), Some("08" | "57")) => {
            ErrorKind::Storage.because(format!("the database refuses: {}", cause(error)))
        }
        _ => unreachable(cause(error)),
    }
}

pub(super) fn unreachable(why: impl Display) -> Error {
    ErrorKind::Unreachable
        .because(format!("cannot reach the database: {why}; check that it runs, and its URL"))
}

/// The server's details are left out, since they quote rows.
pub(super) fn cause(error: &tokio_postgres::Error) -> String {
    name::printable(&match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(said), _) => said.message().to_owned(),
        (None, Some(source)) => format!("{error}: {source}"),
        (None, None) => error.to_string(),
    })
}
