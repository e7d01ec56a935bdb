//! The thread that runs an engine, since its work is disk and cryptography and would stall tokio.
//!
//! Whatever has arrived from all connections while one transaction ran goes into the next, so the
//! cost of a commit is shared as the load grows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use ampoule_alsp::ws::Socket;
use ampoule_alsp::{ConnectionId, Input, Output};
use futures_util::FutureExt;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use super::connection::{Connection, Ending, Progress};
use crate::engine::{Engine, Report};
use crate::{Error, ErrorKind, Result};

const TICK: Duration = Duration::from_millis(100);

/// How many bytes of frames one transaction takes, and how many may wait. Sockets are not read
/// beyond that.
const BATCH_LEN: usize = 4 * 1024 * 1024;
const BACKLOG_LEN: usize = 12 * 1024 * 1024;

/// What an input counts for beside its bytes, which bounds a transaction to 1,024 of them.
const INPUT_LEN: usize = 4 * 1024;

/// A handle on an engine's thread. Dropping it stops the thread.
pub(crate) struct Driver<E> {
    handle: EngineHandle<E>,
    changed: watch::Receiver<()>,
}

/// The way in for connections. It does not keep the thread alive.
pub(crate) struct EngineHandle<E> {
    jobs: mpsc::Sender<Job<E>>,
    backlog: Arc<Semaphore>,
    connections: Arc<AtomicU64>,
    available: Arc<AtomicBool>,
}

enum Job<E> {
    Call(Box<dyn FnOnce(&mut E) + Send>),
    Open(ConnectionId, Input, Port),
    Input(ConnectionId, Input, Option<OwnedSemaphorePermit>),
    /// The engine is to look at its store, with or without inputs. The sender is dropped once it has.
    #[cfg(feature = "postgres")]
    Wake(oneshot::Sender<()>),
    Stop(oneshot::Sender<Result<()>>),
}

struct Port {
    outputs: UnboundedSender<Output>,
    progress: watch::Sender<Progress>,
}

struct Worker<E> {
    engine: E,
    ports: BTreeMap<ConnectionId, Port>,
    changed: watch::Sender<()>,
    inputs: Vec<(ConnectionId, Input)>,
    permits: Vec<OwnedSemaphorePermit>,
    batch_len: usize,
    wakers: Vec<oneshot::Sender<()>>,
    available: Arc<AtomicBool>,
    /// Whether the last attempt failed, so that a lasting fault is logged once.
    failing: bool,
}

impl<E: Engine> Driver<E> {
    pub(crate) fn start(engine: E) -> Result<Self> {
        let ((jobs, queue), (announce, changed)) = (mpsc::channel(), watch::channel(()));
        let (backlog, available) =
            (Arc::new(Semaphore::new(BACKLOG_LEN)), Arc::new(AtomicBool::new(true)));
        let handle = EngineHandle {
            jobs,
            backlog,
            connections: Arc::default(),
            available: available.clone(),
        };
        let (ports, inputs, permits, batch_len, wakers, failing) = Default::default();
        let worker = Worker {
            engine,
            ports,
            changed: announce,
            inputs,
            permits,
            batch_len,
            wakers,
            available,
            failing,
        };
        let thread = std::thread::Builder::new().name("ampoule".to_owned());
        thread.spawn(move || worker.run(&queue)).map_err(Error::storage)?;
        Ok(Self { handle, changed })
    }

    /// Runs `work` on the engine's thread. It runs to its end even if this future is dropped.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut E) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.handle.call(work).await
    }

    pub(crate) fn handle(&self) -> &EngineHandle<E> {
        &self.handle
    }

    /// Is marked changed whenever there may be new events.
    pub(crate) fn changed(&self) -> watch::Receiver<()> {
        self.changed.clone()
    }

    /// Ends all connections and closes the home. Further calls fail.
    pub(crate) async fn stop(&self) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        self.handle.send(Job::Stop(reply));
        answer.await.unwrap_or(Ok(()))
    }
}

impl<E> Drop for Driver<E> {
    fn drop(&mut self) {
        self.handle.send(Job::Stop(oneshot::channel().0));
    }
}

impl<E: Engine> EngineHandle<E> {
    /// As [`Driver::call`].
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut E) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(Job::Call(Box::new(move |engine| drop(reply.send(work(engine))))));
        answer.await.map_err(|_| stopped())?
    }

    /// Has the engine look at what others have committed, and waits until it has.
    #[cfg(feature = "postgres")]
    pub(crate) async fn wake(&self) {
        let (waker, woken) = oneshot::channel();
        self.send(Job::Wake(waker));
        let _ = woken.await;
    }

    /// Whether the engine can take a connection.
    pub(super) fn is_available(&self) -> bool {
        self.available.load(Ordering::Relaxed)
    }

    /// Gives the engine a socket, which starts with `first`. The future carries its frames.
    pub(super) fn attach(
        &self,
        socket: Socket,
        first: Input,
    ) -> (Connection, impl Future<Output = ()> + Send + use<E>) {
        let id = ConnectionId(self.connections.fetch_add(1, Ordering::Relaxed));
        let ((outputs, pending), (progress, watched)) =
            (unbounded_channel(), watch::channel(Progress::default()));
        let (open, is_open) = watch::channel(());
        let connection =
            Connection { id, outputs: outputs.downgrade(), progress: watched, socket: is_open };
        self.send(Job::Open(id, first, Port { outputs, progress }));
        let handle = self.clone();
        let deliver = move |input: Input| {
            let handle = handle.clone();
            async move {
                let permit = match &input {
                    Input::Frame(frame) => {
                        let len = (frame.len() + INPUT_LEN) as u32;
                        handle.backlog.clone().acquire_many_owned(len).await.ok()
                    }
                    _ => None,
                };
                handle.send(Job::Input(id, input, permit));
            }
        };
        (connection, socket.run(pending, deliver).map(move |()| drop(open)))
    }
}

impl<E> EngineHandle<E> {
    /// If the thread has stopped the job is dropped, which its reply channel shows.
    fn send(&self, job: Job<E>) {
        let _ = self.jobs.send(job);
    }
}

impl<E> Clone for EngineHandle<E> {
    fn clone(&self) -> Self {
        let (backlog, connections) = (self.backlog.clone(), self.connections.clone());
        Self { jobs: self.jobs.clone(), backlog, connections, available: self.available.clone() }
    }
}

impl<E: Engine> Worker<E> {
    fn run(mut self, queue: &mpsc::Receiver<Job<E>>) {
        let mut next_tick = Instant::now() + TICK;
        loop {
            let busy = !self.inputs.is_empty()
                || !self.wakers.is_empty()
                || (self.engine.has_work() && !self.failing);
            let wait = if busy {
                Duration::ZERO
            } else {
                next_tick.saturating_duration_since(Instant::now())
            };
            match queue.recv_timeout(wait) {
                Ok(Job::Open(id, input, port)) => {
                    self.ports.insert(id, port);
                    self.inputs.push((id, input));
                }
                Ok(Job::Input(id, input, permit)) => {
                    self.batch_len += permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
                    self.inputs.push((id, input));
                    self.permits.extend(permit);
                    if self.batch_len >= BATCH_LEN {
                        self.handle();
                    }
                }
                Ok(Job::Call(call)) => {
                    if !self.inputs.is_empty() {
                        self.handle();
                    }
                    call(&mut self.engine);
                    self.dispatch(Ok(()));
                }
                #[cfg(feature = "postgres")]
                Ok(Job::Wake(waker)) => self.wakers.push(waker),
                Ok(Job::Stop(reply)) => {
                    if !self.inputs.is_empty() {
                        self.handle();
                    }
                    let closed = self.engine.close();
                    drop(self);
                    return drop(reply.send(closed));
                }
                Err(RecvTimeoutError::Timeout) if busy => self.handle(),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= next_tick {
                let ticked = self.engine.tick();
                self.dispatch(ticked);
                next_tick = Instant::now() + TICK;
            }
        }
    }

    fn handle(&mut self) {
        let handled = self.engine.handle(std::mem::take(&mut self.inputs));
        self.permits.clear();
        self.wakers.clear();
        self.batch_len = 0;
        self.dispatch(handled);
    }

    fn dispatch(&mut self, result: Result<()>) {
        self.available.store(self.engine.is_available(), Ordering::Relaxed);
        while let Some((id, output)) = self.engine.poll_output() {
            self.ports.get(&id).map(|port| port.outputs.send(output));
        }
        while let Some(report) = self.engine.poll_report() {
            match report {
                Report::Challenged(id, challenge) => {
                    self.update(id, |it| it.challenge = Some(challenge))
                }
                Report::Progress(id, traffic) => self.update(id, |it| it.traffic = traffic),
                Report::Synced(id, number, traffic) => {
                    self.update(id, |it| (it.synced, it.traffic) = (number, traffic));
                }
                Report::Closed(id, why, traffic) => {
                    tracing::debug!(connection = id.0, "{why}");
                    self.update(id, |it| {
                        (it.traffic, it.ending) = (traffic, Some(Ending::Closed(why)))
                    });
                    self.ports.remove(&id);
                }
                Report::Changed => self.changed.send_replace(()),
            }
        }
        let was_failing = std::mem::replace(&mut self.failing, result.is_err());
        if let Err(error) = result {
            if !was_failing {
                tracing::info!("closing all connections: {error}");
            }
            for port in std::mem::take(&mut self.ports).into_values() {
                port.progress.send_modify(|it| it.ending = Some(Ending::Failed(error.clone())));
            }
        }
    }

    fn update(&self, id: ConnectionId, change: impl FnOnce(&mut Progress)) {
        if let Some(port) = self.ports.get(&id) {
            port.progress.send_modify(change);
        }
    }
}

/// Runs work that would stall tokio, such as opening a home or stretching a passphrase.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| stopped())?
}

pub(super) fn stopped() -> Error {
    ErrorKind::Closed.because("the home has been closed; open it again")
}
