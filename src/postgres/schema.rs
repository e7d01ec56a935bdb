//! The tables, and how a database comes to have them.

use super::session::{Session, Step, column};
use crate::{Error, Result};

/// A database of version `n` has had the first `n` of these migrations. A released migration never changes.
const MIGRATIONS: [&str; 1] = [include_str!("migrations/1.sql")];

/// The settings of each connection. A relay that hangs loses its locks. Each query uses one index, and is planned once.
const SETTINGS: &str = "
    SET lock_timeout = '8s';
    SET idle_in_transaction_session_timeout = '15s';
    SET plan_cache_mode = force_generic_plan;
    SET enable_seqscan = off;
    SET jit = off;
    SET client_min_messages = warning;
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off'";

/// Readies a new connection, and migrates the database. If several relays start together, only one migrates it.
pub(super) fn prepare(session: &Session<'_>) -> Result<()> {
    session.script(SETTINGS)?;
    if version(session)? == MIGRATIONS.len() {
        return Ok(());
    }
    session.run(vec![
        super::transaction::lock_everything(),
        Step::new("BEGIN ISOLATION LEVEL READ COMMITTED"),
    ])?;
    MIGRATIONS.iter().skip(version(session)?).try_for_each(|sql| session.script(sql))?;
    let record =
        Step::new("UPDATE ampoule_organisation SET format = $1").with(MIGRATIONS.len() as i32);
    session.run(vec![record, Step::new("COMMIT"), Step::UNLOCK]).map(drop)
}

/// Refuses a database that a later release has migrated.
pub(super) fn check(format: i32) -> Result<usize> {
    let known = usize::try_from(format).ok().filter(|version| *version <= MIGRATIONS.len());
    known.ok_or_else(|| Error::newer("database", format))
}

fn version(session: &Session<'_>) -> Result<usize> {
    let table =
        "SELECT FROM pg_class WHERE relname = 'ampoule_organisation' AND pg_table_is_visible(oid)";
    if session.query(Step::new(table))?.is_empty() {
        return Ok(0);
    }
    let rows = session.query(Step::new("SELECT format FROM ampoule_organisation"))?;
    check(column(rows.first().ok_or_else(|| Error::damaged("its database"))?, 0)?)
}
