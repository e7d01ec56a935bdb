//! Following a group's control facts: what they mean for its details and for its timeline.

use ampoule_journal::{ChainKind, Fact, FactId, GroupId, Kind, Place, SeatId, Store, Tip, Verdict};
use serde::{Deserialize, Serialize};

use super::Groups;
use crate::Result;
use crate::device::changes::ChangeLog;
use crate::device::details::Details;
use crate::history::Mode;
use crate::history::news::StoredEvent;
use crate::index::log_of;

/// A control fact's id, and its place in its author's chain.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Authored {
    pub(crate) id: FactId,
    pub(crate) seat: SeatId,
    seq: u64,
}

/// A valid control fact, void or not.
pub(crate) struct ControlFact {
    pub(crate) authored: Authored,
    pub(crate) kind: Kind,
    pub(crate) body: Vec<u8>,
}

impl Groups<'_, '_> {
    /// Acts on the control facts that a merge or a write has found valid. `messages` has the place and the first
    /// generation of each fact of messages that came with them in the general channel.
    pub(crate) fn follow_control(
        &mut self,
        group: GroupId,
        facts: &[(Place, FactId, Kind)],
        messages: &[(Place, u64)],
    ) -> Result<()> {
        let has = |kinds: &[Kind]| facts.iter().any(|(.., kind)| kinds.contains(kind));
        // This goes first, so that no new detail loses to one that a cut among these facts has voided.
        if has(&[Kind::REMOVAL]) {
            Details::new(self.reborrow()).reconsider(group)?;
        }
        for &(place, id, kind) in facts {
            let shown = match kind {
                Kind::DETAIL | Kind::RESTATEMENT | Kind::ROOT => {
                    Details::new(self.reborrow()).take(group, id, kind)?
                }
                Kind::GENESIS | Kind::GRANT | Kind::REMOVAL | Kind::LEAVE => {
                    Vec::from_iter(self.control_fact(group, id)?.map(|fact| fact.authored))
                }
                Kind::SHARING => self.sharing().take_statement(group, id).map(|()| Vec::new())?,
                Kind::RENEWAL => {
                    self.renewals().take_statement(group, id, place).map(|()| Vec::new())?
                }
                _ => continue,
            };
            for fact in shown {
                let next = messages.iter().filter(|(at, _)| *at > place).map(|(_, it)| *it).min();
                ChangeLog::new(self.reborrow()).add(group, fact, next)?;
            }
        }
        self.follow_protection(group, facts)?;
        if has(&[
            Kind::RENEWAL,
            Kind::GRANT,
            Kind::LINK,
            Kind::REMOVAL,
            Kind::LEAVE,
            Kind::CHANNEL,
            Kind::POLICY,
            Kind::POST_QUANTUM,
        ]) {
            self.note_renewal_change(group)?;
        }
        if has(&[Kind::SHARING, Kind::REMOVAL])
            || self.state.expects_sharing.contains(&log_of(group))
        {
            self.sharing().reconsider(group)?;
        }
        if has(&[Kind::GENESIS, Kind::GRANT, Kind::LINK, Kind::REMOVAL, Kind::ROOT]) {
            self.record(log_of(group), |record| {
                record.has_details_due = true;
                record.has_people_due |= has(&[Kind::GRANT, Kind::LINK]);
            })?;
            self.state.due.stop_gathering();
        }
        Ok(())
    }

    /// The valid control fact with this id, if it is here.
    pub(crate) fn control_fact(
        &mut self,
        group: GroupId,
        id: FactId,
    ) -> Result<Option<ControlFact>> {
        let (participant, store) = self.view(group)?;
        let Some(place) = participant.reducer().place(&store, id)? else { return Ok(None) };
        let entry = store.entry(place)?;
        let Ok(Fact { seat, seq, kind, body, .. }) = Fact::decode(&entry) else { return Ok(None) };
        let verdict =
            store.link(seat, ChainKind::Control, Tip { seq, id })?.map(|link| link.verdict);
        let is_valid =
            kind == Kind::GENESIS || matches!(verdict, Some(Verdict::Effective | Verdict::Void));
        Ok(is_valid.then(|| ControlFact {
            authored: Authored { id, seat, seq },
            kind,
            body: body.to_vec(),
        }))
    }

    /// Whether no cut voids a valid control fact.
    pub(crate) fn is_effective(
        &mut self,
        group: GroupId,
        Authored { id, seat, seq }: Authored,
    ) -> Result<bool> {
        let (participant, store) = self.view(group)?;
        if id == group.genesis() || participant.reducer().roster().is_uncut(seat) {
            return Ok(true);
        }
        let link = store.link(seat, ChainKind::Control, Tip { seq, id })?;
        Ok(link.is_some_and(|link| link.verdict == Verdict::Effective))
    }

    /// Adds an event about a group, unless the group is hidden or its log is being replayed.
    pub(crate) fn announce(&mut self, group: GroupId, news: StoredEvent) -> Result<()> {
        let is_news = self.state.mode == Mode::Live && self.group_info(group).is_ok();
        if is_news { self.cx.publish(news) } else { Ok(()) }
    }
}
