//! The details of groups and members, which travel as encrypted facts: reading them, and asking for changes.
//!
//! Rows of the history table, after a letter for their sort and the group's log:
//!
//! | row | key | value |
//! |---|---|---|
//! | `D` | fact | the [`Opened`] detail. Its content stays in the log |
//! | `W` | subject | the fact that is current |
//! | `P` | subject | a detail of this device that waits for a peer |
//! | `Q` | two facts | the second waits for the first: for a root with nothing, and for a detail with its key |

mod format;
mod intake;
mod publishing;

use ampoule_amp as amp;
use ampoule_journal::{ChannelId, FactId, GroupId, Kind, Role, Secret};
use ampoule_reduce::RootRank;
pub(crate) use format::Detail;
use format::{DetailBody, Subject};
use serde::{Deserialize, Serialize};

use super::groups::{Authored, Groups};
use crate::details::clear_if_blank;
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::{
    ErrorKind, GroupDetails, MemberId, MemberProfile, MessageRef, ProfiledMember, Receipt, Result,
};

const OPENED: u8 = b'D';
const CURRENT: u8 = b'W';
const PENDING: u8 = b'P';
const WAITING: u8 = b'Q';

/// The titles, descriptions, pictures, profiles and read receipts of a device's groups.
pub struct Details<'a, 't> {
    groups: Groups<'a, 't>,
}

/// What is kept of a detail that this device has opened.
#[derive(Serialize, Deserialize)]
struct Opened {
    fact: Authored,
    subject: Subject,
    /// The epoch of its root, then its version. The fact's id breaks ties. The epoch comes first so that nobody can
    /// keep the last word by taking the highest version.
    rank: (u64, u64),
    key: Secret,
    /// The highest root that its key has been given under.
    stated: RootRank,
    /// The root that its own fact names.
    root: FactId,
}

impl<'a, 't> Details<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// A group's details, with this device's changes that are still to go out.
    pub fn of_group(&mut self, group: GroupId) -> Result<GroupDetails> {
        let mut details = GroupDetails::default();
        for subject in [Subject::Title, Subject::Description, Subject::Picture] {
            match self.shown(group, subject)? {
                Some(Detail::Title(title)) => details.title = title,
                Some(Detail::Description(description)) => details.description = description,
                Some(Detail::Picture(picture)) => details.picture = picture,
                _ => {}
            }
        }
        Ok(details)
    }

    /// Changes a group's details, as admins and writers may, and returns the result. A blank text clears its field.
    pub fn change(
        &mut self,
        group: GroupId,
        change: impl FnOnce(&mut GroupDetails),
    ) -> Result<GroupDetails> {
        if self.groups.view(group)?.0.seat().ok_or(amp::Error::NoSeat)?.role < Role::Writer {
            return Err(ErrorKind::NotPermitted.because("a reader cannot change a group's details"));
        }
        let before = self.of_group(group)?;
        let mut after = before.clone();
        change(&mut after);
        [&mut after.title, &mut after.description].into_iter().for_each(clear_if_blank);
        after.check()?;
        let GroupDetails { title, description, picture } = after.clone();
        if title != before.title {
            self.queue(group, Subject::Title, (0, Detail::Title(title)))?;
        }
        if description != before.description {
            self.queue(group, Subject::Description, (0, Detail::Description(description)))?;
        }
        if picture != before.picture {
            self.queue(group, Subject::Picture, (0, Detail::Picture(picture)))?;
        }
        if after != before {
            self.groups.state.due.stop_gathering();
            self.groups.cx.publish(StoredEvent::Group(group))?;
        }
        Ok(after)
    }

    /// The members of a group, each with its profile.
    pub fn profiles(&mut self, group: GroupId) -> Result<Vec<ProfiledMember>> {
        let members = self.groups.view(group)?.0.reducer().state().members;
        let profiled = members.into_iter().map(|member| {
            let (id, profile) = (member.member, self.profile(group, member.member)?);
            Ok(ProfiledMember { identity: self.groups.member_label(group, id)?, id, profile })
        });
        profiled.collect()
    }

    /// How far the other members who send receipts have read a channel.
    pub fn receipts(&mut self, group: GroupId, channel: ChannelId) -> Result<Vec<Receipt>> {
        let (own, mut receipts) = (self.groups.cx.member(), Vec::new());
        for opened in self.all_current(group, &Subject::receipts_in(channel))? {
            let roster = self.groups.view(group)?.0.reducer().roster();
            if let Subject::Receipt(_, id) = opened.subject
                && id != own
                && roster.seats_of(id).any(|seat| roster.is_live(seat.id))
                && let Some(Detail::Receipt(_, message)) = self.content(group, &opened)?
            {
                receipts.push(Receipt {
                    identity: self.groups.member_label(group, id)?,
                    id,
                    message,
                });
            }
        }
        Ok(receipts)
    }

    pub(crate) fn title(&mut self, group: GroupId) -> Result<Option<String>> {
        Ok(match self.shown(group, Subject::Title)? {
            Some(Detail::Title(title)) => title,
            _ => None,
        })
    }

    /// Queues a receipt for the message at `generation`, in place of any that has not gone out.
    pub(crate) fn queue_receipt(
        &mut self,
        (group, channel): (GroupId, ChannelId),
        (generation, message): (u64, MessageRef),
    ) -> Result<()> {
        let subject = Subject::Receipt(channel, self.groups.cx.member());
        self.queue(group, subject, (generation, Detail::Receipt(channel, message)))
    }

    /// What a fact says, if this device has kept its key.
    pub(crate) fn said_by(&mut self, group: GroupId, fact: FactId) -> Result<Option<Detail>> {
        self.opened(group, fact)?.map_or(Ok(None), |opened| self.content(group, &opened))
    }

    fn profile(&mut self, group: GroupId, member: MemberId) -> Result<MemberProfile> {
        if member == self.groups.cx.member() {
            return self.groups.settings().profile();
        }
        let Some(Detail::Profile(mut profile)) = self.shown(group, Subject::Profile(member))?
        else {
            return Ok(MemberProfile::default());
        };
        if let Some(name) = &profile.display_name
            && self.groups.directory().is_anothers_name(name, member)?
        {
            profile.display_name = None;
        }
        Ok(profile)
    }

    fn queue(&mut self, group: GroupId, subject: Subject, pending: (u64, Detail)) -> Result<()> {
        self.groups.cx.tables.history.save(&row(PENDING, group, &subject.to_bytes()), &pending)?;
        self.groups.record(log_of(group), |record| record.has_details_due = true)
    }

    fn shown(&mut self, group: GroupId, subject: Subject) -> Result<Option<Detail>> {
        let pending = row(PENDING, group, &subject.to_bytes());
        match self.groups.cx.tables.history.load::<(u64, Detail)>(&pending)? {
            Some((_, detail)) => Ok(Some(detail)),
            None => self.current(group, subject)?.map_or(Ok(None), |it| self.content(group, &it)),
        }
    }

    fn current(&self, group: GroupId, subject: Subject) -> Result<Option<Opened>> {
        let fact = self.groups.cx.tables.history.load(&row(CURRENT, group, &subject.to_bytes()))?;
        fact.map_or(Ok(None), |fact| self.opened(group, fact))
    }

    /// The current details whose subjects start with these bytes.
    fn all_current(&self, group: GroupId, start: &[u8]) -> Result<Vec<Opened>> {
        let facts = self.groups.cx.tables.history.list(&row(CURRENT, group, start))?;
        facts.into_iter().filter_map(|(_, fact)| self.opened(group, fact).transpose()).collect()
    }

    fn opened(&self, group: GroupId, fact: FactId) -> Result<Option<Opened>> {
        self.groups.cx.tables.history.load(&row(OPENED, group, fact.as_bytes()))
    }

    fn content(&mut self, group: GroupId, opened: &Opened) -> Result<Option<Detail>> {
        let body = self.body(group, opened.fact.id)?;
        Ok(body.and_then(|(_, body)| body.open(&opened.key)).map(|(_, detail)| detail))
    }

    /// A `DETAIL` fact, if it is here and valid.
    fn body(&mut self, group: GroupId, id: FactId) -> Result<Option<(Authored, DetailBody)>> {
        let fact = self.groups.control_fact(group, id)?.filter(|fact| fact.kind == Kind::DETAIL);
        Ok(fact.and_then(|fact| Some((fact.authored, rmp_serde::from_slice(&fact.body).ok()?))))
    }
}

impl Opened {
    fn order(&self) -> ((u64, u64), FactId) {
        (self.rank, self.fact.id)
    }
}

fn row(sort: u8, group: GroupId, rest: &[u8]) -> Vec<u8> {
    [&[sort], &log_of(group).as_bytes()[..], rest].concat()
}
