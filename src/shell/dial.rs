//! Opening sockets.

use std::time::{Duration, SystemTime};

use ampoule_alsp::Closed;
use ampoule_alsp::ws::{self, Messages, Socket, Trust};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;

use super::{Ending, Proxy};
use crate::engine::{AddressRace, Certificate, Route, blob};
use crate::{Error, ErrorKind, Remedy, Result, link, name};

/// Connects to `url`. It fails if the other side is silent for four seconds at any step.
pub(super) async fn dial(url: &str, certificate: Certificate) -> Result<Socket> {
    let (tcp, address) = reach(url).await?;
    Socket::dial_over(tcp, &address, trust(certificate)).await.map_err(|why| failure(url, why))
}

/// The same, for a transfer of a blob.
pub(super) async fn dial_transfer(url: &str, certificate: Certificate) -> Result<Messages> {
    let (tcp, address) = reach(url).await?;
    let dialled = Socket::dial_protocol(tcp, &address, trust(certificate), blob::PROTOCOL).await;
    dialled.map_err(|why| failure(url, why))
}

/// Connects to the first of the relay's addresses that answers. It is for callers that are making a home, such as a
/// join or a recovery, and so may have no engine yet to ask for the connection.
pub(crate) async fn dial_relay(route: &Route) -> Result<Socket> {
    race(route, |url, certificate| async move { dial(&url, certificate).await }).await
}

/// Runs `session` on a socket from [`dial_relay`]. If it ends because this device's clock is wrong, runs it once more on a
/// new socket, now that the engine knows the relay's time.
pub(crate) async fn in_relays_time<F: Future<Output = Result<(), Ending>>>(
    socket: Socket,
    route: &Route,
    session: impl Fn(Socket) -> F,
) -> Result<(), Ending> {
    match session(socket).await {
        Err(Ending::Closed(Closed::ClockDiffers(_))) => {
            session(dial_relay(route).await.map_err(Ending::Failed)?).await
        }
        outcome => outcome,
    }
}

/// Dials the relay's addresses as the engine's [`AddressRace`] says, and returns the first connection.
pub(super) async fn race<T, F: Future<Output = Result<T>>>(
    route: &Route,
    dial: impl Fn(String, Certificate) -> F,
) -> Result<T> {
    let (mut race, mut dials) = (AddressRace::new(route, 0)?, FuturesUnordered::new());
    loop {
        if let Some((_, url, certificate)) = race.poll_start(SystemTime::now()) {
            dials.push(dial(url, certificate));
        }
        let patience = race.poll_timeout(SystemTime::now()).unwrap_or(Duration::MAX);
        match tokio::time::timeout(patience, dials.next()).await {
            Ok(Some(Ok(socket))) => return Ok(socket),
            Ok(Some(Err(error))) => race.note_failure(error)?,
            Ok(None) | Err(_) => {}
        }
    }
}

async fn reach(url: &str) -> Result<(TcpStream, ws::Address)> {
    let address = link::address(url)?;
    let (host, port) = address.host_and_port();
    let tcp = Proxy::installed().connect(host, port).await;
    Ok((tcp.map_err(|why| failure(url, why.into()))?, address))
}

fn trust(certificate: Certificate) -> Trust {
    match certificate {
        Certificate::Verified(pin) => Trust::Verified(pin),
        Certificate::Any => Trust::Bound,
    }
}

fn failure(url: &str, why: ws::Error) -> Error {
    let shown = name::printable(url);
    let error = match why {
        ws::Error::Untrusted => ErrorKind::Refused
            .because(format!("{shown} is not the relay that was joined: {why}; ask its operator"))
            .with_remedy(Remedy::LearnAnnouncement),
        ws::Error::OtherProtocol => ErrorKind::Refused.because(format!(
            "{shown} keeps no attachments; if it is a relay, ask its operator to upgrade it"
        )),
        _ => ErrorKind::Unreachable
            .because(format!("cannot reach {shown}: {why}; check that it runs, and try again")),
    };
    error.about(url).caused_by(why)
}
