//! A limit on what is read from a peer that has not authenticated.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;

use crate::frame::MIN_FRAME_LEN;

/// How many frames a dialler sends in the handshake.
pub(super) const HANDSHAKE_FRAMES: usize = 2;

/// Room for those frames, and for what the WebSocket reads ahead.
const RATION: usize = (HANDSHAKE_FRAMES + 1) * MIN_FRAME_LEN;

const LIFTED: usize = usize::MAX;

/// The error of a read past the read limit.
pub(super) const EXCEEDED: io::ErrorKind = io::ErrorKind::QuotaExceeded;

/// How many bytes may still be read. Without it, anyone could have 2 MiB held for each connection.
pub(super) struct ReadLimit {
    left: AtomicUsize,
    lifted: Notify,
}

pub(super) struct Limited<S>(pub(super) S, pub(super) Arc<ReadLimit>);

impl ReadLimit {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { left: AtomicUsize::new(RATION), lifted: Notify::new() })
    }

    pub(super) fn lift(&self) {
        self.left.store(LIFTED, Relaxed);
        self.lifted.notify_one();
    }

    pub(super) fn is_lifted(&self) -> bool {
        self.left.load(Relaxed) == LIFTED
    }

    pub(super) async fn until_lifted(&self) {
        self.lifted.notified().await;
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Limited<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (left, before) = (self.1.left.load(Relaxed), buffer.filled().len());
        if left == 0 {
            return Poll::Ready(Err(EXCEEDED.into()));
        }
        ready!(Pin::new(&mut self.0).poll_read(cx, buffer))?;
        if left != LIFTED {
            self.1.left.store(left.saturating_sub(buffer.filled().len() - before), Relaxed);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Limited<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
