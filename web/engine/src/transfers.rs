//! Sealing and reading attachments, and running the transfers that the engine asks for.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use ampoule_alsp::Traffic;
use ampoule_engine::blob::{Client, Sealer};
use ampoule_engine::{
    AttachmentDraft, BatchReader, BlobFiles, Error, ErrorKind, Located, MessagePath, MessageRef,
    PendingImport, PendingUpload, Result, SyncRequest, TransferJob,
};
use ampoule_journal::{ChannelId, GroupId};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use wasm_bindgen::JsValue;
use zeroize::Zeroizing;

use crate::host;
use crate::session::Session;
use crate::socket::Remote;
use crate::values::Transfer;

/// How many transfers a connected device makes at a time by itself.
const CONCURRENCY: usize = 4;

/// How long it waits before it tries one again that has failed.
const RETRY_TIME: Duration = Duration::from_secs(30);

/// How much of a `Blob` is read at a time.
const READ_LEN: f64 = 1024.0 * 1024.0;

impl Session {
    /// Encrypts a `Blob` into the cache, and queues its message.
    pub(crate) async fn attach(
        &self,
        (group, channel): (GroupId, ChannelId),
        draft: &AttachmentDraft,
        data: &JsValue,
    ) -> Result<MessageRef> {
        let key = self.device.command(|tx| tx.attachments().prepare(group, channel, draft))?;
        let mut file = self.cache.draft()?;
        let (mut sealer, mut at) = (Sealer::new(key, &mut file), 0.0);
        while let bytes = Zeroizing::new(read_blob(data, at, READ_LEN).await?)
            && !bytes.is_empty()
        {
            sealer.add(&bytes[..], |_| Ok(()))?;
            at += bytes.len() as f64;
        }
        let pointer = sealer.finish()?;
        self.device.command(|tx| {
            tx.attachments()
                .queue((group, channel), (draft, pointer), |it| self.cache.keep(file, it))
        })
    }

    /// A range of an attachment's plaintext.
    pub(crate) async fn read(
        &self,
        located: Located,
        range: Range<u64>,
        is_offline: bool,
    ) -> Result<Vec<u8>> {
        self.download(&located, is_offline, async |client| {
            let (copy, mut bytes) = (&mut self.cache.open(located.blob)?, Vec::new());
            client.read((copy, &located.key), range, &mut bytes, drop).await.map(|()| bytes)
        })
        .await
    }

    /// Makes the cache's copy of an attachment whole.
    pub(crate) async fn fetch(&self, located: Located) -> Result<()> {
        self.download(&located, false, async |client| {
            let progress = progress("download", Some(located.path), located.blob.size());
            client.fetch(&mut self.cache.open(located.blob)?, progress).await
        })
        .await
    }

    /// A sync, and the transfers that are due but for attachments above `limit` bytes.
    pub(crate) async fn sync(&self, request: SyncRequest, limit: u64) -> Result<Traffic> {
        let traffic = self.device.sync(request.clone()).await?;
        let (mut tried, mut owes_relay) = (BTreeSet::new(), false);
        while let Some(job) = (self.jobs()?.into_iter()).find(|job| {
            (job.is_history() || job.blob().size() <= limit) && tried.insert(job.blob())
        }) {
            let is_upload = matches!(job, TransferJob::Upload(_));
            owes_relay |= !matches!(job, TransferJob::Download(_));
            match self.carry_out(job).await {
                Err(error) if is_upload => return Err(error),
                Err(error) if error.kind() == ErrorKind::Unreachable => break,
                _ => {}
            }
        }
        if owes_relay {
            self.device.sync(SyncRequest { thorough: false, ..request }).await?;
        }
        Ok(traffic)
    }

    /// Makes transfers as they become due while the device is online, and keeps the cache trim.
    pub(crate) async fn run_due_transfers(&self) {
        let (mut due, mut online) = (self.transfers_due.clone(), self.online.clone());
        let (mut running, mut tried) = (FuturesUnordered::new(), BTreeSet::new());
        loop {
            let is_waiting_to_retry = running.is_empty() && !tried.is_empty();
            tokio::select! {
                Ok(()) = due.changed() => {}
                Ok(()) = online.changed() => (running, tried) = Default::default(),
                Some(_) = running.next() => {}
                () = host::sleep(RETRY_TIME), if is_waiting_to_retry => tried.clear(),
                else => return,
            }
            if *online.borrow() {
                let jobs = self.jobs().unwrap_or_default();
                tried.retain(|blob| jobs.iter().any(|job| job.blob() == *blob));
                for job in jobs {
                    if running.len() < CONCURRENCY && tried.insert(job.blob()) {
                        running.push(self.carry_out(job));
                    }
                }
            }
            let _ = self.trim(false);
        }
    }

    /// Drops the files that are to go. Unless it is `forced`, it looks only if something may let it drop one.
    pub(crate) fn trim(&self, forced: bool) -> Result<()> {
        if !forced && !self.device.query(|tx| Ok(tx.attachments().is_trim_due()))? {
            return Ok(());
        }
        let files = self.cache.list()?;
        self.device.command(|tx| tx.attachments().trim(files, |file| self.cache.delete(&file.name)))
    }

    fn jobs(&self) -> Result<Vec<TransferJob>> {
        self.device.command(|tx| tx.due_transfers(&self.cache))
    }

    async fn carry_out(&self, job: TransferJob) -> Result<()> {
        match job {
            TransferJob::Upload(upload) => self.upload(upload).await,
            TransferJob::Download(located) => self.fetch(located).await,
            TransferJob::Import(import) => {
                let outcome = self.import(&import).await;
                self.device.command(|tx| tx.sharing().finish_import(&import, outcome))
            }
        }
    }

    /// Runs `work` with the attachment's copy protected from trimming, and names the message in its error.
    async fn download<T>(
        &self,
        located: &Located,
        is_offline: bool,
        work: impl AsyncFnOnce(&mut Client<Remote>) -> Result<T>,
    ) -> Result<T> {
        // Reading has to work when the quota is used up, so these notes may be dropped.
        let _ = self.device.query(|tx| tx.attachments().begin_download(located));
        let outcome = work(&mut self.device.client(is_offline)?).await;
        let failure = outcome.as_ref().err().map(Error::kind);
        let _ = self.device.query(|tx| tx.attachments().finish_download(located, failure));
        outcome.map_err(|error| located.blame(error))
    }

    async fn import(&self, import: &PendingImport) -> Result<()> {
        let mut copy = self.cache.open(import.blob)?;
        self.device.client(false)?.fetch(&mut copy, drop).await?;
        let mut batches = BatchReader::start(copy.into_plaintext(&import.key))?;
        while let Some(batch) = batches.next_batch()? {
            self.device.command(|tx| tx.import_history(import, &batch))?;
            // The pages' calls get a turn.
            host::sleep(Duration::ZERO).await;
        }
        Ok(())
    }

    async fn upload(&self, upload: PendingUpload) -> Result<()> {
        let PendingUpload { blob, path, is_temporary } = upload;
        let sending = async {
            let progress = progress("upload", path.filter(|_| !is_temporary), blob.size());
            self.device
                .client(false)?
                .upload(&mut self.cache.open(blob)?, is_temporary, progress)
                .await
        };
        let withdrawn = async {
            let mut due = self.transfers_due.clone();
            while self
                .device
                .query(|tx| tx.attachments().uploads())?
                .iter()
                .any(|it| it.blob == blob)
                && due.changed().await.is_ok()
            {}
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = sending => outcome,
            outcome = withdrawn => return outcome,
        };
        self.device
            .command(|tx| tx.attachments().finish_upload(upload, outcome))?
            .map_or(Ok(()), Err)
    }
}

/// Up to `len` bytes of a `Blob`.
pub(crate) async fn read_blob(blob: &JsValue, at: f64, len: f64) -> Result<Vec<u8>> {
    let unreadable =
        |why| ErrorKind::File.because(format!("cannot read the file: {}", host::io_error(why)));
    Ok(host::get().read_blob(blob, at, len).await.map_err(unreadable)?.to_vec())
}

/// A function that tells the pages how many of a transfer's bytes are done. History has no message to name.
fn progress(kind: &'static str, path: Option<MessagePath>, total: u64) -> impl Fn(u64) {
    move |done| {
        if let Some(MessagePath { group, channel, message }) = path {
            host::announce("transfer", &Transfer { kind, group, channel, message, done, total });
        }
    }
}
