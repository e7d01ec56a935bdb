//! The browser's WebSockets. It checks their certificates itself, so no key is pinned here.

use std::time::Duration;

use ampoule_engine::blob::{self, Network, Pipe};
use ampoule_engine::name::printable;
use ampoule_engine::{AddressRace, Error, ErrorKind, Result, Route};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use js_sys::Uint8Array;
use wasm_bindgen::JsCast;

use crate::host::{self, HostSocket, within};

/// How long opening may take. A browser delays an attempt by up to five seconds after others have failed.
const OPENING_TIME: Duration = Duration::from_secs(15);

/// A peer that has sent no whole message, or taken none, for this long is gone. A page sees neither pings nor parts of
/// messages.
const SILENCE_TIME: Duration = Duration::from_secs(90);

/// An open WebSocket, which closes when this is dropped.
pub(crate) struct Socket(HostSocket);

/// The way to the relay for blobs. Without a route, the network is left alone.
pub(crate) struct Remote(pub(crate) Option<Route>);

impl Socket {
    pub(crate) async fn dial(url: &str, protocol: Option<&str>) -> Result<Self> {
        let socket = Self(host::get().dial(url, protocol));
        if within(OPENING_TIME, socket.0.opened()).await.is_some_and(|it| it.is_truthy()) {
            return Ok(socket);
        }
        // A browser does not tell a page why.
        let why = "check that it runs, that the browser trusts its certificate, and that it allows this site";
        Err(ErrorKind::Unreachable
            .because(format!("cannot reach {}: {why}", printable(url)))
            .about(url))
    }

    /// Dials the relay's addresses as the engine's [`AddressRace`] says, and returns the first connection.
    pub(crate) async fn dial_relay(route: &Route, protocol: Option<&str>) -> Result<Self> {
        let (mut race, mut dials) = (AddressRace::new(route, 0)?, FuturesUnordered::new());
        loop {
            if let Some((_, url, _)) = race.poll_start(host::now()) {
                dials.push(async move { Self::dial(&url, protocol).await });
            }
            let patience = race.poll_timeout(host::now()).unwrap_or(Duration::MAX);
            match within(patience, dials.next()).await.flatten() {
                Some(Ok(socket)) => return Ok(socket),
                Some(Err(error)) => race.note_failure(error)?,
                None => {}
            }
        }
    }

    /// The next message, unless the connection has ended.
    pub(crate) async fn read(&self) -> Option<Bytes> {
        let message = within(SILENCE_TIME, self.0.receive()).await?;
        Some(message.dyn_ref::<Uint8Array>()?.to_vec().into())
    }

    /// Sends a message, and waits until there is room for more. Returns whether the connection still stands.
    pub(crate) async fn write(&self, message: &[u8]) -> bool {
        self.0.send(message);
        within(SILENCE_TIME, self.0.drained()).await.is_some_and(|it| it.is_truthy())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Pipe for Socket {
    async fn send(&mut self, message: Bytes) -> Result<()> {
        self.write(&message).await.then_some(()).ok_or_else(broken)
    }

    async fn receive(&mut self) -> Result<Bytes> {
        self.read().await.ok_or_else(broken)
    }
}

impl Network for Remote {
    type Pipe = Socket;

    async fn dial(&mut self) -> Result<Socket> {
        let offline = || ErrorKind::Unreachable.because("it is not all on this device; go online");
        Socket::dial_relay(self.0.as_ref().ok_or_else(offline)?, Some(blob::PROTOCOL)).await
    }

    async fn pause(&mut self, time: Duration) {
        host::sleep(time).await;
    }
}

fn broken() -> Error {
    ErrorKind::Unreachable.because("the connection has broken; try again")
}
