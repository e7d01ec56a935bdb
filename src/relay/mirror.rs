//! A mirror's connection to the relay that it follows.

use std::time::Instant;

use ampoule_alsp::Backoff;

use crate::engine::{RelayEngine, Route};
use crate::shell::{
    Connection, Driver, Ending, EngineHandle, Folder, blocking, dial_relay, system_rng,
};
use crate::{Database, Error, ErrorKind, Link, Result};

/// Makes `folder` the mirror that `link` is for, and fetches the directory, unless that is done.
pub(super) async fn enrol(folder: &Folder, link: &Link, store: Option<&Database>) -> Result<()> {
    if store.is_some() || super::store::database(folder)?.is_some() {
        return Err(ErrorKind::InvalidInput
            .because("a mirror keeps its logs in its own home; give it no database"));
    }
    let (was_home, had_folder) = (folder.is_home(), folder.exists());
    let attempt = async {
        let socket = if was_home { None } else { Some(dial_relay(&link.route).await?) };
        let (made, given) = (folder.clone(), link.clone());
        let engine = blocking(move || RelayEngine::mirror(made.created()?, &given)).await?;
        if engine.upstream().is_some_and(|(_, is_new)| !is_new) {
            return Ok(());
        }
        let socket = match socket {
            Some(socket) => socket,
            None => dial_relay(&link.route).await?,
        };
        let driver = Driver::start(engine)?;
        let outcome = Connection::start(driver.handle(), socket, false).synced(1, drop).await;
        driver.stop().await?;
        outcome.map_err(Error::from)
    };
    attempt.await.inspect_err(|error: &Error| {
        if !was_home && error.kind() == ErrorKind::BadLink {
            folder.discard(!had_folder);
        }
    })
}

/// Stays connected, and connects again whenever that fails.
pub(super) async fn follow(handle: EngineHandle<RelayEngine>, route: Route) {
    let mut backoff = Backoff::default();
    loop {
        let since = Instant::now();
        let ending = match dial_relay(&route).await {
            Ok(socket) => Connection::start(&handle, socket, false).ended().await,
            Err(error) => Ending::Failed(error),
        };
        let pause = backoff.pause(ending.closed(), since.elapsed(), &mut *system_rng());
        tracing::warn!(
            "not mirroring {} for {pause:.0?}: {}",
            route.urls.join(", "),
            Error::from(ending)
        );
        tokio::time::sleep(pause).await;
    }
}
