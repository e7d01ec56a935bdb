//! The groups on a device: a small record of each, and the way to its participant.

mod gaps;
mod naming;
pub(crate) mod retention;
mod support;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use ampoule_alsp::LogId;
use ampoule_amp::{self as amp, Env, Participant};
use ampoule_ascp::fold;
use ampoule_journal::{Fact, FactId, GroupId, Kind, Place, SeatId};
use ampoule_reduce::RootRank;
use serde::{Deserialize, Serialize};

use crate::device::context::{Context, Stage};
use crate::device::directory::{Directory, DirectoryState};
use crate::device::groups::retention::Shortening;
use crate::history::news::StoredEvent;
use crate::history::{Inbox, Mode, Shredder};
use crate::index::{Journal, founded_by, log_of, page};
use crate::table::{Table, take};
use crate::{Error, ErrorKind, GroupInfo, Notice, NoticeKind, Remedy, Result, name, seconds};

const RECORD: &[u8] = b"g";

/// How many groups stay in memory between transactions.
const MAX_LOADED: usize = 256;

/// What must be known of a group without loading it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupRecord {
    pub(crate) number: u32,
    /// None until its first fact is here.
    pub(crate) id: Option<GroupId>,
    /// Its name on this device, which never changes once the device has arrived.
    pub(crate) name: Option<String>,
    /// Whether this device has a seat, and whether it ever had one.
    pub(crate) seated: bool,
    pub(crate) was_seated: bool,
    /// The top root, while it has a seat.
    pub(crate) top: Option<RootRank>,
    /// Whether the relay has refused it, so that it is not asked for until it is offered.
    pub(crate) dormant: bool,
    /// Whether the devices that a recovery retired are still to be cut off.
    pub(crate) cut_due: bool,
    pub(crate) outbox: u64,
    /// The policy's `keep_messages`. The next field, `kept`, has the first and last seconds at which content is
    /// stored.
    pub(crate) keep: Option<u64>,
    pub(crate) kept: Option<(u64, u64)>,
    /// Since when entries have been arriving without the log's end being reached.
    pub(crate) catching_up: Option<u64>,
    /// When it was last compared in full because facts were missing.
    pub(crate) doubted: Option<u64>,
    /// A summary of the group that changes when its members, its policy or its number of channels do.
    outline: Option<(usize, FactId, usize)>,
    /// The recent shortenings of `keep`, oldest first.
    #[serde(default)]
    pub(crate) shortenings: Vec<Shortening>,
    /// Whether the relay has refused it although this device has a seat, since the last catch-up.
    #[serde(default)]
    pub(crate) is_seat_unknown: bool,
    /// Whether its relations and its devices' support are indexed. The first release kept both, and indexed neither.
    #[serde(default)]
    pub(crate) is_indexed: bool,
}

impl GroupRecord {
    pub(crate) fn load_all(meta: &Table<'_>) -> Result<BTreeMap<LogId, Self>> {
        let rows = meta.list(RECORD)?.into_iter();
        rows.map(|(log, record)| Ok((LogId::from_bytes(take(&mut &log[..])?), record))).collect()
    }

    /// Whether a catch-up is under way that is young enough to be waited for.
    pub(crate) fn is_catching_up(&self, now: u64) -> bool {
        self.catching_up.is_some_and(|since| now.abs_diff(since) < crate::device::MAX_DEFERRAL)
    }

    fn info(&self) -> Option<GroupInfo> {
        let id = self.id.filter(|_| self.was_seated)?;
        let name = self.name.clone().unwrap_or_else(|| id.to_string());
        Some(GroupInfo { id, name, seated: self.seated })
    }
}

/// What a device has in memory of its groups.
pub(crate) struct GroupsState {
    pub(crate) records: BTreeMap<LogId, GroupRecord>,
    /// The groups that are loaded.
    pub(crate) participants: BTreeMap<LogId, Participant>,
    /// Whether groups' names are yet to be put in order, and so not worth reporting.
    is_arriving: bool,
    /// Whether messages are arriving for the first time, or a log is being replayed.
    pub(crate) mode: Mode,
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
            is_arriving: false,
            mode: Mode::Live,
            envelope_support: BTreeMap::new(),
        })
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
        let mut records: Vec<_> = self.state.records.values().collect();
        records.sort_by_key(|record| record.number);
        records.into_iter().filter_map(GroupRecord::info).collect()
    }

    /// The group with this id or name. An id comes first, since anyone can choose a name.
    pub fn find_group(&self, name: &str) -> Result<GroupInfo> {
        let (groups, wanted) = (self.list(), fold(name));
        let by_id = groups.iter().find(|group| group.id.to_string() == wanted);
        let found = by_id.or_else(|| groups.iter().find(|group| fold(&group.name) == wanted));
        found.cloned().ok_or_else(|| {
            let name = name::printable(name);
            ErrorKind::UnknownGroup
                .because(format!("there is no group `{name}` here"))
                .about(name)
                .with_remedy(Remedy::ListGroups)
        })
    }

    pub(crate) fn group_info(&self, group: GroupId) -> Result<GroupInfo> {
        self.state.records.get(&log_of(group)).and_then(GroupRecord::info).ok_or_else(unknown)
    }

    /// Changes the record of a log, which is made if need be.
    pub(crate) fn record(
        &mut self,
        log: LogId,
        change: impl FnOnce(&mut GroupRecord),
    ) -> Result<()> {
        let number = self.state.records.len() as u32 + 1;
        let (record, new) = match self.state.records.entry(log) {
            Entry::Occupied(held) => (held.into_mut(), false),
            Entry::Vacant(vacant) => {
                self.cx.secrets.shredders.insert(log, Shredder::generate(self.cx.tables.rng));
                (self.cx.changes.secrets, self.cx.changes.access) = (true, true);
                (
                    vacant.insert(GroupRecord {
                        number,
                        is_indexed: true,
                        ..GroupRecord::default()
                    }),
                    true,
                )
            }
        };
        let before = record.clone();
        change(record);
        if new || *record != before {
            self.cx.tables.meta.save(&[RECORD, log.as_bytes()].concat(), record)?;
        }
        Ok(())
    }

    /// The group of `log`, if its first fact is here.
    pub(crate) fn group_of(&self, log: LogId) -> Option<GroupId> {
        self.state.records.get(&log)?.id
    }

    /// Reduces entries that have come from elsewhere. Returns the sightings among them, which are commits of
    /// the published directory that other members were shown.
    pub(crate) fn receive(
        &mut self,
        log: LogId,
        payloads: &[(u64, &[u8])],
    ) -> Result<Vec<Vec<u8>>> {
        let (now, mut sightings) = (self.cx.seconds(), Vec::new());
        self.record(log, |record| record.catching_up = record.catching_up.or(Some(now)))?;
        if let Some(group) = self.group_of(log) {
            let entries: Vec<_> =
                payloads.iter().map(|&(place, fact)| (Place(place), fact)).collect();
            self.update_group(group, |participant, env| participant.receive(env, &entries))?;
            for fact in payloads.iter().filter_map(|(_, payload)| Fact::decode(payload).ok()) {
                match fact.kind {
                    Kind::SIGHTING => sightings.push(fact.body.to_vec()),
                    Kind::SUPPORT => self.receive_support(log, fact.body)?,
                    _ => {}
                }
            }
        // Ids are keyed by the group, so nothing could be reduced before its first fact.
        } else if let Some(founded) = payloads.iter().find_map(|(_, it)| founded_by(log, it)) {
            self.record(log, |record| record.id = Some(founded.group()))?;
            self.each_page(log, |groups, page| {
                groups.receive(log, page).map(|more| sightings.extend(more))
            })?;
        }
        Ok(sightings)
    }

    /// Visits a whole log, a page at a time.
    pub(crate) fn each_page(
        &mut self,
        log: LogId,
        mut visit: impl FnMut(&mut Self, &[(u64, &[u8])]) -> Result<()>,
    ) -> Result<()> {
        let mut after = 0;
        loop {
            let page = page(&*self.cx.tables.logs, log, after)?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = *last;
            visit(
                self,
                &page.iter().map(|(place, payload)| (*place, &payload[..])).collect::<Vec<_>>(),
            )?;
        }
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
        let (value, notices) = self.with_participant(group, |participant, env| {
            let value = work(participant, env)?;
            participant.save(env.store)?;
            Ok((value, participant.take_notices()))
        })?;
        self.cx.changes.logs.insert(log_of(group));
        self.refresh_record(group)?;
        notices.into_iter().try_for_each(|notice| self.report(group, notice))?;
        Ok(value)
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
            let text = format!("{} is held up: {why}", self.group_info(group)?.name);
            self.cx
                .notify_once(Notice::new(NoticeKind::Stalled, Some(group), &text))
                .map(|()| T::default())
        })
    }

    /// Loads a participant if need be, and gives it its environment.
    pub(crate) fn with_participant<T>(
        &mut self,
        group: GroupId,
        work: impl FnOnce(&mut Participant, &mut Env<'_, Journal<'_, 't>>) -> Result<T, amp::Error>,
    ) -> Result<T> {
        let (log, tables) = (log_of(group), &mut *self.cx.tables);
        let GroupsState { records, participants, mode, .. } = &mut *self.state;
        let (profile, secrets) = (&*self.cx.profile, &mut *self.cx.secrets);
        let record =
            records.get(&log).filter(|record| record.id == Some(group)).ok_or_else(unknown)?;
        let shredder =
            secrets.shredders.get(&log).ok_or_else(|| Error::damaged("a storage key"))?;
        let mut inbox =
            Inbox::new(&mut tables.history, shredder, group, seconds(tables.now), *mode);
        let (logs, index, node_id) = (&mut *tables.logs, &mut tables.index, &profile.node_id);
        let env = &mut Env {
            store: &mut Journal { logs, index, log, number: Some(record.number), node_id },
            keys: &mut secrets.keyring,
            rng: tables.rng,
            now: tables.now,
            inbox: &mut |delivery| Ok(inbox.take(&delivery)?),
        };
        let participant = match participants.entry(log) {
            Entry::Occupied(held) => held.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(Participant::load(env, group)?),
        };
        let value = work(participant, env)?;
        if let Some(second) = inbox.finish(participant.reducer().roster())? {
            self.record(log, |record| {
                let (first, last) = record.kept.unwrap_or((second, second));
                record.kept = Some((first.min(second), last.max(second)));
            })?;
        }
        Ok(value)
    }

    fn refresh_record(&mut self, group: GroupId) -> Result<()> {
        let log = log_of(group);
        let (participant, before) = self
            .state
            .participants
            .get(&log)
            .zip(self.state.records.get(&log))
            .ok_or_else(unknown)?;
        let (reducer, seated) = (participant.reducer(), participant.seat().is_some());
        let mut after = GroupRecord {
            seated,
            was_seated: before.was_seated || seated || participant.name().is_some(),
            top: reducer.top_root().filter(|_| seated),
            dormant: before.dormant && !seated,
            outbox: participant.outbox_len(),
            keep: reducer.policy().keep_messages,
            outline: Some((
                reducer.roster().revision(),
                reducer.policy_fact(),
                reducer.channels().count(),
            )),
            ..before.clone()
        };
        let stated = participant.name().filter(|_| after.name.is_none()).map(name::sanitised);
        if let Some(stated) = &stated {
            after.name = Some(self.free_name(stated));
        }
        let changed =
            after.was_seated && (&after.outline, &after.name) != (&before.outline, &before.name);
        let removed = before.seated
            && !seated
            && !participant.is_moving()
            && !reducer
                .roster()
                .seats()
                .any(|seat| seat.key == self.cx.device() && reducer.roster().has_left(seat.grant));
        let previous_keep = Some(before.keep).filter(|it| before.was_seated && *it != after.keep);
        self.cx.changes.access |= before.dormant != after.dormant;
        self.record(log, |record| *record = after)?;
        if let Some(previous) = previous_keep {
            self.note_retention(group, previous)?;
        }
        let has_arrived = self.cx.profile.stage == Stage::Ready && !self.state.is_arriving;
        if let Some(stated) = stated.filter(|_| has_arrived) {
            self.report_suffix(group, &stated)?;
        }
        if removed {
            let text =
                format!("this device has been removed from {}", self.group_info(group)?.name);
            self.cx.notify(NoticeKind::Removed, Some(group), text)?;
        }
        if changed { self.cx.publish(StoredEvent::Group(group)) } else { Ok(()) }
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

    pub(crate) fn directory(&mut self) -> Directory<'_, 't> {
        Directory { cx: self.cx.reborrow(), state: self.directory }
    }
}

fn unknown() -> Error {
    ErrorKind::UnknownGroup
        .because("that group is not on this device")
        .with_remedy(Remedy::ListGroups)
}
