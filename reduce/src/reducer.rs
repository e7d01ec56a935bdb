//! The working set of one group: how it is saved, and what can be asked of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ampoule_journal::{
    AgreementKey, Body, Candidate, ChainKind, ChannelId, Fact, FactId, GroupId, Kind, NoteKey,
    Place, Policy, PublicKey, Reason, SeatId, Store, StoreError, Tip, Verdict,
};

use crate::record::{Anchor, Bump, Detail, Recipient, Records, RootInfo, RootRank};
use crate::roster::Roster;
use crate::rules;
use crate::seat::{Acknowledged, SeatLog};
use crate::tally::{ChannelTally, Tally};

const ROSTER: NoteKey = NoteKey(b'r', [0; 32]);

/// Reduces one group's facts as they arrive.
///
/// Every method that takes a store must be given the same one. If the store fails, drop the
/// reducer with the store's uncommitted changes, and [`load`](Self::load) it again.
#[derive(Clone, Debug)]
pub struct Reducer {
    pub(crate) group: GroupId,
    pub(crate) roster: Roster,
    pub(crate) roster_unsaved: bool,
    pub(crate) seats: BTreeMap<SeatId, SeatLog>,
    pub(crate) tally: Tally,
    pub(crate) records: Records,
    /// The last seat that was found to be allowed to send under a checkpoint. No later fact can change that.
    pub(crate) last_sender: Option<(SeatId, Arc<Anchor>)>,
}

impl Reducer {
    /// A reducer that holds no fact yet.
    pub fn new(group: GroupId) -> Self {
        Self {
            group,
            roster: Roster::default(),
            roster_unsaved: false,
            seats: BTreeMap::new(),
            tally: Tally::default(),
            records: Records::default(),
            last_sender: None,
        }
    }

    /// Picks up from the last [`save`](Self::save), without reading the log.
    pub fn load(store: &impl Store, group: GroupId) -> Result<Self, StoreError> {
        let mut reducer = Self::new(group);
        reducer.roster = store.load(ROSTER)?.unwrap_or_default();
        reducer.roster.restore();
        for seat in reducer.roster.seats().map(|seat| seat.id).chain([SeatId::NOBODY]) {
            reducer.seats.extend(store.load(seat_key(seat))?.map(|log| (seat, log)));
        }
        reducer.retally();
        Ok(reducer)
    }

    /// Writes the parts of the working set that have changed. Call it before each commit.
    pub fn save(&mut self, store: &mut impl Store) -> Result<(), StoreError> {
        if std::mem::take(&mut self.roster_unsaved) {
            store.save(ROSTER, &self.roster)?;
        }
        for (seat, log) in &mut self.seats {
            if std::mem::take(&mut log.unsaved) {
                store.save(seat_key(*seat), log)?;
            }
        }
        Ok(())
    }

    /// The group.
    pub fn group(&self) -> GroupId {
        self.group
    }

    /// Whether its first fact is here and valid.
    pub fn is_founded(&self) -> bool {
        self.tally.policy.is_some()
    }

    /// Its grants and seats.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.tally.policy.as_ref().map(|(_, policy)| policy.clone()).unwrap_or_default()
    }

    /// The fact that set that policy.
    pub fn policy_fact(&self) -> FactId {
        self.tally.policy.as_ref().map_or(self.group.genesis(), |(rank, _)| rank.id.0)
    }

    /// The highest root that is effective, or that an effective fact rests on.
    pub fn top_root(&self) -> Option<RootRank> {
        self.tally.top_root
    }

    /// How many effective messages the top root has carried.
    pub fn carried(&self) -> u64 {
        let carried = self.tally.carried.filter(|(root, _)| Some(*root) == self.tally.top_root);
        carried.map_or(0, |(_, count)| count)
    }

    /// The highest effective root that an admin made on a confirmed compromise (AMP §12.5).
    pub fn revoking_root(&self) -> Option<RootRank> {
        self.tally.revoking_root
    }

    /// The channels, ordered by id.
    pub fn channels(&self) -> impl Iterator<Item = (ChannelId, &ChannelTally)> {
        self.tally.channels.iter().map(|(id, tally)| (*id, tally))
    }

    /// One channel.
    pub fn channel(&self, id: ChannelId) -> Option<&ChannelTally> {
        self.tally.channels.get(&id)
    }

    /// A seat's latest acknowledgement.
    pub fn acknowledged(&self, seat: SeatId) -> Option<&Acknowledged> {
        self.seats.get(&seat)?.share.ack.as_ref()
    }

    /// A seat's current agreement key, and the fact that gave it.
    pub fn agreement_key(&self, seat: SeatId) -> Option<(AgreementKey, FactId)> {
        match self.acknowledged(seat) {
            Some(ack) => Some((ack.key, ack.at.id)),
            None => self.roster.seat(seat).and_then(|seat| Some((seat.prekey?, seat.origin))),
        }
    }

    /// The roots that the seat of `recipient` has acknowledged, oldest first. The list starts at
    /// the acknowledgement that published the key of `recipient`. If that is the seat's first key,
    /// which no acknowledgement published, it starts with `None`.
    ///
    /// Returns `None` if the seat has no acknowledgement, if its control chain is forked, or if the
    /// acknowledgements span more than `limit` facts.
    #[doc(hidden)]
    pub fn acknowledgements_since(
        &mut self,
        store: &impl Store,
        recipient: &Recipient,
        limit: usize,
    ) -> Result<Option<Vec<Option<RootRank>>>, StoreError> {
        let log = self.seats.get(&recipient.seat).filter(|log| !log.control.is_forked());
        let Some(latest) = log.and_then(|log| log.share.ack) else { return Ok(None) };
        let earlier = latest.at.seq.checked_sub(recipient.key_seq.unwrap_or(0));
        let Some(earlier) = earlier.filter(|count| *count < limit as u64) else { return Ok(None) };
        let mut roots = vec![latest.root];
        for link in store.links_below(
            recipient.seat,
            ChainKind::Control,
            Some(latest.at),
            earlier as usize,
        )? {
            if let Some(record) = self.records.get(store, link.tip.id)?
                && let Detail::Ack { root, .. } = record.detail
            {
                roots.push(root);
            }
        }
        roots.extend(recipient.key_seq.is_none().then_some(None));
        roots.reverse();
        Ok(Some(roots))
    }

    /// The effective vote of `seat` for `bump`, if that is its latest in the channel.
    pub fn vote(&self, seat: SeatId, bump: &Bump) -> Option<FactId> {
        let (parent, id) = self.seats.get(&seat)?.share.votes.get(&bump.channel)?;
        (*parent == bump.parent).then_some(*id)
    }

    /// One effective vote for `bump` from each of `witnesses` that has cast one.
    pub fn votes(&self, bump: &Bump, witnesses: &[PublicKey]) -> Vec<FactId> {
        let seats = witnesses.iter().flat_map(|member| self.roster.seats_of(*member));
        let votes = seats.filter_map(|seat| Some((seat.member, self.vote(seat.id, bump)?)));
        let mut votes: Vec<_> = votes.collect();
        votes.sort_unstable();
        votes.dedup_by_key(|(member, _)| *member);
        votes.into_iter().map(|(_, vote)| vote).collect()
    }

    /// The last message fact held of `seat`.
    pub fn message_tip(&self, seat: SeatId) -> Option<Tip> {
        self.seats.get(&seat)?.messages.top()
    }

    /// Whether the message chain of `seat` is certainly held up to `tip`.
    pub fn holds(&self, seat: SeatId, tip: Option<Tip>) -> bool {
        tip.is_none() || self.seats.get(&seat).is_some_and(|log| log.messages.holds(tip))
    }

    /// Whether this replica holds every message fact that the cuts of `seat` keep.
    pub fn holds_cut(&self, seat: SeatId) -> bool {
        self.seats.get(&seat).is_none_or(|log| log.gaps.is_empty())
    }

    /// Whether a message fact of `seat` waits, so that its root is not known yet.
    pub fn has_waiting(&self, seat: SeatId) -> bool {
        self.seats.get(&seat).is_some_and(|log| log.waiting > 0)
    }

    /// The uncut seats whose facts show that something is missing here: a part of their own chains,
    /// or what they have built on. Facts that are withheld from the end of a chain leave no trace.
    pub fn incomplete_seats(&self) -> impl Iterator<Item = SeatId> {
        let incomplete = |log: &SeatLog| {
            let (named, held) = (log.share.ack.and_then(|ack| ack.tip), log.messages.top());
            log.messages.has_hole()
                || log.waiting > 0
                || log.judged < log.control.top()
                || named.map(|tip| tip.seq) > held.map(|tip| tip.seq)
        };
        let seats = self.seats.iter().filter(move |(_, log)| incomplete(log));
        seats.map(|(seat, _)| *seat).filter(|seat| self.roster.is_uncut(*seat))
    }

    /// A valid root.
    pub fn root(
        &mut self,
        store: &impl Store,
        id: FactId,
    ) -> Result<Option<Arc<RootInfo>>, StoreError> {
        Ok(self.records.get(store, id)?.and_then(|record| match &record.detail {
            Detail::Root(root) => Some(root.clone()),
            _ => None,
        }))
    }

    /// Whether `id` is a valid `wraps` fact that has a wrap to a key which `wanted` accepts.
    pub fn wraps_to(
        &mut self,
        store: &impl Store,
        id: FactId,
        wanted: impl Fn(&AgreementKey) -> bool,
    ) -> Result<bool, StoreError> {
        Ok(self.records.get(store, id)?.is_some_and(|record| match &record.detail {
            Detail::Wraps { seats, recovery } => {
                seats.iter().map(|to| &to.key).chain(recovery).any(wanted)
            }
            _ => false,
        }))
    }

    /// A valid checkpoint.
    pub fn checkpoint(
        &mut self,
        store: &impl Store,
        id: FactId,
    ) -> Result<Option<Arc<Anchor>>, StoreError> {
        Ok(self.records.get(store, id)?.and_then(|record| match &record.detail {
            Detail::Checkpoint(anchor) => Some(anchor.clone()),
            _ => None,
        }))
    }

    /// Where a judged control fact lies in the log.
    pub fn place(&self, store: &impl Store, id: FactId) -> Result<Option<Place>, StoreError> {
        let Some(record) = self.records.peek(store, id)? else { return Ok(None) };
        let link = store.link(record.seat, ChainKind::Control, Tip { seq: record.seq, id })?;
        Ok(link.map(|link| link.place))
    }

    /// The body of a judged control fact, read from the log.
    pub fn body(&self, store: &impl Store, id: FactId) -> Result<Option<Body>, StoreError> {
        let Some(place) = self.place(store, id)? else { return Ok(None) };
        Ok(Fact::decode(&store.entry(place)?).and_then(|fact| Body::decode(&fact)).ok())
    }

    /// Where `facts` and all their prerequisites lie, in log order.
    pub fn closure(
        &self,
        store: &impl Store,
        mut facts: Vec<FactId>,
    ) -> Result<Vec<Place>, StoreError> {
        let mut places = BTreeSet::new();
        while let Some(id) = facts.pop() {
            let Some(place) = self.place(store, id)?.filter(|place| places.insert(*place)) else {
                continue;
            };
            let entry = store.entry(place)?;
            let Ok(fact) = Fact::decode(&entry) else { continue };
            facts.extend(fact.prev);
            facts.extend(self.roster.seat(fact.seat).map(|seat| seat.origin));
            facts.extend(Body::decode(&fact).iter().flat_map(Body::prerequisites));
        }
        Ok(places.into_iter().collect())
    }

    /// What became of a merged entry. None if its seat is unknown, so that it cannot be
    /// authenticated yet.
    pub fn verdict(
        &self,
        store: &impl Store,
        candidate: &Candidate<'_>,
    ) -> Result<Option<Verdict>, StoreError> {
        let fact = &candidate.fact;
        Ok(match store.link(fact.seat, fact.kind.chain(), candidate.tip())? {
            Some(link) => Some(link.verdict),
            None if fact.kind == Kind::GENESIS => {
                let refusal = rules::founding_key(self.group, candidate).err();
                Some(Verdict::Rejected(refusal.unwrap_or(Reason::Forged)))
            }
            None => self.roster.seat(fact.seat).map(|_| Verdict::Rejected(Reason::Forged)),
        })
    }

    pub(crate) fn retally(&mut self) {
        self.tally = Tally::default();
        self.seats.values().for_each(|log| self.tally.join(&log.share.tally));
        if self.is_founded() {
            self.tally.channel(ChannelId::general(self.group));
        }
    }
}

fn seat_key(seat: SeatId) -> NoteKey {
    NoteKey(b's', *seat.as_bytes())
}
