//! Opening sockets.

use std::time::{Duration, SystemTime};

use ampoule_alsp::ws::{self, Socket, Trust};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::engine::{AddressRace, Certificate, Route};
use crate::{ErrorKind, Result, link, name};

/// Connects to `url`, within four seconds.
pub(super) async fn dial(url: &str, certificate: Certificate) -> Result<Socket> {
    let trust = match certificate {
        Certificate::Verified(pin) => Trust::Verified(pin),
        Certificate::Any => Trust::Bound,
    };
    let shown = name::printable(url);
    Socket::dial(&link::address(url)?, trust).await.map_err(|why| {
        let error = match why {
            ws::Error::Untrusted => ErrorKind::Refused.because(format!(
                "{shown} is not the relay that was joined: {why}; ask its operator"
            )),
            _ => ErrorKind::Unreachable
                .because(format!("cannot reach {shown}: {why}; check that it runs, and try again")),
        };
        error.about(url).caused_by(why)
    })
}

/// Connects to the first of the relay's addresses that answers. It is for callers that are making a home, such as a
/// join or a recovery, and so may have no engine yet to ask for the connection.
pub(crate) async fn dial_relay(route: &Route) -> Result<Socket> {
    let (mut race, mut dials) = (AddressRace::new(&route.urls, 0)?, FuturesUnordered::new());
    loop {
        if let Some((_, url)) = race.poll_start(SystemTime::now()) {
            dials.push(async move { dial(&url, Certificate::Verified(route.tls)).await });
        }
        let patience = race.poll_timeout(SystemTime::now()).unwrap_or(Duration::MAX);
        match tokio::time::timeout(patience, dials.next()).await {
            Ok(Some(Ok(socket))) => return Ok(socket),
            Ok(Some(Err(error))) => race.note_failure(error)?,
            Ok(None) | Err(_) => {}
        }
    }
}
