//! Which messages of an old journal count once a device has followed its successor.
//!
//! Its founder can still cut anyone there, and those who were left out can still write. So the successor names each
//! seat's last message. All up to that counts, whatever cut comes later. What follows it counts by the old journal's own
//! rules, and only while its author is in the group.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_journal::{ChainKind, GroupId, Link, Place, SeatId, Store, Tip, Verdict};
use serde::{Deserialize, Serialize};

use super::{Renewals, row};
use crate::device::replay::Replay;
use crate::history::news::StoredEvent;
use crate::renewal::Statement;
use crate::table::Table;
use crate::{MemberId, Result};

/// 250 tips are 19 KiB, and a fact holds 24 KiB.
const TIPS_PER_FACT: usize = 250;
const LINKS_PER_STEP: usize = 1024;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Closure {
    named: BTreeMap<SeatId, NamedChain>,
    /// The members of the old journal who are not in the group.
    outsiders: BTreeSet<MemberId>,
}

/// A named tip and the facts before it, by their places in this device's log.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct NamedChain {
    tip: Tip,
    last: u64,
    /// The seat's other message facts below `last`. There are none unless it has forked its chain.
    others: BTreeSet<u64>,
}

impl Closure {
    pub(crate) fn load(history: &Table<'_>, group: GroupId) -> Result<Self> {
        Ok(history.load(&row(group, b'c', &[]))?.unwrap_or_default())
    }

    /// The verdict that a message fact is shown with.
    pub(crate) fn judge(
        &self,
        (seat, member): (SeatId, MemberId),
        place: Place,
        verdict: Verdict,
    ) -> Verdict {
        let is_named = self
            .named
            .get(&seat)
            .is_some_and(|it| place.0 <= it.last && !it.others.contains(&place.0));
        match verdict {
            Verdict::Void if is_named => Verdict::Effective,
            Verdict::Effective if !is_named && self.outsiders.contains(&member) => Verdict::Void,
            other => other,
        }
    }
}

impl Renewals<'_, '_> {
    /// Names the last effective message of each seat of `group` in its successor.
    pub(super) fn state_tips(&mut self, group: GroupId, successor: GroupId) -> Result<()> {
        let ((participant, store), mut tips) = (self.groups.view(group)?, Vec::new());
        for seat in participant.reducer().roster().seats() {
            walk(&store, seat.id, |link| {
                tips.extend((link.verdict == Verdict::Effective).then_some((seat.id, link.tip)));
                link.verdict != Verdict::Effective
            })?;
        }
        let facts = tips.len().div_ceil(TIPS_PER_FACT).max(1);
        let mut chunks = tips.chunks(TIPS_PER_FACT);
        (0..facts).try_for_each(|_| {
            self.state(successor, &Statement::Tips(chunks.next().unwrap_or_default().to_vec()))
        })
    }

    /// Brings the closure of `group` up to date, and its history too if that changes it.
    pub(super) fn close(
        &mut self,
        group: GroupId,
        successor: GroupId,
        is_outsider: impl Fn(&MemberId) -> bool,
    ) -> Result<()> {
        let mut tips = BTreeMap::new();
        for stated in self.statements(successor)? {
            if let Statement::Tips(more) = stated.statement {
                tips.extend(more);
            }
        }
        let before = Closure::load(&self.groups.cx.tables.history, group)?;
        let ((participant, store), mut after, mut is_changed) =
            (self.groups.view(group)?, before.clone(), false);
        let seats = || participant.reducer().roster().seats();
        after.outsiders = seats().map(|seat| seat.member).filter(is_outsider).collect();
        for seat in seats() {
            let known = before.named.get(&seat.id);
            if let Some(tip) =
                tips.get(&seat.id).filter(|tip| known.is_none_or(|it| it.tip.seq < tip.seq))
            {
                after
                    .named
                    .extend(NamedChain::find(&store, seat.id, *tip)?.map(|chain| (seat.id, chain)));
            }
            let is_outsider = |closure: &Closure| closure.outsiders.contains(&seat.member);
            if !is_changed
                && (known != after.named.get(&seat.id)
                    || is_outsider(&before) != is_outsider(&after))
            {
                walk(&store, seat.id, |link| {
                    let judge = |closure: &Closure| {
                        closure.judge((seat.id, seat.member), link.place, link.verdict)
                    };
                    is_changed = judge(&before) != judge(&after);
                    !is_changed
                })?;
            }
        }
        self.groups.cx.tables.history.save(&row(group, b'c', &[]), &after)?;
        if is_changed {
            Replay::new(self.groups.reborrow()).rebuild(group, None)?;
            self.groups.cx.publish(StoredEvent::Group(self.groups.current(group)))?;
        }
        Ok(())
    }
}

impl NamedChain {
    /// None unless the tip is here.
    fn find(store: &impl Store, seat: SeatId, tip: Tip) -> Result<Option<Self>> {
        let (mut wanted, mut last, mut others) = (Some(tip), None, BTreeSet::new());
        walk(store, seat, |link| {
            if Some(link.tip) == wanted {
                wanted =
                    link.prev.zip(link.tip.seq.checked_sub(1)).map(|(id, seq)| Tip { id, seq });
                last = last.max(Some(link.place.0));
            } else {
                others.insert(link.place.0);
            }
            true
        })?;
        Ok(last.map(|last| Self { tip, last, others: others.range(..last).copied().collect() }))
    }
}

/// Visits a seat's message facts from the highest down, while `visit` is true.
fn walk(store: &impl Store, seat: SeatId, mut visit: impl FnMut(&Link) -> bool) -> Result<()> {
    let (mut below, mut step) = (None, 1);
    loop {
        let links = store.links_below(seat, ChainKind::Message, below, step)?;
        if links.is_empty() || !links.iter().all(&mut visit) {
            return Ok(());
        }
        (below, step) = (links.last().map(|link| link.tip), LINKS_PER_STEP);
    }
}
