//! Validity of channels, checkpoints, bumps and messages.

use std::sync::Arc;

use ampoule_journal::{
    Cause, Channel, Checkpoint, Commit, Epoch, FactId, Generation, Messages, Proposal, Reason,
    Role, Vote,
};

use super::{Halt, Known, MAX_WITNESSES, distinct, require};
use crate::record::{Anchor, Bump, Detail};
use crate::roster::Seat;

/// How many of `witnesses` must vote: 2f+1, where f = (n - 1) / 3.
pub fn quorum(witnesses: usize) -> usize {
    2 * (witnesses.saturating_sub(1) / 3) + 1
}

/// Judges messages against the checkpoint that they name (AMP §8).
/// The rule for a message fact's author.
pub(crate) fn sender(known: &mut Known<'_>, author: &Seat, anchor: &Anchor) -> Result<(), Halt> {
    may_write(author)?;
    known.root_for(anchor.root.id, author).map(drop)
}

/// The rule for its generations.
pub(crate) fn generations(anchor: &Anchor, messages: &Messages<'_>) -> Result<(), Halt> {
    let inside = |at| anchor.window.in_dual(anchor.base_gen, at);
    require(inside(messages.first) && inside(Generation(messages.end.0 - 1)), Reason::OutOfWindow)
}

pub(super) fn channel(
    known: &mut Known<'_>,
    author: &Seat,
    body: &Channel,
) -> Result<Detail, Halt> {
    may_write(author)?;
    Ok(Detail::Channel { channel: body.channel, root: known.root_for(body.root, author)?.rank })
}

pub(super) fn checkpoint(
    known: &mut Known<'_>,
    author: &Seat,
    id: FactId,
    body: &Checkpoint,
) -> Result<Detail, Halt> {
    may_write(author)?;
    let root = known.root_for(body.root, author)?.rank;

    let bump = body.proposal.map(|proposal| known.proposal(proposal)).transpose()?;
    require(bump.is_none_or(|bump| bump.channel == body.channel), Reason::BadReference)?;
    require(bump.map_or(Epoch(0), |bump| bump.new) == body.chan_epoch, Reason::EpochMismatch)?;

    let mut inherited = false;
    match body.predecessor.map(|id| known.anchor(id)).transpose()? {
        Some(before) => {
            require(before.channel == body.channel && before.root <= root, Reason::BadReference)?;
            require(before.chan_epoch <= body.chan_epoch, Reason::EpochMismatch)?;
            require(before.window.reaches(before.base_gen, body.base_gen), Reason::OutOfWindow)?;
            inherited = before.overrides && before.window == body.window;
        }
        None => require(body.base_gen == Generation(0), Reason::OutOfWindow)?,
    }
    require(!body.overrides || inherited || author.role == Role::Admin, Reason::NotPermitted)?;

    let Checkpoint { channel, chan_epoch, base_gen, window, overrides, ck_commitment, .. } = *body;
    let anchor =
        Anchor { id, channel, root, chan_epoch, bump, base_gen, window, overrides, ck_commitment };
    Ok(Detail::Checkpoint(Arc::new(anchor)))
}

pub(super) fn proposal(
    known: &mut Known<'_>,
    author: &Seat,
    id: FactId,
    body: &Proposal,
) -> Result<Detail, Halt> {
    may_write(author)?;
    let at = known.anchor(body.checkpoint)?;
    known.root_for(at.root.id, author)?;
    require(at.window.reaches(at.base_gen, body.generation), Reason::OutOfWindow)?;
    let spaced = at.window.is_spaced(at.base_gen, body.generation);
    require(spaced || body.cause != Cause::Routine, Reason::TooSoon)?;

    // AMP §4.3: the epoch that it leaves must be committed.
    let committed = match body.commit.map(|id| known.record(id)).transpose()?.as_deref() {
        None => Epoch(0),
        Some(record) => match &record.detail {
            Detail::Commit(bump) if bump.channel == at.channel => bump.new,
            _ => return Err(Reason::BadReference.into()),
        },
    };
    require(committed == at.chan_epoch, Reason::EpochMismatch)?;

    let new = at.chan_epoch.checked_add(1).ok_or(Reason::EpochMismatch)?;
    let (channel, parent, parent_commit) = (at.channel, at.chan_epoch, body.commit);
    Ok(Detail::Proposal { bump: Bump { proposal: id, channel, parent, new, parent_commit }, at })
}

pub(super) fn vote(known: &mut Known<'_>, author: &Seat, body: &Vote) -> Result<Detail, Halt> {
    Ok(Detail::Vote { bump: known.proposal(body.proposal)?, member: author.member })
}

pub(super) fn commit(known: &mut Known<'_>, body: &Commit) -> Result<Detail, Halt> {
    require(body.votes.len() <= MAX_WITNESSES, Reason::OutOfRange)?;
    let bump = known.proposal(body.proposal)?;
    let root = known.root(body.root)?;
    let mut voters = Vec::new();
    for vote in &body.votes {
        match &known.record(*vote)?.detail {
            Detail::Vote { bump: voted, member } if voted.is_same_step(&bump) => {
                voters.push(*member)
            }
            _ => return Err(Reason::BadReference.into()),
        }
    }
    voters.retain(|member| root.witnesses.contains(member));
    let voters = distinct(voters, |member| *member)?;
    require(voters.len() >= quorum(root.witnesses.len()), Reason::NoQuorum)?;
    Ok(Detail::Commit(bump))
}

fn may_write(author: &Seat) -> Result<(), Halt> {
    require(author.role >= Role::Writer && !author.is_authority(), Reason::NotPermitted)
}
