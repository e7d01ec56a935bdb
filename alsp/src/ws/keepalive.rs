//! When to ping, and when to take the peer for gone.
//!
//! Both sides ping after a silence, and give up after a long one. A dialler has a user who waits, so it also pings soon
//! after traffic stops, and expects an answer. It cannot see how much of what it has sent is still queued on the way, and
//! so assumes a very slow link.

use std::pin::pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};

use super::activity::{Activity, IDLE_TIME, MESSAGE_TIME};

/// A side that has had no whole message for this long pings. That also tells the sender of a long one that it is heard.
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(25);

/// A dialler waits this much longer. On an idle connection it then only answers, and wakes once for each ping.
const DIALLERS_DELAY: Duration = Duration::from_secs(7);

/// How long after the last traffic a dialler sends a ping. A side that is too busy to read also pings at this interval.
const PROBE_TIME: Duration = Duration::from_secs(4);

/// How long a dialler waits for any byte, once that ping should have reached the peer.
const ANSWER_TIME: Duration = Duration::from_secs(8);

/// What one byte takes on the assumed link, of 16 kbit/s.
const BYTE_TIME: Duration = Duration::from_micros(500);

/// About what a session's whole window takes on that link. No more than that can be queued.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(40 * 60);

/// Shared between the reading and the writing half of one socket.
pub(super) struct Keepalive {
    activity: Activity,
    expects_answers: bool,
    sent: Mutex<Sent>,
    has_traffic: Notify,
    is_ping_due: Notify,
}

struct Sent {
    /// The bytes of all frames so far. A ping carries this count, and its pong shows that they have arrived.
    len: u64,
    /// When they will all have arrived on the assumed link.
    arrival: Instant,
    /// When the present burst of traffic began. A pong that confirms all sent bytes ends the burst.
    active_since: Option<Instant>,
}

impl Keepalive {
    pub(super) fn new(activity: Activity, expects_answers: bool) -> Self {
        let sent = Mutex::new(Sent { len: 0, arrival: Instant::now(), active_since: None });
        let (has_traffic, is_ping_due) = Default::default();
        Self { activity, expects_answers, sent, has_traffic, is_ping_due }
    }

    /// Waits for the peer's `next` message. `None` if the peer is gone.
    pub(super) async fn listen<T>(&self, next: impl Future<Output = T>) -> Option<T> {
        let interval =
            PING_INTERVAL + if self.expects_answers { DIALLERS_DELAY } else { Duration::ZERO };
        tokio::select! {
            biased;
            next = self.activity.while_reading(IDLE_TIME, MESSAGE_TIME, next) => next.ok(),
            () = self.until_unanswered(), if self.expects_answers => None,
            never = self.pinging(interval, std::future::pending()) => never,
        }
    }

    /// Waits for `work`, during which nothing is read. The peer's pings go unanswered then, so it is pinged instead.
    pub(super) async fn while_busy(&self, work: impl Future<Output = ()>) {
        self.pinging(PROBE_TIME, work).await;
    }

    /// Waits until a ping is due, and returns its payload.
    pub(super) async fn next_ping(&self) -> Bytes {
        self.is_ping_due.notified().await;
        self.note_sent(0);
        Bytes::copy_from_slice(&self.sent().len.to_be_bytes())
    }

    pub(super) fn note_sent(&self, len: usize) {
        self.note_traffic();
        let (now, mut sent) = (Instant::now(), self.sent());
        let time = BYTE_TIME.saturating_mul(len.try_into().unwrap_or(u32::MAX));
        sent.len += len as u64;
        sent.arrival = (sent.arrival.max(now) + time).min(now + MAX_QUEUE_TIME);
    }

    /// Notes a frame from the peer, and pings if this side has long been silent. Otherwise a peer whose own pings are
    /// queued behind its frames would hear nothing, and hang up.
    pub(super) fn note_received(&self) {
        self.note_traffic();
        if self.activity.last_written().elapsed() >= PING_INTERVAL {
            self.is_ping_due.notify_one();
        }
    }

    fn note_traffic(&self) {
        let mut sent = self.sent();
        if sent.active_since.is_none() {
            sent.active_since = Some(Instant::now());
            self.has_traffic.notify_one();
        }
    }

    pub(super) fn note_pong(&self, payload: &[u8]) {
        let mut sent = self.sent();
        if payload == sent.len.to_be_bytes() {
            (sent.arrival, sent.active_since) = (Instant::now(), None);
        }
    }

    async fn pinging<T>(&self, interval: Duration, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            match timeout(interval, &mut work).await {
                Ok(done) => return done,
                Err(_) => self.is_ping_due.notify_one(),
            }
        }
    }

    /// Ends once traffic has stopped, and a ping has not been answered.
    async fn until_unanswered(&self) {
        loop {
            let Some(since) = self.sent().active_since else {
                self.has_traffic.notified().await;
                continue;
            };
            let heard = self.activity.last_read();
            sleep_until(since.max(heard) + PROBE_TIME).await;
            if self.activity.last_read() > heard {
                continue;
            }
            self.is_ping_due.notify_one();
            let arrival = self.sent().arrival.max(Instant::now());
            sleep_until(arrival + ANSWER_TIME).await;
            if self.activity.last_read() == heard {
                return;
            }
        }
    }

    fn sent(&self) -> MutexGuard<'_, Sent> {
        self.sent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
