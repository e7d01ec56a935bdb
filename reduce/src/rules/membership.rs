//! Validity of grants, links, removals, leaves and policies.

use std::cmp::Reverse;

use ampoule_journal::{
    self as journal, Body, Candidate, DeviceCard, DeviceLink, FactId, Genesis, GroupId, Leave,
    MemberCard, PolicyChange, PublicKey, Reason, Removal, Role, SeatId, Target, Tip,
};

use super::{Halt, Known, distinct, require};
use crate::record::{Detail, PolicyRank};
use crate::roster::{Action, Cut, Entry, Grant, Seat};

/// The most devices in one grant. Each costs up to nine signature checks.
pub const MAX_DEVICES: usize = 16;

/// The most tips that a cut names in one chain. Only forks and gaps need more than one.
pub const MAX_TIPS: usize = 16;

/// The key that must have signed `candidate`, if it is the first fact of `group`.
pub(crate) fn founding_key(group: GroupId, candidate: &Candidate<'_>) -> Result<PublicKey, Reason> {
    let Candidate { id, fact, .. } = candidate;
    if *id != group.genesis() {
        return Err(Reason::OtherGroup);
    }
    match Body::decode(fact)? {
        Body::Genesis(genesis) if fact.seat == SeatId::NOBODY && fact.seq == 0 => {
            genesis.devices.first().and_then(DeviceCard::device).ok_or(Reason::BadKey)
        }
        _ => Err(Reason::BrokenChain),
    }
}

pub(super) fn genesis(id: FactId, genesis: Genesis) -> Result<(Detail, Entry), Halt> {
    let grant = admitted(Tip { seq: 0, id }, &genesis.member, Role::Admin, 0, Vec::new())?;
    let rank = PolicyRank { predecessors: 0, depth: Reverse(0), id: Reverse(id) };
    Ok((Detail::Policy { rank, policy: genesis.policy }, seated(grant, &genesis.devices)?))
}

pub(super) fn grant(
    known: &mut Known<'_>,
    author: &Seat,
    at: Tip,
    grant: journal::Grant,
) -> Result<Entry, Halt> {
    require(author.role == Role::Admin, Reason::NotPermitted)?;
    for removal in &grant.after {
        known.record(*removal)?;
    }
    let depth = author.rank.checked_add(1).filter(|&d| d < u32::MAX).ok_or(Reason::OutOfRange)?;
    seated(admitted(at, &grant.member, grant.role, depth, grant.after)?, &grant.devices)
}

pub(super) fn link(author: &Seat, id: FactId, link: &DeviceLink) -> Result<Entry, Halt> {
    let seat = device_seat(author, id, &link.device)?;
    let same_era = author.is_authority() || link.era == author.era;
    require(same_era && seat.path.starts_with(&author.path), Reason::NotPermitted)?;
    let seat = Seat { era: link.era, links: author.links + 1, ..seat };
    Ok(Entry { action: Action::Seats, grant: None, seats: vec![seat] })
}

pub(crate) fn removal(
    known: &mut Known<'_>,
    author: &Seat,
    removal: Removal,
) -> Result<Entry, Halt> {
    if matches!(removal.target, Target::Member(_) | Target::Grant(_)) {
        require(author.role == Role::Admin && !author.is_authority(), Reason::NotPermitted)?;
    }
    if let Target::Grant(grant) = removal.target {
        known.record(grant)?;
        known.roster.grant(grant).ok_or(Reason::BadReference)?;
    }
    let mut cuts = Vec::new();
    for tips in distinct(removal.cut, |cut| cut.seat)? {
        require(tips.control.len().max(tips.messages.len()) <= MAX_TIPS, Reason::OutOfRange)?;
        let mut acts = Vec::new();
        for tip in &tips.control {
            let record = known.record(tip.id)?;
            require(record.seat == tips.seat && record.seq == tip.seq, Reason::BadReference)?;
            acts.extend(record.last_act);
        }
        cuts.push(Cut { tips, acts });
    }
    let action = Action::Removal { target: removal.target, cuts };
    Ok(Entry { action, grant: None, seats: Vec::new() })
}

pub(super) fn leave(leave: &Leave) -> Entry {
    let action = Action::Leave { whole_grant: leave.whole_grant, tip: leave.tip };
    Entry { action, grant: None, seats: Vec::new() }
}

pub(super) fn policy(
    known: &mut Known<'_>,
    author: &Seat,
    id: FactId,
    change: PolicyChange,
) -> Result<Detail, Halt> {
    require(author.role == Role::Admin, Reason::NotPermitted)?;
    let Detail::Policy { rank: after, .. } = known.record(change.after)?.detail else {
        return Err(Reason::BadReference.into());
    };
    let predecessors = after.predecessors + 1;
    let rank = PolicyRank { predecessors, depth: Reverse(author.rank), id: Reverse(id) };
    Ok(Detail::Policy { rank, policy: change.policy })
}

fn admitted(
    at: Tip,
    card: &MemberCard,
    role: Role,
    depth: u32,
    after: Vec<FactId>,
) -> Result<Grant, Halt> {
    require(card.is_valid(), Reason::BadKey)?;
    let (member, identity, recovery) = (card.authority, card.identity.clone(), card.recovery);
    Ok(Grant { id: at.id, member, identity, recovery, role, depth, seq: at.seq, after })
}

fn seated(grant: Grant, devices: &[DeviceCard]) -> Result<Entry, Halt> {
    require(devices.len() <= MAX_DEVICES, Reason::OutOfRange)?;
    let authority = Seat {
        id: SeatId::new(grant.id, &grant.member),
        origin: grant.id,
        grant: grant.id,
        member: grant.member,
        role: grant.role,
        key: grant.member,
        path: Vec::new(),
        era: 0,
        prekey: None,
        rank: if grant.role == Role::Admin { grant.depth } else { u32::MAX },
        links: 0,
    };
    let seats = devices.iter().map(|card| device_seat(&authority, grant.id, card));
    let mut seats = distinct(seats.collect::<Result<_, _>>()?, |seat| seat.id)?;
    seats.push(authority);
    Ok(Entry { action: Action::Seats, grant: Some(grant), seats })
}

/// A seat for `card` under the same grant as `beside`.
fn device_seat(beside: &Seat, origin: FactId, card: &DeviceCard) -> Result<Seat, Halt> {
    let key = card.device().filter(|_| card.is_valid(beside.member)).ok_or(Reason::BadKey)?;
    let (id, path, prekey) = (SeatId::new(origin, &key), card.path(), Some(card.prekey));
    Ok(Seat { id, origin, key, path, prekey, ..beside.clone() })
}
