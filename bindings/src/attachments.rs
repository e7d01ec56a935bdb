//! Sending and reading attachments, and reading the first release's files.

use std::fs::File;
use std::io::Cursor;

use ampoule::{AttachmentDraft, Download, Error, ErrorKind, MemberId, MessageRef};

use crate::channel::Channel;
use crate::convert::{FilePath, mirrored, record, unsigned};
use crate::error::Result;
use crate::node::Node;

/// The most bytes that are read into memory at once. They are copied twice on their way to the app.
const MAX_READ_LEN: u64 = 256 * 1024 * 1024;

/// All of a message with an attachment but the data.
#[derive(Default, uniffi::Record)]
pub struct AttachmentOptions {
    /// Its media type, such as `image/jpeg`. By default, `application/octet-stream`.
    #[uniffi(default = None)]
    pub media_type: Option<String>,
    /// The text that goes with it.
    #[uniffi(default = "")]
    pub caption: String,
    /// A picture of at most 32 KiB, which travels in the message.
    #[uniffi(default = None)]
    pub thumbnail: Option<Vec<u8>>,
    /// The message that it answers.
    #[uniffi(default = None)]
    pub reply_to: Option<MessageRef>,
    /// The members that it mentions.
    #[uniffi(default = [])]
    pub mentions: Vec<MemberId>,
}

record! {
    /// What a device keeps and fetches of attachments.
    CacheSettings {
        /// The most bytes that it keeps; those used longest ago go first. At first 2 GiB.
        capacity: i64,
        /// Attachments of fewer bytes than this are fetched as their messages arrive. At first 0, so all are on demand.
        fetch_below: i64,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Channel {
    /// Encrypts a file of up to 4 GiB into the home, and queues a message with it, by default under the file's own name. It
    /// works offline. The message goes out once the data is uploaded, and later messages do not wait for it.
    #[uniffi::method(default(name = None, options = None))]
    pub async fn attach(
        &self,
        path: FilePath,
        name: Option<String>,
        options: Option<AttachmentOptions>,
    ) -> Result<MessageRef> {
        let file = File::open(&path.0).map_err(|why| Error::file("read", &path.0, why))?;
        let own_name = || path.0.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let draft = options.unwrap_or_default().into_draft(name.unwrap_or_else(own_name));
        mirrored(self.0.attach(draft, file).await)
    }

    /// Attaches data that is in memory.
    #[uniffi::method(default(options = None))]
    pub async fn attach_bytes(
        &self,
        data: Vec<u8>,
        name: String,
        options: Option<AttachmentOptions>,
    ) -> Result<MessageRef> {
        let draft = options.unwrap_or_default().into_draft(name);
        mirrored(self.0.attach(draft, Cursor::new(data)).await)
    }

    /// Reads up to 256 MiB of a message's attachment: from the cache as far as that has it, and otherwise from the relay,
    /// unless that is to be left alone. Only the parts of 1 MiB that a range lies in are fetched.
    #[uniffi::method(default(offset = 0, length = None, offline = false))]
    pub async fn read_attachment(
        &self,
        message: MessageRef,
        offset: i64,
        length: Option<i64>,
        offline: bool,
    ) -> Result<Vec<u8>> {
        let start: u64 = unsigned("an offset", offset)?;
        let end = length.map_or(Ok(u64::MAX), |it| unsigned("a length", it))?.saturating_add(start);
        let found = self.0.message(message).await?;
        let size = found.as_ref().and_then(|it| it.attachment()).map_or(0, |it| it.size);
        if end.min(size).saturating_sub(start) > MAX_READ_LEN {
            let why = "that is more than 256 MiB; save it to a file, or read a range";
            return Err(ErrorKind::LimitReached.because(why).into());
        }
        let download = Download::new(message).range(start..end).offline(offline);
        mirrored(self.0.read_attachment(download, Vec::new()).await)
    }

    /// Writes a message's attachment to a new private file, which appears whole or not at all. Nothing is overwritten. If it
    /// is cancelled, what has arrived stays in the cache, and the same call goes on from there.
    #[uniffi::method(default(offline = false))]
    pub async fn save_attachment(
        &self,
        message: MessageRef,
        path: FilePath,
        offline: bool,
    ) -> Result<()> {
        mirrored(self.0.save_attachment(Download::new(message).offline(offline), path.0).await)
    }

    /// Fetches a message's attachment into the cache, so that it can be read offline while it fits there.
    pub async fn fetch_attachment(&self, message: MessageRef) -> Result<()> {
        mirrored(self.0.fetch_attachment(message).await)
    }

    /// Writes a file that a message carries in the log to a new private file. Nothing is overwritten.
    pub async fn save_file(&self, message: MessageRef, path: FilePath) -> Result<()> {
        let message = self.0.find_message(&message.to_string()).await?;
        mirrored(self.0.save_file(&message, path.0).await)
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// What this device keeps and fetches of attachments.
    pub async fn cache_settings(&self) -> Result<CacheSettings> {
        mirrored(self.inner.cache_settings().await)
    }

    /// Changes what this device keeps and fetches of attachments. The home remembers it.
    pub async fn set_cache_settings(&self, settings: CacheSettings) -> Result<()> {
        let capacity = unsigned("a capacity", settings.capacity)?;
        let fetch_below = unsigned("a size", settings.fetch_below)?;
        let change = move |it: &mut ampoule::CacheSettings| {
            (it.capacity, it.fetch_below) = (capacity, fetch_below);
        };
        mirrored(self.inner.change_cache_settings(change).await.map(drop))
    }
}

impl AttachmentOptions {
    fn into_draft(self, name: String) -> AttachmentDraft {
        let draft = AttachmentDraft::new(name).caption(self.caption);
        let draft = self.media_type.into_iter().fold(draft, AttachmentDraft::media_type);
        let draft = self.thumbnail.into_iter().fold(draft, AttachmentDraft::thumbnail);
        let draft = self.reply_to.into_iter().fold(draft, AttachmentDraft::reply_to);
        self.mentions.into_iter().fold(draft, AttachmentDraft::mention)
    }
}
