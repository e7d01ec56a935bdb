//! Blobs in S3-compatible storage: an object `PREFIX/BLOB/PIECE` for each piece.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use tokio_util::task::AbortOnDropHandle;

use super::piece_named;
use crate::engine::blob::{Blob, BlobStore};
use crate::{Error, ErrorKind, Result, printable};

/// How long a request is tried again. A device gives up on a relay that is silent for a minute.
const RETRY_TIME: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub(in crate::relay) struct Bucket {
    store: AmazonS3,
    prefix: Path,
}

impl Bucket {
    pub(super) fn open(url: &str) -> Result<Self> {
        let place = url.strip_prefix("s3://").unwrap_or(url);
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        let retry =
            RetryConfig { max_retries: 4, retry_timeout: RETRY_TIME, ..RetryConfig::default() };
        // An endpoint is `http://` only if the operator has written so, and it sees only ciphertext.
        let builder = AmazonS3Builder::from_env()
            .with_bucket_name(bucket)
            .with_allow_http(true)
            .with_retry(retry);
        // Without any of these the library would ask the cloud's metadata address, unbidden.
        let has_credentials = [
            AmazonS3ConfigKey::AccessKeyId,
            AmazonS3ConfigKey::WebIdentityTokenFile,
            AmazonS3ConfigKey::ContainerCredentialsRelativeUri,
            AmazonS3ConfigKey::ContainerCredentialsFullUri,
            AmazonS3ConfigKey::MetadataEndpoint,
        ];
        if has_credentials.iter().all(|key| builder.get_config_value(key).is_none()) {
            return Err(ErrorKind::InvalidInput.because(format!(
                "{} needs credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or for an instance's role \
                 AWS_METADATA_ENDPOINT",
                printable(url)
            )));
        }
        Ok(Self { store: builder.build().map_err(failed)?, prefix: prefix.into() })
    }

    pub(super) async fn probe(&self) -> Result<()> {
        let path = self.prefix.clone().join("probe");
        self.store.put(&path, Bytes::new().into()).await.map_err(failed)?;
        self.store.delete(&path).await.map_err(failed)
    }

    fn of(&self, blob: Blob) -> Path {
        self.prefix.clone().join(blob.name())
    }
}

impl BlobStore for Bucket {
    /// It runs as a task, so that it goes on while the piece before it is being sent.
    async fn get(&self, blob: Blob, piece: u32) -> Result<Option<Bytes>> {
        let (store, path) = (self.store.clone(), self.of(blob).join(piece.to_string()));
        let read = async move {
            match store.get(&path).await {
                Ok(object) if object.meta.size <= Blob::MAX_PIECE_LEN => {
                    object.bytes().await.map(Some)
                }
                Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(None),
                Err(error) => Err(error),
            }
        };
        AbortOnDropHandle::new(tokio::spawn(read)).await.map_err(Error::storage)?.map_err(failed)
    }

    async fn put(&self, blob: Blob, piece: u32, bytes: Bytes) -> Result<()> {
        self.store
            .put(&self.of(blob).join(piece.to_string()), bytes.into())
            .await
            .map(drop)
            .map_err(failed)
    }

    async fn list(&self, blob: Blob) -> Result<BTreeSet<u32>> {
        let (mut objects, mut pieces) = (self.store.list(Some(&self.of(blob))), BTreeSet::new());
        while let Some(object) = objects.try_next().await.map_err(failed)? {
            pieces.extend(
                object.location.filename().and_then(|name| piece_named(&blob, name, object.size)),
            );
        }
        Ok(pieces)
    }

    async fn delete(&self, blob: Blob) -> Result<()> {
        let paths = self.store.list(Some(&self.of(blob))).map_ok(|object| object.location).boxed();
        self.store.delete_stream(paths).try_collect::<Vec<_>>().await.map(drop).map_err(failed)
    }
}

fn failed(why: object_store::Error) -> Error {
    ErrorKind::Storage
        .because(format!("the S3 storage has failed: {}", printable(&why.to_string())))
        .caused_by(why)
}
