//! Limits on the facts that make work for everyone: changes of membership, and what a reader can do to roots.
//!
//! Each change of membership has the roster decided again, at a cost that one member can raise with the square
//! of its facts. Facts that wait for a prerequisite cost nothing until it comes, and then cost it all at once. So once a
//! roster is costly, or many of an identity's facts wait, that identity gets only a few such facts a day. Messages are
//! never refused for this, and an admin's removals have an allowance of their own.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::{Entry, LogId, Peer};
use ampoule_journal::{Body, Fact, FactId, Kind, PublicKey, Role, Store, Target};
use ampoule_reduce::Reducer;

use super::quota::Limiter;
use crate::Result;
use crate::directory::seat_key;

/// The prefix of rows that map `log ‖ account` to that account's membership facts: those that were last seen
/// waiting, or were its latest.
pub(super) const WAITING: &[u8] = b"w";

/// The roster cost above which the daily allowances apply to those who are not admins. At this cost, a change of
/// membership takes about 50 ms. A group that has ever had 60,000 seats is within the limit.
const MAX_ROSTER_COST: u64 = 1 << 20;
const MAX_ROSTER_COST_FOR_ADMINS: u64 = 1 << 22;

/// The most membership facts from one identity that may wait in one group.
const MAX_WAITING: usize = 1024;

/// How many membership facts are taken before those bounds are looked at again.
const CHANGES_PER_STEP: usize = 256;

/// What an identity may add to a group in a day beyond those bounds: membership facts, and its removals of members.
const DAILY_CHANGES: usize = 64;
const DAILY_REMOVALS: usize = 1024;

/// How often in a day a reader may upload facts that can make the next sender replace the root.
const DAILY_READER_UPLOADS: usize = 64;

/// How many further uploads each of a reader's devices may make in a day to remove a device. They are counted for
/// each device, so that a thief cannot use up the owner's share.
const DAILY_DEVICE_REMOVALS: usize = 4;

/// What an identity has used of its allowances in one group today.
#[derive(Clone, Default)]
pub(super) struct Churn {
    changes: usize,
    removals: usize,
    reader_uploads: usize,
    device_removals: BTreeMap<PublicKey, usize>,
}

/// A count of the leading entries of a page, and a summary of the limited facts among them that the relay has not
/// seen.
#[derive(Default)]
struct Upload {
    len: usize,
    /// Grants, links, removals and leaves.
    changes: BTreeSet<FactId>,
    /// How many of them are removals of members by the uploading admin.
    removals: usize,
    has_link: bool,
    has_device_removal: bool,
    /// Whether it has a root, or an acknowledgement of a root other than the top one.
    unsettles_root: bool,
}

/// How many membership facts an upload may have.
#[derive(Clone, Copy)]
struct Allowance {
    /// Removals of members by the uploading admin.
    removals: usize,
    others: usize,
}

impl Limiter<'_, '_> {
    /// How many of the leading `entries` `peer` may add to a group now, or why it may add none. They are counted.
    pub(super) fn limit_churn(
        &mut self,
        log: LogId,
        peer: &Peer,
        entries: &[Entry<'_>],
    ) -> Result<Result<usize, &'static str>> {
        let is_limited = self.usage(peer).is_some()
            && !self.groups.cx.is_directory(log)
            && entries.iter().any(|entry| limited_fact(entry).is_some());
        let Some((account, key)) =
            peer.account.as_ref().zip(seat_key(&peer.key)).filter(|_| is_limited)
        else {
            return Ok(Ok(entries.len()));
        };
        let row = [WAITING, log.as_bytes(), account.as_bytes()].concat();
        let (member, mut waiting) =
            (self.groups.cx.view().authority_of(&peer.identity)?, self.still_waiting(log, &row)?);
        let mut churn = self.churn(log, peer).map(|churn| churn.clone()).unwrap_or_default();
        let Some((group, store)) = self.groups.group(log)? else { return Ok(Ok(entries.len())) };

        // Whoever has no role yet may offer the facts that give it one, and has a reader's limits for that.
        let role = member.and_then(|it| role_of(&group.reducer, it)).unwrap_or(Role::Reader);
        let most = if role == Role::Admin { MAX_ROSTER_COST_FOR_ADMINS } else { MAX_ROSTER_COST };
        let is_strained = group.reducer.roster().cost() > most || waiting.len() >= MAX_WAITING;
        let step = Allowance { removals: CHANGES_PER_STEP, others: CHANGES_PER_STEP };
        let allowance = if is_strained { churn.allowance() } else { step };
        let upload = Upload::of((&group.reducer, &store), &waiting, (key, allowance), entries)?;
        if upload.len == 0 {
            return Ok(Err(
                "the group has too many seats and removals for more today; an admin must remove whoever made them",
            ));
        } else if role == Role::Reader && !churn.spend_as_reader(key, &upload) {
            return Ok(Err("this reader has unsettled the group's keys as often as a day allows"));
        } else if is_strained {
            churn.removals += upload.removals;
            churn.changes += upload.changes.len() - upload.removals;
        }
        if let Some(held) = self.churn(log, peer) {
            *held = churn;
        }
        if !upload.changes.is_empty() {
            waiting.extend(upload.changes);
            self.groups.cx.tables.meta.save(&row, &waiting)?;
        }
        Ok(Ok(upload.len))
    }

    fn churn(&mut self, log: LogId, peer: &Peer) -> Option<&mut Churn> {
        self.usage(peer).map(|usage| usage.churn.entry(log).or_default())
    }

    fn still_waiting(&mut self, log: LogId, row: &[u8]) -> Result<BTreeSet<FactId>> {
        let listed: Vec<FactId> = self.groups.cx.tables.meta.load(row)?.unwrap_or_default();
        let mut waiting = BTreeSet::new();
        if let Some((group, store)) = self.groups.group(log)? {
            for id in listed {
                if group.reducer.place(&store, id)?.is_none() {
                    waiting.insert(id);
                }
            }
        }
        Ok(waiting)
    }
}

impl Churn {
    fn spend_as_reader(&mut self, device: PublicKey, upload: &Upload) -> bool {
        // Removals and leaves alone need no limit, since there are only as many as there were links.
        !(upload.has_link || upload.unsettles_root)
            || spend(&mut self.reader_uploads, DAILY_READER_UPLOADS)
            || (upload.has_device_removal
                && !upload.has_link
                && spend(self.device_removals.entry(device).or_default(), DAILY_DEVICE_REMOVALS))
    }

    fn allowance(&self) -> Allowance {
        Allowance { removals: DAILY_REMOVALS - self.removals, others: DAILY_CHANGES - self.changes }
    }
}

impl Upload {
    /// As many of `entries` as the allowance of the device `uploader` covers.
    fn of(
        (reducer, store): (&Reducer, &impl Store),
        waiting: &BTreeSet<FactId>,
        (uploader, mut allowance): (PublicKey, Allowance),
        entries: &[Entry<'_>],
    ) -> Result<Self> {
        let mut upload = Self { len: entries.len(), ..Self::default() };
        let top = reducer.top_root().map(|top| top.id);
        for (at, entry) in entries.iter().enumerate() {
            let Some(fact) = limited_fact(entry) else { continue };
            let (id, body) = (fact.id(reducer.group()), Body::decode(&fact));
            if matches!(&body, Ok(Body::Ack(ack)) if ack.root == top)
                || waiting.contains(&id)
                || upload.changes.contains(&id)
                || reducer.place(store, id)?.is_some()
            {
                continue;
            }
            // A writer's facts have no such limit, whoever brings them. That may be a member who restores a lost log.
            let is_by_reader =
                reducer.roster().seat(fact.seat).is_none_or(|seat| seat.role == Role::Reader);
            if matches!(fact.kind, Kind::ROOT | Kind::ACK) {
                upload.unsettles_root |= is_by_reader;
                continue;
            }
            let target = if let Ok(Body::Removal(it)) = &body { Some(&it.target) } else { None };
            let author = reducer.roster().seat(fact.seat).filter(|seat| seat.key == uploader);
            let is_admins_removal = matches!(target, Some(Target::Member(_) | Target::Grant(_)))
                && author.is_some_and(|author| author.role == Role::Admin);
            let left =
                if is_admins_removal { &mut allowance.removals } else { &mut allowance.others };
            if *left == 0 {
                return Ok(Self { len: at, ..upload });
            }
            *left -= 1;
            upload.changes.insert(id);
            upload.removals += usize::from(is_admins_removal);
            upload.has_link |= fact.kind == Kind::LINK && is_by_reader;
            upload.has_device_removal |=
                matches!(target, Some(Target::Device { .. } | Target::Predecessors));
        }
        Ok(upload)
    }
}

fn limited_fact<'a>(entry: &'a Entry<'_>) -> Option<Fact<'a>> {
    let kinds = [Kind::GRANT, Kind::LINK, Kind::REMOVAL, Kind::LEAVE, Kind::ROOT, Kind::ACK];
    Fact::decode(&entry.payload).ok().filter(|fact| kinds.contains(&fact.kind))
}

/// The highest role of a member.
fn role_of(reducer: &Reducer, member: PublicKey) -> Option<Role> {
    reducer.roster().active_grants().filter(|it| it.member == member).map(|it| it.role).max()
}

/// Counts one more use if that keeps within `limit`, and returns whether it did.
fn spend(used: &mut usize, limit: usize) -> bool {
    let fits = *used < limit;
    *used += usize::from(fits);
    fits
}
