//! What a session does by the clock, and when that is next due.

use std::time::{Duration, SystemTime};

use super::{Context, HANDSHAKE_TIME, LOGIN_TIME, Phase, Session, request};
use crate::error::Halt;
use crate::message::{Message, extension};
use crate::{Code, Host, time};

/// The least time between two announcements of the Lamport clock.
const CLOCK_INTERVAL: Duration = Duration::from_secs(1);

impl Session {
    pub(crate) fn tick(&mut self, cx: &mut Context<'_>) -> Result<(), Halt> {
        if self.phase != Phase::Open {
            let is_late = time::between(cx.host.now(), self.started) > self.handshake_time(cx.host);
            return if is_late {
                Err(Code::ProtocolViolation.fatal("the handshake took too long").into())
            } else {
                Ok(())
            };
        }
        if self.until_clock_is_told(cx.host) == Some(Duration::ZERO) {
            self.send(cx, Message::Clock);
        }
        self.ready.extend(&self.busy);
        self.check_health(cx)?;
        self.poll(cx, request::POLL_INTERVAL)
    }

    /// How long until [`tick`](Self::tick) has something to do.
    pub(crate) fn poll_timeout(&self, host: &mut dyn Host) -> Option<Duration> {
        let now = host.now();
        if self.phase != Phase::Open {
            return Some(time::remaining(self.handshake_time(host), self.started, now));
        }
        let retry = (!self.busy.is_empty()).then_some(Duration::ZERO);
        let timeouts =
            [self.until_clock_is_told(host), retry, self.until_check(now), self.until_poll(now)];
        timeouts.into_iter().flatten().min()
    }

    fn handshake_time(&self, host: &mut dyn Host) -> Duration {
        let is_logging_in = self.phase == Phase::Claiming
            || (self.phase == Phase::Challenged && host.awaits_logins());
        if is_logging_in { LOGIN_TIME } else { HANDSHAKE_TIME }
    }

    fn until_clock_is_told(&self, host: &mut dyn Host) -> Option<Duration> {
        let (told, at) = self.clock_told;
        (self.push && !self.uses(extension::QUIET_CLOCK) && host.logs().clock() > told)
            .then(|| time::remaining(CLOCK_INTERVAL, at, host.now()))
    }

    fn until_poll(&self, now: SystemTime) -> Option<Duration> {
        let idle = self.channels.values().take_while(|_| !self.push).filter(|it| it.asking == 0);
        idle.filter_map(|it| Some(time::remaining(request::POLL_INTERVAL, it.asked?, now))).min()
    }
}
