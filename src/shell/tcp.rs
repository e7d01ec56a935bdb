//! Connecting to a host by its name, as RFC 8305 has it: IPv6 and IPv4 are looked up side by side, and each address gets a
//! short head start before the next is tried too. So neither a slow look-up nor a dead address holds the others up.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use dns_lookup::{AddrFamily, AddrInfoHints, SockType};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

/// How long a look-up may take. A system's resolver commonly asks its next server after five seconds.
const LOOKUP_TIME: Duration = Duration::from_secs(12);

/// How long one address may take to answer.
const CONNECT_TIME: Duration = Duration::from_secs(4);

/// How long IPv4 addresses wait for the look-up of IPv6.
const RESOLUTION_DELAY: Duration = Duration::from_millis(50);

/// How long one address is tried before the next is tried too.
const HEAD_START: Duration = Duration::from_millis(250);

/// The most addresses of one family that are tried.
const MAX_ADDRESSES: usize = 8;

type Found = io::Result<Vec<SocketAddr>>;

pub(super) async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    match host.parse::<IpAddr>() {
        Ok(address) => attempt((address, port).into()).await,
        Err(_) => {
            race(look_up(host, port, AddrFamily::Inet6), look_up(host, port, AddrFamily::Inet))
                .await
        }
    }
}

async fn look_up(host: &str, port: u16, family: AddrFamily) -> Found {
    let (host, socktype) = (host.to_owned(), SockType::Stream.into());
    let hints = AddrInfoHints { socktype, address: family.into(), ..AddrInfoHints::default() };
    let asking = tokio::task::spawn_blocking(move || {
        let found = dns_lookup::getaddrinfo(Some(&host), None, Some(hints))?;
        Ok(found.flatten().map(|it| (it.sockaddr.ip(), port).into()).collect())
    });
    timeout(LOOKUP_TIME, asking)
        .await
        .map_err(|_| timed_out("its name was not found in time"))??
}

async fn attempt(address: SocketAddr) -> io::Result<TcpStream> {
    let connected = timeout(CONNECT_TIME, TcpStream::connect(address)).await;
    connected.map_err(|_| timed_out("it did not answer in time"))?
}

/// The first connection to any address that the two look-ups find. The families take turns.
async fn race(
    v6: impl Future<Output = Found>,
    v4: impl Future<Output = Found>,
) -> io::Result<TcpStream> {
    let (mut v6, mut v4) = (pin!(v6), pin!(v4));
    // The untried addresses of IPv6 and of IPv4, once they are known.
    let mut untried: [Option<VecDeque<SocketAddr>>; 2] = [None, None];
    let (mut attempts, mut due, mut turn) = (FuturesUnordered::new(), Instant::now(), 0);
    let (mut lookup_failure, mut connect_failure) = (None, None);
    loop {
        let has_some = |family: &usize| untried[*family].as_ref().is_some_and(|it| !it.is_empty());
        let next = [turn, 1 - turn].into_iter().find(has_some);
        let (family, found) = tokio::select! {
            found = &mut v6, if untried[0].is_none() => (0, found),
            found = &mut v4, if untried[1].is_none() => (1, found),
            () = sleep_until(due), if next.is_some() => {
                let family = next.unwrap_or(turn);
                attempts.extend(untried[family].as_mut().and_then(VecDeque::pop_front).map(attempt));
                (due, turn) = (Instant::now() + HEAD_START, 1 - family);
                continue;
            }
            Some(ended) = attempts.next() => match ended {
                Ok(stream) => return Ok(stream),
                Err(why) => {
                    (due, connect_failure) = (Instant::now(), Some(why));
                    continue;
                }
            },
            else => break,
        };
        let found = found.unwrap_or_else(|why| {
            lookup_failure = Some(why);
            Vec::new()
        });
        untried[family] = Some(found.into_iter().take(MAX_ADDRESSES).collect());
        if attempts.is_empty() {
            let delay = if untried[0].is_none() { RESOLUTION_DELAY } else { Duration::ZERO };
            due = Instant::now() + delay;
        }
    }
    Err(connect_failure
        .or(lookup_failure)
        .unwrap_or_else(|| io::Error::other("its name has no address")))
}

pub(super) fn timed_out(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, why)
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    async fn listener() -> (TcpListener, SocketAddr) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        (listener, address)
    }

    #[tokio::test]
    #[cfg(target_os = "linux")]
    async fn an_address_that_drops_packets_has_only_its_head_start() {
        // Linux drops what comes to a listener whose queue is full.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (deaf, (_open, live)) = (socket.listen(0).unwrap(), listener().await);
        let dead = deaf.local_addr().unwrap();
        let _queued = TcpStream::connect(dead).await.unwrap();

        let start = Instant::now();
        let stream = race(ready(Ok(vec![dead; 8])), ready(Ok(vec![live]))).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), live);
        assert!((HEAD_START..7 * HEAD_START).contains(&start.elapsed()));
    }

    #[tokio::test]
    async fn a_look_up_that_hangs_does_not_hold_up_the_other() {
        let (_open, live) = listener().await;
        assert!(race(pending(), ready(Ok(vec![live]))).await.is_ok());
        assert!(race(ready(Ok(vec![live])), pending()).await.is_ok());
    }

    #[tokio::test]
    async fn a_slow_look_up_leaves_the_connection_its_own_time() {
        let (_open, live) = listener().await;
        let slow = async {
            tokio::time::sleep(CONNECT_TIME + HEAD_START).await;
            Ok(vec![live])
        };
        assert!(race(ready(Ok(Vec::new())), slow).await.is_ok());
    }

    #[tokio::test]
    async fn a_refusal_is_reported_before_the_other_familys_failed_look_up() {
        let closed = TcpSocket::new_v4().unwrap();
        closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (unknown, found) = (io::Error::other("unknown"), vec![closed.local_addr().unwrap()]);
        let error = race(ready(Err(unknown)), ready(Ok(found))).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
    }

    #[tokio::test]
    async fn the_systems_resolver_is_asked() {
        let (_open, live) = listener().await;
        assert_eq!(connect("localhost", live.port()).await.unwrap().peer_addr().unwrap(), live);
    }
}
