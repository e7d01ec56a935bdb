//! Asking before joining: the invitations that wait, and what is done with a group until it is accepted.
//!
//! From a relay, a device fetches only an [`Excerpt`] of such a group. If a peer or a bundle brings the whole log, that is
//! stored, and neither reduced nor answered. The same goes for the rest of a log, from a grant that adds the member back.

use std::time::{Duration, SystemTime};

use ampoule_alsp::{LogId, Standing};
use ampoule_ascp::fold;
use ampoule_journal::{Body, Fact, FactId, GroupId, Kind, Place, SeatId};
use ampoule_reduce::Reducer;
use serde::{Deserialize, Serialize};

use super::context::Stage;
use super::groups::{Groups, direct};
use super::replay::ASIDE;
use super::settings::Answer;
use crate::directory::jose_key;
use crate::history::news::StoredEvent;
use crate::index::{Journal, founded_by, log_of};
use crate::invitation::{Excerpt, NamingRoot};
use crate::{ErrorKind, Invitation, MemberId, Result, name};

/// A log to its [`StoredInvitation`].
const INVITATION: &[u8] = b"~i";

/// The groups that wait for this member's consent.
pub struct Consent<'a, 't> {
    groups: Groups<'a, 't>,
}

#[derive(Serialize, Deserialize)]
struct StoredInvitation {
    group: GroupId,
    grant: FactId,
    by: Inviter,
    /// The group's name, if its root opened.
    name: Option<String>,
    received: u64,
}

/// The identity that the author of a grant claims, and its authority key.
type Inviter = (String, MemberId);

#[derive(PartialEq)]
enum Decision {
    Join,
    Ask,
    Ignore,
}

impl<'a, 't> Consent<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// The invitations that wait for an answer.
    pub fn invitations(&mut self) -> Result<Vec<Invitation>> {
        let mut waiting = Vec::new();
        for stored in self.stored()? {
            if self.decide_on(&stored)? == Decision::Ask {
                waiting.push(self.describe(&stored)?);
            }
        }
        Ok(waiting)
    }

    /// Accepts or declines the invitation with this name or id, for all of this member's devices. An accepted group is
    /// fetched at the next sync. Declining tells nobody, and can be undone by accepting.
    pub fn answer(&mut self, name: &str, is_accepted: bool) -> Result<Invitation> {
        let (wanted, mut found) = (fold(name), Vec::new());
        for stored in self.stored()? {
            let is_named = fold(&stored.shown_name()) == wanted;
            let is_waiting = self.decide_on(&stored)? == Decision::Ask;
            if stored.group.to_string() == wanted {
                found = vec![(true, stored)];
                break;
            } else if is_named && !self.is_blocked(&stored.by)? {
                found.push((is_waiting, stored));
            }
        }
        if found.iter().any(|(is_waiting, _)| *is_waiting) {
            found.retain(|(is_waiting, _)| *is_waiting);
        }
        let name = name::printable(name);
        let [(_, stored)] = &found[..] else {
            let mut described = Vec::new();
            for (_, stored) in &found {
                described.push(format!("{}, from {}", stored.group, self.describe(stored)?.by));
            }
            return Err(match &described[..] {
                [] => ErrorKind::UnknownGroup
                    .because(format!("there is no invitation to `{name}` here")),
                _ => ErrorKind::InvalidInput.because(format!(
                    "`{name}` is ambiguous; give one of these: {}",
                    described.join("; ")
                )),
            }
            .about(name));
        };
        self.groups
            .settings()
            .set_answer(stored.group, Answer { grant: stored.grant, is_accepted })?;
        self.review().and_then(|()| self.describe(stored))
    }

    /// Accepts the invitations to a direct conversation that `identity` has sent.
    pub(crate) fn accept_direct(&mut self, identity: &str) -> Result<()> {
        let invitations = self.invitations()?.into_iter();
        for invitation in invitations.filter(|it| it.direct && it.by == identity) {
            self.answer(&invitation.group.to_string(), true)?;
        }
        Ok(())
    }

    /// Whether a log is of a group that this device is not in, and that this member has not agreed to join.
    pub(crate) fn is_unanswered(&self, log: LogId) -> bool {
        let record = self.groups.state.records.get(&log);
        self.groups.cx.profile.stage == Stage::Ready
            && record.is_none_or(|it| {
                !it.has_consent && !it.is_own_group && (it.id.is_none() || it.dormant)
            })
    }

    /// Whether a log that starts like this must not be reduced yet.
    pub(crate) fn holds_back(&mut self, founded: &Reducer) -> Result<bool> {
        let founder = founded.roster().grant(founded.group().genesis()).map(|grant| grant.member);
        Ok(founder != Some(self.groups.cx.member())
            && self.is_unanswered(log_of(founded.group()))
            && self.groups.settings().screens_invitations()?)
    }

    /// How many of a known group's next entries can be reduced before the next grant to this member. If the first is such
    /// a grant and this device has no seat, that is none, and the rest of the log is held back.
    pub(crate) fn screen(&mut self, log: LogId, entries: &[(u64, &[u8])]) -> Result<usize> {
        let own = self.groups.cx.member();
        let adds_member = |entry| {
            let grant = Fact::decode(entry).ok().filter(|fact| fact.kind == Kind::GRANT);
            let body = grant.and_then(|fact| Body::decode(&fact).ok());
            matches!(body, Some(Body::Grant(it)) if it.member.authority == own)
        };
        let Some(at) = entries.iter().position(|(_, entry)| adds_member(entry)) else {
            return Ok(entries.len());
        };
        let record = self.groups.state.records.get(&log);
        let is_invitation = at == 0
            && self.groups.cx.profile.stage == Stage::Ready
            && record.is_some_and(|it| it.was_seated && !it.seated && !it.is_own_group)
            && self.groups.settings().screens_invitations()?;
        if is_invitation {
            let place = entries.first().map(|(place, _)| *place);
            self.groups.record(log, |it| (it.held_from, it.has_consent) = (place, false))?;
        }
        Ok(if is_invitation { 0 } else { at.max(1) })
    }

    /// Takes an excerpt from a relay. Returns false if it cannot be checked against the directory.
    pub(crate) fn take_excerpt(&mut self, excerpt: &Excerpt) -> Result<bool> {
        let ((identity, member, key), mut directory) = (&excerpt.author, self.groups.directory());
        let view = directory.view();
        let standing = jose_key(*key).map(|key| view.recognise(identity, &key)).transpose()?;
        let is_listed = matches!(standing, Some((Standing::Member, _)))
            && view.authority_of(identity)? == Some(*member);
        if is_listed { self.take(excerpt) } else { Ok(false) }
    }

    /// Finds the invitation in a log that has been stored and not reduced.
    pub(crate) fn examine(&mut self, log: LogId) -> Result<()> {
        let record = self.groups.state.records.get(&log);
        if !record.is_some_and(|it| it.is_unexamined && (it.id.is_none() || it.held_from.is_some()))
        {
            return Ok(());
        }
        self.groups.record(log, |record| record.is_unexamined = false)?;
        let mut reducer = None;
        self.groups.each_stored_page(log, 0, |_, page| {
            reducer =
                reducer.take().or_else(|| page.iter().find_map(|(_, it)| founded_by(log, it)));
            Ok(())
        })?;
        let Some(mut reducer) = reducer.map(|founded| Reducer::new(founded.group())) else {
            return Ok(());
        };
        self.groups.each_stored_page(log, 0, |groups, page| {
            let is_control =
                |entry| Fact::decode(entry).is_ok_and(|fact| fact.kind != Kind::MESSAGE);
            let control = page.iter().filter(|(_, entry)| is_control(entry));
            let control: Vec<_> = control.map(|&(place, entry)| (Place(place), entry)).collect();
            Ok(reducer.merge(&mut scratch_journal(groups, log), &control).map(drop)?)
        })?;
        let ids: Vec<_> = self.groups.cx.secrets.keyring.xwing_prekey_ids().collect();
        let (device, mut store) = (self.groups.cx.device(), scratch_journal(&mut self.groups, log));
        let excerpt = Excerpt::select(&reducer, &store, (device, &ids))?;
        store.clear()?;
        excerpt.map_or(Ok(()), |excerpt| self.take(&excerpt).map(drop))?;
        self.groups.record(log, |it| it.dormant |= it.held_from.is_some())
    }

    /// Joins the groups that have been accepted since, on this device or another, or that no longer need consent.
    pub(crate) fn review(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.groups.state.due.invitations) {
            return Ok(());
        }
        for stored in self.stored()? {
            if self.decide_on(&stored)? == Decision::Join {
                self.join(&stored)?;
            }
        }
        let held = self
            .groups
            .state
            .records
            .iter()
            .filter(|(_, it)| it.id.is_none() && !it.has_consent && !it.dormant);
        let held: Vec<_> = held.map(|(log, _)| *log).collect();
        if held.is_empty() || self.groups.settings().screens_invitations()? {
            return Ok(());
        }
        held.into_iter().try_for_each(|log| self.admit(log))
    }

    /// Whether this member has declined every grant that it has in a group, or has blocked whoever wrote it. A grant
    /// that lowers its role is no invitation, and neither is one under which a device has taken part.
    pub(crate) fn has_refused(&mut self, group: GroupId) -> Result<bool> {
        let (own, reducer) = (self.groups.cx.member(), self.groups.view(group)?.0.reducer());
        let roster = reducer.roster();
        let takes_part = |seat| roster.is_live(seat) && reducer.acknowledged(seat).is_some();
        if roster.seats_of(own).any(|seat| roster.is_lowered(seat.id) || takes_part(seat.id)) {
            return Ok(false);
        }
        let grants = roster.active_grants().filter(|grant| grant.member == own).map(|grant| {
            let inviter = roster.grant(roster.author_of(grant.id)?.grant)?;
            Some((grant.id, (inviter.identity.clone(), inviter.member)))
        });
        let Some(grants) = grants.collect::<Option<Vec<_>>>() else { return Ok(false) };
        for (grant, by) in &grants {
            if self.decide(group, *grant, by)? != Decision::Ignore {
                return Ok(false);
            }
        }
        Ok(!grants.is_empty())
    }

    /// Acts on an excerpt whose author is who it says. Returns false if its facts do not bear it out.
    fn take(&mut self, excerpt: &Excerpt) -> Result<bool> {
        let (Excerpt { log, author: (identity, member, key), .. }, own) =
            (excerpt, self.groups.cx.member());
        let (Some(founded), Ok(origin)) =
            (founded_by(*log, &excerpt.genesis), Fact::decode(&excerpt.origin))
        else {
            return Ok(false);
        };
        let (group, grant) = (founded.group(), origin.id(founded.group()));
        let is_signed = origin.is_signed_by(grant, key);
        let founder = founded.roster().grant(group.genesis()).map(|grant| grant.member);
        match Body::decode(&origin) {
            // One of this member's own devices has made the seat, so the member is in the group already.
            Ok(Body::Genesis(_)) if founder == Some(own) => return self.admit(*log).map(|()| true),
            Ok(Body::Link(_) | Body::Grant(_)) if is_signed && *member == own => {
                return self.admit(*log).map(|()| true);
            }
            Ok(Body::Grant(it)) if is_signed && it.member.authority == own => {}
            _ => return Ok(false),
        }
        self.groups.directory().want(std::slice::from_ref(identity))?;
        let stored = StoredInvitation {
            group,
            grant,
            by: (identity.clone(), *member),
            name: self.name_in(excerpt, &founded, grant),
            received: self.groups.cx.seconds(),
        };
        let (decision, row) = (self.decide_on(&stored)?, [INVITATION, log.as_bytes()].concat());
        let known = self.groups.cx.tables.meta.load::<StoredInvitation>(&row)?;
        let known = known.filter(|known| known.grant == grant);
        if decision == Decision::Join {
            self.join(&stored)?;
        } else if known.as_ref().is_none_or(|known| known.name.is_none() && stored.name.is_some()) {
            self.groups.cx.tables.meta.save(&row, &stored)?;
            if decision == Decision::Ask {
                self.groups.cx.publish(StoredEvent::Invited(group, identity.clone(), *member))?;
            }
        }
        Ok(true)
    }

    fn name_in(&self, excerpt: &Excerpt, founded: &Reducer, grant: FactId) -> Option<String> {
        let (body, NamingRoot { root, wraps, secret }) =
            (|entry| Body::decode(&Fact::decode(entry).ok()?).ok(), excerpt.root.as_ref()?);
        let (Body::Genesis(genesis), Body::Root(root), Body::Wraps(wraps)) =
            (body(&excerpt.genesis)?, body(root)?, body(wraps)?)
        else {
            return None;
        };
        let seat = SeatId::new(grant, &self.groups.cx.device());
        let wrap = &wraps.seats.iter().find(|to| to.seat == seat)?.wrap;
        ampoule_amp::peek_name(
            &self.groups.cx.secrets.keyring,
            (founded, genesis.name),
            &root,
            wrap,
            secret.as_ref().and_then(|entry| Some(Fact::decode(entry).ok()?.body)),
        )
    }

    /// A further direct conversation with the same member needs no consent: both sides have founded one at once.
    fn decide_on(&mut self, it: &StoredInvitation) -> Result<Decision> {
        let is_twin = it.is_direct() && self.groups.direct_with(it.by.1).is_some();
        Ok(match self.decide(it.group, it.grant, &it.by)? {
            Decision::Ask if is_twin => Decision::Join,
            decision => decision,
        })
    }

    fn decide(&mut self, group: GroupId, grant: FactId, by: &Inviter) -> Result<Decision> {
        Ok(match self.groups.settings().answer_to(group)?.filter(|answer| answer.grant == grant) {
            Some(Answer { is_accepted: true, .. }) => Decision::Join,
            Some(_) => Decision::Ignore,
            None if self.groups.renewals().is_expected(group, by.1)? => Decision::Join,
            None if self.is_blocked(by)? => Decision::Ignore,
            None if self.groups.settings().asks_before_joining()? => Decision::Ask,
            None => Decision::Join,
        })
    }

    /// Any member can make up an inviter. So while anyone is blocked, so is one whom the directory does not list.
    fn is_blocked(&mut self, (identity, member): &Inviter) -> Result<bool> {
        if self.groups.directory().view().authority_of(identity)? == Some(*member) {
            self.groups.settings().is_blocked(identity)
        } else {
            Ok(!self.groups.settings().blocked()?.is_empty())
        }
    }

    fn join(&mut self, it: &StoredInvitation) -> Result<()> {
        if self.groups.renewals().is_expected(it.group, it.by.1)?
            && self.groups.settings().answer_to(it.group)?.is_none()
        {
            self.groups.renewals().hide_unasked(it.group)?;
        }
        self.admit(log_of(it.group))
    }

    /// Lets a log be asked for, and reduces what is stored of it.
    fn admit(&mut self, log: LogId) -> Result<()> {
        self.groups.cx.tables.meta.remove(&[INVITATION, log.as_bytes()].concat())?;
        let mut held_from = None;
        self.groups.record(log, |it| {
            (it.has_consent, it.dormant, it.is_declined) = (true, false, false);
            held_from = it.held_from.take();
        })?;
        self.groups.cx.changes.access = true;
        if let Some((group, place)) = self.groups.group_of(log).zip(held_from) {
            return self.groups.reduce_stored(group, place.saturating_sub(1)).map(drop);
        }
        self.groups.each_page(log, |groups, page| match groups.group_of(log) {
            None => groups.receive(log, page).map(drop),
            Some(_) => Ok(()),
        })
    }

    fn describe(&mut self, it: &StoredInvitation) -> Result<Invitation> {
        Ok(Invitation {
            group: it.group,
            name: it.shown_name(),
            by: self.groups.directory().label(&it.by.0, it.by.1)?,
            direct: it.is_direct(),
            received: SystemTime::UNIX_EPOCH + Duration::from_secs(it.received),
        })
    }

    fn stored(&self) -> Result<Vec<StoredInvitation>> {
        Ok(self.groups.cx.tables.meta.list(INVITATION)?.into_iter().map(|(_, it)| it).collect())
    }
}

impl StoredInvitation {
    fn is_direct(&self) -> bool {
        self.name.as_deref() == Some(direct::MARK)
    }

    fn shown_name(&self) -> String {
        match &self.name {
            _ if self.is_direct() => format!("dm-{:.8}", self.group),
            Some(name) => name::sanitised(name),
            None => self.group.to_string(),
        }
    }
}

fn scratch_journal<'a, 't>(groups: &'a mut Groups<'_, 't>, log: LogId) -> Journal<'a, 't> {
    let (logs, index) = (&mut *groups.cx.tables.logs, &mut groups.cx.tables.index);
    Journal { logs, index, log, number: Some(ASIDE), node_id: "" }
}
