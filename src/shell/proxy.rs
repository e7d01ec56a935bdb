//! Reaching a host through an HTTP or SOCKS5 proxy.

use std::error::Error as StdError;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;
use std::{fmt, io};

use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use reqwest::{ClientBuilder, Url};
use tokio::net::TcpStream;
use tower::{ServiceExt, service_fn};

use super::tcp;
use crate::{ErrorKind, Result};

/// How long a proxy may take to be reached and to open its tunnel. That is up to four round trips, and its own connection.
const TUNNEL_TIME: Duration = Duration::from_secs(20);

const FORM: &str =
    "a proxy has the form http://[USER:PASSWORD@]HOST:PORT or socks5://[USER:PASSWORD@]HOST:PORT";

static INSTALLED: RwLock<Proxy> = RwLock::new(Proxy(Choice::Environment));

/// The way out of this process to relays, other devices and identity providers.
///
/// The proxy resolves names, and sees only TLS. If it fails, nothing is tried without it.
///
/// ```
/// ampoule::Proxy::at("socks5://127.0.0.1:9050")?.install();
/// # Ok::<(), ampoule::Error>(())
/// ```
#[derive(Clone)]
pub struct Proxy(Choice);

#[derive(Clone)]
enum Choice {
    Environment,
    Direct,
    At(String),
}

impl Proxy {
    /// The one in `HTTPS_PROXY`, or else in `ALL_PROXY`, if any. It is not used for loopback, nor for the hosts in
    /// `NO_PROXY`. This holds until another is installed.
    pub fn from_environment() -> Self {
        Self(Choice::Environment)
    }

    /// None, whatever the environment says.
    pub fn none() -> Self {
        Self(Choice::Direct)
    }

    /// The one at `http://[USER:PASSWORD@]HOST:PORT` or `socks5://[USER:PASSWORD@]HOST:PORT`, for every host.
    pub fn at(url: &str) -> Result<Self> {
        let url = url.trim();
        parse(url).ok_or_else(|| ErrorKind::InvalidInput.because(FORM))?;
        Ok(Self(Choice::At(url.to_owned())))
    }

    /// Uses it for every connection that this process opens from now on. To move those that are open, call
    /// [`Node::network_changed`](crate::Node::network_changed).
    pub fn install(self) {
        *INSTALLED.write().unwrap_or_else(PoisonError::into_inner) = self;
    }

    pub(super) fn installed() -> Self {
        INSTALLED.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) async fn connect(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let Some(proxy) = self.url_for(host)?.as_deref().and_then(parse) else {
            return tcp::connect(host, port).await;
        };
        let opened = tokio::time::timeout(TUNNEL_TIME, tunnel(&proxy, target(host, port)?)).await;
        opened.unwrap_or_else(|_| Err(tcp::timed_out("it did not answer in time"))).map_err(|why| {
            // This part of its address has no password.
            let at = proxy.uri().authority().map_or("", |it| it.as_str());
            io::Error::new(why.kind(), format!("the proxy at {at} has failed: {why}"))
        })
    }

    /// Has an HTTP client go the same way to `target`.
    pub(super) fn apply(&self, client: ClientBuilder, target: &Url) -> io::Result<ClientBuilder> {
        let has_own_variable =
            target.scheme() == "http" && variable(&["HTTP_PROXY", "http_proxy"]).is_some();
        if matches!(self.0, Choice::Environment) && has_own_variable {
            return Ok(client);
        }
        let Some(url) =
            self.url_for(target.host_str().unwrap_or_default().trim_matches(['[', ']']))?
        else {
            return Ok(client.no_proxy());
        };
        // To that client, only `socks5h` means that the proxy resolves names.
        let proxy = reqwest::Proxy::all(url.replacen("socks5://", "socks5h://", 1));
        Ok(client.proxy(proxy.map_err(|_| io::Error::other(FORM))?))
    }

    /// The proxy on the way to `host`, as a URL that [`parse`] takes.
    fn url_for(&self, host: &str) -> io::Result<Option<String>> {
        match &self.0 {
            Choice::Direct => Ok(None),
            Choice::At(url) => Ok(Some(url.clone())),
            Choice::Environment => {
                let named = variable(&["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"]);
                match named.filter(|_| !is_exempt(host)) {
                    Some((name, url)) if parse(&url).is_none() => {
                        Err(io::Error::other(format!("{name} cannot be used: {FORM}")))
                    }
                    named => Ok(named.map(|(_, url)| url)),
                }
            }
        }
    }
}

/// It leaves the address out, which may have a password.
impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proxy").finish_non_exhaustive()
    }
}

/// The first of these variables that has a value.
fn variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    let value = |name| Some(std::env::var_os(name)?.to_string_lossy().trim().to_owned());
    names.iter().find_map(|name| Some((*name, value(*name).filter(|it| !it.is_empty())?)))
}

/// Whether `host` is reached without the environment's proxy.
fn is_exempt(host: &str) -> bool {
    let listed = variable(&["NO_PROXY", "no_proxy"]).unwrap_or_default().1;
    // The matcher takes `*` to mean every name, but no IP address.
    let is_all = listed.split(',').any(|it| it.trim() == "*");
    let matcher = Matcher::builder()
        .all("proxy")
        .no(format!("localhost,127.0.0.0/8,::1,{listed}"))
        .build_lossy();
    is_all || target(host, 443).is_ok_and(|target| matcher.intercept(&target).is_none())
}

fn parse(url: &str) -> Option<Intercept> {
    let proxy = Matcher::builder().all(url).build_lossy().intercept(&target("host", 443).ok()?)?;
    let authority = proxy.uri().authority()?;
    // With a stray `@`, `/`, `?` or `#`, a part of the password would be taken for the host or the port.
    let is_whole = !url.contains(['?', '#'])
        && !authority.host().is_empty()
        && !authority.as_str().contains('@')
        && (authority.port_u16().is_some() || authority.as_str() == authority.host())
        && url.rsplit("://").next()?.split_once('/').is_none_or(|(_, path)| path.is_empty());
    (is_whole && matches!(proxy.uri().scheme_str()?, "http" | "socks5" | "socks5h"))
        .then_some(proxy)
}

fn target(host: &str, port: u16) -> io::Result<http::Uri> {
    let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
    format!("https://{host}:{port}").parse().map_err(io::Error::other)
}

async fn tunnel(proxy: &Intercept, target: http::Uri) -> io::Result<TcpStream> {
    let (address, is_http) = (proxy.uri().clone(), proxy.uri().scheme_str() == Some("http"));
    let host = address.host().unwrap_or_default().trim_matches(['[', ']']);
    let port = address.port_u16().unwrap_or(if is_http { 80 } else { 1080 });
    let mut stream = Some(TokioIo::new(tcp::connect(host, port).await?));
    let connector = service_fn(move |_| {
        std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
    });
    let stream = if is_http {
        let tunnel = Tunnel::new(address, connector);
        let tunnel = proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth);
        tunnel.oneshot(target).await.map_err(refusal)?
    } else {
        let mut socks = SocksV5::new(address, connector);
        if let Some((user, password)) = proxy.raw_auth() {
            socks = socks.with_auth(user.to_owned(), password.to_owned());
        }
        socks.oneshot(target).await.map_err(refusal)?
    };
    Ok(stream.into_inner())
}

fn refusal(why: impl StdError) -> io::Error {
    io::Error::other(why.to_string())
}
