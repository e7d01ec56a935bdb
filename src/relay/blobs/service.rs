//! A running relay's work on blobs: serving transfers, and the chores that its engine gives.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::Store;
use crate::engine::blob::{self, BlobStore, Client, RelayAccess};
use crate::engine::{Chore, RelayEngine};
use crate::shell::{EngineHandle, OtherProtocol, Remote, SocketPipe, blocking, system_rng};
use crate::{ErrorKind, Result};

/// How soon a chore that has failed is tried again, or one is found that another relay has left.
const RETRY_TIME: Duration = Duration::from_secs(30);

/// Serves transfers until the token is cancelled.
pub(in crate::relay) fn serve_transfers(
    engine: EngineHandle<RelayEngine>,
    store: Store,
    closing: CancellationToken,
) -> OtherProtocol {
    Arc::new(move |messages| {
        let (engine, store, mut challenge) = (engine.clone(), store.clone(), [0; 32]);
        system_rng().fill_bytes(&mut challenge);
        let serve = async move {
            let mut pipe = SocketPipe(messages);
            match blob::serve(&mut pipe, challenge, &engine, &store).await {
                Ok(()) => pipe.0.close().await,
                Err(error) => tracing::debug!("a transfer has ended: {error}"),
            }
        };
        let serve = closing.clone().run_until_cancelled_owned(serve);
        Box::pin(async move { serve.await.unwrap_or_default() })
    })
}

pub(in crate::relay) async fn do_chores(
    engine: EngineHandle<RelayEngine>,
    store: Store,
    mut changed: watch::Receiver<()>,
) {
    loop {
        let mut has_done_any = false;
        for chore in engine.with(RelayEngine::chores).await.unwrap_or_default() {
            match do_chore(&engine, &store, chore).await {
                Ok(()) => has_done_any = true,
                Err(error) => {
                    let (Chore::Delete(blob) | Chore::Fetch(blob)) = chore;
                    tracing::warn!("attachment {} is left for later: {error}", blob.name());
                    if error.kind() == ErrorKind::Unreachable {
                        break;
                    }
                }
            }
        }
        if !has_done_any
            && matches!(tokio::time::timeout(RETRY_TIME, changed.changed()).await, Ok(Err(_)))
        {
            return;
        }
    }
}

async fn do_chore(engine: &EngineHandle<RelayEngine>, store: &Store, chore: Chore) -> Result<()> {
    match chore {
        Chore::Delete(blob) => store.delete(blob).await?,
        Chore::Fetch(blob) => {
            let means = engine
                .with(|it| Ok(it.upstream().map(|(route, _)| (route.clone(), it.transfer_key()))));
            let (route, key) =
                means.await?.ok_or_else(|| ErrorKind::WrongHome.because("it mirrors no relay"))?;
            Client::new(Remote::Relay(route), key).replicate(blob, store).await?;
        }
    }
    engine.with(move |engine| engine.finish_chore(chore)).await
}

impl RelayAccess for EngineHandle<RelayEngine> {
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut RelayEngine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call(work).await
    }
}

/// An engine that no thread runs.
pub(in crate::relay) struct Idle(pub(in crate::relay) Arc<Mutex<RelayEngine>>);

impl RelayAccess for Idle {
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut RelayEngine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let engine = self.0.clone();
        blocking(move || work(&mut engine.lock().unwrap_or_else(PoisonError::into_inner))).await
    }
}
