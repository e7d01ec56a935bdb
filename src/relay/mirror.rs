//! A mirror's connection to the relay that it follows.

use crate::engine::{RelayEngine, Report};
use crate::shell::{Connection, Driver, DriverOptions, Folder, blocking, dial_relay};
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
        let driver = Driver::start(engine, DriverOptions::default())?;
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

/// Has a mirror's driver log each time that it loses the relay that it follows.
pub(super) fn log_failures(engine: &RelayEngine) -> DriverOptions {
    let urls = engine.upstream().map(|(route, _)| route.urls.join(", ")).unwrap_or_default();
    let observer = move |report| {
        if let Report::Offline(error, pause) = report {
            tracing::warn!("not mirroring {urls} for {pause:.0?}: {error}");
        }
    };
    DriverOptions { observer: Some(Box::new(observer)), ..DriverOptions::default() }
}
