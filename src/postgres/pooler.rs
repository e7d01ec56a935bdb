//! Finding out whether a pooler shares one session of the server among connections.
//!
//! A relay's locks last as long as its session. Behind a pooler in transaction mode they would guard nothing.

use deadpool_postgres::Connect;
use tokio_postgres::{Client, Config, SimpleQueryMessage};

use super::address::Address;
use super::session::failure;
use crate::{ErrorKind, Result};

/// Fails unless `own` has a server process to itself.
///
/// A pooler gives a second connection the process that `own` has just used, or gives `own` another meanwhile.
pub(super) async fn check(address: &Address, own: &Client) -> Result<()> {
    let probe = async {
        let first = process(own, "").await?;
        let (other, _) = Connect::connect(address, &Config::new()).await?;
        let is_own = process(&other, "BEGIN;").await? != first && process(own, "").await? == first;
        other.batch_execute("ROLLBACK").await.map(|()| is_own)
    };
    match probe.await.map_err(|why| failure(&why))? {
        true => Ok(()),
        false => Err(ErrorKind::Storage.because(
            "a pooler shares the database's sessions among its clients; put it in session mode, or connect past it",
        )),
    }
}

/// The id of the server process that runs a query after `prefix`.
async fn process(client: &Client, prefix: &str) -> Result<Option<String>, tokio_postgres::Error> {
    let answers = client.simple_query(&format!("{prefix} SELECT pg_backend_pid()")).await?;
    Ok(answers.iter().find_map(|answer| match answer {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.map(str::to_owned),
        _ => None,
    }))
}
