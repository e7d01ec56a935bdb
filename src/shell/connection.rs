//! One connection that this side has dialled, as its caller sees it.

use std::time::Duration;

use ampoule_alsp::ws::{self, Socket, Trust};
use ampoule_alsp::{Closed, ConnectionId, Output, Traffic};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc::WeakUnboundedSender;
use tokio::sync::watch;

use super::driver::{EngineHandle, stopped};
use crate::engine::{Engine, Route};
use crate::{Error, ErrorKind, Result, link, name};

/// How long an address has to itself before the next is tried too.
const HEAD_START: Duration = Duration::from_millis(300);

/// How long a side that ends a session waits for its reason to reach the peer.
const PARTING_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    pub(super) outputs: WeakUnboundedSender<Output>,
    pub(super) progress: watch::Receiver<Progress>,
    /// Its sender is dropped with the socket.
    pub(super) socket: watch::Receiver<()>,
}

#[derive(Clone, Default)]
pub(super) struct Progress {
    /// The number of the last sync that is complete.
    pub(super) synced: u64,
    pub(super) traffic: Traffic,
    pub(super) ending: Option<Ending>,
    /// The peer's challenge, if answering it takes a login.
    pub(super) challenge: Option<String>,
}

/// How a connection ended.
#[derive(Clone)]
pub(crate) enum Ending {
    Closed(Closed),
    /// This side's storage failed.
    Failed(Error),
}

/// Connects to `url`, within four seconds.
pub(crate) async fn dial(url: &str, trust: Trust) -> Result<Socket> {
    let shown = name::printable(url);
    Socket::dial(&link::address(url)?, trust).await.map_err(|why| {
        let error = match why {
            ws::Error::Untrusted => ErrorKind::Refused.because(format!(
                "{shown} is not the relay that was joined: {why}; ask its operator"
            )),
            _ => ErrorKind::Unreachable
                .because(format!("cannot reach {shown}: {why}; check that it runs, and try again")),
        };
        error.about(url).caused_by(why)
    })
}

/// Connects to the first of the relay's addresses that answers.
pub(crate) async fn dial_relay(route: &Route) -> Result<Socket> {
    dial_relay_from(route, 0).await.map(|(_, socket)| socket)
}

/// Tries each address in turn, starting with the one at `first`, and says which has answered.
pub(crate) async fn dial_relay_from(route: &Route, first: usize) -> Result<(usize, Socket)> {
    let count = route.urls.len().min(Route::MAX_URLS);
    let mut untried = (first..first + count).map(|at| at % count);
    let attempt =
        |at: usize| async move { (at, dial(&route.urls[at], Trust::Verified(route.tls)).await) };
    let (mut attempts, mut failure) = (FuturesUnordered::new(), None);
    loop {
        attempts.extend(untried.next().map(attempt));
        match tokio::time::timeout(HEAD_START, attempts.next()).await {
            Ok(Some((at, Ok(socket)))) => return Ok((at, socket)),
            Ok(Some((_, Err(error)))) => _ = failure.get_or_insert(error),
            Ok(None) => break,
            Err(_) => {}
        }
    }
    let error =
        failure.unwrap_or_else(|| ErrorKind::BadLink.because("no relay's address is given"));
    Err(match count {
        ..2 => error,
        _ => error.context(format_args!("none of {count} addresses works")),
    })
}

impl Connection {
    /// Starts a session on a socket that was dialled.
    pub(crate) fn start<E: Engine>(
        handle: &EngineHandle<E>,
        socket: Socket,
        thorough: bool,
    ) -> Self {
        let first = socket.dialled(thorough);
        let (connection, carry) = handle.attach(socket, first);
        tokio::spawn(carry);
        connection
    }

    pub(crate) fn is_open(&self) -> bool {
        self.progress.borrow().ending.is_none() && self.progress.has_changed().is_ok()
    }

    /// What it had carried when a sync last made progress.
    pub(crate) fn traffic(&self) -> Traffic {
        self.progress.borrow().traffic
    }

    /// Waits until the sync with this number is complete.
    pub(crate) async fn synced(
        &self,
        number: u64,
        observe: impl Fn(Traffic),
    ) -> Result<(), Ending> {
        let mut progress = self.progress.clone();
        let done = progress.wait_for(|it| {
            observe(it.traffic);
            it.synced >= number || it.ending.is_some()
        });
        let ending = match done.await.as_deref() {
            Ok(Progress { synced, ending: Some(ending), .. }) if *synced < number => ending.clone(),
            Ok(_) => return Ok(()),
            Err(_) => return Err(Ending::Failed(stopped())),
        };
        // The caller may exit on this error, which would take the unsent reason with it.
        if matches!(ending, Ending::Closed(Closed::Refusing(_)) | Ending::Failed(_)) {
            let _ = tokio::time::timeout(PARTING_TIME, self.socket.clone().changed()).await;
        }
        Err(ending)
    }

    /// Waits for a challenge that takes a login. If none comes, it waits for ever.
    pub(crate) async fn challenge(&self) -> String {
        let mut progress = self.progress.clone();
        let challenge = progress
            .wait_for(|it| it.challenge.is_some())
            .await
            .ok()
            .and_then(|it| it.challenge.clone());
        match challenge {
            Some(challenge) => challenge,
            None => std::future::pending().await,
        }
    }

    pub(crate) async fn ended(&self) -> Ending {
        self.synced(u64::MAX, drop).await.err().unwrap_or(Ending::Closed(Closed::Lost))
    }

    /// Hangs up, and waits until the engine knows.
    pub(crate) async fn close(&self) {
        self.outputs.upgrade().map(|outputs| outputs.send(Output::Close));
        self.ended().await;
    }
}

impl Ending {
    pub(crate) fn closed(&self) -> Option<&Closed> {
        if let Self::Closed(closed) = self { Some(closed) } else { None }
    }
}

impl From<Ending> for Error {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Closed(closed) => closed.into(),
            Ending::Failed(error) => error,
        }
    }
}
