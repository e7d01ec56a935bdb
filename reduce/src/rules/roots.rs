//! Validity of roots, their wraps and their acknowledgements.

use std::sync::Arc;

use ampoule_journal::{
    Ack, Candidate, Cause, Epoch, PublicKey, Reason, Role, Root, SeatWrap, Wraps,
};

use super::{Halt, Known, distinct, require};
use crate::record::{Detail, Recipient, RootInfo, RootRank};
use crate::roster::{Grant, Roster, Seat};

/// The most seats that a root is wrapped to, and the most recovery keys.
pub const MAX_RECIPIENTS: usize = 16 * 1024;

/// The most witnesses of a root.
pub const MAX_WITNESSES: usize = 7;

/// Enough facts for [`MAX_RECIPIENTS`] wraps of both sorts.
const MAX_WRAP_FACTS: u16 = 256;

pub(super) fn wraps(known: &mut Known<'_>, wraps: &Wraps) -> Result<Detail, Halt> {
    let seats = wraps.seats.iter().map(|wrap| recipient(known, wrap)).collect::<Result<_, _>>()?;
    Ok(Detail::Wraps { seats, recovery: wraps.recovery.iter().map(|wrap| wrap.key).collect() })
}

pub(super) fn root(
    known: &mut Known<'_>,
    author: &Seat,
    candidate: &Candidate<'_>,
    root: &Root,
) -> Result<Detail, Halt> {
    let epoch = match root.parent {
        Some(parent) => known.root(parent)?.rank.epoch.checked_add(1),
        None => Some(Epoch(0)),
    };
    require(epoch == Some(root.epoch), Reason::EpochMismatch)?;
    require(root.wraps <= MAX_WRAP_FACTS, Reason::OutOfRange)?;

    let (mut recipients, mut recovery, mut wraps) = (Vec::new(), Vec::new(), Vec::new());
    let mut next = candidate.fact.prev;
    for _ in 0..root.wraps {
        let id = next.ok_or(Reason::BadReference)?;
        let record = known.record(id)?;
        let Detail::Wraps { seats, recovery: keys } = &record.detail else {
            return Err(Reason::BadReference.into());
        };
        recipients.extend_from_slice(seats);
        recovery.extend_from_slice(keys);
        wraps.push(id);
        next = record.prev;
    }
    require(recipients.len().max(recovery.len()) <= MAX_RECIPIENTS, Reason::OutOfRange)?;

    let info = RootInfo {
        rank: RootRank { epoch: root.epoch, id: candidate.id },
        parent: root.parent,
        author: author.id,
        suite: root.suite,
        cause: root.cause,
        revokes: root.cause == Cause::Compromised && author.role == Role::Admin,
        commitment: root.commitment,
        witnesses: witnesses(known.roster, &recipients),
        recipients: distinct(recipients, |recipient| recipient.seat)?,
        recovery: distinct(recovery, |key| *key)?,
        wraps,
    };
    require(info.recipient(author.id).is_some(), Reason::NotARecipient)?;
    Ok(Detail::Root(Arc::new(info)))
}

pub(super) fn ack(known: &mut Known<'_>, author: &Seat, ack: &Ack) -> Result<Detail, Halt> {
    let root = ack.root.map(|root| known.root_for(root, author)).transpose()?;
    require(ack.key.is_valid(), Reason::BadKey)?;
    Ok(Detail::Ack { root: root.map(|root| root.rank), key: ack.key, tip: ack.tip })
}

fn recipient(known: &mut Known<'_>, wrap: &SeatWrap) -> Result<Recipient, Halt> {
    let seat = wrap.seat;
    let first = known.roster.seat(seat).filter(|seat| seat.origin == wrap.key);
    if let Some(key) = first.and_then(|seat| seat.prekey) {
        return Ok(Recipient { seat, key, key_seq: None });
    }
    let record = known.record(wrap.key)?;
    match record.detail {
        Detail::Ack { key, .. } if record.seat == seat => {
            Ok(Recipient { seat, key, key_seq: Some(record.seq) })
        }
        _ => Err(Reason::BadReference.into()),
    }
}

/// The witnesses of a root: the most senior members among its recipients. The root fact does not
/// list them, so that its author cannot pick them.
fn witnesses(roster: &Roster, recipients: &[Recipient]) -> Vec<PublicKey> {
    let grant = |recipient: &Recipient| roster.grant(roster.seat(recipient.seat)?.grant);
    let mut senior = Vec::<&Grant>::new();
    for grant in recipients.iter().filter_map(grant) {
        let at = senior.partition_point(|held| held.seniority() <= grant.seniority());
        if at < MAX_WITNESSES && senior[..at].iter().all(|held| held.member != grant.member) {
            senior.retain(|held| held.member != grant.member);
            senior.insert(at, grant);
            senior.truncate(MAX_WITNESSES);
        }
    }
    senior.into_iter().map(|grant| grant.member).collect()
}
