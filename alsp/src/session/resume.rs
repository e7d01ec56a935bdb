//! The `resume` extension: starting from the dialler's bookmark, or else from a comparison.

use super::outgoing::Answer;
use super::{Context, Session, Side};
use crate::compare::Comparison;
use crate::error::Halt;
use crate::message::{Message, Request, extension};
use crate::{Bookmark, Fault, LogId, Mark, Source, time};

/// A log with no more entries than this is exchanged whole, which is cheaper than comparing it.
const SMALL_LOG: u64 = 16;

/// The most bytes in one turn of a comparison.
const TURN_LEN: usize = 256 * 1024;

impl Session {
    /// The point from which a dialler asks its peer to resume `log`: the peer's last known head,
    /// and how far its log has been received. If this is `None` and `resume` is in use, the two
    /// sides compare their logs instead.
    pub(super) fn starting_point(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
    ) -> Result<Option<(Mark, u64)>, Halt> {
        let (Side::Dialler { thorough, .. }, true) = (self.side, self.uses(extension::RESUME))
        else {
            return Ok(None);
        };
        let (now, logs) = (time::seconds(cx.host.now()), cx.host.logs());
        let bookmark = logs.bookmark(self.peer_thumbprint, log)?.unwrap_or_default();
        // A comparison that was cut short leaves `got` or `gave` at 0, and must be made again.
        let whole = bookmark.got.min(bookmark.gave) > 0 || logs.head(log)?.place <= SMALL_LOG;
        let fresh = !bookmark.ahead && bookmark.is_fresh(now);
        self.keep_bookmark(cx, log, bookmark)?;
        Ok((whole && fresh && !thorough).then_some((bookmark.known, bookmark.got)))
    }

    /// Starts both directions from the dialler's bookmark, or else from a comparison.
    pub(super) fn resume(
        &mut self,
        cx: &mut Context<'_>,
        request: Request<'_>,
    ) -> Result<(), Halt> {
        let (log, now, logs) = (request.log, time::seconds(cx.host.now()), cx.host.logs());
        let mut comparison = Comparison::new(
            log,
            self.session_key("ampoule 1 comparison key"),
            logs.head(log)?.place,
        );
        let bookmark = match self.side {
            Side::Dialler { .. } => logs.bookmark(self.peer_thumbprint, log)?.unwrap_or_default(),
            Side::Listener { .. } => Bookmark::default(),
        };
        match (self.side, request.resume, request.ranges) {
            (Side::Listener { .. }, Some((known, after)), _)
                if after <= known.place && logs.holds(log, known)? =>
            {
                self.channel(cx, log)?.start_after(after);
                self.ask_in_return(cx, log)
            }
            (Side::Listener { .. }, ..) => {
                let ranges = comparison.open(logs)?.encode();
                self.charge(cx, std::mem::take(&mut comparison.work))?;
                self.channel(cx, log)?.comparison = Some(comparison);
                self.ask(cx, Request { log, ranges: Some(&ranges), ..Request::default() })
            }
            (Side::Dialler { .. }, _, None) => {
                let channel = self.channel(cx, log)?;
                channel.start_after(if channel.round == Some(bookmark.round) {
                    bookmark.gave
                } else {
                    0
                });
                Ok(())
            }
            (Side::Dialler { .. }, _, Some(ranges)) => {
                let fresh = Bookmark {
                    round: bookmark.round + 1,
                    compared: Some(now),
                    ..Bookmark::default()
                };
                logs.set_bookmark(self.peer_thumbprint, log, fresh)?;
                self.keep_bookmark(cx, log, fresh)?;
                self.channel(cx, log)?.comparison = Some(comparison);
                self.take_turn(cx, log, ranges)
            }
        }
    }

    fn keep_bookmark(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        bookmark: Bookmark,
    ) -> Result<(), Fault> {
        let source = self.source_of(bookmark);
        let channel = self.channel(cx, log)?;
        (channel.source, channel.round) = (source, Some(bookmark.round));
        Ok(())
    }

    pub(super) fn take_turn(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        theirs: &[u8],
    ) -> Result<(), Halt> {
        // The comparison may have ended with a denial that crossed this message.
        let Some(mut comparison) = self.channels.get_mut(&log).and_then(|it| it.comparison.take())
        else {
            return Ok(());
        };
        let turn = comparison.answer(cx.host.logs(), theirs, TURN_LEN.min(self.limit / 4))?;
        self.charge(cx, std::mem::take(&mut comparison.work))?;
        if let Some(turn) = &turn {
            self.send(cx, Message::Compare(log, &turn.encode()));
        }
        let channel = self.channel(cx, log)?;
        if turn.is_some_and(|turn| turn.expects_answer()) {
            channel.comparison = Some(comparison);
        } else {
            let Comparison { mut owed, snapshot, .. } = comparison;
            owed.sort_unstable();
            channel.answers.push_back(Answer::Ranges {
                ranges: owed.into(),
                snapshot,
                exclude: None,
            });
            channel.cursor = Some(snapshot);
        }
        Ok(())
    }

    /// Changes the bookmark of `log`, unless another session has begun a new round of it.
    pub(super) fn update_bookmark(
        &self,
        cx: &mut Context<'_>,
        log: LogId,
        change: impl FnOnce(&mut Bookmark),
    ) -> Result<(), Halt> {
        let Some(round) = self.channels.get(&log).and_then(|it| it.round) else { return Ok(()) };
        let held = cx.host.logs().bookmark(self.peer_thumbprint, log)?.unwrap_or_default();
        let mut bookmark = held;
        change(&mut bookmark);
        if held.round == round && bookmark != held {
            bookmark.compared.get_or_insert(time::seconds(cx.host.now()));
            cx.host.logs().set_bookmark(self.peer_thumbprint, log, bookmark)?;
        }
        Ok(())
    }

    /// The source under which the peer's entries are stored in this round of a bookmark.
    pub(super) fn source_of(&self, bookmark: Bookmark) -> Source {
        Source::derive(&[&self.peer_thumbprint.0, &bookmark.round.to_be_bytes()])
    }

    /// A key that both sides have, and that is new in each session.
    pub(super) fn session_key(&self, context: &str) -> [u8; 32] {
        let mut nonces = [self.nonce.as_str(), self.peer_nonce.as_deref().unwrap_or_default()];
        nonces.sort_unstable();
        blake3::derive_key(context, nonces.concat().as_bytes())
    }
}
