//! An open home: its device, and what runs beside that.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use ampoule_alsp::Traffic;
use ampoule_engine::blob::{Blob, Client};
use ampoule_engine::drill::DrillDevice;
use ampoule_engine::{Device, DeviceTransaction, Report, Result, SyncRequest};
use futures_util::future::{AbortHandle, abortable};
use tokio::sync::watch;
use wasm_bindgen_futures::spawn_local;

use crate::cache::Cache;
use crate::driver::{Driver, closed};
use crate::host;
use crate::lists::Lists;
use crate::socket::Remote;
use crate::values::Progress;

/// After this long a silence the relay is asked for a sync, since a page cannot ping.
const PROBE_TIME: Duration = Duration::from_secs(30);

thread_local! {
    static OPEN: RefCell<Option<Rc<Session>>> = RefCell::default();
}

/// The home that this worker has open.
pub(crate) struct Session {
    pub(crate) device: Running,
    pub(crate) cache: Cache,
    pub(crate) lists: RefCell<Lists>,
    pub(crate) online: watch::Receiver<bool>,
    /// It is marked changed at each of the engine's `TransfersDue`.
    pub(crate) transfers_due: watch::Receiver<()>,
    background: AbortHandle,
}

/// A device on its driver, which stops when this is dropped.
pub(crate) struct Running(pub(crate) Rc<Driver<Device>>);

impl Session {
    pub(crate) fn start(device: Device) -> Rc<Self> {
        let ((set_online, online), (due, transfers_due)) =
            (watch::channel(false), watch::channel(()));
        let device = Running(Driver::start(device, move |report| match report {
            Report::Changed => host::announce("changed", &()),
            Report::Typing(typing) => host::announce("typing", &typing),
            Report::TransfersDue => due.send_replace(()),
            Report::Online | Report::Offline(..) | Report::Disconnected => {
                let is_online = matches!(report, Report::Online);
                if set_online.send_if_modified(|it| std::mem::replace(it, is_online) != is_online) {
                    host::announce("online", &is_online);
                }
            }
            other => report_progress(other),
        }));
        let (give, given) = tokio::sync::oneshot::channel::<Rc<Self>>();
        let (work, background) = abortable(async {
            if let Ok(session) = given.await {
                tokio::join!(session.run_due_transfers(), session.probe());
            }
        });
        spawn_local(async { work.await.unwrap_or(()) });
        let (cache, lists) = Default::default();
        let session = Rc::new(Self { device, cache, lists, online, transfers_due, background });
        let _ = give.send(session.clone());
        OPEN.set(Some(session.clone()));
        session
    }

    pub(crate) fn current() -> Result<Rc<Self>> {
        OPEN.with_borrow(Clone::clone).ok_or_else(closed)
    }

    /// Erases what is due, and closes the home if it is open.
    pub(crate) fn close() -> Result<()> {
        let Some(session) = OPEN.take() else { return Ok(()) };
        session.background.abort();
        session.cache.close();
        session.device.0.stop()
    }

    async fn probe(&self) {
        loop {
            host::sleep(PROBE_TIME).await;
            if self.device.0.silence().is_some_and(|time| time >= PROBE_TIME) {
                // If the link is dead, the socket's own time limit ends it.
                let _ = self.device.sync(SyncRequest::default()).await;
            }
        }
    }
}

impl Running {
    /// For a device that is joining, recovering or rehearsing. The pages hear only of its progress.
    pub(crate) fn unfinished(device: Device) -> Self {
        Self(Driver::start(device, report_progress))
    }

    pub(crate) fn command<T>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.0.call(|device| device.command(work))
    }

    pub(crate) fn query<T>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.0.call(|device| device.query(work))
    }

    pub(crate) async fn sync(&self, request: SyncRequest) -> Result<Traffic> {
        self.0.request(|device| device.request_sync(request)).await
    }

    /// Fetches those of `names` that this device has not met, which takes the relay.
    pub(crate) async fn meet(&self, names: &[String]) -> Result<()> {
        let names = self.query(|tx| tx.directory().unfetched(names))?;
        if !names.is_empty() {
            self.command(|tx| tx.directory().want(&names))?;
            self.sync(SyncRequest::default()).await?;
        }
        Ok(())
    }

    /// A client for one transfer.
    pub(crate) fn client(&self, is_offline: bool) -> Result<Client<Remote>> {
        let route = self.0.call(|device| Ok((!is_offline).then(|| device.route().clone())))?;
        Ok(Client::new(Remote(route), self.query(|tx| Ok(tx.attachments().transfer_key()))?))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.stop();
    }
}

impl DrillDevice for Running {
    async fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.command(work)
    }

    async fn check_blob(&self, blob: Blob) -> Result<()> {
        self.client(false)?.check(blob).await
    }

    fn report_progress(&self, done: u64, total: u64) {
        host::announce("progress", &Progress { phase: "comparing", done, total: total.max(done) });
    }
}

fn report_progress(report: Report) {
    if let Report::SyncProgress { done, total } = report {
        host::announce("progress", &Progress { phase: "syncing", done, total: total.max(done) });
    }
}
