//! The loop on an engine's thread. It sleeps until there is a job, or until the engine needs the time.
//!
//! Whatever has arrived from all connections while one transaction ran goes into the next, so the
//! cost of a commit is shared as the load grows.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use ampoule_alsp::{Closed, ConnectionId, Input};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, broadcast, oneshot, watch};

use super::connection::{Ending, Port, Progress};
use super::{DriverOptions, EngineHandle, Job, Requester, Task};
use crate::Result;
use crate::engine::{Dial, Engine, Report, RequestId};
use crate::shell::dial::dial;
use crate::shell::file_watch::FileWatch;
use crate::shell::{SpareKeeper, Writers};

/// How many bytes of frames one transaction takes.
const BATCH_LEN: usize = 4 * 1024 * 1024;

/// How often the worker looks for other processes' commits, where the system does not report changes to a file.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Worker<E> {
    pub(super) engine: E,
    pub(super) queue: Receiver<Job<E>>,
    /// Jobs that were put off. They come before those in the queue.
    pub(super) deferred: VecDeque<Job<E>>,
    /// Whether it has been told to stop while it was suspended.
    pub(super) is_stopping: bool,
    pub(super) writers: Option<Arc<Writers>>,
    handle: EngineHandle<E>,
    runtime: Handle,
    ports: BTreeMap<ConnectionId, Port>,
    requesters: BTreeMap<RequestId, Requester>,
    changed: watch::Sender<()>,
    typing: broadcast::Sender<crate::Typing>,
    observer: Option<Box<dyn FnMut(Report) + Send>>,
    /// Wakes this thread when the home's database is written, for as long as it is kept.
    _watch: Option<FileWatch>,
    /// Whether that database could not be watched.
    must_poll: bool,
    batch: Batch,
    /// Whether the last attempt failed, so that a lasting fault is logged once.
    is_failing: bool,
    pub(super) spare: Option<SpareKeeper>,
}

/// What the next transaction takes.
#[derive(Default)]
struct Batch {
    inputs: Vec<(ConnectionId, Input)>,
    /// The inputs' share of the backlog, and its size.
    permits: Vec<OwnedSemaphorePermit>,
    len: usize,
    wakers: Vec<Option<oneshot::Sender<()>>>,
}

/// Tells the worker that a connection's task is over, even if its runtime has dropped it.
struct GoneOnDrop<E>(EngineHandle<E>, ConnectionId);

impl<E: Engine> Worker<E> {
    pub(super) fn new(
        engine: E,
        (handle, queue): (EngineHandle<E>, Receiver<Job<E>>),
        (changed, typing): (watch::Sender<()>, broadcast::Sender<crate::Typing>),
        DriverOptions { database, observer, spare, writers }: DriverOptions,
    ) -> Self {
        let waker = handle.clone();
        let wake = move || waker.send(Job::Wake(None));
        let watch = database.as_deref().and_then(|path| FileWatch::start(path, Box::new(wake)));
        Self {
            engine,
            queue,
            deferred: VecDeque::new(),
            is_stopping: false,
            writers: writers.map(Arc::new),
            handle,
            runtime: Handle::current(),
            ports: BTreeMap::new(),
            requesters: BTreeMap::new(),
            changed,
            typing,
            observer,
            must_poll: database.is_some() && watch.is_none(),
            _watch: watch,
            batch: Batch::default(),
            is_failing: false,
            spare,
        }
    }

    pub(super) fn run(mut self) {
        loop {
            let timeout = self.engine.poll_timeout();
            if timeout.is_zero() && !self.is_stopping {
                self.await_turn_if_connected();
                let result = self.engine.handle_timeout();
                self.dispatch(result);
            }
            let is_busy = !self.batch.inputs.is_empty()
                || !self.batch.wakers.is_empty()
                || (self.engine.has_work() && !self.is_failing);
            if !is_busy {
                self.spare.iter_mut().for_each(SpareKeeper::refresh_if_due);
            }
            let longest = if self.polls() { POLL_INTERVAL } else { Duration::MAX };
            let wait = if is_busy { Duration::ZERO } else { timeout.min(longest) };
            match self.deferred.pop_front().map_or_else(|| self.queue.recv_timeout(wait), Ok) {
                Ok(Job::Open(id, input, port)) => {
                    self.ports.insert(id, port);
                    self.add_input(id, input, None);
                }
                Ok(Job::Input(id, input, permit)) => self.add_input(id, input, permit),
                Ok(Job::Gone(id)) => {
                    self.ports.remove(&id);
                    self.add_input(id, Input::Lost, None);
                }
                Ok(Job::DialFailed(id, error)) => {
                    self.call(|worker| worker.engine.handle_failed_dial(id, error));
                }
                Ok(Job::Call(call)) => self.call(|worker| {
                    worker.await_turn();
                    call(&mut worker.engine);
                }),
                Ok(Job::Read(read)) if self.writers.as_ref().is_some_and(|it| it.is_taken()) => {
                    self.read(read)
                }
                Ok(Job::Read(read)) => self.call(|worker| read(&mut worker.engine)),
                Ok(Job::Suspend(reply)) => self.suspend(reply),
                Ok(Job::Resume) => {}
                Ok(Job::Request(ask, requester)) => self.call(|worker| {
                    worker.requesters.insert(ask(&mut worker.engine), requester);
                }),
                Ok(Job::Abandoned) => self.call(|Self { requesters, engine, .. }| {
                    let abandoned = requesters.extract_if(.., |_, it| it.reply.is_closed());
                    abandoned.for_each(|(id, _)| engine.cancel(id));
                }),
                Ok(Job::Wake(waker)) => self.batch.wakers.push(waker),
                Ok(Job::Stop(reply)) => {
                    self.handle_inputs();
                    let closed = self.engine.close();
                    self.observe(Report::Disconnected);
                    let mut spare = self.spare.take();
                    drop(self);
                    spare.iter_mut().for_each(SpareKeeper::refresh);
                    return drop(reply.send(closed));
                }
                Err(RecvTimeoutError::Timeout) => {
                    if is_busy || (self.polls() && self.engine.is_stale()) {
                        self.handle_batch();
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Whether it has to look for other processes' commits. After a failure it may have missed one.
    fn polls(&self) -> bool {
        self.must_poll || self.is_failing
    }

    fn add_input(&mut self, id: ConnectionId, input: Input, permit: Option<OwnedSemaphorePermit>) {
        self.batch.len += permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        self.batch.inputs.push((id, input));
        self.batch.permits.extend(permit);
        if self.batch.len >= BATCH_LEN {
            self.handle_batch();
        }
    }

    /// Runs `work` after the inputs that came before it.
    fn call(&mut self, work: impl FnOnce(&mut Self)) {
        self.handle_inputs();
        work(self);
        self.dispatch(Ok(()));
    }

    pub(super) fn read(&mut self, read: Task<E>) {
        read(&mut self.engine);
        self.dispatch(Ok(()));
    }

    /// An engine without connections takes in others' commits, and erases, without the write lock.
    fn await_turn_if_connected(&mut self) {
        if !self.ports.is_empty() || !self.batch.inputs.is_empty() {
            self.await_turn();
        }
    }

    /// Drops all connections, and returns their sockets.
    pub(super) fn close_ports(&mut self) -> Vec<watch::Receiver<()>> {
        std::mem::take(&mut self.ports).into_values().map(|port| port.socket).collect()
    }

    fn handle_inputs(&mut self) {
        if !self.batch.inputs.is_empty() {
            self.handle_batch();
        }
    }

    fn handle_batch(&mut self) {
        self.await_turn_if_connected();
        let Batch { inputs, permits, wakers, .. } = std::mem::take(&mut self.batch);
        let result = self.engine.handle(inputs);
        drop((permits, wakers));
        self.dispatch(result);
    }

    /// Carries out the engine's outputs and reports after a call. If the call has failed, closes all connections.
    pub(super) fn dispatch(&mut self, result: Result<()>) {
        self.handle.available.store(self.engine.is_available(), Ordering::Relaxed);
        while let Some((id, output)) = self.engine.poll_output() {
            self.ports.get(&id).map(|port| port.outputs.send(output));
        }
        let was_failing = std::mem::replace(&mut self.is_failing, result.is_err());
        let mut parting = Vec::new();
        if let Err(error) = result {
            if !was_failing {
                tracing::info!("closing all connections: {error}");
            }
            for port in std::mem::take(&mut self.ports).into_values() {
                port.progress.send_modify(|it| it.ending = Some(Ending::Failed(error.clone())));
                parting.push(port.socket);
            }
        }
        while let Some(report) = self.engine.poll_report() {
            self.take_report(report, &mut parting);
        }
    }

    /// Acts on one report. `parting` collects the sockets that are telling their peer why they close.
    fn take_report(&mut self, report: Report, parting: &mut Vec<watch::Receiver<()>>) {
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
                let is_refusing = matches!(why, Closed::Refusing(_));
                self.update(id, |it| {
                    (it.traffic, it.ending) = (traffic, Some(Ending::Closed(why)))
                });
                parting.extend(self.ports.remove(&id).filter(|_| is_refusing).map(|it| it.socket));
            }
            Report::Dial(id, dial) => self.dial(id, dial),
            Report::Finished(id, result) => {
                let parting = if result.is_err() { parting.clone() } else { Vec::new() };
                self.requesters.remove(&id).map(|it| it.reply.send((result, parting)));
            }
            Report::Typing(typing) => drop(self.typing.send(typing)),
            Report::Changed => self.changed.send_replace(()),
            Report::SyncProgress { .. }
            | Report::TransfersDue
            | Report::Online
            | Report::Offline(..)
            | Report::Disconnected => self.observe(report),
        }
    }

    fn dial(&mut self, id: ConnectionId, Dial { url, certificate, thorough, request }: Dial) {
        let (port, mut outputs, is_open) = Port::new();
        self.ports.insert(id, port);
        let guard = GoneOnDrop(self.handle.clone(), id);
        let runtime = self.requesters.get(&request).map_or(&self.runtime, |it| &it.runtime);
        runtime.spawn(async move {
            let (GoneOnDrop(handle, _), _is_open) = (&guard, is_open);
            tokio::select! {
                // The only output before the first input is `Close`.
                _ = outputs.recv() => {}
                dialled = dial(&url, certificate) => match dialled {
                    Ok(socket) => {
                        handle.send(Job::Input(id, socket.dialled(thorough), None));
                        handle.carry(id, socket, outputs).await;
                    }
                    Err(error) => handle.send(Job::DialFailed(id, error)),
                },
            }
        });
    }

    pub(super) fn observe(&mut self, report: Report) {
        if let Some(observer) = &mut self.observer {
            let _inside = self.runtime.enter();
            observer(report);
        }
    }

    fn update(&self, id: ConnectionId, change: impl FnOnce(&mut Progress)) {
        if let Some(port) = self.ports.get(&id) {
            port.progress.send_modify(change);
        }
    }
}

impl<E> Drop for GoneOnDrop<E> {
    fn drop(&mut self) {
        self.0.send(Job::Gone(self.1));
    }
}
