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

use super::Shift;
use crate::Result;
use crate::engine::people::seat_key;

/// `log ‖ account` to the membership facts from that account that were last seen waiting, or were its latest.
const WAITING: &[u8] = b"w";

/// About 50 ms for each change of membership. A group that has ever had 60,000 seats is within it.
const MAX_ROSTER_COST: u64 = 1 << 20;
const MAX_ROSTER_COST_FOR_ADMINS: u64 = 1 << 22;

/// The most membership facts from one identity that may wait in one group.
const MAX_WAITING: usize = 1024;

/// What an identity may add to a group in a day beyond those bounds: membership facts, and its removals of members.
const DAILY_CHANGES: usize = 64;
const DAILY_REMOVALS: usize = 1024;

/// How often in a day a reader may upload facts that can make the next sender replace the root.
const DAILY_READER_UPLOADS: usize = 64;

/// How many more each of its devices has for removing a device, so that a thief cannot use up the owner's share.
const DAILY_DEVICE_REMOVALS: usize = 4;

/// What an identity has used of its allowances in one group today.
#[derive(Default)]
pub(super) struct Churn {
    changes: usize,
    removals: usize,
    reader_uploads: usize,
    device_removals: BTreeMap<PublicKey, usize>,
}

/// What a page of entries has of such facts, apart from those that the relay has judged already.
#[derive(Default)]
struct Upload {
    /// Grants, links, removals and leaves.
    changes: BTreeSet<FactId>,
    /// How many of them are removals of members by the uploading admin.
    removals: usize,
    has_link: bool,
    has_device_removal: bool,
    /// Whether it has a root, or an acknowledgement of a root other than the top one.
    unsettles_root: bool,
}

impl Shift<'_, '_> {
    /// Why `peer` may not add `entries` to a group today, if it may not. Otherwise they are counted.
    pub(super) fn limit_churn(
        &mut self,
        log: LogId,
        peer: &Peer,
        entries: &[Entry<'_>],
    ) -> Result<Option<&'static str>> {
        let is_limited = self.usage(peer).is_some() && !self.is_directory(log);
        let Some((account, key)) =
            peer.account.as_ref().zip(seat_key(&peer.key)).filter(|_| is_limited)
        else {
            return Ok(None);
        };
        let Some((group, store)) = self.group(log)? else { return Ok(None) };
        let upload = Upload::of(&group.reducer, &store, key, entries)?;
        if upload.changes.is_empty() && !upload.unsettles_root {
            return Ok(None);
        }
        let (role, cost) = (role_of(&group.reducer, key), group.reducer.roster().cost());
        let row = [WAITING, log.as_bytes(), account.as_bytes()].concat();
        let mut waiting = if upload.changes.is_empty() {
            BTreeSet::new()
        } else {
            self.still_waiting(log, &row)?
        };
        let most =
            if role == Some(Role::Admin) { MAX_ROSTER_COST_FOR_ADMINS } else { MAX_ROSTER_COST };
        let is_strained = cost > most || waiting.len() >= MAX_WAITING;
        let new = upload.changes.difference(&waiting).count();

        let Some(usage) = self.usage(peer) else { return Ok(None) };
        let churn = usage.churn.entry(log).or_default();
        if role == Some(Role::Reader) && !churn.spend_as_reader(key, &upload) {
            return Ok(Some("this reader has unsettled the group's keys as often as a day allows"));
        } else if is_strained && !churn.spend_on_changes(new, upload.removals) {
            return Ok(Some(
                "the group has too many seats and removals for more today; an admin must remove whoever made them",
            ));
        }
        if new > 0 {
            waiting.extend(upload.changes);
            self.tables.meta.save(&row, &waiting)?;
        }
        Ok(None)
    }

    fn still_waiting(&mut self, log: LogId, row: &[u8]) -> Result<BTreeSet<FactId>> {
        let listed: Vec<FactId> = self.tables.meta.load(row)?.unwrap_or_default();
        let mut waiting = BTreeSet::new();
        if let Some((group, store)) = self.group(log)? {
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
            || spend(&mut self.reader_uploads, 1, DAILY_READER_UPLOADS)
            || (upload.has_device_removal
                && !upload.has_link
                && spend(self.device_removals.entry(device).or_default(), 1, DAILY_DEVICE_REMOVALS))
    }

    fn spend_on_changes(&mut self, changes: usize, removals: usize) -> bool {
        self.removals + removals <= DAILY_REMOVALS
            && spend(&mut self.changes, changes.saturating_sub(removals), DAILY_CHANGES)
            && spend(&mut self.removals, removals, DAILY_REMOVALS)
    }
}

impl Upload {
    fn of(
        reducer: &Reducer,
        store: &impl Store,
        uploader: PublicKey,
        entries: &[Entry<'_>],
    ) -> Result<Self> {
        let (mut upload, top) = (Self::default(), reducer.top_root().map(|top| top.id));
        let kinds = [Kind::GRANT, Kind::LINK, Kind::REMOVAL, Kind::LEAVE, Kind::ROOT, Kind::ACK];
        let facts = entries.iter().filter_map(|entry| Fact::decode(&entry.payload).ok());
        for fact in facts.filter(|fact| kinds.contains(&fact.kind)) {
            let (id, body) = (fact.id(reducer.group()), Body::decode(&fact));
            if matches!(&body, Ok(Body::Ack(ack)) if ack.root == top)
                || reducer.place(store, id)?.is_some()
            {
                continue;
            }
            if matches!(fact.kind, Kind::ROOT | Kind::ACK) {
                upload.unsettles_root = true;
            } else if upload.changes.insert(id) {
                let author = reducer.roster().seat(fact.seat).filter(|seat| seat.key == uploader);
                match body {
                    Ok(Body::Link(_)) => upload.has_link = true,
                    Ok(Body::Removal(removal)) => match removal.target {
                        Target::Member(_) | Target::Grant(_) => {
                            upload.removals +=
                                usize::from(author.is_some_and(|it| it.role == Role::Admin));
                        }
                        Target::Device { .. } | Target::Predecessors => {
                            upload.has_device_removal = true
                        }
                    },
                    _ => {}
                }
            }
        }
        Ok(upload)
    }
}

/// The highest role of the member that has a seat with `key`.
fn role_of(reducer: &Reducer, key: PublicKey) -> Option<Role> {
    let member = reducer.roster().seats().find(|seat| seat.key == key)?.member;
    reducer.roster().active_grants().filter(|it| it.member == member).map(|it| it.role).max()
}

/// Adds `amount` to `used` if that keeps within `limit`, and returns whether it did.
fn spend(used: &mut usize, amount: usize, limit: usize) -> bool {
    let fits = *used + amount <= limit;
    *used += if fits { amount } else { 0 };
    fits
}
