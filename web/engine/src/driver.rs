//! Running an engine on the worker's event loop: its inputs, its timer, its sockets and its requests.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use ampoule_alsp::{ConnectionId, Input, MAX_FRAME_LEN, Output, Traffic};
use ampoule_engine::{Dial, Engine, Error, ErrorKind, Report, RequestId, Result};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{Notify, oneshot};
use wasm_bindgen_futures::spawn_local;

use crate::host;
use crate::socket::Socket;

/// How many bytes of frames one transaction takes.
const BATCH_LEN: usize = 4 * 1024 * 1024;

/// Sent bytes are reported in steps of this, so that small frames do not wake the engine.
const REPORT_LEN: usize = 32 * 1024;

/// How long an engine whose storage has failed rests before it tries again.
const FAILURE_PAUSE: Duration = Duration::from_secs(1);

/// An engine and its connections.
pub(crate) struct Driver<E> {
    /// It is gone once it has been stopped.
    engine: RefCell<Option<E>>,
    inputs: RefCell<Vec<(ConnectionId, Input)>>,
    inputs_len: Cell<usize>,
    ports: RefCell<BTreeMap<ConnectionId, UnboundedSender<Output>>>,
    requesters: RefCell<BTreeMap<RequestId, oneshot::Sender<Result<Traffic>>>>,
    /// Takes the reports that are not about connections and requests. It must not call the engine.
    observer: Box<dyn Fn(Report)>,
    last_heard: Cell<SystemTime>,
    wake: Notify,
}

/// Cancels a request when it is dropped. For one that has finished, that does nothing.
struct CancelOnDrop<'a, E: Engine>(&'a Rc<Driver<E>>, RequestId);

impl<E: Engine> Driver<E> {
    /// It runs until it is [stopped](Self::stop).
    pub(crate) fn start(engine: E, observer: impl Fn(Report) + 'static) -> Rc<Self> {
        let driver = Rc::new(Self {
            engine: RefCell::new(Some(engine)),
            inputs: RefCell::default(),
            inputs_len: Cell::default(),
            ports: RefCell::default(),
            requesters: RefCell::default(),
            observer: Box::new(observer),
            last_heard: Cell::new(host::now()),
            wake: Notify::new(),
        });
        spawn_local(driver.clone().run());
        driver
    }

    /// Runs `work` on the engine, and carries out what follows from it.
    pub(crate) fn call<T>(self: &Rc<Self>, work: impl FnOnce(&mut E) -> Result<T>) -> Result<T> {
        let value = self.engine.borrow_mut().as_mut().map(work).ok_or_else(closed)?;
        self.dispatch();
        self.wake.notify_one();
        value
    }

    /// Makes a request of the engine, and waits until it is finished. Dropping the future cancels it.
    pub(crate) async fn request(
        self: &Rc<Self>,
        ask: impl FnOnce(&mut E) -> RequestId,
    ) -> Result<Traffic> {
        let (reply, answer) = oneshot::channel();
        let id = self.call(|engine| {
            let id = ask(engine);
            self.requesters.borrow_mut().insert(id, reply);
            Ok(id)
        })?;
        let _cancel = CancelOnDrop(self, id);
        answer.await.map_err(|_| closed())?
    }

    /// Gives the engine a socket that it has not asked for, and carries that until it closes.
    pub(crate) async fn attach(self: &Rc<Self>, id: ConnectionId, socket: Socket) {
        self.carry(id, socket, false, self.open_port(id)).await;
    }

    /// For how long nothing has arrived, if there is a connection.
    pub(crate) fn silence(&self) -> Option<Duration> {
        let since = host::now().duration_since(self.last_heard.get()).unwrap_or_default();
        (!self.ports.borrow().is_empty()).then_some(since)
    }

    /// Ends all connections and requests, and closes the home. Further calls fail.
    pub(crate) fn stop(&self) -> Result<()> {
        self.ports.take();
        self.requesters.take();
        self.wake.notify_one();
        self.engine.take().map_or(Ok(()), |mut engine| engine.close())
    }

    async fn run(self: Rc<Self>) {
        let due =
            |engine: &E| if engine.has_work() { Duration::ZERO } else { engine.poll_timeout() };
        while let Some(pause) = { self.engine.borrow().as_ref().map(due) } {
            host::within(pause, self.wake.notified()).await;
            if self.inputs_len.get() > 0 {
                // The frames that are waiting in the event loop join this transaction.
                host::sleep(Duration::ZERO).await;
            }
            if !self.step() {
                host::sleep(FAILURE_PAUSE).await;
            }
        }
    }

    /// Gives the engine its inputs and the time. If that fails, it closes all connections and returns false.
    fn step(self: &Rc<Self>) -> bool {
        let (inputs, _) = (self.inputs.take(), self.inputs_len.take());
        let outcome = self.engine.borrow_mut().as_mut().map(|engine| {
            if !inputs.is_empty() || engine.has_work() {
                engine.handle(inputs)?;
            }
            if engine.poll_timeout().is_zero() { engine.handle_timeout() } else { Ok(()) }
        });
        self.dispatch();
        let Some(Err(error)) = outcome else { return true };
        self.ports.take();
        host::announce("failure", &error);
        false
    }

    fn dispatch(self: &Rc<Self>) {
        let (mut outputs, mut reports) = (Vec::new(), Vec::new());
        if let Some(engine) = &mut *self.engine.borrow_mut() {
            outputs.extend(std::iter::from_fn(|| engine.poll_output()));
            reports.extend(std::iter::from_fn(|| engine.poll_report()));
        }
        for (id, output) in outputs {
            self.ports.borrow().get(&id).map(|port| port.send(output));
        }
        for report in reports {
            match report {
                Report::Dial(id, dial) => {
                    spawn_local(self.clone().dial(id, dial, self.open_port(id)))
                }
                Report::Finished(id, result) => {
                    self.requesters.borrow_mut().remove(&id).map(|reply| reply.send(result));
                }
                other => (self.observer)(other),
            }
        }
    }

    fn open_port(&self, id: ConnectionId) -> UnboundedReceiver<Output> {
        let (port, outputs) = unbounded_channel();
        self.ports.borrow_mut().insert(id, port);
        outputs
    }

    async fn dial(
        self: Rc<Self>,
        id: ConnectionId,
        dial: Dial,
        mut outputs: UnboundedReceiver<Output>,
    ) {
        tokio::select! {
            // The only output before the first input is `Close`.
            _ = outputs.recv() => self.deliver(id, Input::Lost),
            dialled = Socket::dial(&dial.url, None) => match dialled {
                Ok(socket) => self.carry(id, socket, dial.thorough, outputs).await,
                Err(error) => drop(self.call(|engine| {
                    engine.handle_failed_dial(id, error);
                    Ok(())
                })),
            },
        }
        self.ports.borrow_mut().remove(&id);
    }

    async fn carry(
        self: &Rc<Self>,
        id: ConnectionId,
        socket: Socket,
        thorough: bool,
        mut outputs: UnboundedReceiver<Output>,
    ) {
        self.last_heard.set(host::now());
        self.deliver(id, Input::Dialled { binding: None, verified: true, thorough });
        let read = async {
            while let Some(frame) = socket.read().await {
                self.last_heard.set(host::now());
                self.inputs_len.update(|len| len + frame.len());
                let is_oversized = frame.len() > MAX_FRAME_LEN;
                self.deliver(id, if is_oversized { Input::Oversized } else { Input::Frame(frame) });
                if self.inputs_len.get() >= BATCH_LEN {
                    self.step();
                }
            }
        };
        let write = async {
            let mut unreported = 0;
            while let Some(output) = outputs.recv().await {
                match output {
                    Output::Frame(frame) if socket.write(&frame).await => unreported += frame.len(),
                    Output::Frame(_) | Output::Close => return,
                    _ => {}
                }
                if unreported >= REPORT_LEN {
                    self.deliver(id, Input::Sent(std::mem::take(&mut unreported)));
                }
            }
        };
        tokio::select! {
            () = read => {}
            () = write => {}
        }
        self.deliver(id, Input::Lost);
    }

    fn deliver(&self, id: ConnectionId, input: Input) {
        self.inputs.borrow_mut().push((id, input));
        self.wake.notify_one();
    }
}

impl<E: Engine> Drop for CancelOnDrop<'_, E> {
    fn drop(&mut self) {
        if self.0.requesters.borrow_mut().remove(&self.1).is_some() {
            let _ = self.0.call(|engine| {
                engine.cancel(self.1);
                Ok(())
            });
        }
    }
}

pub(crate) fn closed() -> Error {
    ErrorKind::Closed.because("the home has been closed; open it again")
}
