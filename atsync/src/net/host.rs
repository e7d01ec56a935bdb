//! Listening: TLS, HTTP, and the limits on both.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::{Task, blocking, routes, spawn, subscription};
use crate::{Error, Ledger, Result, Shelf};

/// The time limit for the TLS handshake, and for reading a request's head.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// The time limit for one request that is not a subscription, including its answer.
const REQUEST_TIME: Duration = Duration::from_secs(60 * 60);

/// The most exports that are served at a time. Each is a temporary file until it is sent; further requests get 503.
const MAX_EXPORTS: usize = 16;

/// Where a [`Host`] finds its ledger.
pub trait Published: Send + Sync + 'static {
    /// Runs `work` on one consistent state. It may block.
    fn view(&self, work: &mut dyn FnMut(&dyn Shelf) -> Result<()>) -> Result<()>;

    /// A receiver that is marked as changed after each transaction that may have added to the stream.
    fn changes(&self) -> watch::Receiver<()>;
}

/// How a host listens.
#[derive(Clone)]
#[non_exhaustive]
pub struct HostOptions {
    /// Whether a proxy ends TLS. Without that or [TLS](Self::with_tls), only loopback is listened on (§4.2).
    pub behind_proxy: bool,
    /// The most connections at a time; further ones wait. Each can hold 1 MiB of frames, plus one
    /// frame. By default 1,024.
    pub connections: usize,
    /// How long a consumer may take to read one frame. By default a minute.
    pub patience: Duration,
    tls: Option<TlsAcceptor>,
}

/// Serves a ledger as `com.atproto.sync`. Dropping it ends every connection.
pub struct Host {
    address: SocketAddr,
    _accepting: Task,
}

/// What all connections share.
pub(super) struct Site {
    pub(super) published: Arc<dyn Published>,
    pub(super) exports: Arc<Semaphore>,
    pub(super) patience: Duration,
    views: Arc<Semaphore>,
}

impl Host {
    /// Listens on an address such as `127.0.0.1:0`.
    pub async fn start(
        listen: &str,
        published: impl Published,
        options: HostOptions,
    ) -> Result<Self> {
        let listener = TcpListener::bind(listen).await?;
        let address = listener.local_addr()?;
        if options.tls.is_none() && !options.behind_proxy && !address.ip().is_loopback() {
            return Err(io::Error::other(
                "beyond loopback it takes a certificate, or a proxy that ends TLS",
            )
            .into());
        }
        let (published, exports) = (Arc::new(published), Arc::new(Semaphore::new(MAX_EXPORTS)));
        let site = Arc::new(Site {
            published,
            exports,
            patience: options.patience,
            views: Arc::new(Semaphore::new(2 * MAX_EXPORTS)),
        });
        Ok(Self { address, _accepting: spawn(accept(listener, site, options)) })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl HostOptions {
    /// Ends TLS with this chain, the host's own certificate first, and its key. Both are in PEM.
    pub fn with_tls(self, chain: &[u8], key: &[u8]) -> Result<Self> {
        let configure = || {
            let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().ok()?;
            let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
            let builder =
                ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
            let key = PrivateKeyDer::from_pem_slice(key).ok()?;
            builder.ok()?.with_no_client_auth().with_single_cert(chain, key).ok()
        };
        let config = configure().ok_or(Error::Malformed("the certificate or its key"))?;
        Ok(Self { tls: Some(Arc::new(config).into()), ..self })
    }

    /// Whether it ends TLS.
    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }
}

impl Default for HostOptions {
    fn default() -> Self {
        Self {
            behind_proxy: false,
            connections: 1024,
            patience: Duration::from_secs(60),
            tls: None,
        }
    }
}

impl Site {
    pub(super) async fn look<T: Send + 'static>(
        &self,
        work: impl FnOnce(Ledger<&dyn Shelf>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // The blocking task holds the permit, so clients that hang up cannot leave a queue of such tasks behind.
        let (published, permit) =
            (self.published.clone(), self.views.clone().acquire_owned().await);
        blocking(move || {
            let _held = permit;
            let (mut work, mut outcome) = (Some(work), None);
            published.view(&mut |shelf| {
                outcome = work.take().map(|work| work(Ledger::new(shelf)));
                Ok(())
            })?;
            outcome.unwrap_or_else(|| Err(Error::storage("it has skipped a view")))
        })
        .await
    }
}

async fn accept(listener: TcpListener, site: Arc<Site>, options: HostOptions) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept(), if connections.len() < options.connections.max(1) => accepted,
            Some(_) = connections.join_next() => continue,
        };
        let Ok((stream, _)) = accepted else {
            // Out of file descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (site, tls, _) = (site.clone(), options.tls.clone(), stream.set_nodelay(true));
        connections.spawn(async move {
            let Some(tls) = tls else { return converse(stream, site).await };
            if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIME, tls.accept(stream)).await {
                converse(stream, site).await;
            }
        });
    }
}

/// Serves one request. If it is a subscription, the stream is served here too, and so counts as the same connection.
async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, site: Arc<Site>) {
    let (subscribed, mut subscriptions) = tokio::sync::mpsc::unbounded_channel();
    let service = service_fn(|request| {
        let (site, subscribed) = (site.clone(), subscribed.clone());
        async move { Ok::<_, Infallible>(routes::answer(&site, request, &subscribed).await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HANDSHAKE_TIME).max_buf_size(128 * 1024);
    let served = builder.serve_connection(TokioIo::new(stream), service).with_upgrades();
    if let Ok(Ok(())) = timeout(REQUEST_TIME, served).await
        && let Ok(wanted) = subscriptions.try_recv()
        && let Err(why) = subscription::serve(&site, wanted).await
    {
        tracing::debug!("a subscription has ended: {why}");
    }
}
