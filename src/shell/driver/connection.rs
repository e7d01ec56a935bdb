//! The two handles on one connection: the worker's, and that of a caller who has opened the socket itself.

use ampoule_alsp::ws::Socket;
use ampoule_alsp::{Closed, ConnectionId, Output, Traffic};
use tokio::sync::mpsc::{
    UnboundedReceiver, UnboundedSender, WeakUnboundedSender, unbounded_channel,
};
use tokio::sync::watch;

use super::{EngineHandle, stopped, wait_until_closed};
use crate::engine::Engine;
use crate::{Error, Result};

/// The worker's side.
pub(super) struct Port {
    pub(super) outputs: UnboundedSender<Output>,
    pub(super) progress: watch::Sender<Progress>,
    /// Its sender is dropped with the socket.
    pub(super) socket: watch::Receiver<()>,
}

/// The caller's side.
pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    outputs: WeakUnboundedSender<Output>,
    progress: watch::Receiver<Progress>,
    socket: watch::Receiver<()>,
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

impl Port {
    /// Makes a port. Also returns what the socket's task holds: the outputs to carry out, and a sender to
    /// drop when the task ends.
    pub(super) fn new() -> (Self, UnboundedReceiver<Output>, watch::Sender<()>) {
        let ((outputs, pending), (is_open, socket)) = (unbounded_channel(), watch::channel(()));
        (Self { outputs, progress: watch::Sender::default(), socket }, pending, is_open)
    }

    pub(super) fn connection(&self, id: ConnectionId) -> Connection {
        let (outputs, progress) = (self.outputs.downgrade(), self.progress.subscribe());
        Connection { id, outputs, progress, socket: self.socket.clone() }
    }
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

    /// What the connection had carried when a sync last made progress.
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
        if matches!(ending, Ending::Closed(Closed::Refusing(_)) | Ending::Failed(_)) {
            wait_until_closed(vec![self.socket.clone()]).await;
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

impl From<Ending> for Error {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Closed(closed) => closed.into(),
            Ending::Failed(error) => error,
        }
    }
}
