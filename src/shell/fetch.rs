//! HTTP requests to other people's servers: OpenID providers, `did:web` hosts, time-stamp authorities and push services.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ampoule_jose::Object;
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderMap};
use reqwest::{Client, Method, RequestBuilder, StatusCode, Url, redirect};

use crate::name;

/// The longest answer. A key set has a few KB.
const MAX_LEN: usize = 1024 * 1024;

/// An HTTP client that follows no redirect, and speaks plain HTTP only to this machine, except in `post`.
/// Its errors are worded for people.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fetcher {
    /// Whether it keeps to public addresses, as it must for a URL that another member chose.
    pub(crate) guarded: bool,
    /// How long a request may take.
    pub(crate) time: Duration,
}

/// Why a fetch has failed.
#[derive(Debug)]
pub(crate) struct FetchError {
    pub(crate) reason: String,
    /// Whether a guarded fetcher has refused the address.
    pub(crate) is_private: bool,
}

impl<T: Into<String>> From<T> for FetchError {
    fn from(reason: T) -> Self {
        Self { reason: reason.into(), is_private: false }
    }
}

impl Fetcher {
    /// For URLs that the user or the operator chose.
    pub(crate) const OPEN: Self = Self { guarded: false, time: Duration::from_secs(5) };

    /// The same for a login, which a person waits for on whatever network they have.
    pub(crate) const PATIENT: Self = Self { time: Duration::from_secs(30), ..Self::OPEN };

    pub(crate) async fn json(self, url: &str) -> Result<Object, FetchError> {
        self.json_as(url, None).await
    }

    /// The same, with an OAuth access token if one is given.
    pub(crate) async fn json_as(
        self,
        url: &str,
        token: Option<&str>,
    ) -> Result<Object, FetchError> {
        let get = |request: RequestBuilder| {
            token
                .into_iter()
                .fold(request.header(ACCEPT, "application/json"), RequestBuilder::bearer_auth)
        };
        match self.send(Method::GET, Self::secure(url)?, get).await? {
            (StatusCode::OK, body) => Object::parse(&body)
                .map_err(|_| failed(url, "the answer is not a JSON object").into()),
            (status, _) => Err(failed(url, status).into()),
        }
    }

    /// Posts a form. OAuth's refusals are JSON too, so it fails only if the server does, or is busy.
    pub(crate) async fn form(self, url: &str, fields: &[(&str, &str)]) -> Result<Object, String> {
        let post =
            |request: RequestBuilder| request.header(ACCEPT, "application/json").form(fields);
        let (status, body) =
            self.send(Method::POST, Self::secure(url)?, post).await.map_err(|why| why.reason)?;
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            return Err(failed(url, status));
        }
        Object::parse(&body)
            .map_err(|_| failed(url, format!("the answer ({status}) is not a JSON object")))
    }

    /// Posts bytes whose answer is signed, so that plain HTTP will do.
    pub(crate) async fn post(
        self,
        url: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> Result<Vec<u8>, String> {
        let parsed = Url::parse(url).map_err(|why| failed(url, why))?;
        let post = |request: RequestBuilder| request.header(CONTENT_TYPE, content_type).body(body);
        match self.send(Method::POST, parsed, post).await.map_err(|why| why.reason)? {
            (StatusCode::OK, body) => Ok(body),
            (status, _) => Err(failed(url, status)),
        }
    }

    /// Posts bytes, and returns the head of the answer. Its error does not name the URL.
    pub(crate) async fn deliver(
        self,
        url: Url,
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> Result<(StatusCode, HeaderMap), FetchError> {
        self.in_time(async {
            let request = self.client(&url, look_up).await?.post(url).body(body);
            let request = headers
                .iter()
                .fold(request, |request, (name, value)| request.header(*name, *value));
            let response = request.send().await.map_err(|why| cause(&why.without_url()))?;
            Ok((response.status(), response.headers().clone()))
        })
        .await
    }

    /// Parses `url`, and accepts it only if it is HTTPS, or HTTP to this machine.
    pub(crate) fn secure(url: &str) -> Result<Url, String> {
        match Url::parse(url).map_err(|why| failed(url, why))? {
            parsed
                if parsed.scheme() == "https"
                    || (parsed.scheme() == "http" && is_local(&parsed)) =>
            {
                Ok(parsed)
            }
            _ => Err(failed(url, "it is not https")),
        }
    }

    async fn send(
        self,
        method: Method,
        url: Url,
        shape: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<(StatusCode, Vec<u8>), FetchError> {
        let exchange = async {
            let client = self.client(&url, look_up).await?;
            let mut response = shape(client.request(method, url.clone()))
                .send()
                .await
                .map_err(|why| cause(&why))?;
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(|why| cause(&why))? {
                if body.len() + chunk.len() > MAX_LEN {
                    return Err("the answer has more than 1 MiB".into());
                }
                body.extend(chunk);
            }
            Ok((response.status(), body))
        };
        self.in_time(exchange)
            .await
            .map_err(|why| FetchError { reason: failed(url.as_str(), why.reason), ..why })
    }

    async fn in_time<T>(
        self,
        work: impl Future<Output = Result<T, FetchError>>,
    ) -> Result<T, FetchError> {
        let outcome = tokio::time::timeout(self.time, work).await;
        outcome.unwrap_or_else(|_| {
            Err(format!("it takes more than {} seconds", self.time.as_secs()).into())
        })
    }

    /// Builds the client for one request. A guarded fetcher connects only to the addresses that it has
    /// checked, so that a second DNS lookup cannot lead elsewhere.
    async fn client<F>(
        self,
        url: &Url,
        look_up: impl FnOnce(String, u16) -> F,
    ) -> Result<Client, FetchError>
    where
        F: Future<Output = io::Result<Vec<SocketAddr>>>,
    {
        let mut builder = Client::builder().redirect(redirect::Policy::none());
        if self.guarded || is_local(url) {
            builder = builder.no_proxy();
        } else {
            builder =
                super::Proxy::installed().apply(builder, url).map_err(|why| why.to_string())?;
        }
        if self.guarded {
            let found =
                look_up(host(url).to_owned(), url.port_or_known_default().unwrap_or(0)).await;
            let addresses = found.map_err(|why| why.to_string())?;
            if !addresses.iter().all(|address| is_public(address.ip())) {
                return Err(FetchError {
                    reason: "its address is private".to_owned(),
                    is_private: true,
                });
            }
            builder = builder.resolve_to_addrs(host(url), &addresses);
        }
        builder.build().map_err(|why| cause(&why).into())
    }
}

async fn look_up(host: String, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok(tokio::net::lookup_host((host, port)).await?.collect())
}

fn host(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

fn is_local(url: &Url) -> bool {
    host(url) == "localhost" || host(url).parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Whether `address` is globally reachable, by IANA's registries of special addresses. `atsync` lists the
/// same ranges, but may not be in the build.
fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(it) => {
            let special = matches!(
                it.octets(),
                [0 | 127 | 224..=255, ..]
                    | [100, 64..=127, ..]
                    | [192, 0, 0, _]
                    | [192, 88, 99, _]
                    | [198, 18 | 19, ..]
            );
            !(special || it.is_private() || it.is_link_local() || it.is_documentation())
        }
        // Global unicast, but for protocol assignments, documentation and 6to4.
        IpAddr::V6(it) => {
            it.segments()[0] >> 13 == 1
                && !matches!(it.segments(), [0x2001, 0..0x200 | 0xdb8, ..] | [0x2002 | 0x3fff, ..])
        }
    }
}

fn cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source())
        .last()
        .unwrap_or(error)
        .to_string()
}

fn failed(url: &str, why: impl ToString) -> String {
    name::printable(&format!("cannot use {url:.200}: {}", why.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_name_is_refused_if_any_of_its_addresses_is_private() {
        let (fetcher, url) = (
            Fetcher { guarded: true, ..Fetcher::OPEN },
            Url::parse("https://push.example/a").unwrap(),
        );
        // Only a client is built, so nothing connects to these.
        for (addresses, is_refused) in [
            ("11.0.0.1", false),
            ("127.0.0.1", true),
            ("11.0.0.1 10.0.0.1", true),
            ("::ffff:127.0.0.1", true),
        ] {
            let found =
                addresses.split(' ').map(|it| SocketAddr::new(it.parse().unwrap(), 443)).collect();
            let client = fetcher.client(&url, async |_, _| Ok(found)).await;
            assert_eq!(
                client.err().map(|it| it.is_private),
                is_refused.then_some(true),
                "{addresses}"
            );
        }
    }

    #[test]
    fn only_addresses_that_the_whole_internet_reaches_are_public() {
        let is_public = |address: &&str| super::is_public(address.parse().unwrap());
        let special = "0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.1.1 172.16.0.1 192.88.99.1 192.168.1.1 198.18.0.1 224.0.0.1 \
                       255.255.255.255 :: ::1 ::ffff:10.0.0.1 64:ff9b::a00:1 2001:db8::1 2002:a00:1:: fd00::1 fe80::1";
        assert_eq!(special.split_whitespace().find(is_public), None);
        assert!(
            ["11.0.0.1", "100.128.0.1", "172.32.0.1", "::ffff:11.0.0.1", "2a00::1"]
                .iter()
                .all(is_public)
        );
    }
}
