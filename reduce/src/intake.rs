//! The way in: authenticates facts, judges them, parks those that must wait, and counts the rest.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use ampoule_journal::{
    Awaited, Batch, Body, Candidate, ChainKind, Fact, Kind, Link, Messages, Place, Reason, SeatId,
    Signed, SigningKey, Store, StoreError, Tip, Verdict,
};

use crate::changes::{Changes, ControlChange, MessageChange, WriteError};
use crate::record::Anchor;
use crate::reducer::Reducer;
use crate::rules::{self, Halt, Judged, Known};

/// How many woken entries are read back at a time: at most 96 MiB, and usually about 2.
const WAKE_BATCH: usize = 4096;

/// The state of one merge.
#[derive(Default)]
pub(crate) struct Intake<'a> {
    pub(crate) changes: Changes<'a>,
    /// Seats whose facts must be judged again: each is cut, and a fact of it has arrived that the
    /// cut may keep.
    pub(crate) rejudge: BTreeSet<SeatId>,
    /// Whether a message fact may be in `changes` twice.
    pub(crate) repeats: bool,
    woken: VecDeque<Place>,
}

enum Judgement<'f> {
    Control(Box<Judged>),
    Messages(Arc<Anchor>, Messages<'f>),
    /// Waiting, or rejected without linking its chain.
    Halted(Verdict, Option<Arc<Anchor>>),
}

impl Reducer {
    /// Reduces `entries`, which the caller has added to the log of `store`.
    ///
    /// They may be in any order, repeat earlier ones, or be garbage: a bad entry is reported in
    /// [`Changes::refused`] and holds up nothing. Larger batches need fewer signature checks.
    pub fn merge<'a>(
        &mut self,
        store: &mut impl Store,
        entries: &[(Place, &'a [u8])],
    ) -> Result<Changes<'a>, StoreError> {
        let mut intake = Intake::default();
        intake.changes.messages.reserve(entries.len());
        self.take(store, &mut intake, Batch::new(self.group, entries.iter().copied()), Some)?;
        self.finish(store, intake)
    }

    /// Signs `body` as the next control fact of `seat`, adds it to the log and reduces it.
    pub fn write(
        &mut self,
        store: &mut impl Store,
        seat: SeatId,
        body: &Body,
        key: &SigningKey,
    ) -> Result<(Tip, Changes<'static>), WriteError> {
        let after = self.seats.get(&seat).and_then(|log| log.judged);
        let signed = body.sign(self.group, seat, after, key)?;
        Ok((signed.tip, self.write_signed(store, &signed, key)?))
    }

    /// Signs `body` as the next message fact of `seat`, adds it to the log and reduces it.
    pub fn write_messages(
        &mut self,
        store: &mut impl Store,
        seat: SeatId,
        body: &[u8],
        key: &SigningKey,
    ) -> Result<(Tip, Changes<'static>), WriteError> {
        let signed =
            Fact::sign(self.group, Kind::MESSAGE, seat, self.message_tip(seat), body, key)?;
        Ok((signed.tip, self.write_signed(store, &signed, key)?))
    }

    /// Judges before it appends, so that an invalid fact never reaches the log.
    fn write_signed(
        &mut self,
        store: &mut impl Store,
        signed: &Signed,
        key: &SigningKey,
    ) -> Result<Changes<'static>, WriteError> {
        let fact = Fact::decode(&signed.bytes)?;
        if self.roster.seat(fact.seat).is_none_or(|seat| seat.key != key.public()) {
            return Err(WriteError::Invalid(Reason::Forged));
        }
        let mut candidate = Candidate { place: Place(0), id: signed.tip.id, fact };
        let judgement = self.judge(store, &candidate)?;
        let refusal = match &judgement {
            Judgement::Control(judged) => judged.outcome.as_ref().err().copied(),
            Judgement::Messages(..) => None,
            Judgement::Halted(Verdict::Rejected(reason), _) => Some(*reason),
            Judgement::Halted(..) => Some(Reason::BadReference),
        };
        if let Some(reason) = refusal {
            return Err(WriteError::Invalid(reason));
        }
        candidate.place = store.append(&signed.bytes)?;
        let mut intake = Intake::default();
        self.admit(store, &mut intake, &candidate)?;
        self.settle(store, &mut intake, &candidate, judgement, None, None)?;
        Ok(self.finish(store, intake)?)
    }

    /// Authenticates, judges and records the facts of `batch`. `lend` returns a fact's body if its
    /// bytes live long enough to be put in the `Changes` for the caller, and `None` otherwise.
    fn take<'a, 'f>(
        &mut self,
        store: &mut impl Store,
        intake: &mut Intake<'a>,
        mut batch: Batch<'f>,
        lend: fn(&'f [u8]) -> Option<&'a [u8]>,
    ) -> Result<(), StoreError> {
        intake.changes.refused.extend(batch.malformed().iter().map(|&(at, why)| (at, why.into())));
        let mut index = 0;
        while let Some(&candidate) = batch.get(index) {
            let Candidate { fact, place, .. } = &candidate;
            let held = match self.seats.get_mut(&fact.seat) {
                Some(log) => log.chain(fact.kind.chain()).find(store, &candidate)?,
                None => None,
            };
            let proceed = match held {
                Some(link) => link.place == *place && matches!(link.verdict, Verdict::Waiting(_)),
                None => self.authenticate(store, intake, &mut batch, index, &candidate)?,
            };
            if proceed {
                let (judgement, was) = (self.judge(store, &candidate)?, held.map(|l| l.verdict));
                self.settle(store, intake, &candidate, judgement, was, lend(fact.body))?;
            }
            index += 1;
        }
        Ok(())
    }

    /// Admits a fact that is not held yet, if it is authentic.
    fn authenticate(
        &mut self,
        store: &mut impl Store,
        intake: &mut Intake<'_>,
        batch: &mut Batch<'_>,
        index: usize,
        candidate: &Candidate<'_>,
    ) -> Result<bool, StoreError> {
        let Candidate { place, id, fact } = candidate;
        let authentic = if fact.kind == Kind::GENESIS {
            let key = rules::founding_key(self.group, candidate);
            key.and_then(|key| fact.is_signed_by(*id, &key).then_some(()).ok_or(Reason::Forged))
        } else {
            let Some(seat) = self.roster.seat(fact.seat) else {
                store.wait(Awaited::Seat(fact.seat), *place)?;
                return Ok(false);
            };
            let mut is_vouched_for = || {
                let log = self.seats.entry(fact.seat).or_default();
                log.chain(fact.kind.chain()).vouches_for(store, candidate)
            };
            if batch.is_authentic(index, &seat.key) || is_vouched_for()? {
                Ok(())
            } else {
                store.wait(Awaited::Voucher(*id), *place)?;
                Err(Reason::Forged)
            }
        };
        match authentic {
            Ok(()) => self.admit(store, intake, candidate)?,
            Err(reason) => intake.changes.refused.push((*place, reason)),
        }
        Ok(authentic.is_ok())
    }

    fn admit(
        &mut self,
        store: &mut impl Store,
        intake: &mut Intake<'_>,
        candidate: &Candidate<'_>,
    ) -> Result<(), StoreError> {
        let fact = &candidate.fact;
        let log = self.seats.entry(fact.seat).or_default();
        if log.gaps.contains(&candidate.tip()) {
            intake.rejudge.insert(fact.seat);
        }
        let chain = log.chain(fact.kind.chain());
        let was_forked = chain.is_forked();
        if chain.admit(store, candidate)?
            && let Some(prev) = fact.prev
        {
            intake.woken.extend(store.wake(Awaited::Voucher(prev))?);
        }
        if chain.is_forked() && !was_forked {
            intake.changes.forked.insert(fact.seat);
        }
        intake.changes.authors.insert(fact.seat);
        Ok(())
    }

    fn judge<'f>(
        &mut self,
        store: &impl Store,
        candidate: &Candidate<'f>,
    ) -> Result<Judgement<'f>, StoreError> {
        let fact = &candidate.fact;
        let (roster, records) = (&self.roster, &mut self.records);
        let known = &mut Known { roster, records: &mut |id| records.get(store, id) };
        let mut found = None;
        let judgement = match fact.kind.chain() {
            ChainKind::Control => {
                rules::control(known, candidate).map(Box::new).map(Judgement::Control)
            }
            ChainKind::Message => (|| {
                let messages = Messages::decode(fact.body)?;
                let anchor = match &self.last_sender {
                    Some((seat, at)) if (*seat, at.id) == (fact.seat, messages.checkpoint) => {
                        at.clone()
                    }
                    _ => {
                        let author = roster.seat(fact.seat).ok_or(Reason::Forged)?;
                        let anchor = found.insert(known.anchor(messages.checkpoint)?);
                        rules::sender(known, author, anchor)?;
                        self.last_sender.insert((fact.seat, anchor.clone())).1.clone()
                    }
                };
                rules::generations(&anchor, &messages)
                    .inspect_err(|_| found = Some(anchor.clone()))?;
                Ok(Judgement::Messages(anchor, messages))
            })(),
        };
        judgement.or_else(|halt| match halt {
            Halt::Wait(on) => Ok(Judgement::Halted(Verdict::Waiting(on), found)),
            Halt::Reject(reason) => Ok(Judgement::Halted(Verdict::Rejected(reason), found)),
            Halt::Store(error) => Err(error),
        })
    }

    /// Records a judgement. Cuts are taken as they stood before this merge; `finish` corrects that.
    fn settle<'a>(
        &mut self,
        store: &mut impl Store,
        intake: &mut Intake<'a>,
        candidate: &Candidate<'_>,
        judgement: Judgement<'_>,
        was: Option<Verdict>,
        body: Option<&'a [u8]>,
    ) -> Result<(), StoreError> {
        let Candidate { place, id, fact: Fact { seat, kind, prev, .. } } = *candidate;
        let tip = candidate.tip();
        let uncut = self.roster.is_uncut(seat);
        let valid = if uncut { Verdict::Effective } else { Verdict::Void };
        let log = self.seats.entry(seat).or_default();
        log.unsaved = true;
        let (verdict, anchor) = match judgement {
            Judgement::Messages(anchor, messages) => {
                if uncut {
                    log.share.count_messages(tip, &anchor, &messages);
                    self.tally.count_messages(&anchor, messages.end, messages.count());
                } else if was.is_some() {
                    intake.rejudge.insert(seat);
                }
                (valid, Some(anchor))
            }
            Judgement::Control(judged) => {
                let Judged { record, before, outcome } = *judged;
                let record = self.records.put(store, id, record)?;
                log.judged = log.judged.max(Some(tip));
                if uncut {
                    log.share.count_control(tip, &record.detail);
                    self.tally.count_control(id, &record.detail);
                }
                intake.woken.extend(store.wake(Awaited::Fact(id))?);
                let verdict =
                    outcome.as_ref().map_or_else(|why| Verdict::Rejected(*why), |_| valid);
                if let Ok(entry) = outcome {
                    intake.changes.control.push(ControlChange { place, id, kind });
                    if let Some(entry) = entry {
                        for seat in &entry.seats {
                            intake.woken.extend(store.wake(Awaited::Seat(seat.id))?);
                        }
                        self.roster.add(id, seat, before, entry);
                        intake.changes.roster = true;
                    }
                }
                (verdict, None)
            }
            Judgement::Halted(verdict, anchor) => (verdict, anchor),
        };
        match verdict {
            Verdict::Waiting(on) => store.wait(Awaited::Fact(on), place)?,
            Verdict::Rejected(reason) => intake.changes.refused.push((place, reason)),
            Verdict::Effective | Verdict::Void => {}
        }
        if kind == Kind::MESSAGE {
            // Only a fact that was waiting is judged again.
            let waits = matches!(verdict, Verdict::Waiting(_));
            log.waiting = (log.waiting + u64::from(waits)).saturating_sub(was.is_some().into());
            intake.repeats |= was.is_some();
            intake.changes.messages.push(MessageChange {
                place,
                id,
                seat,
                verdict,
                was,
                anchor,
                body,
            });
        }
        store.put_link(seat, kind.chain(), Link { tip, prev, place, verdict })
    }

    fn finish<'a>(
        &mut self,
        store: &mut impl Store,
        mut intake: Intake<'a>,
    ) -> Result<Changes<'a>, StoreError> {
        while !intake.woken.is_empty() {
            let places = intake.woken.drain(..intake.woken.len().min(WAKE_BATCH));
            let entries = places.map(|at| Ok((at, store.entry(at)?)));
            let entries = entries.collect::<Result<Vec<_>, StoreError>>()?;
            let batch = Batch::new(self.group, entries.iter().map(|(at, e)| (*at, e.as_slice())));
            self.take(store, &mut intake, batch, |_| None)?;
        }
        self.apply_cuts(store, &mut intake)?;
        if intake.repeats {
            intake.changes.fold_messages();
        }
        Ok(intake.changes)
    }
}
