//! Handles on the thread that runs an engine. Its work is disk and cryptography, and would stall tokio.

mod connection;
mod waiting;
mod worker;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ampoule_alsp::ws::Socket;
use ampoule_alsp::{ConnectionId, Input, Output, Traffic};
use connection::Port;
pub(crate) use connection::{Connection, Ending};
use tokio::runtime::Handle;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, broadcast, oneshot, watch};
use worker::Worker;

use crate::engine::{Engine, Report, RequestId};
use crate::{Error, ErrorKind, Result, Typing};

/// How many typing notices wait for a slow reader.
const TYPING_BACKLOG: usize = 64;

/// How many bytes of frames may wait for the engine. Sockets are not read beyond that.
const BACKLOG_LEN: usize = 12 * 1024 * 1024;

/// The bytes that each frame counts for on top of its length. This limits a transaction to 1,024 frames.
const INPUT_LEN: usize = 4 * 1024;

/// How long a side that ends a session waits for its reason to reach the peer.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// A handle on an engine's thread. Dropping it stops the thread.
pub(crate) struct Driver<E> {
    handle: EngineHandle<E>,
    changed: watch::Receiver<()>,
    typing: broadcast::Receiver<Typing>,
}

/// What a [`Driver`] does beside running its engine.
#[derive(Default)]
pub(crate) struct DriverOptions {
    /// The database of a home that other processes may have open too. The engine is woken when it changes.
    pub(crate) database: Option<PathBuf>,
    /// A callback for the reports on the progress of syncs and on staying connected. It runs on the engine's thread.
    pub(crate) observer: Option<Box<dyn FnMut(Report) + Send>>,
    /// What keeps the spare pages of the home, unless that has no database of its own.
    pub(crate) spare: Option<super::SpareKeeper>,
    /// Tells whether another process writes to the home. Reads are served while the engine waits for that one.
    pub(crate) writers: Option<super::Writers>,
}

/// A handle through which connections reach the engine. It does not keep the engine's thread alive.
pub(crate) struct EngineHandle<E> {
    jobs: mpsc::Sender<Job<E>>,
    backlog: Arc<Semaphore>,
    connections: Arc<AtomicU64>,
    available: Arc<AtomicBool>,
}

type Task<E> = Box<dyn FnOnce(&mut E) + Send>;

enum Job<E> {
    Call(Task<E>),
    /// A call that needs no write lock.
    Read(Task<E>),
    /// The answer has the sockets that are closing.
    Suspend(oneshot::Sender<Vec<watch::Receiver<()>>>),
    Resume,
    Request(Box<dyn FnOnce(&mut E) -> RequestId + Send>, Requester),
    /// Someone has stopped waiting for a request.
    Abandoned,
    /// A connection that the engine has not asked for, with its first input.
    Open(ConnectionId, Input, Port),
    Input(ConnectionId, Input, Option<OwnedSemaphorePermit>),
    DialFailed(ConnectionId, Error),
    /// The task of a connection that the engine has asked for is over.
    Gone(ConnectionId),
    /// Has the engine check its store, with or without inputs. The sender is dropped once it has done so.
    Wake(Option<oneshot::Sender<()>>),
    Stop(oneshot::Sender<Result<()>>),
}

/// Whoever waits for a [`Report::Finished`].
struct Requester {
    reply: oneshot::Sender<Answer>,
    /// The requester's runtime. The request's sockets are opened on it, since the runtime that started the driver
    /// may be idle or gone.
    runtime: Handle,
}

/// A request's result, and the sockets that still have to tell their peer why they close.
type Answer = (Result<Traffic>, Vec<watch::Receiver<()>>);

/// The other end of a [`Requester`]. Dropping it before the answer has come cancels the request.
struct PendingAnswer<'a, E>(oneshot::Receiver<Answer>, &'a EngineHandle<E>);

impl<E: Engine> Driver<E> {
    pub(crate) fn start(engine: E, options: DriverOptions) -> Result<Self> {
        let ((jobs, queue), (announce, changed)) = (mpsc::channel(), watch::channel(()));
        let handle = EngineHandle {
            jobs,
            backlog: Arc::new(Semaphore::new(BACKLOG_LEN)),
            connections: Arc::default(),
            available: Arc::new(AtomicBool::new(true)),
        };
        let (heard, typing) = broadcast::channel(TYPING_BACKLOG);
        let worker = Worker::new(engine, (handle.clone(), queue), (announce, heard), options);
        let thread = std::thread::Builder::new().name("ampoule".to_owned());
        thread.spawn(move || worker.run()).map_err(Error::storage)?;
        Ok(Self { handle, changed, typing })
    }

    /// Runs `work` on the engine's thread. It runs to its end even if this future is dropped.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut E) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.handle.call(work).await
    }

    /// The same for work that needs no write lock, and so need not wait for another process.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut E) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.handle.read(work).await
    }

    /// Has the engine let go of its sockets and locks. All further jobs wait for [`resume`](Self::resume).
    pub(crate) async fn suspend(&self) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        self.handle.send(Job::Suspend(reply));
        wait_until_closed(answer.await.map_err(|_| stopped())?).await;
        Ok(())
    }

    pub(crate) fn resume(&self) {
        self.handle.send(Job::Resume);
    }

    /// Runs `work` on the engine's thread, without waiting for it.
    pub(crate) fn tell(&self, work: impl FnOnce(&mut E) + Send + 'static) {
        self.handle.send(Job::Call(Box::new(work)));
    }

    /// Makes a request of the engine, and waits until it is finished. Dropping the future cancels it.
    pub(crate) async fn request(
        &self,
        ask: impl FnOnce(&mut E) -> RequestId + Send + 'static,
    ) -> Result<Traffic> {
        let ((reply, answer), runtime) = (oneshot::channel(), Handle::current());
        self.handle.send(Job::Request(Box::new(ask), Requester { reply, runtime }));
        let mut answer = PendingAnswer(answer, &self.handle);
        let (result, parting) = (&mut answer.0).await.map_err(|_| stopped())?;
        wait_until_closed(parting).await;
        result
    }

    pub(crate) fn handle(&self) -> &EngineHandle<E> {
        &self.handle
    }

    /// A receiver of the typing notices from now on.
    pub(crate) fn typing(&self) -> broadcast::Receiver<Typing> {
        self.typing.resubscribe()
    }

    /// A receiver that is marked changed whenever there may be new events.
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

impl<E> Drop for PendingAnswer<'_, E> {
    fn drop(&mut self) {
        if !self.0.is_terminated() {
            self.0.close();
            self.1.send(Job::Abandoned);
        }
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
        self.run(Job::Call, work).await
    }

    /// As [`Driver::read`].
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut E) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(Job::Read, work).await
    }

    async fn run<T: Send + 'static>(
        &self,
        job: fn(Task<E>) -> Job<E>,
        work: impl FnOnce(&mut E) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(job(Box::new(move |engine| drop(reply.send(work(engine))))));
        answer.await.map_err(|_| stopped())?
    }

    /// Has the engine look at what others have committed, and waits until it has.
    #[cfg(feature = "postgres")]
    pub(crate) async fn wake(&self) {
        let (waker, woken) = oneshot::channel();
        self.send(Job::Wake(Some(waker)));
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
        let (port, outputs, is_open) = Port::new();
        let (connection, handle) = (port.connection(id), self.clone());
        self.send(Job::Open(id, first, port));
        (connection, async move {
            handle.carry(id, socket, outputs).await;
            drop(is_open);
        })
    }

    /// Carries a socket's frames both ways until it closes.
    async fn carry(&self, id: ConnectionId, socket: Socket, outputs: UnboundedReceiver<Output>) {
        let deliver = |input: Input| async move {
            let permit = match input.frame() {
                Some(frame) => {
                    let len = (frame.len() + INPUT_LEN) as u32;
                    self.backlog.clone().acquire_many_owned(len).await.ok()
                }
                None => None,
            };
            self.send(Job::Input(id, input, permit));
        };
        socket.run(outputs, deliver).await;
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

/// Waits until these sockets are closed, for at most `CLOSE_TIMEOUT` in all. The caller is about to get an
/// error and may exit on it, and then the peer would never be told why the session has ended.
async fn wait_until_closed(sockets: Vec<watch::Receiver<()>>) {
    let deadline = tokio::time::Instant::now() + CLOSE_TIMEOUT;
    for mut socket in sockets {
        let _ = tokio::time::timeout_at(deadline, socket.changed()).await;
    }
}

/// Runs work that would stall tokio, such as opening a home or stretching a passphrase.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| stopped())?
}

fn stopped() -> Error {
    ErrorKind::Closed.because("the home has been closed; open it again")
}
