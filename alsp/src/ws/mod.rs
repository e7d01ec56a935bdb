//! ALSP's binding to WebSockets over TLS 1.3, on tokio.
//!
//! On WebAssembly only [`Address`], [`Pin`] and [`Credentials`] are here. The page brings its own WebSocket.

mod address;
mod credentials;

pub use address::Address;
pub use credentials::{Credentials, Pin};

#[cfg(not(target_family = "wasm"))]
mod activity;
#[cfg(not(target_family = "wasm"))]
mod dial;
#[cfg(not(target_family = "wasm"))]
mod keepalive;
#[cfg(not(target_family = "wasm"))]
mod listen;
#[cfg(not(target_family = "wasm"))]
mod messages;
#[cfg(not(target_family = "wasm"))]
mod read_limit;
#[cfg(not(target_family = "wasm"))]
mod socket;
#[cfg(not(target_family = "wasm"))]
mod tls;

#[cfg(not(target_family = "wasm"))]
pub use {
    listen::{Acceptor, Page},
    messages::Messages,
    socket::Socket,
    tls::Trust,
};

/// Why there is no connection.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address is not `wss://HOST[:PORT][/PATH]`.
    #[error("an address has the form wss://HOST:PORT")]
    Address,
    /// The certificate or its key cannot be used.
    #[error("the TLS certificate or its key cannot be used: {0}")]
    Credentials(String),
    /// The peer's certificate is neither the pinned one, nor one that this system trusts.
    #[error("its TLS certificate is neither the pinned one nor one that this system trusts")]
    Untrusted,
    /// The peer did not answer in time.
    #[error("it did not answer in time")]
    Timeout,
    /// The peer does not speak WebSocket.
    #[error("it did not accept a WebSocket")]
    Upgrade,
    /// The peer answered with status 503.
    #[error("it is out of service, as a relay is while its storage is down")]
    Unavailable,
    /// The peer took the WebSocket, but not for the protocol that was asked for.
    #[error("it does not speak that protocol")]
    OtherProtocol,
    /// The network failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}
