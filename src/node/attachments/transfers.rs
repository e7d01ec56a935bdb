//! Running the transfers that the engine asks for. Each has a thread of its own, for its files and its cryptography.

use std::collections::BTreeSet;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::cache::Cache;
use super::{Transfer, TransferKind};
use crate::engine::blob::{Blob, Client};
use crate::engine::{
    BatchReader, Device, DeviceTransaction, Located, MessagePath, PendingImport, PendingUpload,
    TransferJob,
};
use crate::node::guest;
use crate::node::observer::Observer;
use crate::shell::{EngineHandle, Remote, Transport, blocking};
use crate::{Error, ErrorKind, Phase, Result};

/// How many transfers a connected node makes at a time by itself.
const CONCURRENCY: usize = 4;

/// How long it waits before it tries one again that has failed.
const RETRY_TIME: Duration = Duration::from_secs(30);

type Listener = Arc<dyn Fn(Transfer) + Send + Sync>;

/// All that a transfer needs of its node. It does not keep the node alive.
#[derive(Clone)]
pub(in crate::node) struct Transfers {
    engine: EngineHandle<Device>,
    pub(in crate::node) cache: Cache,
    observer: Observer,
    listener: Arc<RwLock<Option<Listener>>>,
    /// It is marked changed at each of the engine's `TransfersDue`.
    due: watch::Receiver<()>,
    is_suspended: watch::Receiver<bool>,
}

impl Transfers {
    pub(in crate::node) fn new(
        engine: EngineHandle<Device>,
        cache: Cache,
        observer: Observer,
        due: watch::Receiver<()>,
        is_suspended: watch::Receiver<bool>,
    ) -> Self {
        Self { engine, cache, observer, listener: Arc::default(), due, is_suspended }
    }

    pub(super) fn listen(&self, listener: Listener) {
        *self.listener.write().unwrap_or_else(PoisonError::into_inner) = Some(listener);
    }

    /// Makes the transfers that are due, but for attachments above `limit` bytes. Returns whether the relay may now be owed
    /// something, and the error if an upload could not be finished.
    pub(in crate::node) async fn catch_up(&self, limit: u64) -> Result<(bool, Option<Error>)> {
        let (mut tried, mut owes_relay) = (BTreeSet::new(), false);
        loop {
            let mut jobs = self.jobs().await?;
            jobs.retain(|job| {
                (job.is_history() || job.blob().size() <= limit) && tried.insert(job.blob())
            });
            if jobs.is_empty() {
                return Ok((owes_relay, None));
            }
            for job in jobs {
                let is_upload = matches!(job, TransferJob::Upload(_));
                owes_relay |= !matches!(job, TransferJob::Download(_));
                match self.clone().carry_out(job).await {
                    Err(error) if is_upload => return Ok((true, Some(error))),
                    Err(error) if error.kind() == ErrorKind::Unreachable => {
                        return Ok((owes_relay, None));
                    }
                    _ => {}
                }
            }
        }
    }

    /// Makes transfers as they become due while the node is online, and keeps the cache trim. It ends with the engine.
    pub(in crate::node) async fn run_due_transfers(mut self, mut online: watch::Receiver<bool>) {
        let (mut running, mut tried) = (JoinSet::new(), BTreeSet::new());
        loop {
            let is_waiting_to_retry = running.is_empty() && !tried.is_empty();
            let is_open = tokio::select! {
                changed = self.due.changed() => changed.is_ok(),
                changed = online.changed() => {
                    (running, tried) = Default::default();
                    changed.is_ok()
                }
                Some(_) = running.join_next() => true,
                () = tokio::time::sleep(RETRY_TIME), if is_waiting_to_retry => {
                    tried.clear();
                    true
                }
            };
            if !is_open {
                return;
            }
            if *online.borrow() {
                let jobs = self.jobs().await.unwrap_or_default();
                tried.retain(|blob| jobs.iter().any(|job| job.blob() == *blob));
                for job in jobs {
                    if running.len() < CONCURRENCY && tried.insert(job.blob()) {
                        running.spawn(self.clone().carry_out(job));
                    }
                }
            }
            if let Err(error) = self.trim(false).await {
                tracing::debug!("the cache is not trimmed: {error}");
            }
        }
    }

    /// Drops the files that are to go. Unless it is `forced`, it looks only if something has happened that may let it
    /// drop one.
    pub(in crate::node) async fn trim(&self, forced: bool) -> Result<()> {
        let cache = self.cache.clone();
        if !cache.exists() {
            return Ok(());
        }
        if forced || self.query(|tx| Ok(tx.attachments().is_trim_due())).await? {
            self.command(move |tx| tx.attachments().trim(cache.list()?, |file| cache.delete(file)))
                .await?;
        }
        Ok(())
    }

    /// Runs `work` with the attachment's copy protected from trimming, and names the message in its error.
    pub(in crate::node) async fn download<T: Send + 'static>(
        &self,
        (located, remote): (Located, Option<Remote>),
        work: impl AsyncFnOnce(&mut Client<Transport>, &Located, &CancellationToken) -> Result<T>
        + Send
        + 'static,
    ) -> Result<T> {
        let (begun, lent, ended) = (located.clone(), located.clone(), located.clone());
        // Reading has to work on a full disk and while another process writes, so these notes may be dropped.
        let _ = self.query(move |tx| tx.attachments().begin_download(&begun)).await;
        let outcome =
            self.run(remote, async move |client, token| work(client, &lent, token).await).await;
        let failure = outcome.as_ref().err().map(Error::kind);
        let _ = self.query(move |tx| tx.attachments().finish_download(&ended, failure)).await;
        let _ = self.trim(false).await;
        outcome.map_err(|error| located.blame(error))
    }

    pub(super) async fn fetch(&self, located: Located) -> Result<()> {
        let this = self.clone();
        self.download((located, None), async move |client, Located { path, blob, .. }, _| {
            let progress = this.progress(TransferKind::Download, Some(*path), blob.size());
            client.fetch(&mut this.cache.open(*blob)?, progress).await
        })
        .await
    }

    /// Runs `work` on a thread of its own, against the relay unless another `remote` is given. Dropping the future cancels the
    /// token, and stops the work where it next waits.
    pub(in crate::node) async fn run<T: Send + 'static>(
        &self,
        remote: Option<Remote>,
        work: impl AsyncFnOnce(&mut Client<Transport>, &CancellationToken) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let means = self.engine.read(|device| {
            Ok((device.route().clone(), device.query(|tx| Ok(tx.attachments().transfer_key()))?))
        });
        let (route, key) = means.await?;
        let (remote, is_suspended) =
            (remote.unwrap_or(Remote::Relay(route)), self.is_suspended.clone());
        let mut client = Client::new(Transport { remote, is_suspended }, key);
        let (runtime, token) = (Handle::current(), CancellationToken::new());
        let _cancel_on_drop = token.clone().drop_guard();
        let finished = blocking(move || {
            Ok(runtime.block_on(token.run_until_cancelled(work(&mut client, &token))))
        });
        finished.await?.unwrap_or_else(|| Err(cancelled()))
    }

    /// A function that reports how many of a transfer's `total` bytes are done. History has no message to name.
    pub(super) fn progress(
        &self,
        kind: TransferKind,
        path: Option<MessagePath>,
        total: u64,
    ) -> impl Fn(u64) + use<> {
        let (observer, listener) = (
            self.observer.clone(),
            self.listener.read().unwrap_or_else(PoisonError::into_inner).clone(),
        );
        move |done| {
            let _ = guest::run(|| {
                observer.report(Phase::Transferring, done, total);
                if let Some((listener, MessagePath { group, channel, message })) =
                    listener.as_ref().zip(path)
                {
                    listener(Transfer { kind, group, channel, message, done, total });
                }
            });
        }
    }

    async fn jobs(&self) -> Result<Vec<TransferJob>> {
        let cache = self.cache.clone();
        self.command(move |tx| tx.due_transfers(&cache)).await
    }

    async fn carry_out(self, job: TransferJob) -> Result<()> {
        match job {
            TransferJob::Upload(upload) => self.upload(upload).await,
            TransferJob::Download(located) => self.fetch(located).await,
            TransferJob::Import(import) => self.import(import).await,
        }
    }

    async fn import(&self, import: PendingImport) -> Result<()> {
        let (this, lent) = (self.clone(), import.clone());
        let outcome = self.run(None, async move |client, _| {
            let mut copy = this.cache.open(lent.blob)?;
            client
                .fetch(&mut copy, this.progress(TransferKind::Download, None, lent.blob.size()))
                .await?;
            let mut batches = BatchReader::start(copy.into_plaintext(&lent.key))?;
            while let Some(batch) = batches.next_batch()? {
                let import = lent.clone();
                this.command(move |tx| tx.import_history(&import, &batch)).await?;
            }
            Ok(())
        });
        let outcome = outcome.await;
        self.command(move |tx| tx.sharing().finish_import(&import, outcome)).await
    }

    async fn upload(&self, upload: PendingUpload) -> Result<()> {
        let this = self.clone();
        let sending = self.run(None, async move |client, _| {
            let progress = this.progress(
                TransferKind::Upload,
                upload.path.filter(|_| !upload.is_temporary),
                upload.blob.size(),
            );
            client.upload(&mut this.cache.open(upload.blob)?, upload.is_temporary, progress).await
        });
        let outcome = tokio::select! {
            outcome = sending => outcome,
            outcome = self.until_withdrawn(upload.blob) => return outcome,
        };
        self.command(move |tx| tx.attachments().finish_upload(upload, outcome))
            .await?
            .map_or(Ok(()), Err)
    }

    /// Waits until an upload is no longer due: it was cancelled, or another process has finished it.
    async fn until_withdrawn(&self, blob: Blob) -> Result<()> {
        let mut due = self.due.clone();
        due.mark_unchanged();
        while self
            .query(move |tx| Ok(tx.attachments().uploads()?.iter().any(|it| it.blob == blob)))
            .await?
        {
            due.changed().await.map_err(|_| cancelled())?;
        }
        Ok(())
    }

    pub(in crate::node) async fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.engine.call(|device| device.command(work)).await
    }

    pub(in crate::node) async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.engine.read(|device| device.query(work)).await
    }
}

pub(super) fn cancelled() -> Error {
    ErrorKind::Closed.because("the transfer has been cancelled")
}
