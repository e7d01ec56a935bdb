//! The groups on a device: a small record of each, and the way to its participant.

mod control;
pub(crate) mod direct;
mod due;
mod forgetting;
mod gaps;
mod intake;
mod naming;
mod offers;
mod people;
mod post_quantum;
mod record;
pub(crate) mod retention;
mod support;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use ampoule_alsp::LogId;
use ampoule_amp::{self as amp, Env, Participant};
use ampoule_journal::{GroupId, SeatId};
pub(crate) use control::{Authored, ControlFact};
use due::Due;
pub(crate) use record::GroupRecord;

use crate::device::Settings;
use crate::device::context::{Context, Secrets, Stage};
use crate::device::directory::{Directory, DirectoryState};
use crate::device::renewal::{Closure, Renewals};
use crate::history::news;
use crate::history::{Inbox, Mode, Shredder, failures};
use crate::index::{Journal, log_of};
use crate::table::Table;
use crate::{Delivery, Error, ErrorKind, GroupInfo, Notice, NoticeKind, Remedy, Result};

/// How many groups stay in memory between transactions.
const MAX_LOADED: usize = 256;

/// What a device has in memory of its groups.
pub(crate) struct GroupsState {
    pub(crate) records: BTreeMap<LogId, GroupRecord>,
    /// The groups that are loaded.
    pub(crate) participants: BTreeMap<LogId, Participant>,
    pub(crate) due: Due,
    /// Whether messages are arriving for the first time, or a log is being replayed.
    pub(crate) mode: Mode,
    /// Whether small attachments are fetched as their messages arrive.
    pub(crate) fetches_attachments: bool,
    /// The logs whose entries that are being reduced include a `SHARING` fact. Their messages' keys are kept meanwhile.
    pub(crate) expects_sharing: std::collections::BTreeSet<LogId>,
    /// The logs with which an open connection to a relay has caught up.
    pub(crate) followed: std::collections::BTreeSet<LogId>,
    /// Whether all live seats of a group read envelopes, and the revision of the roster for which that was found.
    envelope_support: BTreeMap<LogId, (usize, bool)>,
}

/// A device's groups, for one transaction.
pub struct Groups<'a, 't> {
    pub(crate) cx: Context<'a, 't>,
    pub(crate) state: &'a mut GroupsState,
    pub(crate) directory: &'a mut DirectoryState,
}

impl GroupsState {
    pub(crate) fn load(meta: &Table<'_>) -> Result<Self> {
        let (records, participants) = (GroupRecord::load_all(meta)?, BTreeMap::new());
        Ok(Self {
            records,
            participants,
            due: Due::all(),
            mode: Mode::Live,
            expects_sharing: Default::default(),
            followed: Default::default(),
            fetches_attachments: super::attachments::fetches_attachments(meta)?,
            envelope_support: BTreeMap::new(),
        })
    }

    /// A loaded group's participant, and the keys of its stored content.
    pub(crate) fn with_storage_keys<'a>(
        &'a self,
        secrets: &'a Secrets,
        log: LogId,
    ) -> Result<(&'a Participant, &'a Shredder)> {
        let held = self.participants.get(&log).zip(secrets.shredders.get(&log));
        held.ok_or_else(|| Error::damaged("a storage key"))
    }

    /// Keeps the memory between transactions within bounds.
    pub(crate) fn unload_if_many(&mut self) {
        if self.participants.len() > MAX_LOADED {
            self.participants.clear();
        }
    }
}

impl<'t> Groups<'_, 't> {
    /// The member of a seat, if there is such a seat.
    pub(crate) fn author(&mut self, group: GroupId, seat: SeatId) -> Result<Option<String>> {
        let roster = self.view(group)?.0.reducer().roster();
        let grant = match seat {
            SeatId::NOBODY => roster.grant(group.genesis()),
            _ => roster.seat(seat).and_then(|seat| roster.grant(seat.grant)),
        };
        let named = grant.map(|grant| (grant.identity.clone(), grant.member));
        named.map(|(identity, member)| self.directory().label(&identity, member)).transpose()
    }

    /// How to show a member of a group.
    pub(crate) fn member_label(
        &mut self,
        group: GroupId,
        member: crate::MemberId,
    ) -> Result<String> {
        let seat =
            self.view(group)?.0.reducer().roster().seats_of(member).next().map(|seat| seat.id);
        Ok(seat.map(|seat| self.author(group, seat)).transpose()?.flatten().unwrap_or_default())
    }

    /// The groups that this device is or was in, in the order it learnt of them.
    pub fn list(&self) -> Vec<GroupInfo> {
        self.infos(GroupRecord::is_listed)
    }

    /// The same, with the journals that they have left behind and those that are proposed for them.
    pub fn journals(&self) -> Vec<GroupInfo> {
        self.infos(|_| true)
    }

    /// A journal that has been left behind has the name of its group.
    pub(crate) fn group_info(&self, group: GroupId) -> Result<GroupInfo> {
        let record = self.state.records.get(&log_of(group));
        let mut info = record.and_then(GroupRecord::info).ok_or_else(unknown)?;
        if record.is_some_and(|record| record.renewal.successor.is_some()) {
            info.name = self.group_info(self.current(group))?.name;
        }
        Ok(info)
    }

    fn infos(&self, is_wanted: impl Fn(&GroupRecord) -> bool) -> Vec<GroupInfo> {
        let mut records: Vec<_> = self.state.records.values().filter(|it| is_wanted(it)).collect();
        records.sort_by_key(|record| record.number);
        records.into_iter().filter_map(|record| self.group_info(record.id?).ok()).collect()
    }

    /// Seals up to `facts` facts' worth of the outbox, and says whether there is more to seal now.
    pub(crate) fn flush(&mut self, group: GroupId, facts: usize) -> Result<bool> {
        let (conversion, excluded) = (self.conversion(group)?, self.excluded(group));
        self.try_update_group(group, |participant, env| {
            participant.flush_without(env, facts, conversion, &excluded)
        })
    }

    /// The members for whom nothing is sealed although they have seats.
    pub(crate) fn excluded(&self, group: GroupId) -> Vec<crate::MemberId> {
        self.state
            .records
            .get(&log_of(group))
            .map(|record| record.renewal.excluded.clone())
            .unwrap_or_default()
    }

    /// The group of `log`, if its first fact is here.
    pub(crate) fn group_of(&self, log: LogId) -> Option<GroupId> {
        self.state.records.get(&log)?.id
    }

    /// A group's store, without loading anything from it.
    pub(crate) fn journal(&mut self, group: GroupId) -> Journal<'_, 't> {
        let (log, node_id) = (log_of(group), &self.cx.profile.node_id);
        let number = self.state.records.get(&log).map_or(0, |record| record.number);
        Journal {
            logs: &mut *self.cx.tables.logs,
            index: &mut self.cx.tables.index,
            log,
            number: Some(number),
            node_id,
        }
    }

    /// A group's participant and store, to look at.
    pub(crate) fn view(&mut self, group: GroupId) -> Result<(&Participant, Journal<'_, 't>)> {
        let log = log_of(group);
        if !self.state.participants.contains_key(&log) {
            self.with_participant(group, |_, _| Ok(()))?;
        }
        let (state, tables) = (&*self.state, &mut *self.cx.tables);
        let (participant, record) =
            state.participants.get(&log).zip(state.records.get(&log)).ok_or_else(unknown)?;
        let (logs, index, node_id) =
            (&mut *tables.logs, &mut tables.index, &self.cx.profile.node_id);
        Ok((participant, Journal { logs, index, log, number: Some(record.number), node_id }))
    }

    /// Lets a group's participant act, and stores all that follows.
    pub(crate) fn update_group<T>(
        &mut self,
        group: GroupId,
        work: impl FnOnce(&mut Participant, &mut Env<'_, Journal<'_, 't>>) -> Result<T, amp::Error>,
    ) -> Result<T> {
        self.note_catch_up(group)?;
        let (value, notices, failures) = self.with_participant(group, |participant, env| {
            let value = work(participant, env)?;
            participant.save(env.store)?;
            Ok((value, participant.take_notices(), participant.take_failures()))
        })?;
        let history = &mut self.cx.tables.history;
        failures.iter().try_for_each(|(_, id)| failures::add(history, group, *id))?;
        news::add_deliveries(history, group, &failures, Delivery::Failed)?;
        self.cx.changes.logs.insert(log_of(group));
        self.refresh_record(group)?;
        notices.into_iter().try_for_each(|notice| self.report(group, notice))?;
        Ok(value)
    }

    /// Tells a group that is about to change if it has all that the relay has. That spares a timer for the idle ones.
    fn note_catch_up(&mut self, group: GroupId) -> Result<()> {
        let log = log_of(group);
        if self.state.followed.contains(&log)
            && self.state.records.get(&log).is_some_and(|it| it.catching_up.is_none())
        {
            self.with_participant(group, |participant, env| {
                participant.note_catch_up(env.now);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Has a device that fetches the directory on demand fetch a group's members.
    fn meet_members(&mut self, group: GroupId) -> Result<()> {
        if self.cx.profile.is_on_demand {
            let grants = self.view(group)?.0.reducer().roster().active_grants();
            let names: Vec<_> = grants.map(|grant| grant.identity.clone()).collect();
            self.directory().want(&names)?;
        }
        Ok(())
    }

    /// The same for what a device does by itself. A group that makes it impossible is reported, and
    /// holds up neither the sessions nor the other groups.
    pub(crate) fn try_update_group<T: Default>(
        &mut self,
        group: GroupId,
        work: impl FnOnce(&mut Participant, &mut Env<'_, Journal<'_, 't>>) -> Result<T, amp::Error>,
    ) -> Result<T> {
        let outcome =
            self.update_group(group, |participant, env| match work(participant, env) {
                Err(error @ amp::Error::Store(_)) => Err(error),
                outcome => Ok(outcome),
            })?;
        outcome.or_else(|why| {
            let Ok(info) = self.group_info(group) else { return Ok(T::default()) };
            let text = format!("{} is held up: {why}", info.name);
            self.cx
                .notify_once(Notice::new(NoticeKind::Stalled, Some(group), &text))
                .map(|()| T::default())
        })
    }

    /// Tells the user that the relay refuses a log in which this device has a seat. The relay then lacks the facts that
    /// gave the seat, or that void a leave or a removal, and it takes those only from a member.
    pub(crate) fn report_refusal(&mut self, log: LogId) -> Result<()> {
        let Some(group) =
            self.state.records.get(&log).filter(|it| it.is_listed()).and_then(|it| it.id)
        else {
            return Ok(());
        };
        let text = format!(
            "the relay takes nothing from this device for {}, until it learns of its seat from a member",
            self.group_info(group)?.name
        );
        let notice = Notice::new(NoticeKind::Stalled, Some(group), &text);
        self.cx.notify_once(notice.with_remedy(Remedy::CarryBundle))
    }

    /// Loads a participant if need be, and gives it its environment.
    pub(crate) fn with_participant<T>(
        &mut self,
        group: GroupId,
        work: impl FnOnce(&mut Participant, &mut Env<'_, Journal<'_, 't>>) -> Result<T, amp::Error>,
    ) -> Result<T> {
        let (log, tables) = (log_of(group), &mut *self.cx.tables);
        let GroupsState { records, participants, mode, expects_sharing, .. } = &mut *self.state;
        let (profile, secrets) = (&*self.cx.profile, &mut *self.cx.secrets);
        let record =
            records.get(&log).filter(|record| record.id == Some(group)).ok_or_else(unknown)?;
        let shredder =
            secrets.shredders.get(&log).ok_or_else(|| Error::damaged("a storage key"))?;
        let is_recovering =
            *mode == Mode::Live && matches!(profile.stage, Stage::Recovering { .. });
        let mode = if is_recovering { Mode::Recovery } else { *mode };
        let own = secrets.keyring.member().authority;
        let closure =
            record.renewal.successor.map(|_| Closure::load(&tables.history, group)).transpose()?;
        let mut inbox = Inbox::new(&mut tables.history, shredder, (group, own), tables.now, mode);
        inbox.keeps_keys_from =
            if expects_sharing.contains(&log) { Some(0) } else { record.shared_since };
        let (logs, index, node_id) = (&mut *tables.logs, &mut tables.index, &profile.node_id);
        let env = &mut Env {
            store: &mut Journal { logs, index, log, number: Some(record.number), node_id },
            keys: &mut secrets.keyring,
            rng: tables.rng,
            now: tables.now,
            inbox: &mut |mut delivery| {
                if let Some(closure) = &closure {
                    delivery.verdict = closure.judge(
                        (delivery.order.seat, delivery.member),
                        delivery.place,
                        delivery.verdict,
                    );
                }
                Ok(inbox.take(&delivery)?)
            },
        };
        let participant = match participants.entry(log) {
            Entry::Occupied(held) => held.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(Participant::load(env, group)?),
        };
        participant.watch_control();
        let value = work(participant, env)?;
        let control = participant.take_control().into_iter();
        let control: Vec<_> = control.map(|fact| (fact.place, fact.id, fact.kind)).collect();
        let messages = inbox.take_general_facts();
        let stored = inbox.finish(participant.reducer().roster())?;
        self.note_stored(log, stored)?;
        self.follow_control(group, &control, &messages)?;
        Ok(value)
    }

    fn report(&mut self, group: GroupId, notice: amp::Notice) -> Result<()> {
        let kind = match notice {
            amp::Notice::Refused(..) => NoticeKind::Refused,
            amp::Notice::Cloned(_) => NoticeKind::Cloned,
            amp::Notice::RemovalVoided(_) => NoticeKind::RemovalVoided,
            amp::Notice::OverBudget(_) => NoticeKind::OverBudget,
            amp::Notice::SendFailed => NoticeKind::SendFailed,
            _ => NoticeKind::Suspicious,
        };
        let Ok(info) = self.group_info(group) else { return Ok(()) };
        let roster = self.view(group)?.0.reducer().roster();
        let grant = notice.seat().and_then(|seat| roster.grant(roster.seat(seat)?.grant));
        let whose = match grant.map(|grant| (grant.identity.clone(), grant.member)) {
            Some((identity, member)) => {
                format!("{}'s ", self.directory().label(&identity, member)?)
            }
            None => String::new(),
        };
        self.cx.notify(kind, Some(group), format!("in {}, {whose}{notice}", info.name))
    }

    /// The same groups, for a shorter time.
    pub(crate) fn reborrow(&mut self) -> Groups<'_, 't> {
        Groups { cx: self.cx.reborrow(), state: self.state, directory: self.directory }
    }

    pub(crate) fn attachments(&mut self) -> super::Attachments<'_, 't> {
        super::Attachments::new(self.reborrow())
    }

    pub(crate) fn sharing(&mut self) -> super::Sharing<'_, 't> {
        super::Sharing::new(self.reborrow())
    }

    pub(crate) fn renewals(&mut self) -> Renewals<'_, 't> {
        Renewals::new(self.reborrow())
    }

    pub(crate) fn settings(&mut self) -> Settings<'_, 't> {
        Settings::new(self.reborrow())
    }

    pub(crate) fn directory(&mut self) -> Directory<'_, 't> {
        Directory { cx: self.cx.reborrow(), state: self.directory }
    }
}

fn unknown() -> Error {
    ErrorKind::UnknownGroup
        .because("that group is not on this device")
        .with_remedy(Remedy::ListGroups)
}
