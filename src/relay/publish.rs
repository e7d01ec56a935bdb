//! Serving the directory's repository to the public.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use ampoule_atsync::net::{Host, HostOptions, Published};
use ampoule_atsync::{self as at, Ledger, Shelf};
use tokio::sync::watch;

use super::{Tls, store};
use crate::engine::PublishedDirectory;
use crate::shell::{Folder, Task, blocking, files, spawn};
use crate::{ErrorKind, Result};

/// How soon a change reaches the stream, whichever relay has made it.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Reading a home's own file holds the relay up. So after each read for the public, the next waits this
/// many times as long as that read took.
const REST: u32 = 3;

#[derive(Clone)]
struct Shared {
    /// The directory, and the earliest time at which it may be read again.
    published: Arc<Mutex<(PublishedDirectory, Instant)>>,
    changed: watch::Sender<()>,
}

pub(super) async fn start(folder: Folder, listen: &str, tls: &Tls) -> Result<(Host, Task)> {
    let published = blocking(move || PublishedDirectory::open(store::existing(&folder)?)).await?;
    let shared = Shared {
        published: Arc::new(Mutex::new((published, Instant::now()))),
        changed: watch::Sender::new(()),
    };
    let mut options = HostOptions::default();
    match tls {
        Tls::Files { chain, key } => {
            options = options
                .with_tls(files::read_text(chain)?.as_bytes(), files::read_text(key)?.as_bytes())?;
        }
        Tls::Proxy { .. } => options.behind_proxy = true,
        Tls::SelfSigned => {}
    }
    let host = Host::start(listen, shared.clone(), options).await.map_err(|why| {
        ErrorKind::Unreachable
            .because(format!("cannot publish on {}: {why}", crate::printable(listen)))
    })?;
    Ok((host, spawn(shared.poll())))
}

impl Shared {
    async fn poll(self) {
        let mut last = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            if self.changed.receiver_count() == 0 {
                continue;
            }
            let (shared, mut window) = (self.clone(), None);
            let look = move || {
                shared
                    .view(&mut |shelf| Ledger::new(shelf).window().map(|it| window = Some(it)))?;
                Ok(window)
            };
            if let Ok(window) = blocking(look).await
                && std::mem::replace(&mut last, window) != window
            {
                self.changed.send_replace(());
            }
        }
    }
}

impl Published for Shared {
    fn view(&self, work: &mut dyn FnMut(&dyn Shelf) -> at::Result<()>) -> at::Result<()> {
        let (published, rested) =
            &mut *self.published.lock().unwrap_or_else(PoisonError::into_inner);
        std::thread::sleep(rested.saturating_duration_since(Instant::now()));
        let (start, viewed) = (Instant::now(), published.view(work));
        *rested = Instant::now() + REST * start.elapsed();
        viewed
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }
}
