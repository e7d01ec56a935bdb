//! When bytes last moved on a connection. Time limits count from there, so a slow link is not taken for a dead one.

use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, timeout_at};

use super::Error;

/// A peer that has sent nothing, or has taken nothing, for this long is gone.
pub(super) const IDLE_TIME: Duration = Duration::from_secs(60);

/// The longest that one message may take, however steadily its bytes move. The largest needs 28 kbit/s for that.
pub(super) const MESSAGE_TIME: Duration = Duration::from_secs(10 * 60);

/// Shared between a [`Watched`] stream and whoever waits on it.
#[derive(Clone)]
pub(super) struct Activity(Arc<Mutex<Moves>>);

struct Moves {
    read: Instant,
    written: Instant,
}

/// A stream that notes its [`Activity`]. It lies below TLS, so that a part of a record counts too.
pub(super) struct Watched<S>(S, Activity);

impl Activity {
    pub(super) fn watch<S>(stream: S) -> (Watched<S>, Self) {
        let now = Instant::now();
        let activity = Self(Arc::new(Mutex::new(Moves { read: now, written: now })));
        (Watched(stream, activity.clone()), activity)
    }

    pub(super) fn last_read(&self) -> Instant {
        self.moves().read
    }

    pub(super) fn last_written(&self) -> Instant {
        self.moves().written
    }

    /// Waits for `work`, unless no byte arrives for `patience`, or it takes longer than `limit` in all.
    pub(super) async fn while_reading<T>(
        &self,
        patience: Duration,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T, Error> {
        unless_stalled(|| self.last_read(), patience, limit, work).await
    }

    /// Waits for `work`, unless the peer stops taking bytes.
    pub(super) async fn while_writing<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        unless_stalled(|| self.last_written(), IDLE_TIME, MESSAGE_TIME, work).await
    }

    fn moves(&self) -> MutexGuard<'_, Moves> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn unless_stalled<T>(
    last_move: impl Fn() -> Instant,
    patience: Duration,
    limit: Duration,
    work: impl Future<Output = T>,
) -> Result<T, Error> {
    let (start, mut work) = (Instant::now(), pin!(work));
    let deadline = || (last_move().max(start) + patience).min(start + limit);
    loop {
        match timeout_at(deadline(), &mut work).await {
            Ok(done) => return Ok(done),
            Err(_) if deadline() <= Instant::now() => return Err(Error::Timeout),
            Err(_) => {}
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.0).poll_read(cx, buffer))?;
        self.1.moves().read = Instant::now();
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len = ready!(Pin::new(&mut self.0).poll_write_vectored(cx, slices))?;
        self.1.moves().written = Instant::now();
        Poll::Ready(Ok(len))
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
