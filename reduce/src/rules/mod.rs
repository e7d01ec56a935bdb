//! When a fact is valid.
//!
//! Each rule reads only the fact and the facts that it names, never the present state. That is why
//! every replica agrees, and why a message in flight outlives any number of bumps.

mod membership;
mod ratchet;
mod roots;

use std::sync::Arc;

use ampoule_journal::{Body, Candidate, FactId, Kind, Malformed, Reason, StoreError};

pub use membership::{MAX_DEVICES, MAX_TIPS};
pub(crate) use membership::{founding_key, removal};
pub use ratchet::quorum;
pub(crate) use ratchet::{generations, sender};
pub use roots::{MAX_RECIPIENTS, MAX_WITNESSES};

use crate::record::{Anchor, Bump, Detail, FactRecord, RootInfo};
use crate::roster::{Entry, Roster, Seat};

/// The facts judged so far.
pub(crate) struct Known<'a> {
    pub(crate) roster: &'a Roster,
    pub(crate) records: &'a mut dyn FnMut(FactId) -> Result<Option<Arc<FactRecord>>, StoreError>,
}

/// Why a fact is not valid, or not yet.
#[derive(Debug)]
pub(crate) enum Halt {
    Wait(FactId),
    Reject(Reason),
    Store(StoreError),
}

/// A control fact whose prerequisites are all there.
pub(crate) struct Judged {
    pub(crate) record: FactRecord,
    /// The membership fact before it in its chain.
    pub(crate) before: Option<FactId>,
    pub(crate) outcome: Result<Option<Entry>, Reason>,
}

/// Judges an authentic control fact. [`Halt::Reject`] means that it does not even link its chain.
pub(crate) fn control(known: &mut Known<'_>, candidate: &Candidate<'_>) -> Result<Judged, Halt> {
    let Candidate { id, fact, .. } = candidate;
    let mut before = None;
    if let Some(after) = fact.after() {
        let prev = known.record(after.id)?;
        require(prev.seat == fact.seat && prev.seq == after.seq, Reason::BrokenChain)?;
        before = prev.last_act;
    }
    let (detail, outcome) = match body(known, candidate) {
        Ok((detail, entry)) => (detail, Ok(entry)),
        Err(Halt::Reject(reason)) => (Detail::Inert, Err(reason)),
        Err(other) => return Err(other),
    };
    let last_act = if matches!(outcome, Ok(Some(_))) { Some(*id) } else { before };
    let record = FactRecord { seat: fact.seat, seq: fact.seq, prev: fact.prev, last_act, detail };
    Ok(Judged { record, before, outcome })
}

fn body(known: &mut Known<'_>, candidate: &Candidate<'_>) -> Result<(Detail, Option<Entry>), Halt> {
    let Candidate { id, fact, .. } = candidate;
    let body = Body::decode(fact)?;
    if let Body::Genesis(genesis) = body {
        return membership::genesis(*id, genesis).map(|(detail, entry)| (detail, Some(entry)));
    }
    let roster = known.roster;
    let author = roster.seat(fact.seat).ok_or(Reason::BadReference)?;
    let for_authority = matches!(fact.kind, Kind::LINK | Kind::REMOVAL);
    require(for_authority || !author.is_authority(), Reason::NotPermitted)?;

    let act = |entry| (Detail::Act, Some(entry));
    let plain = |detail| (detail, None);
    match body {
        Body::Grant(grant) => membership::grant(known, author, candidate.tip(), grant).map(act),
        Body::Link(link) => membership::link(author, *id, &link).map(act),
        Body::Removal(removal) => membership::removal(known, author, removal).map(act),
        Body::Leave(leave) => Ok(act(membership::leave(&leave))),
        Body::Policy(change) => membership::policy(known, author, *id, change).map(plain),
        Body::Wraps(wraps) => roots::wraps(known, &wraps).map(plain),
        Body::Root(root) => roots::root(known, author, candidate, &root).map(plain),
        Body::Ack(ack) => roots::ack(known, author, &ack).map(plain),
        Body::Channel(channel) => ratchet::channel(known, author, &channel).map(plain),
        Body::Checkpoint(point) => ratchet::checkpoint(known, author, *id, &point).map(plain),
        Body::Proposal(proposal) => ratchet::proposal(known, author, *id, &proposal).map(plain),
        Body::Vote(vote) => ratchet::vote(known, author, &vote).map(plain),
        Body::Commit(commit) => ratchet::commit(known, &commit).map(plain),
        _ => Ok(plain(Detail::Inert)),
    }
}

impl Known<'_> {
    fn record(&mut self, id: FactId) -> Result<Arc<FactRecord>, Halt> {
        (self.records)(id).map_err(Halt::Store)?.ok_or(Halt::Wait(id))
    }

    fn root(&mut self, id: FactId) -> Result<Arc<RootInfo>, Halt> {
        match &self.record(id)?.detail {
            Detail::Root(root) => Ok(root.clone()),
            _ => Err(Reason::BadReference.into()),
        }
    }

    /// A root that is wrapped to `author`.
    fn root_for(&mut self, id: FactId, author: &Seat) -> Result<Arc<RootInfo>, Halt> {
        let root = self.root(id)?;
        require(root.recipient(author.id).is_some(), Reason::NotARecipient)?;
        Ok(root)
    }

    pub(crate) fn anchor(&mut self, id: FactId) -> Result<Arc<Anchor>, Halt> {
        match &self.record(id)?.detail {
            Detail::Checkpoint(anchor) => Ok(anchor.clone()),
            _ => Err(Reason::BadReference.into()),
        }
    }

    fn proposal(&mut self, id: FactId) -> Result<Bump, Halt> {
        match &self.record(id)?.detail {
            Detail::Proposal { bump, .. } => Ok(*bump),
            _ => Err(Reason::BadReference.into()),
        }
    }
}

fn require(holds: bool, otherwise: Reason) -> Result<(), Halt> {
    if holds { Ok(()) } else { Err(Halt::Reject(otherwise)) }
}

/// Sorts `items` by `key`, and refuses repeats.
fn distinct<T, K: Ord>(mut items: Vec<T>, key: impl Fn(&T) -> K) -> Result<Vec<T>, Halt> {
    items.sort_by_key(&key);
    require(items.is_sorted_by(|a, b| key(a) < key(b)), Reason::OutOfRange)?;
    Ok(items)
}

impl From<Reason> for Halt {
    fn from(reason: Reason) -> Self {
        Self::Reject(reason)
    }
}

impl From<Malformed> for Halt {
    fn from(why: Malformed) -> Self {
        Self::Reject(why.into())
    }
}
