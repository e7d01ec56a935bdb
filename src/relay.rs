//! The relay, as a library.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ampoule_alsp::ws::{Address, Credentials};
use tokio::task::JoinHandle;

use crate::engine::Hub;
use crate::shell::{Driver, Folder, Listener, blocking, files, self_signed};
use crate::{Error, ErrorKind, Link, Result};

/// The longest certificate or key file.
const MAX_PEM_LEN: u64 = 1024 * 1024;

/// How a relay listens.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RelayConfig {
    /// The address to listen on, such as `0.0.0.0:7400`. Port 0 takes any that is free.
    pub listen: String,
    /// The `wss://` address that invites name. By default, the one listened on.
    pub public_url: Option<String>,
    /// A certificate chain and its key, in PEM. By default the relay makes a certificate of its own,
    /// which invites pin.
    pub tls: Option<(PathBuf, PathBuf)>,
}

/// A running relay. It stops when this is dropped.
pub struct Relay {
    driver: Driver<Hub>,
    accepting: JoinHandle<()>,
    address: SocketAddr,
}

impl RelayConfig {
    /// Listens on `listen`, with a certificate of its own.
    pub fn new(listen: impl Into<String>) -> Self {
        Self { listen: listen.into(), public_url: None, tls: None }
    }
}

impl Relay {
    /// How long an invite lasts unless another time is given.
    pub const INVITE_LIFETIME: Duration = Duration::from_secs(7 * 24 * 60 * 60);

    /// Starts serving. The first start in a home creates the organisation.
    pub async fn start(home: impl AsRef<Path>, config: RelayConfig) -> Result<Self> {
        let folder = Folder::at(home.as_ref())?;
        let public_url = config.public_url.as_deref().map(str::parse::<Address>).transpose();
        let public_url = public_url.map_err(|why| {
            ErrorKind::InvalidInput.because(format!("the public URL cannot be used: {why}"))
        })?;
        let given = config.tls.map(|(chain, key)| read_credentials(&chain, &key)).transpose()?;
        let listener = Listener::bind(&config.listen).await?;
        let address = listener.address;
        let url = public_url.map_or_else(|| local_url(address), |url| url.to_string());

        let (hub, credentials) = blocking(move || {
            let mut hub = Hub::open(folder.created()?, true)?;
            let credentials = given.map_or_else(|| hub.own_certificate(self_signed), Ok)?;
            hub.announce(&url, credentials.pin().map_err(Error::storage)?)?;
            Ok((hub, credentials))
        })
        .await?;
        let driver = Driver::start(hub)?;
        Ok(Self { accepting: listener.serve(&credentials, &driver)?, driver, address })
    }

    /// The address it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Makes a one-time link with which `identity` joins the organisation.
    pub async fn invite(&self, identity: &str) -> Result<Link> {
        let identity = identity.to_owned();
        self.driver.call(move |hub| hub.invite(&identity, Self::INVITE_LIFETIME)).await
    }

    /// The same for the relay of `home`, whether or not it is running.
    pub async fn invite_in(
        home: impl AsRef<Path>,
        identity: &str,
        lifetime: Duration,
    ) -> Result<Link> {
        let (folder, identity) = (Folder::at(home.as_ref())?, identity.to_owned());
        let platform = folder.existing("give the home of a relay with `--home`")?;
        blocking(move || Hub::open(platform, false)?.invite(&identity, lifetime)).await
    }

    /// Stops, and returns once the port and the home are free.
    pub async fn close(mut self) -> Result<()> {
        self.accepting.abort();
        let _ = (&mut self.accepting).await;
        self.driver.stop().await
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        tracing::warn!("invites will work only on this machine; give `--public-url`");
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("wss://{address}")
}

fn read_credentials(chain: &Path, key: &Path) -> Result<Credentials> {
    let read = |path| {
        let bytes =
            files::read_secret(path, MAX_PEM_LEN).map_err(|why| Error::file("read", path, &why))?;
        Ok::<_, Error>(zeroize::Zeroizing::new(
            crate::decode_text(&bytes).unwrap_or_default().into_owned(),
        ))
    };
    Credentials::from_pem(read(chain)?.as_bytes(), read(key)?.as_bytes()).map_err(|why| {
        ErrorKind::InvalidInput.because(format!("{why}; check `--tls-cert` and `--tls-key`"))
    })
}
