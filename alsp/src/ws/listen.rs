//! Taking a connection: TLS, then either the WebSocket upgrade or one plain HTTP answer.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::machine::TryParse;
use tokio_tungstenite::tungstenite::handshake::server::{Request, create_response, write_response};
use tokio_tungstenite::tungstenite::http::header::{ORIGIN, SEC_WEBSOCKET_PROTOCOL};
use tokio_tungstenite::tungstenite::http::{HeaderValue, StatusCode, Uri};
use tokio_tungstenite::tungstenite::protocol::Role;

use super::activity::Activity;
use super::read_limit::{Limited, ReadLimit};
use super::socket::{Stream, limits};
use super::{Credentials, Error, Socket, tls};

/// How long TLS and the request may take together, and the longest request.
const ACCEPT_TIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_LEN: usize = 16 * 1024;
const MAX_HEADERS: usize = 124;

/// The first byte of a TLS connection.
const TLS_HANDSHAKE: u8 = 22;

/// A later draft's name for the protocol. It is echoed if a client offers it.
const SUB_PROTOCOL: &str = "ascp.alsp.v1";

/// Turns TCP connections into WebSockets.
#[derive(Clone)]
pub struct Acceptor {
    tls: Option<TlsAcceptor>,
    other_protocol: Option<&'static str>,
    /// If there are any, the only origins whose pages may connect.
    origins: Arc<[String]>,
    takes_plain_loopback: bool,
}

/// The answer to a `GET`, `HEAD` or `OPTIONS` that is not an upgrade.
#[derive(Clone, Debug)]
pub struct Page {
    /// The HTTP status.
    pub status: u16,
    /// Its media type.
    pub content_type: &'static str,
    /// Its text.
    pub body: String,
}

impl Acceptor {
    /// Speaks TLS 1.3.
    pub fn new(credentials: &Credentials) -> Result<Self, Error> {
        Ok(Self { tls: Some(Arc::new(credentials.config()?).into()), ..Self::cleartext() })
    }

    /// Speaks no TLS, for use behind a proxy that does.
    pub fn cleartext() -> Self {
        Self {
            tls: None,
            other_protocol: None,
            origins: Arc::default(),
            takes_plain_loopback: false,
        }
    }

    /// Also agrees to this WebSocket subprotocol. [`Socket::into_messages`] tells such a connection from ALSP's.
    #[must_use]
    #[doc(hidden)]
    pub fn with_protocol(self, protocol: &'static str) -> Self {
        Self { other_protocol: Some(protocol), ..self }
    }

    /// Answers an upgrade with status 403 if its `Origin` is none of these. Browsers always send that header, so an
    /// upgrade without it comes from another program, and is accepted. An empty list allows every origin.
    #[must_use]
    pub fn with_origins(self, origins: Vec<String>) -> Self {
        Self { origins: origins.into(), ..self }
    }

    /// Whether to also take connections without TLS, if they come from loopback.
    #[must_use]
    pub fn with_plain_loopback(self, takes_plain_loopback: bool) -> Self {
        Self { takes_plain_loopback, ..self }
    }

    /// Upgrades a connection, on any path. Any other request is answered with what `page` gives for
    /// its path and query, and then there is no socket.
    pub async fn accept<F: Future<Output = Option<Page>>>(
        &self,
        tcp: TcpStream,
        page: impl FnOnce(String) -> F,
    ) -> Result<Option<Socket>, Error> {
        timeout(ACCEPT_TIME, self.upgrade(tcp, true, page)).await.map_err(|_| Error::Timeout)?
    }

    /// Like `accept`, but for a listener whose storage is down: an upgrade is answered with status
    /// 503.
    pub async fn decline<F: Future<Output = Option<Page>>>(
        &self,
        tcp: TcpStream,
        page: impl FnOnce(String) -> F,
    ) -> Result<Option<Socket>, Error> {
        timeout(ACCEPT_TIME, self.upgrade(tcp, false, page)).await.map_err(|_| Error::Timeout)?
    }

    async fn upgrade<F: Future<Output = Option<Page>>>(
        &self,
        tcp: TcpStream,
        is_available: bool,
        page: impl FnOnce(String) -> F,
    ) -> Result<Option<Socket>, Error> {
        tcp.set_nodelay(true)?;
        let is_plain = self.takes_plain_loopback && is_plain_loopback(&tcp).await?;
        let (tcp, activity) = Activity::watch(tcp);
        let (binding, mut stream): (_, Box<dyn Stream>) =
            match self.tls.as_ref().filter(|_| !is_plain) {
                Some(acceptor) => {
                    let tls = acceptor.accept(tcp).await?;
                    (tls::binding(tls.get_ref().1), Box::new(tls))
                }
                None => (None, Box::new(tcp)),
            };
        let mut bytes = Vec::with_capacity(1024);
        let (method, target) = loop {
            if bytes.len() >= MAX_REQUEST_LEN || stream.read_buf(&mut bytes).await? == 0 {
                return Err(Error::Upgrade);
            }
            if let Some(line) = request_line(&bytes)? {
                break line;
            }
        };
        let upgrade = Request::try_parse(&bytes).ok().flatten();
        let upgrade = upgrade.and_then(|(len, it)| Some((len, create_response(&it).ok()?, it)));
        let is_foreign = upgrade.as_ref().is_some_and(|(_, _, request)| !self.allows(request));
        let (len, mut response, request) = match upgrade {
            Some(upgrade) if is_available && !is_foreign => upgrade,
            _ => {
                let page = match &*method {
                    _ if is_foreign => Some(Page::text(403, "It does not allow that origin.\n")),
                    _ if upgrade.is_some() => Some(Page::text(503, "Its storage is down.\n")),
                    // HAProxy's health check asks with `OPTIONS` unless it is told otherwise.
                    "GET" | "HEAD" | "OPTIONS" => page(target).await,
                    _ => Some(Page::text(501, "It takes no such request.\n")),
                };
                let page = page.unwrap_or_else(|| Page::text(404, "There is no such page.\n"));
                let body = if method == "HEAD" { "" } else { &page.body };
                stream.write_all((page.head() + body).as_bytes()).await?;
                return Ok(stream.shutdown().await.map(|()| None)?);
            }
        };
        let offered = request
            .headers()
            .get_all(SEC_WEBSOCKET_PROTOCOL)
            .iter()
            .filter_map(|it| it.to_str().ok());
        let offered: Vec<_> = offered.flat_map(|list| list.split(',')).map(str::trim).collect();
        let agreed =
            [SUB_PROTOCOL].into_iter().chain(self.other_protocol).find(|it| offered.contains(it));
        if let Some(agreed) = agreed {
            response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(agreed));
        }
        let is_other_protocol = agreed.is_some() && agreed == self.other_protocol;
        let mut head = Vec::new();
        write_response(&mut head, &response).map_err(|_| Error::Upgrade)?;
        stream.write_all(&head).await?;
        stream.flush().await?;
        let read_limit = ReadLimit::new();
        let stream: Box<dyn Stream> = Box::new(Limited(stream, read_limit.clone()));
        let stream = WebSocketStream::from_partially_read(
            stream,
            bytes.split_off(len),
            Role::Server,
            Some(limits(is_other_protocol)),
        );
        Ok(Some(Socket {
            stream: stream.await,
            activity,
            binding,
            verified: false,
            read_limit: Some(read_limit),
            is_other_protocol,
        }))
    }

    fn allows(&self, request: &Request) -> bool {
        let is_listed = |origin: &HeaderValue| self.origins.iter().any(|it| it == origin);
        self.origins.is_empty() || request.headers().get_all(ORIGIN).iter().all(is_listed)
    }
}

impl Page {
    /// A page of plain text.
    pub fn text(status: u16, body: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: body.to_owned() }
    }

    fn head(&self) -> String {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let headers = format!("Content-Type: {}\r\nConnection: close", self.content_type);
        format!("HTTP/1.1 {status}\r\n{headers}\r\nContent-Length: {}\r\n\r\n", self.body.len())
    }
}

/// Whether a connection comes from loopback, and does not start with TLS.
async fn is_plain_loopback(tcp: &TcpStream) -> std::io::Result<bool> {
    let mut first = [0];
    Ok(tcp.peer_addr()?.ip().to_canonical().is_loopback()
        && tcp.peek(&mut first).await? == 1
        && first != [TLS_HANDSHAKE])
}

/// The method of a request in HTTP/1.0 or 1.1, and its path and query, once all its headers are in `bytes`.
fn request_line(bytes: &[u8]) -> Result<Option<(String, String)>, Error> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    if request.parse(bytes).map_err(|_| Error::Upgrade)?.is_partial() {
        return Ok(None);
    }
    let uri: Uri = request.path.unwrap_or_default().parse().map_err(|_| Error::Upgrade)?;
    let target = uri.path_and_query().map(ToString::to_string).unwrap_or_default();
    Ok(Some((request.method.unwrap_or_default().to_owned(), target)))
}
