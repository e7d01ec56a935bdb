//! Requests to other hosts, and the guard on addresses that came from remote data (§5.3).

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{HeaderMap, LOCATION};
use reqwest::{Certificate, Response, redirect};
use serde_json::Value;
use url::{Host, Url};

use super::routes::PREFIX;
use crate::{Error, Result};

const MAX_REDIRECTS: usize = 5;

/// How long a host may be silent, and how long all of a small answer may take.
const PATIENCE: Duration = Duration::from_secs(30);
const DOCUMENT_TIME: Duration = Duration::from_secs(10);
const MAX_DOCUMENT_LEN: usize = 1024 * 1024;

/// IANA's special-purpose ranges. In IPv6 all that is outside `2000::/3` is special too.
const SPECIAL: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 \
    192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
    ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16 3fff::/20";

/// A scheme, a host and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin(Url);

/// Finds the addresses of a name.
pub type Lookup = Arc<dyn Fn(String) -> BoxFuture<'static, io::Result<Vec<IpAddr>>> + Send + Sync>;

/// Makes requests, and uses no proxy.
///
/// An origin that the user has named may be anything. Any other origin, such as one from a DID or a redirect, must be
/// HTTPS and have only public addresses. The client connects to the very addresses that it has checked.
#[derive(Clone, Default)]
pub struct Client {
    named: BTreeSet<Origin>,
    allows_private: bool,
    lookup: Option<Lookup>,
    roots: Vec<Certificate>,
    /// Two HTTP clients, without and with the guard. Each is made on first use, since that reads the
    /// system's certificates.
    pools: Arc<[OnceLock<reqwest::Client>; 2]>,
}

struct Guard {
    lookup: Option<Lookup>,
    is_on: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the address is private")]
struct Private;

impl Client {
    /// Turns the guard off.
    #[must_use]
    pub fn allowing_private(self) -> Self {
        Self { allows_private: true, ..self }
    }

    /// Resolves names with this, and not with the system.
    #[must_use]
    pub fn with_lookup(self, lookup: Lookup) -> Self {
        Self { lookup: Some(lookup), pools: Arc::default(), ..self }
    }

    /// Trusts these authorities, in PEM, beside the system's.
    pub fn with_roots(self, pem: &[u8]) -> Result<Self> {
        let roots = Certificate::from_pem_bundle(pem).ok().filter(|roots| !roots.is_empty());
        let roots = roots.ok_or(Error::Malformed("the file of certificates"))?;
        Ok(Self { roots, pools: Arc::default(), ..self })
    }

    /// Asks a host that the user has named, at an endpoint of `com.atproto.sync` that answers in JSON.
    pub async fn query(&self, host: &Origin, name: &str, query: &[(&str, &str)]) -> Result<Value> {
        self.clone().naming(host).json(host.endpoint(name, query)).await
    }

    pub(super) fn naming(mut self, origin: &Origin) -> Self {
        self.named.insert(origin.clone());
        self
    }

    pub(super) fn allows_private(&self) -> bool {
        self.allows_private
    }

    pub(super) async fn json(&self, url: Url) -> Result<Value> {
        let fetch = async { document(self.get(url.clone(), HeaderMap::new()).await?).await };
        tokio::time::timeout(DOCUMENT_TIME, fetch).await.map_err(|why| unreachable(&url, &why))?
    }

    /// Follows redirects, and turns a refusal into an error.
    pub(super) async fn get(&self, mut url: Url, headers: HeaderMap) -> Result<Response> {
        for _ in 0..=MAX_REDIRECTS {
            let request = self.pool_for(&url)?.get(url.clone()).headers(headers.clone());
            let response = request.send().await.map_err(|why| unreachable(&url, &why))?;
            let (status, location) = (response.status(), response.headers().get(LOCATION));
            if let Some(next) = location.filter(|_| status.is_redirection()) {
                let next = next.to_str().ok().and_then(|next| url.join(next).ok());
                url = next.ok_or(Error::Malformed("a redirect"))?;
            } else if status.is_success() || status.is_informational() {
                return Ok(response);
            } else {
                let said = tokio::time::timeout(DOCUMENT_TIME, document(response)).await;
                let said = said.ok().and_then(Result::ok).unwrap_or_default();
                let name = said["error"]
                    .as_str()
                    .map_or(status.to_string(), |name| format!("{name:.100}"));
                return Err(Error::Refused { status: Some(status.as_u16()), name });
            }
        }
        Err(Error::TooLarge("the number of redirects"))
    }

    fn pool_for(&self, url: &Url) -> Result<&reqwest::Client> {
        let origin = Origin::of(url)?;
        let is_on = !self.allows_private && !self.named.contains(&origin);
        // An IP address in the URL itself never reaches the guard's resolver, so it is checked here.
        let is_private = match url.host() {
            Some(Host::Ipv4(address)) => is_special(address.into()),
            Some(Host::Ipv6(address)) => is_special(address.into()),
            _ => false,
        };
        if is_on && (is_private || !origin.is_secure()) {
            return Err(Error::PrivateAddress(origin.to_string()));
        }
        let pool = &self.pools[usize::from(is_on)];
        if let Some(made) = pool.get() {
            return Ok(made);
        }
        let builder =
            reqwest::Client::builder().no_proxy().http1_only().redirect(redirect::Policy::none());
        let builder = builder.connect_timeout(DOCUMENT_TIME).read_timeout(PATIENCE);
        let builder = builder.dns_resolver(Guard { lookup: self.lookup.clone(), is_on });
        let made = builder
            .tls_certs_merge(self.roots.clone())
            .build()
            .map_err(|why| unreachable(url, &why))?;
        Ok(pool.get_or_init(|| made))
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let (name, lookup, is_on) = (name.as_str().to_owned(), self.lookup.clone(), self.is_on);
        Box::pin(async move {
            let addresses: Vec<IpAddr> = match lookup {
                Some(lookup) => lookup(name).await?,
                None => tokio::net::lookup_host((name, 0)).await?.map(|it| it.ip()).collect(),
            };
            if is_on && addresses.iter().copied().any(is_special) {
                return Err(Private.into());
            }
            Ok(Box::new(addresses.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}

impl Origin {
    /// Whether it has TLS.
    pub fn is_secure(&self) -> bool {
        self.0.scheme() == "https"
    }

    pub(super) fn at(&self, path: &str) -> Url {
        let mut url = self.0.clone();
        url.set_path(path);
        url
    }

    pub(super) fn endpoint(&self, name: &str, query: &[(&str, &str)]) -> Url {
        let mut url = self.at(&format!("{PREFIX}{name}"));
        query.iter().for_each(|(name, value)| _ = url.query_pairs_mut().append_pair(name, value));
        url
    }

    fn of(url: &Url) -> Result<Self> {
        url.origin().ascii_serialization().parse()
    }
}

impl FromStr for Origin {
    type Err = Error;

    /// `wss://` and `ws://` stand for `https://` and `http://`. The URL may end in the path of `subscribeRepos`.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let text = text.strip_prefix("ws").map_or(text.to_owned(), |rest| format!("http{rest}"));
        let url = Url::parse(&text).ok().filter(|url| {
            matches!(url.scheme(), "https" | "http")
                && (url.path() == "/" || url.path().strip_prefix(PREFIX) == Some("subscribeRepos"))
                && (url.username(), url.password(), url.query()) == ("", None, None)
        });
        url.map(|url| Self(Self(url).at("/"))).ok_or(Error::Malformed("the host's URL"))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

async fn document(mut response: Response) -> Result<Value> {
    let (mut body, url) = (Vec::new(), response.url().clone());
    while let Some(chunk) = response.chunk().await.map_err(|why| unreachable(&url, &why))? {
        if body.len() + chunk.len() > MAX_DOCUMENT_LEN {
            return Err(Error::TooLarge("the answer"));
        }
        body.extend(chunk);
    }
    serde_json::from_slice(&body).map_err(|_| Error::Malformed("the answer's JSON"))
}

fn is_special(address: IpAddr) -> bool {
    let mut ranges = SPECIAL.split_whitespace().map(IpNet::from_str);
    ranges.any(|range| range.is_ok_and(|range| range.contains(&address.to_canonical())))
}

pub(super) fn unreachable(url: &Url, why: &(dyn std::error::Error + 'static)) -> Error {
    let (origin, causes) =
        (url.origin().ascii_serialization(), std::iter::successors(Some(why), |it| (*it).source()));
    match causes.last().unwrap_or(why) {
        cause if cause.is::<Private>() => Error::PrivateAddress(origin),
        cause => Error::Unreachable(format!("cannot reach {origin}: {cause}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_special_range_parses_and_ends_where_it_should() {
        for range in SPECIAL.split_whitespace().map(|range| IpNet::from_str(range).unwrap()) {
            assert!(is_special(range.network()) && is_special(range.broadcast()));
        }
        assert!(is_special("::ffff:10.0.0.1".parse().unwrap()));
        for public in ["11.0.0.1", "100.128.0.1", "172.32.0.1", "::ffff:11.0.0.1", "2a00::1"] {
            assert!(!is_special(public.parse().unwrap()));
        }
    }
}
