//! The relay, as a library.

mod backup;
mod blobs;
mod config;
mod home;
mod mirror;
mod monitor;
mod provider;
#[cfg(feature = "at")]
mod publish;
mod push;
pub(crate) mod store;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use ampoule_alsp::ws::Acceptor;
pub use blobs::BlobLocation;
pub use config::{Limits, RelayConfig, Tls};
pub use home::RelayHome;
pub use provider::Provider;
pub use push::PushConfig;
pub use store::Database;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::engine::{Engine, RelayEngine, blob};
use crate::shell::{
    Admission, Driver, Folder, Listener, Serving, Task, blocking, self_signed, spawn,
};
use crate::{Link, Result};

/// The most connections to the port for monitoring.
const MAX_MONITORS: u32 = 64;

/// A running relay. It stops when this is dropped.
pub struct Relay {
    driver: Driver<RelayEngine>,
    serving: Serving,
    address: SocketAddr,
    monitor: Option<(SocketAddr, Serving)>,
    /// The directory's DID, and the host and the task that publish the directory.
    #[cfg(feature = "at")]
    publishing: Option<(String, ampoule_atsync::net::Host, Task)>,
    /// The tasks that fetch a provider's keys, listen to the database, delete and mirror attachments, and send pushes.
    tasks: Vec<Task>,
    /// Dropping it ends the transfers that are under way.
    transfers: DropGuard,
}

impl Relay {
    /// How long an [invite](Self::invite) lasts. [`RelayHome::invite`] takes any time.
    pub const INVITE_LIFETIME: Duration = Duration::from_secs(7 * 24 * 60 * 60);

    /// Starts serving. The first start in a home creates the organisation, or makes it a mirror.
    pub async fn start(home: impl AsRef<Path>, config: RelayConfig) -> Result<Self> {
        let folder = Folder::at(home.as_ref())?;
        config.limits.check()?;
        config.push.check()?;
        let (urls, given) = (config.checked_urls()?, config.tls.read()?);
        let origins = config.checked_origins()?;
        let listener = Listener::bind(&config.listen).await?;
        let monitor = match &config.metrics {
            Some(address) => Some(Listener::bind(address).await?),
            None => None,
        };
        if let Some(link) = &config.mirror {
            mirror::enrol(&folder, link, config.store.as_ref()).await?;
        }
        let (address, limits, provider) =
            (listener.address, config.limits.clone(), config.provider.clone());
        let (database, home) = (config.store.clone(), folder.clone());
        let (engine, acceptor, listening) = blocking(move || {
            let (platform, listening) = store::start(&home, database.as_ref())?;
            let mut engine = RelayEngine::open(platform, true)?;
            engine.limit(&limits.of_engine());
            engine.offload_signatures();
            engine.trust_provider(provider.map(|provider| provider.0))?;
            let (acceptor, pin) = match given {
                Some(given) => given,
                None => config::accepting(&engine.own_certificate(self_signed)?)?,
            };
            if !urls.is_empty() {
                engine.announce(urls, pin)?;
            } else if !engine.is_announced_by_another() {
                engine.announce(vec![config::local_url(address)], pin)?;
            }
            engine.handle_timeout().map(|()| (engine, acceptor, listening))
        })
        .await?;

        #[cfg(feature = "at")]
        let publishing = match &config.publish {
            Some(listen) => {
                let (did, (host, polling)) =
                    (engine.did()?, publish::start(folder.clone(), listen, &config.tls).await?);
                Some((did, host, polling))
            }
            None => None,
        };
        let mut options = mirror::log_failures(&engine);
        options.spare =
            folder.is_home().then(|| crate::shell::SpareKeeper::new(folder.clone(), true));
        let driver = Driver::start(engine, options)?;
        driver.tell(RelayEngine::follow_upstream);
        let handle = || driver.handle().clone();
        let store = blobs::start(&folder, driver.handle(), config.blobs.as_ref()).await?;
        if listening.is_some() && driver.call(RelayEngine::blob_location).await?.is_none() {
            tracing::info!(
                "attachments are kept in this home; further relays on the database need one place for them all"
            );
        }
        let closing = CancellationToken::new();
        let total = config.limits.connections;
        let per_address = match config.tls {
            Tls::Proxy { .. } => total,
            _ => config.limits.connections_per_address,
        };
        let (acceptor, other_protocol) = (
            acceptor
                .with_protocol(blob::PROTOCOL)
                .with_origins(origins)
                .with_plain_loopback(config.plain_loopback),
            Some(blobs::serve_transfers(handle(), store.clone(), closing.clone())),
        );
        let admission = Admission { acceptor, total, per_address, other_protocol };
        let serving = listener.serve(admission, Some(handle()), monitor::pages(handle(), false));
        let monitor = monitor.map(|listener| {
            let (acceptor, total) = (Acceptor::cleartext(), MAX_MONITORS);
            let admission = Admission { acceptor, total, per_address: total, other_protocol: None };
            (
                listener.address,
                listener.serve::<RelayEngine, _>(admission, None, monitor::pages(handle(), true)),
            )
        });
        let serving_claims = spawn(provider::serve_claims(handle(), driver.changed()));
        let listening = listening.map(|listen| spawn(listen(handle())));
        let chores = spawn(blobs::do_chores(handle(), store, driver.changed()));
        let pushes = spawn(push::send_pushes(handle(), config.push, driver.changed()));
        let tasks = listening.into_iter().chain([serving_claims, chores, pushes]).collect();
        Ok(Self {
            driver,
            serving,
            address,
            monitor,
            #[cfg(feature = "at")]
            publishing,
            tasks,
            transfers: closing.drop_guard(),
        })
    }

    /// The address it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address of its metrics, if it serves them.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.monitor.as_ref().map(|(address, _)| *address)
    }

    /// The DID of its directory and the address at which it serves that, if it [does](RelayConfig::publish).
    #[cfg(feature = "at")]
    pub fn publication(&self) -> Option<(&str, SocketAddr)> {
        self.publishing.as_ref().map(|(did, host, _)| (did.as_str(), host.address()))
    }

    /// Makes a one-time link with which `identity` joins the organisation.
    pub async fn invite(&self, identity: &str) -> Result<Link> {
        let identity = identity.to_owned();
        self.driver.call(move |engine| engine.invite(&identity, Self::INVITE_LIFETIME)).await
    }

    /// Stores what has arrived, says goodbye to each peer, and returns once the ports and the home are free.
    pub async fn close(mut self) -> Result<()> {
        self.tasks.clear();
        drop(self.transfers);
        #[cfg(feature = "at")]
        drop(self.publishing.take());
        self.serving.stop().await;
        if let Some((_, monitor)) = &mut self.monitor {
            monitor.stop().await;
        }
        let stopped = self.driver.stop().await;
        self.serving.drain().await;
        stopped
    }
}
