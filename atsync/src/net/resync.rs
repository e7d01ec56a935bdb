//! Fetching an account's export from the direct upstream, and verifying it (§4.6).

use std::fs::File;
use std::io::Seek;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use reqwest::header::HeaderMap;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;

use super::client::unreachable;
use super::{Client, Origin, blocking};
use crate::{Commit, Did, Error, Export, Result};

/// Exports that are fetched and verified at a time.
const MAX_RUNNING: usize = 4;

/// The pauses before further attempts, while the host cannot be reached or is busy.
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(2)];

const MAX_TIME: Duration = Duration::from_secs(30 * 60);

#[derive(Clone)]
pub(super) struct Exports {
    client: Client,
    host: Origin,
    max_len: u64,
    running: Arc<Semaphore>,
}

impl Exports {
    pub(super) fn new(client: Client, host: Origin, max_len: u64) -> Self {
        Self { client, host, max_len, running: Arc::new(Semaphore::new(MAX_RUNNING)) }
    }

    /// Returns the export's commit, whose signature is not checked, and its CAR in an unnamed temporary file.
    pub(super) async fn fetch(self, did: Did) -> Result<(Commit, File)> {
        let (_permit, mut pauses) = (self.running.acquire().await, PAUSES.into_iter());
        let mut file = loop {
            let outcome = tokio::time::timeout(MAX_TIME, self.download(&did)).await;
            match (outcome.unwrap_or(Err(Error::TooLarge("the export's time"))), pauses.next()) {
                (
                    Err(Error::Unreachable(_) | Error::Refused { status: Some(429 | 500..), .. }),
                    Some(pause),
                ) => {
                    tokio::time::sleep(pause).await;
                }
                (outcome, _) => break outcome?,
            }
        };
        blocking(move || {
            file.rewind()?;
            let commit = Export::read(&file, |_| ())?.commit;
            commit.check_time(SystemTime::now())?;
            file.rewind()?;
            if *commit.did() == did { Ok((commit, file)) } else { Err(Error::Mismatch("did")) }
        })
        .await
    }

    async fn download(&self, did: &Did) -> Result<File> {
        let url = self.host.endpoint("getRepo", &[("did", did.as_str())]);
        let mut response = self.client.get(url.clone(), HeaderMap::new()).await?;
        let (mut file, mut len) = (tokio::fs::File::from_std(tempfile::tempfile()?), 0);
        while let Some(chunk) = response.chunk().await.map_err(|why| unreachable(&url, &why))? {
            len += chunk.len() as u64;
            if len > self.max_len {
                return Err(Error::TooLarge("the export"));
            }
            file.write_all(&chunk).await?;
        }
        file.flush().await?;
        Ok(file.into_std().await)
    }
}
