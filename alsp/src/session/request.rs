//! Opening a log between two sides: requests and their proofs.

use std::time::Duration;

use ampoule_jose::PublicKey;

use super::channel::{Channel, MAX_CHANNELS};
use super::outgoing::{Answer, MAX_PAGE_LEN, Page};
use super::proof::Binding;
use super::{Context, Session, Side};
use crate::account::{WORK_BURST, WORK_PER_ENTRY, WORK_PER_SIGNATURE};
use crate::error::Halt;
use crate::message::{Message, Request, Stamp, extension};
use crate::pack::Array;
use crate::{Access, Code, Entry, EntryKey, Fault, LogId, Standing, logs, time};

/// How often a peer that does not push is asked again.
pub(super) const POLL_INTERVAL: Duration = Duration::from_secs(30);

/// The most unanswered requests for one log.
const MAX_ANSWERS: usize = 16;

/// The most keys of a manifest that are tried on a proof which names none: about 10 ms of work.
const MAX_TRIED_KEYS: usize = 256;

/// The most entries that a request offers beside the one that opens a log.
const MAX_PREREQUISITES: usize = 256;

impl Session {
    pub(crate) fn subscribe(&mut self, cx: &mut Context<'_>, log: LogId) -> Result<(), Halt> {
        if self.peer().is_none() || self.has_asked(log) || self.summary.awaits(log) {
            return Ok(());
        } else if self.channels.len() + self.wanted.len() >= MAX_CHANNELS {
            tracing::warn!(%log, "a session has room for no further log");
            return Ok(());
        } else if self.in_flight >= MAX_PAGE_LEN {
            self.wanted.push_back(log);
            return Ok(());
        }
        let resume = self.starting_point(cx, log)?;
        self.ask(cx, Request { log, resume, ..Request::default() })
    }

    /// Asks a peer that does not push for each log again, if that was last done `interval` ago.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, interval: Duration) -> Result<(), Halt> {
        let now = cx.host.now();
        let due = |it: &Channel| {
            it.asking == 0 && it.asked.is_some_and(|at| time::between(now, at) >= interval)
        };
        let polled = self.channels.iter().take_while(|_| !self.push).filter(|(_, it)| due(it));
        for log in polled.map(|(log, _)| *log).collect::<Vec<_>>() {
            self.ask(cx, Request { log, ..Request::default() })?;
        }
        Ok(())
    }

    pub(super) fn take_request(
        &mut self,
        cx: &mut Context<'_>,
        request: Request<'_>,
        stamp: Stamp<'_>,
        opening: Array<'_>,
    ) -> Result<(), Halt> {
        let log = request.log;
        let (access, key) = self.admit(cx, request, stamp, opening)?;
        let channel = self.channel(cx, log)?;
        if channel.answers.len() >= MAX_ANSWERS {
            return Err(Code::LimitExceeded
                .fatal("too many unanswered requests for one channel")
                .into());
        }
        if let Access::Only(places) = access {
            let work = (WORK_BURST / 1000).max(WORK_PER_ENTRY * places.len() as u64);
            channel.answers.push_back(Answer::Only(places.into()));
            return Ok(self.charge(cx, work)?);
        }
        let repeated = std::mem::replace(&mut channel.granted, true);
        channel.key = key;
        if !repeated && self.uses(extension::RESUME) {
            return self.resume(cx, request);
        }

        if let Some(theirs) = request.digest.filter(|_| access == Access::Full) {
            let (own, work) = logs::digest(cx.host.logs(), log, request.from_lamport)?;
            self.charge(cx, WORK_PER_ENTRY * work)?;
            if own != theirs {
                self.fail(
                    cx,
                    Code::HashMismatch.about(log, "the logs differ below `from_lamport`"),
                );
            }
        }
        let end = request
            .to_lamport
            .and_then(|last| last.checked_add(1))
            .map_or(EntryKey::END, EntryKey::first_at);
        let (snapshot, push) = (cx.host.logs().head(log)?.place, self.push);
        let channel = self.channel(cx, log)?;
        let (ranges, exclude) = (
            [(EntryKey::first_at(request.from_lamport), end)].into(),
            request.exclude.map(Into::into),
        );
        channel.answers.push_back(Answer::Ranges { ranges, snapshot, exclude });
        channel.cursor = channel.cursor.or(push.then_some(snapshot));
        // A device asks in return before it answers, because its request carries its proof of
        // access. The relay asks after it has answered.
        if cx.host.access_key(log)?.is_some() { self.ask_in_return(cx, log) } else { Ok(()) }
    }

    pub(super) fn ask_in_return(&mut self, cx: &mut Context<'_>, log: LogId) -> Result<(), Halt> {
        let subscribed = |it: &Channel| it.asking > 0 || (self.push && it.asked.is_some());
        if matches!(self.side, Side::Dialler { .. })
            || self.channels.get(&log).is_none_or(subscribed)
        {
            return Ok(());
        }
        self.ask(cx, Request { log, ..Request::default() })
    }

    /// Checks a request's proof, and opens the log here if the request may do that.
    fn admit(
        &mut self,
        cx: &mut Context<'_>,
        request: Request<'_>,
        stamp: Stamp<'_>,
        opening: Array<'_>,
    ) -> Result<(Access, Option<PublicKey>), Halt> {
        let (log, peer) = (request.log, self.known_peer()?.clone());
        let mut key = None;
        if let Some(proof) = request.credentials {
            let mut likely = vec![peer.key.clone()];
            if !Binding::names_key(proof) {
                likely.extend(cx.host.listed_keys(log, MAX_TRIED_KEYS)?);
            }
            self.charge(cx, WORK_PER_SIGNATURE * likely.len() as u64)?;
            let recipient = self.local.key.public().thumbprint();
            let binding =
                Binding { log, recipient, nonce: &self.nonce, timestamp: stamp.timestamp };
            key = binding.check(proof, &likely, self.wire_time(cx.host.now()));
            if key.is_none() {
                return Err(self.deny(cx, log).into());
            }
        }
        let mut access = cx.host.access(log, &peer, key.as_ref())?;
        let offered = opening.iter().take(1 + MAX_PREREQUISITES).map(Entry::from_wire);
        // Entries that come after the one that gives access are taken too, so that other peers get them together.
        let offering = key.as_ref().filter(|_| matches!(access, Access::Denied | Access::Only(_)));
        for (number, entry) in offered.map_while(Result::ok).enumerate() {
            let Some(key) = offering else { break };
            self.charge(cx, if number == 0 { 0 } else { WORK_PER_SIGNATURE })?;
            if cx.host.may_open(log, &peer, key, &entry.payload)? {
                if !self.store(cx, log, &[entry])? {
                    break;
                } else if let Access::Only(places) = &access {
                    self.charge(cx, WORK_PER_ENTRY * places.len() as u64)?;
                }
                access = cx.host.access(log, &peer, Some(key))?;
            }
        }
        if access == Access::Denied {
            return Err(self.deny(cx, log).into());
        }
        Ok((access, key))
    }

    /// Drops `log`, and returns the fault that refuses it to the peer. The peer then drops it too,
    /// with the answers that it owes, so this side must not go on waiting for them.
    pub(super) fn deny(&mut self, cx: &mut Context<'_>, log: LogId) -> Fault {
        self.take_denial(cx, log);
        unauthorized(log)
    }

    pub(super) fn ask(&mut self, cx: &mut Context<'_>, request: Request<'_>) -> Result<(), Halt> {
        let (log, now) = (request.log, cx.host.now());
        let nonce = self.peer_nonce.as_deref().unwrap_or_default();
        let timestamp = &time::format(self.wire_time(now));
        let binding = Binding { log, recipient: self.peer_thumbprint, nonce, timestamp };
        let credentials = cx.host.access_key(log)?.map(|key| binding.prove(&key));

        let mut opening = Page::new(self.limit / 2, self.limit / 2);
        if self.uses(extension::OFFER)
            && self.known_peer()?.standing == Standing::Relay
            && let Some(place) = cx.host.opening(log)?
        {
            let more = cx.host.prerequisites(log)?;
            let places = [&[place], &more[more.len().saturating_sub(MAX_PREREQUISITES)..]].concat();
            logs::visit_places(cx.host.logs(), log, &places, &mut |entry| opening.add(&entry))?;
        }
        let channel = self.channel(cx, log)?;
        (channel.asking, channel.asked) = (channel.asking + 1, Some(now));
        let request = Request { credentials: credentials.as_deref(), ..request };
        // The proof holds only with its request's own timestamp.
        self.send_at(cx, now, Message::Request(request), opening.entries());
        Ok(())
    }
}

/// The fault that refuses access to `log`. It is the same for an unknown log as for a wrong proof,
/// so that it does not reveal whether the log exists.
pub(super) fn unauthorized(log: LogId) -> Fault {
    Code::Unauthorized.about(log, "the channel credentials are invalid, or the channel is unknown")
}
