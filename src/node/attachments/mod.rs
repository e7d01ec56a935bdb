//! Sending and reading attachments.

mod cache;
mod transfers;

use std::io::{self, Read, Write};
use std::ops::{Bound, Range, RangeBounds};
use std::path::Path;
use std::sync::Arc;

pub(super) use cache::Cache;
use tokio_util::sync::CancellationToken;
pub(super) use transfers::Transfers;

use super::guest::{self, Guest};
use super::{Channel, Node};
use crate::engine::blob::Sealer;
use crate::engine::{BlobFiles, Located, MessagePath};
use crate::shell::{Remote, blocking, files, write_behind};
use crate::{AttachmentDraft, CacheSettings, ChannelId, GroupId, MessageRef, Result};

/// How far the transfer of one attachment has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transfer {
    /// Which way it goes.
    pub kind: TransferKind,
    /// Its message's group.
    pub group: GroupId,
    /// Its message's channel.
    pub channel: ChannelId,
    /// Its message.
    pub message: MessageRef,
    /// How many bytes are done. After a broken connection that may fall a little.
    pub done: u64,
    /// How many there are.
    pub total: u64,
}

/// Which way a [`Transfer`] goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TransferKind {
    /// To the relay.
    Upload,
    /// From the relay or the cache.
    Download,
}

/// What to read of an attachment, and from where.
#[derive(Clone, Debug)]
pub struct Download {
    message: MessageRef,
    range: Range<u64>,
    mirror: Option<String>,
    is_offline: bool,
}

/// A writer that fails once its transfer is cancelled.
struct Cancellable<'a, W>(W, &'a CancellationToken);

impl Download {
    /// All of a message's attachment.
    pub fn new(message: MessageRef) -> Self {
        Self { message, range: 0..u64::MAX, mirror: None, is_offline: false }
    }

    /// Only these bytes, as far as it has them. Only the parts of 1 MiB that they lie in are fetched.
    #[must_use]
    pub fn range(self, range: impl RangeBounds<u64>) -> Self {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(end) => end.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        Self { range: start..end, ..self }
    }

    /// Whether to leave the network alone, and fail if the cache lacks a part.
    #[must_use]
    pub fn offline(self, is_offline: bool) -> Self {
        Self { is_offline, ..self }
    }

    /// Fetches from the mirror at this address, not from the relay.
    #[must_use]
    pub fn from_mirror(self, url: impl Into<String>) -> Self {
        Self { mirror: Some(url.into()), ..self }
    }
}

impl From<MessageRef> for Download {
    fn from(message: MessageRef) -> Self {
        Self::new(message)
    }
}

impl Channel {
    /// Encrypts up to [`MAX_ATTACHMENT_LEN`](crate::MAX_ATTACHMENT_LEN) bytes into the home, and queues a message with
    /// them. It works offline, and the node goes on working meanwhile. Dropping the future stops the reading.
    ///
    /// The data is uploaded by the next [`sync`](Node::sync), or at once while the node is connected, and the message
    /// goes out after that. Later messages do not wait for it. [`cancel`](Self::cancel) stops the upload.
    /// [Outdated members](crate::Group::outdated_members) cannot show it.
    ///
    /// ```no_run
    /// use std::fs::File;
    ///
    /// # async fn example(channel: ampoule::Channel) -> Result<(), Box<dyn std::error::Error>> {
    /// let draft = ampoule::AttachmentDraft::new("talk.mp4").media_type("video/mp4").caption("From Friday");
    /// let message = channel.attach(draft, File::open("talk.mp4")?).await?;
    ///
    /// channel.read_attachment(message, File::create_new("copy.mp4")?).await?;
    /// let head = channel.read_attachment(ampoule::Download::new(message).range(..4096), Vec::new()).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn attach(
        &self,
        draft: AttachmentDraft,
        data: impl Read + Send + 'static,
    ) -> Result<MessageRef> {
        let (transfers, channel, checked) =
            (self.transfers(), (self.group().id(), self.id()), draft.clone());
        let key = transfers
            .command(move |tx| tx.attachments().prepare(channel.0, channel.1, &checked))
            .await?;
        let (cache, token) = (transfers.cache.clone(), CancellationToken::new());
        let _cancel_on_drop = token.clone().drop_guard();
        let seal = move || {
            let file = cache.draft()?;
            let pointer = write_behind(file.as_file(), |out| {
                let mut sealer = Sealer::new(key, out);
                sealer.add(Guest(data), |_| {
                    if token.is_cancelled() { Err(transfers::cancelled()) } else { Ok(()) }
                })?;
                sealer.finish()
            })?;
            Ok((cache, file, pointer))
        };
        let (cache, file, pointer) = blocking(seal).await?;
        transfers
            .command(move |tx| {
                tx.attachments().queue(channel, (&draft, pointer), |blob| cache.keep(file, blob))
            })
            .await
    }

    /// Writes a message's attachment to `to`, and gives that back. It reads from the cache as far as that has it, and
    /// otherwise from the relay, whether or not the node is connected. It goes on over broken connections.
    ///
    /// No byte is written before it is verified, but after a failure `to` may have the start of the data. Dropping the
    /// future cancels it. What has arrived stays in the cache, so the same call goes on from there.
    pub async fn read_attachment<W: Write + Send + 'static>(
        &self,
        download: impl Into<Download>,
        mut to: W,
    ) -> Result<W> {
        let Download { message, range, mirror, is_offline } = download.into();
        let remote = if is_offline { Some(Remote::Nowhere) } else { mirror.map(Remote::Peer) };
        let (located, transfers) = (self.locate(message).await?, self.transfers().clone());
        let read = self.transfers().download(
            (located, remote),
            async move |client, Located { path, blob, key }, token| {
                let total = range.end.min(blob.size()).saturating_sub(range.start);
                let progress = transfers.progress(TransferKind::Download, Some(*path), total);
                let (copy, out) =
                    (&mut transfers.cache.open(*blob)?, &mut Cancellable(Guest(&mut to), token));
                client.read((copy, key), range, out, progress).await.map(|()| to)
            },
        );
        read.await
    }

    /// The same into a new private file, which appears whole or not at all. Nothing is overwritten.
    pub async fn save_attachment(
        &self,
        download: impl Into<Download>,
        path: impl AsRef<Path>,
    ) -> Result<()> {
        let (download, path) = (download.into(), path.as_ref().to_owned());
        files::create_with(path, |draft| self.read_attachment(download, draft)).await
    }

    /// Fetches a message's attachment into the cache, so that it can be read offline while it fits there.
    pub async fn fetch_attachment(&self, message: MessageRef) -> Result<()> {
        self.transfers().fetch(self.locate(message).await?).await
    }

    async fn locate(&self, message: MessageRef) -> Result<Located> {
        let path = MessagePath { group: self.group().id(), channel: self.id(), message };
        self.transfers().query(move |tx| tx.attachments().locate(path)).await
    }

    fn transfers(&self) -> &Transfers {
        &self.group().node().0.transfers
    }
}

impl Node {
    /// Calls `observer` as each upload and download that begins from now on gets on. It must not block.
    pub fn on_transfer(&self, observer: impl Fn(Transfer) + Send + Sync + 'static) {
        self.0.transfers.listen(Arc::new(observer));
    }

    /// What this device keeps and fetches of attachments.
    pub async fn cache_settings(&self) -> Result<CacheSettings> {
        self.query(|tx| tx.attachments().cache_settings()).await
    }

    /// Changes that, and returns the result. The home remembers it.
    pub async fn change_cache_settings(
        &self,
        change: impl FnOnce(&mut CacheSettings) + Send + 'static,
    ) -> Result<CacheSettings> {
        let settings = self.command(|tx| {
            guest::change(change, |change| tx.attachments().change_cache_settings(change))
        });
        let settings = settings.await?;
        self.0.transfers.trim(false).await.map(|()| settings)
    }
}

impl<W: Write> Write for Cancellable<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.1.is_cancelled() {
            Err(io::Error::other(transfers::cancelled()))
        } else {
            self.0.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
