//! Opening a WebSocket: TCP, TLS, and the upgrade.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::client_async_with_config;
use tokio_tungstenite::tungstenite;
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::error::ProtocolError;

use super::activity::Activity;
use super::socket::{Stream, limits};
use super::tls::{self, Verifier};
use super::{Address, Error, Messages, Socket, Trust};

/// How long the listener may stay silent at each step.
const STEP_TIME: Duration = Duration::from_secs(4);

/// How long TLS and the upgrade may take together.
const UPGRADE_TIME: Duration = Duration::from_secs(20);

impl Socket {
    /// Connects. It fails if the listener is silent for four seconds at any step.
    pub async fn dial(address: &Address, trust: Trust) -> Result<Self, Error> {
        let tcp = timeout(STEP_TIME, TcpStream::connect(address.host_and_port())).await;
        Self::dial_over(tcp.map_err(|_| Error::Timeout)??, address, trust).await
    }

    /// The same, over a TCP connection that leads to the listener, such as a proxy's tunnel.
    pub async fn dial_over(tcp: TcpStream, address: &Address, trust: Trust) -> Result<Self, Error> {
        Self::upgrade(tcp, address, trust, None).await
    }

    /// The same, for the listener's [other protocol](super::Acceptor::with_protocol).
    #[doc(hidden)]
    pub async fn dial_protocol(
        tcp: TcpStream,
        address: &Address,
        trust: Trust,
        protocol: &str,
    ) -> Result<Messages, Error> {
        Self::upgrade(tcp, address, trust, Some(protocol)).await.map(Messages)
    }

    async fn upgrade(
        tcp: TcpStream,
        address: &Address,
        trust: Trust,
        protocol: Option<&str>,
    ) -> Result<Self, Error> {
        let (verifier, config) = Verifier::config(trust)?;
        let name = address.host_and_port().0.to_owned().try_into().map_err(|_| Error::Address)?;
        tcp.set_nodelay(true)?;
        let (tcp, activity) = Activity::watch(tcp);
        let connect = async {
            let tls = TlsConnector::from(Arc::new(config)).connect(name, tcp).await;
            let refused = verifier.refused.load(Ordering::Relaxed);
            let tls = tls.map_err(|error| match trust {
                Trust::Verified(_) if refused => Error::Untrusted,
                _ => error.into(),
            })?;
            let binding = tls::binding(tls.get_ref().1).filter(|_| matches!(trust, Trust::Bound));
            let stream: Box<dyn Stream> = Box::new(tls);
            let request = ClientRequestBuilder::new(address.0.clone());
            let request =
                protocol.into_iter().fold(request, ClientRequestBuilder::with_sub_protocol);
            let is_other_protocol = protocol.is_some();
            let upgraded =
                client_async_with_config(request, stream, Some(limits(is_other_protocol))).await;
            let (stream, _) = upgraded.map_err(|error| match error {
                tungstenite::Error::Http(answer) if answer.status() == 503 => Error::Unavailable,
                tungstenite::Error::Protocol(ProtocolError::SecWebSocketSubProtocolError(_)) => {
                    Error::OtherProtocol
                }
                _ => Error::Upgrade,
            })?;
            Ok(Self {
                stream,
                activity: activity.clone(),
                binding,
                verified: !refused,
                read_limit: None,
                is_other_protocol,
            })
        };
        activity.while_reading(STEP_TIME, UPGRADE_TIME, connect).await?
    }
}
