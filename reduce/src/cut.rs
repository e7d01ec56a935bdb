//! Cuts: choosing the tips for one, and judging a seat's facts again when its cuts change.

use std::collections::BTreeSet;

use ampoule_journal::{
    Chain, ChainKind, Fact, FactId, Link, Messages, Place, Reason, Removal, SeatCut, SeatId, Store,
    StoreError, Tip, Verdict,
};

use crate::changes::{MessageChange, WriteError};
use crate::intake::Intake;
use crate::intersection::CutIntersection;
use crate::reducer::Reducer;
use crate::roster::{Roster, Standing};
use crate::rules::{self, Halt, Known, MAX_TIPS};
use crate::seat::{SeatLog, Share};

impl Reducer {
    /// The cut that keeps every fact of `seat` that is held here. It also keeps the messages that
    /// are known to be on their way: the last one that the seat named when it left, and those that
    /// its other cuts keep.
    pub fn tips(&mut self, store: &mut impl Store, seat: SeatId) -> Result<SeatCut, StoreError> {
        let mut messages: Vec<_> = self.roster.parting_tip(seat).into_iter().collect();
        let Some(log) = self.seats.get(&seat) else {
            return Ok(SeatCut { seat, control: Vec::new(), messages });
        };
        let control = match log.control.is_forked() {
            false => log.judged.into_iter().collect(),
            true => heads(store, seat, ChainKind::Control, |store, link| {
                Ok(self.records.get(store, link.tip.id)?.is_some())
            })?,
        };
        messages.extend(&log.gaps);
        match log.messages.is_linear() {
            true => messages.extend(log.messages.top()),
            false => messages.extend(heads(store, seat, ChainKind::Message, |_, _| Ok(true))?),
        }
        messages.sort_unstable_by(|a, b| b.cmp(a));
        messages.dedup();
        messages.truncate(MAX_TIPS);
        Ok(SeatCut { seat, control, messages })
    }

    /// The cut that keeps what this log held of `seat` when it ended at `last`.
    #[doc(hidden)]
    pub fn tips_as_of(
        &mut self,
        store: &mut impl Store,
        seat: SeatId,
        last: Place,
    ) -> Result<SeatCut, StoreError> {
        let control = heads(store, seat, ChainKind::Control, |store, link| {
            Ok(link.place <= last && self.records.get(store, link.tip.id)?.is_some())
        })?;
        let messages = heads(store, seat, ChainKind::Message, |_, link| Ok(link.place <= last))?;
        Ok(SeatCut { seat, control, messages })
    }

    /// The roster as it would be if each of these seats wrote its removal next.
    #[doc(hidden)]
    pub fn preview(
        &mut self,
        store: &impl Store,
        removals: &[(SeatId, Removal)],
    ) -> Result<Roster, WriteError> {
        let mut preview = self.roster.clone();
        for (author, removal) in removals {
            let (roster, records) = (&self.roster, &mut self.records);
            let seat = roster.seat(*author).ok_or(WriteError::Invalid(Reason::Forged))?;
            let known = &mut Known { roster, records: &mut |id| records.get(store, id) };
            let entry =
                rules::removal(known, seat, removal.clone()).map_err(|halt| match halt {
                    Halt::Store(error) => error.into(),
                    Halt::Reject(reason) => WriteError::Invalid(reason),
                    Halt::Wait(_) => WriteError::Invalid(Reason::BadReference),
                })?;
            // The fact is not signed yet, so its author's id stands in for its own.
            preview.add(FactId::from_bytes(*author.as_bytes()), *author, None, entry);
        }
        preview.update();
        Ok(preview)
    }

    /// Brings verdicts and the tally in line with the roster, at the end of a merge.
    pub(crate) fn apply_cuts(
        &mut self,
        store: &mut impl Store,
        intake: &mut Intake<'_>,
    ) -> Result<(), StoreError> {
        let update = if intake.changes.roster { self.roster.update() } else { Default::default() };
        self.roster_unsaved |= intake.changes.roster;
        intake.changes.voided_removals = update.voided;
        for (seat, was) in update.standings {
            let loses_nothing = was == Standing::Whole && self.is_kept_whole(seat);
            if was != *self.roster.view.standing(seat) && !loses_nothing {
                intake.rejudge.insert(seat);
            }
        }
        let rejudge = std::mem::take(&mut intake.rejudge);
        for &seat in &rejudge {
            intake.repeats = true;
            self.rejudge(store, intake, seat)?;
        }
        if update.is_whole || !rejudge.is_empty() {
            self.retally();
        }
        Ok(())
    }

    /// Whether every cut on `seat` ends exactly at the top of its chains, and those have no fork or
    /// hole. This is the usual case. The cuts then void nothing, so no chain need be walked.
    fn is_kept_whole(&self, seat: SeatId) -> bool {
        let empty = SeatLog::default();
        let log = self.seats.get(&seat).unwrap_or(&empty);
        let Standing::Cut(removals) = self.roster.view.standing(seat) else { return false };
        [(ChainKind::Control, &log.control), (ChainKind::Message, &log.messages)].iter().all(
            |(kind, chain)| {
                let ends_at_top = |id| self.cut_tips(id, seat, *kind) == chain.top().as_slice();
                chain.is_linear() && removals.iter().copied().all(ends_at_top)
            },
        )
    }

    fn cut_tips(&self, removal: FactId, seat: SeatId, chain: ChainKind) -> &[Tip] {
        self.roster.cut(removal, seat).map_or(&[], |cut| match chain {
            ChainKind::Control => &cut.tips.control,
            ChainKind::Message => &cut.tips.messages,
        })
    }

    /// Walks a seat's chains down from the tips of its cuts, and counts again what all of them keep.
    fn rejudge(
        &mut self,
        store: &mut impl Store,
        intake: &mut Intake<'_>,
        seat: SeatId,
    ) -> Result<(), StoreError> {
        let (mut share, mut gaps) = (Share::default(), Vec::new());
        for chain in [ChainKind::Control, ChainKind::Message] {
            let mut intersection = match self.roster.view.standing(seat) {
                Standing::Whole => CutIntersection::new(None::<[Tip; 0]>),
                Standing::Void => CutIntersection::new([None]),
                Standing::Cut(removals) => CutIntersection::new(
                    removals.iter().map(|id| self.cut_tips(*id, seat, chain).iter().copied()),
                ),
            };
            Chain::walk(store, seat, chain, |store, link| {
                let kept = intersection.visit(&link.tip, before(&link));
                let verdict = if kept { Verdict::Effective } else { Verdict::Void };
                if link.verdict == Verdict::Effective || (kept && link.verdict == Verdict::Void) {
                    self.recount(store, intake, &mut share, seat, chain, link, verdict)?;
                }
                Ok(true)
            })?;
            gaps = intersection.missing();
        }
        let log = self.seats.entry(seat).or_default();
        (log.share, log.gaps, log.unsaved) = (share, gaps, true);
        Ok(())
    }

    #[expect(clippy::too_many_arguments, reason = "the body of one loop")]
    fn recount(
        &mut self,
        store: &mut impl Store,
        intake: &mut Intake<'_>,
        share: &mut Share,
        seat: SeatId,
        chain: ChainKind,
        link: Link,
        verdict: Verdict,
    ) -> Result<(), StoreError> {
        let damaged = || StoreError::new(format!("entry {} is not the fact it was", link.place));
        let (kept, changed) = (verdict == Verdict::Effective, verdict != link.verdict);
        if changed {
            store.put_link(seat, chain, Link { verdict, ..link })?;
        }
        if chain == ChainKind::Control {
            if kept {
                let record = self.records.get(store, link.tip.id)?.ok_or_else(damaged)?;
                share.count_control(link.tip, &record.detail);
            }
            return Ok(());
        }
        let entry = store.entry(link.place)?;
        let messages = Fact::decode(&entry).and_then(|fact| Messages::decode(fact.body));
        let messages = messages.map_err(|_| damaged())?;
        let anchor = self.checkpoint(store, messages.checkpoint)?.ok_or_else(damaged)?;
        if kept {
            share.count_messages(link.tip, &anchor, &messages);
        }
        if changed {
            let (place, id, was) = (link.place, link.tip.id, Some(link.verdict));
            let anchor = Some(anchor);
            let change = MessageChange { place, id, seat, verdict, was, anchor, body: None };
            intake.changes.messages.push(change);
        }
        Ok(())
    }
}

/// If `link` is in `wanted`, replaces it there with the fact before it. Returns whether it was
/// there.
fn follow(wanted: &mut BTreeSet<Tip>, link: &Link) -> bool {
    let found = wanted.remove(&link.tip);
    if found {
        wanted.extend(before(link));
    }
    found
}

fn before(link: &Link) -> Option<Tip> {
    Some(Tip { id: link.prev?, seq: link.tip.seq.checked_sub(1)? })
}

/// The highest usable facts that no other usable fact follows.
fn heads<S: Store>(
    store: &mut S,
    seat: SeatId,
    chain: ChainKind,
    mut usable: impl FnMut(&S, &Link) -> Result<bool, StoreError>,
) -> Result<Vec<Tip>, StoreError> {
    let (mut heads, mut covered) = (Vec::new(), BTreeSet::new());
    Chain::walk(store, seat, chain, |store, link| {
        if !follow(&mut covered, &link) && usable(store, &link)? {
            heads.push(link.tip);
            covered.insert(link.tip);
            follow(&mut covered, &link);
        }
        Ok(heads.len() < MAX_TIPS)
    })?;
    Ok(heads)
}
