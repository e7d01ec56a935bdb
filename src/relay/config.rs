//! How a relay listens, and what it allows.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use ampoule_alsp::ws::{self, Acceptor, Credentials, Pin};

use crate::engine::{RelayLimits, Route};
use crate::shell::files;
use crate::{BlobLocation, Database, Error, ErrorKind, Link, Provider, Remedy, Result};

/// How a relay listens.
///
/// ```no_run
/// use ampoule::{Relay, RelayConfig, Tls};
///
/// # async fn example() -> ampoule::Result<()> {
/// let mut config = RelayConfig::new("[::]:443");
/// config.public_urls = vec!["wss://relay.example.org".to_owned()];
/// config.tls = Tls::files("fullchain.pem", "privkey.pem");
/// config.limits.sessions = 32;
/// let relay = Relay::start("relay", config).await?;
/// println!("{}", relay.invite("ana").await?);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RelayConfig {
    /// The address to listen on, such as `0.0.0.0:7400` or `[::]:7400`. Port 0 takes any that is free.
    pub listen: String,
    /// The `wss://` addresses that invites name, which devices try in this order. By default, those that
    /// another relay on the same database has given, or else the one listened on.
    pub public_urls: Vec<String>,
    /// The database that it shares with other relays. The home remembers it. By default, the home's own files.
    pub store: Option<Database>,
    /// Where it keeps attachments. Its store remembers that, so relays on one database share it. If it changes, the
    /// attachments are copied there at the start. At first it is the folder `blobs` in the home.
    pub blobs: Option<BlobLocation>,
    /// Where TLS ends, and with what certificate.
    pub tls: Tls,
    /// Where to serve `/metrics` and `/health` over plain HTTP. By default, nowhere.
    pub metrics: Option<String>,
    /// Where to serve the directory as an AT repository, which shows every identity's name to anyone. It
    /// needs [`Tls::Files`] or [`Tls::Proxy`] unless the address is loopback. By default it is not
    /// served; devices check the repository either way.
    #[cfg(feature = "at")]
    pub publish: Option<String>,
    /// Makes an empty home a mirror, with a link from
    /// [`RelayHome::invite_mirror`](crate::RelayHome::invite_mirror). Later starts need none.
    pub mirror: Option<Link>,
    /// Lets people join by logging in, with the [link](crate::RelayHome::login_link) for that. By default, nobody.
    pub provider: Option<Provider>,
    /// What peers may use.
    pub limits: Limits,
    /// How it wakes the devices that have subscribed.
    pub push: super::PushConfig,
    /// The origins whose pages may connect, such as `https://chat.example.org`. By default, any. It keeps no device out
    /// that is not a page.
    pub allowed_origins: Vec<String>,
    /// Whether to also take connections without TLS from loopback, for trying a page out where no browser trusts the
    /// certificate. By default it does not.
    pub plain_loopback: bool,
}

/// A relay's certificate. Invites pin its key, and devices also accept any that their system trusts.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Tls {
    /// One that the relay makes for itself.
    #[default]
    SelfSigned,
    /// One from files in PEM.
    #[non_exhaustive]
    Files {
        /// The chain, with the relay's own certificate first.
        chain: PathBuf,
        /// Its private key.
        key: PathBuf,
    },
    /// A proxy's. The relay itself speaks no TLS, so only the proxy should reach it.
    #[non_exhaustive]
    Proxy {
        /// That certificate, if invites are to pin it.
        chain: Option<PathBuf>,
    },
}

/// What peers may use of a relay.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Connections at a time; further ones wait. Each takes a file descriptor. At first 16,384.
    pub connections: u32,
    /// Those from one IPv4 address or IPv6 /64; further ones are dropped. It does not apply behind a
    /// proxy. At first 4,096.
    pub connections_per_address: u32,
    /// Sessions of one identity's devices. Each can make the relay hold 2 MiB. At first 128.
    pub sessions: usize,
    /// The bytes of one group's log. A full one is still served. At first 64 GiB, about 100 million messages.
    /// A group takes no attachment that would bring its log and its attachments above this.
    pub log_size: u64,
    /// The bytes that one identity's devices may add to groups in a day, attachments included. At first 16 GiB.
    pub daily_upload: u64,
}

impl RelayConfig {
    /// Listens on `listen`, with a certificate of its own and the default limits.
    pub fn new(listen: impl Into<String>) -> Self {
        let (public_urls, store, tls, metrics, mirror, provider, limits) = Default::default();
        Self {
            listen: listen.into(),
            public_urls,
            store,
            blobs: None,
            tls,
            metrics,
            #[cfg(feature = "at")]
            publish: None,
            mirror,
            provider,
            limits,
            push: super::PushConfig::default(),
            allowed_origins: Vec::new(),
            plain_loopback: false,
        }
    }

    /// The allowed origins, as browsers write them.
    pub(super) fn checked_origins(&self) -> Result<Vec<String>> {
        let check = |text: &String| {
            let origin =
                reqwest::Url::parse(text).ok().map(|url| (url.origin().ascii_serialization(), url));
            let origin = origin.filter(|(origin, url)| url.as_str() == format!("{origin}/"));
            origin.map(|(origin, _)| origin).ok_or_else(|| {
                let shown = crate::printable(text);
                let why =
                    format!("`{shown}` is not an origin; write it as https://chat.example.org");
                ErrorKind::InvalidInput.because(why).about(text)
            })
        };
        self.allowed_origins.iter().map(check).collect()
    }

    /// The addresses for invites.
    pub(super) fn checked_urls(&self) -> Result<Vec<String>> {
        match (&self.public_urls[..], &self.tls) {
            ([], Tls::Proxy { .. }) => {
                Err(ErrorKind::InvalidInput.because("behind a proxy a public URL must be given"))
            }
            ([], _) => Ok(Vec::new()),
            (urls, _) => Route::checked_urls(urls)
                .map_err(|why| why.context("the public URL cannot be used")),
        }
    }
}

impl Limits {
    /// The limits that the engine enforces. The listener enforces the others.
    pub(super) fn of_engine(&self) -> RelayLimits {
        let Self { sessions, log_size, daily_upload, .. } = *self;
        RelayLimits { sessions, log_size, daily_upload }
    }

    pub(super) fn check(&self) -> Result<()> {
        match self.connections.min(self.connections_per_address) == 0 || self.sessions == 0 {
            true => Err(ErrorKind::InvalidInput
                .because("a relay needs room for a connection and a session; raise its limits")),
            false => Ok(()),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let RelayLimits { sessions, log_size, daily_upload } = RelayLimits::default();
        Self {
            connections: 16 * 1024,
            connections_per_address: 4096,
            sessions,
            log_size,
            daily_upload,
        }
    }
}

impl Tls {
    /// Makes a [`Files`](Self::Files).
    pub fn files(chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self::Files { chain: chain.into(), key: key.into() }
    }

    /// Makes a [`Proxy`](Self::Proxy).
    pub fn proxy(chain: Option<PathBuf>) -> Self {
        Self::Proxy { chain }
    }

    /// Reads the certificate files, and returns the acceptor and the key that invites pin. `None` for
    /// `SelfSigned`, where both come from the relay's own certificate.
    pub(super) fn read(&self) -> Result<Option<(Acceptor, Option<Pin>)>> {
        Ok(match self {
            Self::SelfSigned => None,
            Self::Files { chain, key } => {
                let given = Credentials::from_pem(
                    files::read_text(chain)?.as_bytes(),
                    files::read_text(key)?.as_bytes(),
                );
                Some(accepting(&given.map_err(unusable)?)?)
            }
            Self::Proxy { chain } => {
                let chain = chain.as_deref().map(files::read_text).transpose()?;
                let pin = chain.map(|chain| Pin::from_pem(chain.as_bytes())).transpose();
                Some((Acceptor::cleartext(), pin.map_err(unusable)?))
            }
        })
    }
}

pub(super) fn accepting(credentials: &Credentials) -> Result<(Acceptor, Option<Pin>)> {
    Ok((Acceptor::new(credentials).map_err(unusable)?, Some(credentials.pin().map_err(unusable)?)))
}

pub(super) fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        tracing::warn!("invites will work only on this machine; give the relay a public URL");
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("wss://{address}")
}

fn unusable(why: ws::Error) -> Error {
    ErrorKind::InvalidInput
        .because(why.to_string())
        .with_remedy(Remedy::CheckTlsFiles)
        .caused_by(why)
}
