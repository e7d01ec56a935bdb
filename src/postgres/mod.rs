//! A [`Store`] on PostgreSQL, which any number of relays share. It is not part of the stable API.
//!
//! A transaction first takes an advisory lock for each log in its scope, in one order, and only then its
//! snapshot. So no two deadlock, none is ever run again, and a log's places are in the order of their
//! commits. It then reads which logs have changed between its last snapshot and this one, which misses
//! nothing however commits overtake each other. Its writes go out together with its commit.

mod address;
mod hints;
mod logs;
mod pooler;
mod rows;
mod schema;
mod secrets;
mod session;
mod tls;
mod transaction;

use std::time::{Duration, Instant};

use address::Address;
use deadpool_postgres::{Manager, ManagerConfig, Object, Pool, PoolError};
pub(crate) use hints::Hints;
use logs::SharedLogs;
use rows::SharedRows;
use secrets::SealedSecrets;
use session::{Session, Step, unreachable};
use tokio::runtime::Runtime;
use transaction::Memory;

use crate::engine::store::{Ending, News, Scope, Store, Transaction};
pub use crate::shell::StoreKey;
use crate::shell::system_rng;
use crate::{Database, Error, Result};

/// How long connecting may take. After a failure, attempts get the same error at once for `RETRY_TIME`.
const CONNECT_TIME: Duration = Duration::from_secs(4);
const RETRY_TIME: Duration = Duration::from_millis(250);

/// After how long without a write a transaction writes all the same. Only a write shows that commits are blocked, as they
/// are while a synchronous standby is away.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);

/// The heartbeat's statement. It writes to the write-ahead log, and to no table.
const HEARTBEAT: Step = Step::new("SELECT pg_logical_emit_message(true, 'ampoule', '')::text");

/// One relay's handle on the database.
pub struct Postgres {
    /// The runtime runs only while the engine's thread blocks on it, which spares each query two switches
    /// between threads.
    runtime: Option<Runtime>,
    pool: Pool,
    address: Address,
    key: StoreKey,
    /// The payload of this relay's notifications, by which it recognises and ignores its own.
    name: String,
    /// What this relay knows of the database as of its last transaction, if that succeeded.
    memory: Option<Memory>,
    refused: Option<(Instant, Error)>,
    /// When a write was last committed.
    written: Instant,
}

impl Postgres {
    /// Connects to nothing yet. The relay's secrets are sealed under `key`.
    pub fn new(database: &Database, key: StoreKey) -> Result<Self> {
        let address = Address::parse(database)?;
        let manager =
            Manager::from_connect(Default::default(), address.clone(), ManagerConfig::default());
        let pool = Pool::builder(manager).max_size(1).build().map_err(Error::storage)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let (runtime, name) =
            (Some(runtime.map_err(Error::storage)?), system_rng().next_u64().to_string());
        Ok(Self {
            runtime,
            pool,
            address,
            key,
            name,
            memory: None,
            refused: None,
            written: Instant::now(),
        })
    }

    /// Makes the listener that tells of other relays' commits as they happen.
    pub(crate) fn hints(&self) -> Hints {
        Hints { address: self.address.clone(), own: self.name.clone() }
    }

    /// A connection, and whether it is new.
    fn connect(&mut self, runtime: &Runtime) -> Result<(Object, bool)> {
        if let Some((_, error)) = self.refused.as_ref().filter(|(at, _)| at.elapsed() < RETRY_TIME)
        {
            return Err(error.clone());
        }
        let get = async {
            let client = self.pool.get().await.map_err(|why| match why {
                PoolError::Backend(why) => session::failure(&why),
                why => unreachable(why),
            })?;
            let is_new = Object::metrics(&client).recycle_count == 0;
            if is_new && let Err(error) = pooler::check(&self.address, &client).await {
                drop(Object::take(client));
                return Err(error);
            }
            Ok((client, is_new))
        };
        let got = runtime.block_on(async { tokio::time::timeout(CONNECT_TIME, get).await });
        let got = got.unwrap_or_else(|_| Err(unreachable("it does not answer")));
        got.inspect_err(|error| self.refused = Some((Instant::now(), error.clone())))
    }

    fn run(
        &mut self,
        session: &Session<'_>,
        (mut memory, news): (Memory, News),
        scope: &Scope,
        work: &mut dyn FnMut(Transaction<'_>) -> Result<Ending>,
    ) -> Result<()> {
        let vacant = memory.is_vacant();
        let mut logs = SharedLogs::new(session, scope, &mut memory);
        let mut tables = [0, 1, 2, 3].map(|shelf| SharedRows::new(session, shelf));
        let mut secrets = SealedSecrets { session, key: &self.key };
        let transaction = Transaction {
            logs: &mut logs,
            tables: tables.each_mut().map(|shelf| shelf as _),
            secrets: &mut secrets,
            news,
            vacant,
        };
        let Ending::Commit(changes) = work(transaction)? else {
            return session.run(vec![Step::new("ROLLBACK"), Step::UNLOCK]).map(drop);
        };
        let mut steps: Vec<_> = tables.iter().flat_map(SharedRows::take_steps).collect();
        steps.extend(logs.finish(&changes));
        let has_written = session.has_written() || !steps.is_empty();
        let is_beat_due = !has_written && self.written.elapsed() >= HEARTBEAT_INTERVAL;
        if is_beat_due {
            session.run(vec![HEARTBEAT])?;
        }
        memory.commit(session, steps, scope, &self.name)?;
        if has_written || is_beat_due {
            self.written = Instant::now();
        }
        self.memory = Some(memory);
        Ok(())
    }

    fn attempt(
        &mut self,
        runtime: &Runtime,
        scope: &Scope,
        work: &mut dyn FnMut(Transaction<'_>) -> Result<Ending>,
    ) -> Result<()> {
        loop {
            let (client, is_new) = self.connect(runtime)?;
            // A new connection may reach another server, or one restored from a backup, so the memory is dropped.
            let memory = self.memory.take().filter(|_| !is_new);
            let session = Session::new(runtime, &client, scope);
            let prepared = if is_new { schema::prepare(&session) } else { Ok(()) };
            let begun = prepared.and_then(|()| Memory::begin(memory, &session, scope));
            let was_lost = begun.is_err() && !is_new && client.is_closed();
            let outcome = begun.and_then(|begun| self.run(&session, begun, scope, work));
            if outcome.is_err() {
                // Closing the connection ends its transaction and frees its locks, but only once the server reads from it again.
                if session.has_timed_out() {
                    let cancel = client.cancel_token();
                    let cancel = cancel.cancel_query(self.address.tls.clone());
                    let _ = runtime
                        .block_on(async { tokio::time::timeout(CONNECT_TIME, cancel).await });
                }
                drop(Object::take(client));
                runtime.block_on(tokio::task::yield_now());
            }
            if !was_lost {
                return outcome;
            }
        }
    }
}

impl Store for Postgres {
    fn transact(
        &mut self,
        scope: &Scope,
        work: &mut dyn FnMut(Transaction<'_>) -> Result<Ending>,
    ) -> Result<()> {
        let runtime = self.runtime.take().ok_or_else(|| Error::storage("it has stopped"))?;
        let outcome = self.attempt(&runtime, scope, work);
        self.runtime = Some(runtime);
        outcome
    }
}

impl Drop for Postgres {
    /// Shuts the runtime down in the background, since dropping a runtime in async code panics.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
