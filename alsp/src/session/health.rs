//! Health checks: detects that the two copies of a log differ although the session has synced them,
//! and repairs that.

use std::time::{Duration, SystemTime};

use super::{Context, Session, Side};
use crate::error::Halt;
use crate::message::{Request, extension};
use crate::{Code, LogId, Source, logs, time};

/// How often each log is checked. A digest costs both sides a pass over the whole log.
const INTERVAL: Duration = Duration::from_secs(6 * 60 * 60);

/// How long a dialler waits before it tries again a log for which the peer had no room.
const MUTE_TIME: Duration = Duration::from_secs(10 * 60);

/// A dialler's rounds of checks.
#[derive(Debug)]
pub(super) struct Health {
    /// When the last round began, and the Lamport counter then.
    began: (SystemTime, u64),
    /// Entries below this time were there a round ago, so none of them should still be on its way.
    below: u64,
    due: Vec<LogId>,
    /// When the peer first had no room for a log.
    pub(super) muted: Option<SystemTime>,
}

impl Health {
    pub(super) fn new(now: SystemTime, clock: u64) -> Self {
        Self { began: (now, clock), below: 0, due: Vec::new(), muted: None }
    }
}

impl Session {
    /// Sends the digest of at most one log. In pull mode each poll asks for everything anyway.
    pub(super) fn check_health(&mut self, cx: &mut Context<'_>) -> Result<(), Halt> {
        let (now, (began, clock)) = (cx.host.now(), self.health.began);
        if self.until_check(now) != Some(Duration::ZERO) {
            return Ok(());
        }
        if self.health.muted.is_some_and(|since| time::between(now, since) >= MUTE_TIME) {
            return Err(Code::ReAuthRequired.fatal("a full log is to be tried again").into());
        } else if time::between(now, began) >= INTERVAL && self.health.due.is_empty() {
            self.health = Health {
                below: clock.saturating_add(1),
                due: self.channels.keys().copied().collect(),
                muted: self.health.muted,
                ..Health::new(now, cx.host.logs().clock())
            };
        }
        let next = self.health.due.pop();
        let Some(log) = next.filter(|log| self.is_taker(*log) && !self.busy.contains(log)) else {
            return Ok(());
        };
        let below = self.health.below;
        let (digest, _) = logs::digest(cx.host.logs(), log, below)?;
        self.channel(cx, log)?.checking = true;
        let (digest, to_lamport) = (Some(digest.as_str()), Some(below));
        self.ask(cx, Request { log, from_lamport: below, to_lamport, digest, ..Request::default() })
    }

    /// How long until [`check_health`](Self::check_health) has something to do. Only a dialler checks.
    pub(super) fn until_check(&self, now: SystemTime) -> Option<Duration> {
        if !self.push || matches!(self.side, Side::Listener { .. }) {
            return None;
        } else if !self.health.due.is_empty() {
            return Some(Duration::ZERO);
        }
        let retry = self.health.muted.map(|since| time::remaining(MUTE_TIME, since, now));
        retry.into_iter().chain([time::remaining(INTERVAL, self.health.began.0, now)]).min()
    }

    pub(super) fn take_mismatch(&mut self, cx: &mut Context<'_>, log: LogId) -> Result<(), Halt> {
        let asked = self.channels.get_mut(&log).is_some_and(|it| std::mem::take(&mut it.checking));
        if asked { self.doubt(cx, &[log]) } else { Ok(()) }
    }

    /// Discards the record of what has been exchanged of `logs`, so that they are synced in full.
    /// With the `resume` extension this ends the session, and the next one compares them.
    pub(crate) fn doubt(&mut self, cx: &mut Context<'_>, logs: &[LogId]) -> Result<(), Halt> {
        if self.uses(extension::RESUME) && !logs.is_empty() {
            for log in logs {
                self.update_bookmark(cx, *log, |bookmark| bookmark.compared = Some(0))?;
            }
            let fault = Code::ReAuthRequired.fatal("the logs may differ, and are to be compared");
            return Err(fault.into());
        }
        for log in logs {
            let Some(channel) = self.channels.get_mut(log) else { continue };
            // Entries are never sent back to their source. The peer may have lost even those that
            // it sent, so it is given a new source.
            channel.source = Source::derive(&[&channel.source.0.to_be_bytes()]);
            (channel.cursor, channel.repairing) = (channel.cursor.map(|_| 0), true);
            self.touch(*log);
            self.repair(cx, *log)?;
        }
        Ok(())
    }

    /// If `log` is marked for repair, asks for all of it again, but only once every earlier request
    /// for it has been answered in full.
    pub(super) fn repair(&mut self, cx: &mut Context<'_>, log: LogId) -> Result<(), Halt> {
        let idle = self.channels.get_mut(&log).filter(|channel| channel.asking == 0);
        if idle.is_some_and(|channel| std::mem::take(&mut channel.repairing)) {
            self.ask(cx, Request { log, ..Request::default() })?;
        }
        Ok(())
    }
}
