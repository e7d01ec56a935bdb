//! Where a relay keeps the data of attachments: in a folder, or in S3-compatible storage.

mod folder;
#[cfg(feature = "s3")]
mod s3;
mod service;

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use bytes::Bytes;
use folder::BlobFolder;
pub(super) use service::{Idle, do_chores, serve_transfers};

use crate::engine::RelayEngine;
use crate::engine::blob::{Blob, BlobStore, RelayAccess, copy_blob};
use crate::shell::Folder;
use crate::{Error, ErrorKind, Result, printable};

/// Where a relay keeps attachments. As text it is a folder's path, or `s3://BUCKET/PREFIX`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BlobLocation {
    /// A folder that holds nothing else.
    Folder(PathBuf),
    /// `s3://BUCKET` or `s3://BUCKET/PREFIX`. The credentials, the region and the endpoint come from the variables
    /// `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY`, `AWS_REGION` and `AWS_ENDPOINT`, and are stored nowhere.
    S3(String),
}

/// A [`BlobLocation`] that is open.
#[derive(Clone)]
pub(super) enum Store {
    Folder(BlobFolder),
    #[cfg(feature = "s3")]
    S3(s3::Bucket),
}

/// Opens the store of a relay that is starting. If another location is `given` than the one that it has used, it copies
/// all blobs there first. Nothing is deleted at the old one.
pub(super) async fn start(
    home: &Folder,
    relay: &impl RelayAccess,
    given: Option<&BlobLocation>,
) -> Result<Store> {
    let known = location(home, relay).await?;
    let Some(given) =
        given.map(BlobLocation::absolute).transpose()?.filter(|given| *given != known)
    else {
        return Store::open(&known);
    };
    let store = Store::open(&given)?;
    store
        .probe()
        .await
        .map_err(|why| why.context(format_args!("cannot keep attachments in {given}")))?;
    copy_all(relay, &known, &store).await?;
    let text = (given != BlobLocation::Folder(home.blobs())).then(|| given.to_string());
    relay.with(move |engine| engine.set_blob_location(text.as_deref())).await.map(|()| store)
}

/// The location that a relay has last used.
pub(super) async fn location(home: &Folder, relay: &impl RelayAccess) -> Result<BlobLocation> {
    let text = relay.with(RelayEngine::blob_location).await?;
    text.map_or(Ok(BlobLocation::Folder(home.blobs())), |text| text.parse())
}

/// Copies the blobs that `relay` lists. One that is damaged or has just been deleted is left out with a warning.
pub(super) async fn copy_all(
    relay: &impl RelayAccess,
    from: &BlobLocation,
    to: &Store,
) -> Result<()> {
    let mut after = None;
    loop {
        let blobs = relay.with(move |engine| engine.stored_blobs(after)).await?;
        let Some(last) = blobs.last() else { return Ok(()) };
        after = Some(*last);
        let from = Store::open(from)?;
        for blob in blobs {
            match copy_blob(blob, &from, to).await {
                Err(error) if error.kind() == ErrorKind::BadAttachment => {
                    tracing::warn!("attachment {} is left out: {error}", blob.name());
                }
                copied => copied?,
            }
        }
    }
}

impl BlobLocation {
    fn absolute(&self) -> Result<Self> {
        let Self::Folder(path) = self else { return Ok(self.clone()) };
        let absolute = std::path::absolute(path).map_err(|why| Error::file("use", path, why))?;
        match absolute.to_str() {
            Some(_) => Ok(Self::Folder(absolute)),
            None => Err(ErrorKind::InvalidInput
                .because("the path of the folder for attachments must be in UTF-8")),
        }
    }
}

impl FromStr for BlobLocation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._/".contains(c);
        match text.trim().split_once("://") {
            None if !text.trim().is_empty() => Ok(Self::Folder(text.into())),
            Some((scheme, rest))
                if scheme.eq_ignore_ascii_case("s3")
                    && rest.starts_with(|c: char| c.is_ascii_alphanumeric())
                    && rest.chars().all(is_plain) =>
            {
                Ok(Self::S3(format!("s3://{}", rest.trim_end_matches('/'))))
            }
            // The text may hold a password, so it is not quoted.
            _ => Err(ErrorKind::InvalidInput
                .because("attachments are kept in a folder, or at s3://BUCKET/PREFIX")),
        }
    }
}

impl fmt::Display for BlobLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::S3(url) => f.write_str(&printable(url)),
        }
    }
}

impl Store {
    pub(super) fn open(location: &BlobLocation) -> Result<Self> {
        match location {
            BlobLocation::Folder(path) => Ok(Self::Folder(BlobFolder(path.clone()))),
            #[cfg(feature = "s3")]
            BlobLocation::S3(url) => s3::Bucket::open(url).map(Self::S3),
            #[cfg(not(feature = "s3"))]
            BlobLocation::S3(_) => {
                Err(ErrorKind::InvalidInput
                    .because("this build has no S3; turn the feature `s3` on"))
            }
        }
    }
}

/// Calls the same method on whichever store it is.
macro_rules! either {
    ($self:ident.$method:ident($($argument:expr),*)) => {
        match $self {
            Self::Folder(store) => store.$method($($argument),*).await,
            #[cfg(feature = "s3")]
            Self::S3(store) => store.$method($($argument),*).await,
        }
    };
}

impl Store {
    /// Fails unless it can be written to.
    async fn probe(&self) -> Result<()> {
        either!(self.probe())
    }
}

impl BlobStore for Store {
    async fn get(&self, blob: Blob, piece: u32) -> Result<Option<Bytes>> {
        either!(self.get(blob, piece))
    }

    async fn put(&self, blob: Blob, piece: u32, bytes: Bytes) -> Result<()> {
        either!(self.put(blob, piece, bytes))
    }

    async fn list(&self, blob: Blob) -> Result<BTreeSet<u32>> {
        either!(self.list(blob))
    }

    async fn delete(&self, blob: Blob) -> Result<()> {
        either!(self.delete(blob))
    }
}

/// The piece that a file or an object is, if its name and its length are right.
fn piece_named(blob: &Blob, name: &str, len: u64) -> Option<u32> {
    let piece = name.parse().ok().filter(|piece| *piece <= blob.parts())?;
    let span = blob.span(piece);
    (span.end - span.start == len).then_some(piece)
}
