//! Writing details to a group, and restating them for seats that lack them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use ampoule_amp as amp;
use ampoule_journal::{Cause, FactId, GroupId, Kind, Role, SeatId, Secret};
use ampoule_reduce::RootRank;
use zeroize::Zeroizing;

use super::format::{Detail, DetailBody, FORMAT, RestatementBody, Subject, context};
use super::{Details, Opened, PENDING, row};
use crate::Result;
use crate::index::log_of;
use crate::table::encode;

/// 300 keys with their facts' ids are 21 KiB, and a fact holds 24 KiB.
const KEYS_PER_FACT: usize = 300;

impl Details<'_, '_> {
    /// Writes what this device owes a group. Call it only after merging what a peer has.
    pub(crate) fn publish(&mut self, group: GroupId) -> Result<()> {
        let (pending, history) = (row(PENDING, group, &[]), &mut self.groups.cx.tables.history);
        let mut details: Vec<(u64, Detail)> =
            history.list(&pending)?.into_iter().map(|(_, it)| it).collect();
        if !details.is_empty() {
            history.clear(&pending, |_| true)?;
        }
        if let Some(seat) = self.groups.view(group)?.0.seat().cloned() {
            self.break_profile_tie(group)?;
            let (version, profile) =
                self.groups.settings().versioned_profile()?.unwrap_or_default();
            details.push((version, Detail::Profile(profile)));
            for (version, detail) in details {
                let Some(subject) = detail.subject(seat.member, seat.role) else { continue };
                let current = self.current(group, subject)?;
                if subject.is_shared() {
                    let version = self.next_version(group, current.map_or((0, 0), |it| it.rank))?;
                    self.write(group, version, &detail)?;
                } else if self.replaces(group, (version, &detail), current)? {
                    self.write(group, version, &detail)?;
                }
            }
            self.restate(group, seat.role)?;
        }
        self.groups.record(log_of(group), |record| record.has_details_due = false)
    }

    /// Writes a `DETAIL` fact, and returns whether the group let it.
    pub(crate) fn write(&mut self, group: GroupId, version: u64, detail: &Detail) -> Result<bool> {
        let key = Secret::generate(self.groups.cx.tables.rng);
        let Some(boxed) = self.encrypt(group, Kind::DETAIL, &Zeroizing::new(encode(&key)?))? else {
            return Ok(false);
        };
        let body = DetailBody::seal(boxed, &key, (version, detail), self.groups.cx.tables.rng)?;
        self.annotate(group, Kind::DETAIL, &encode(&body)?)
    }

    /// Two of a member's devices can give different profiles the same version. Settings break that tie by the value, and a
    /// group by the fact's id. So if the group shows the one that has lost in the settings, the other gets a higher version.
    fn break_profile_tie(&mut self, group: GroupId) -> Result<()> {
        let Some((version, profile)) = self.groups.settings().versioned_profile()? else {
            return Ok(());
        };
        let current = self.current(group, Subject::Profile(self.groups.cx.member()))?;
        let Some(current) = current.filter(|it| it.rank.1 == version) else { return Ok(()) };
        if self.content(group, &current)?.is_some_and(|it| it != Detail::Profile(profile)) {
            self.groups.settings().raise_profile_version()?;
        }
        Ok(())
    }

    /// Whether a profile or a receipt of this member should take the place of the current one. One from a device that
    /// has been removed gives way whatever its version.
    fn replaces(
        &mut self,
        group: GroupId,
        (version, detail): (u64, &Detail),
        current: Option<Opened>,
    ) -> Result<bool> {
        // A member who has never set a profile has a blank one, of version 0.
        let Some(current) = current.filter(|it| it.rank.1 >= version) else {
            return Ok(version > 0 || matches!(detail, Detail::Receipt(..)));
        };
        let is_live = self.groups.view(group)?.0.reducer().roster().is_live(current.fact.seat);
        Ok(!is_live && self.content(group, &current)?.as_ref() != Some(detail))
    }

    /// The version with which a new detail outranks one of this rank. After the highest version it writes a new root.
    fn next_version(&mut self, group: GroupId, (epoch, version): (u64, u64)) -> Result<u64> {
        self.groups.try_update_group(group, |participant, env| {
            match (participant.sending_root(env)?.epoch.0, version.checked_add(1)) {
                (top, _) if top > epoch => Ok(0),
                (top, Some(next)) if top == epoch => Ok(next),
                _ => participant.rekey(env, Cause::Routine).map(|()| 0),
            }
        })
    }

    /// Gives the keys of current details again if a live seat lacks them. That is the job of a detail's author and
    /// of whoever made the seat. So it is done even if the two crossed, and not by every member at once.
    /// Admins stand in for an author whose seat is gone. They also restate the group's own details for a seat that a kit made.
    ///
    /// Others may have erased a detail's root before the detail reached them. So its author also restates it when that
    /// root has been replaced for the first time, and after each compromise.
    ///
    /// Others drop the key of a profile that a later one outranks. A cut may void that later one, so a member also restates
    /// its profile when one of its devices is cut.
    fn restate(&mut self, group: GroupId, role: Role) -> Result<()> {
        let (own, mut lacking, mut keys) = (self.groups.cx.member(), BTreeMap::new(), Vec::new());
        let mut details = self.all_current(group, b"m")?;
        for subject in [Subject::Title, Subject::Description, Subject::Picture] {
            details.extend(self.current(group, subject)?);
        }
        for opened in details {
            if let Entry::Vacant(vacant) = lacking.entry(opened.stated) {
                vacant.insert(self.left_out_of(group, opened.stated)?);
            }
            let may_be_dropped = opened.subject == Subject::Profile(own)
                && self.has_cut_sibling(group, opened.stated)?;
            let reducer = self.groups.view(group)?.0.reducer();
            let newer = if opened.stated.id != opened.root {
                reducer.revoking_root()
            } else {
                reducer.top_root()
            };
            let (roster, may_be_erased) = (reducer.roster(), newer > Some(opened.stated));
            let is_own =
                |seat: Option<&ampoule_reduce::Seat>| seat.is_some_and(|it| it.member == own);
            let is_author = is_own(roster.seat(opened.fact.seat));
            let has_made = |seat: &SeatId| {
                is_own(roster.seat(*seat).and_then(|it| roster.author_of(it.origin)))
            };
            let is_made_by_kit = |seat: &SeatId| {
                let maker = roster.seat(*seat).and_then(|it| roster.author_of(it.origin));
                maker.is_some_and(|it| it.is_authority())
            };
            let stands_in = |seat: &SeatId| {
                role == Role::Admin
                    && (!roster.is_live(opened.fact.seat)
                        || (opened.subject.is_shared() && is_made_by_kit(seat)))
            };
            let is_wanted = match opened.subject {
                Subject::Profile(member) => roster.seats_of(member).any(|it| roster.is_live(it.id)),
                _ => true,
            };
            let mut seats = lacking.get(&opened.stated).into_iter().flatten();
            if is_wanted
                && ((is_author && may_be_erased)
                    || may_be_dropped
                    || seats.any(|seat| is_author || stands_in(seat) || has_made(seat)))
            {
                keys.push((opened.fact.id, opened.key));
            }
        }
        for keys in keys.chunks(KEYS_PER_FACT) {
            let plain = Zeroizing::new(encode(&keys)?);
            if let Some((root, boxed)) = self.encrypt(group, Kind::RESTATEMENT, &plain)? {
                let body = RestatementBody { format: FORMAT, root, boxed_keys: boxed.into() };
                self.annotate(group, Kind::RESTATEMENT, &encode(&body)?)?;
            }
        }
        Ok(())
    }

    /// Whether `root` is wrapped to a seat of this member that has been cut since.
    fn has_cut_sibling(&mut self, group: GroupId, root: RootRank) -> Result<bool> {
        let own = self.groups.cx.member();
        self.groups.with_participant(group, |participant, env| {
            let root = participant.root(env.store, root.id)?;
            let roster = participant.reducer().roster();
            let mut cut = roster.seats_of(own).filter(|seat| !roster.is_uncut(seat.id));
            Ok(root.is_some_and(|root| cut.any(|seat| root.recipient(seat.id).is_some())))
        })
    }

    /// The live seats that `root` is not wrapped to, and that a new root would be.
    fn left_out_of(&mut self, group: GroupId, root: RootRank) -> Result<Vec<SeatId>> {
        self.groups.with_participant(group, |participant, env| {
            let root = participant.root(env.store, root.id)?;
            let mut served: BTreeSet<_> =
                root.iter().flat_map(|it| &it.recipients).map(|to| to.seat).collect();
            if participant.requires_post_quantum(env.store)? {
                served.extend(participant.protection(env.store)?.classical_seats);
            }
            let live = participant.reducer().roster().live_seats().map(|seat| seat.id);
            Ok(live.filter(|seat| !served.contains(seat)).collect())
        })
    }

    fn encrypt(
        &mut self,
        group: GroupId,
        kind: Kind,
        plain: &[u8],
    ) -> Result<Option<(FactId, Vec<u8>)>> {
        self.groups.try_update_group(group, |participant, env| {
            let root = participant.sending_root(env)?;
            let context = context(group, participant.seat().ok_or(amp::Error::NoSeat)?.id, kind);
            Ok(Some((root.id, participant.encrypt(env, root, &context, plain)?)))
        })
    }

    fn annotate(&mut self, group: GroupId, kind: Kind, body: &[u8]) -> Result<bool> {
        self.groups.try_update_group(group, |it, env| it.annotate(env, kind, body).map(|()| true))
    }
}
