//! The small record that a device keeps of each group, so that it need not load them all.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use ampoule_alsp::LogId;
use ampoule_amp::Participant;
use ampoule_journal::{FactId, GroupId};
use ampoule_reduce::RootRank;
use serde::{Deserialize, Serialize};

use super::retention::Shortening;
use super::{Groups, direct, unknown};
use crate::device::context::Context;
use crate::device::is_own_group;
use crate::history::Shredder;
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::table::{Table, take};
use crate::{GroupInfo, NoticeKind, Result, name};

const RECORD: &[u8] = b"g";

/// What must be known of a group without loading it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupRecord {
    pub(crate) number: u32,
    /// None until its first fact is here.
    pub(crate) id: Option<GroupId>,
    /// Its name on this device, which never changes unless `stated_name` is set.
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
    /// The second in which this device entered it, or was upgraded from the first release.
    #[serde(default)]
    pub(crate) entered: u64,
    /// The name that its founder gave it, while its name on this device is not settled.
    #[serde(default)]
    pub(crate) stated_name: Option<String>,
    /// The name that it had here while several groups had an equal claim to `stated_name`. That keeps working.
    #[serde(default)]
    pub(crate) alias: Option<String>,
    /// Whether it is a hidden group of this member's own devices.
    #[serde(default)]
    pub(crate) is_own_group: bool,
    /// Whether this member has agreed to join it, as far as its invitation was looked at.
    #[serde(default)]
    pub(crate) has_consent: bool,
    /// The place of a grant that adds this member back, and waits for its consent. The log is reduced only below it.
    #[serde(default)]
    pub(crate) held_from: Option<u64>,
    /// Whether facts have been stored and not reduced since it was last searched for an invitation.
    #[serde(default)]
    pub(crate) is_unexamined: bool,
    /// Whether a recovery has fetched it although this member had declined it. It is then hidden.
    #[serde(default)]
    pub(crate) is_declined: bool,
    /// The other side, if it is a direct conversation.
    #[serde(default)]
    pub(crate) peer: Option<direct::Peer>,
    /// Whether this device may have details to write or to restate.
    #[serde(default)]
    pub(crate) has_details_due: bool,
    /// The lowest epoch whose messages are shared with newcomers, if the group shares its history.
    #[serde(default)]
    pub(crate) shared_since: Option<u64>,
    /// How far the relay has been offered the facts of this device's seat, while `is_seat_unknown` is set.
    #[serde(default)]
    pub(crate) offer: super::offers::Offer,
    /// Whether its members are to be compared with the operator's rulings.
    #[serde(default)]
    pub(crate) has_people_due: bool,
    /// Its place among the journals of one conversation.
    #[serde(default)]
    pub(crate) renewal: crate::device::renewal::Lineage,
    /// The second from which it needs upkeep although its log has not changed. Until then a sync does not load it.
    #[serde(default)]
    pub(crate) upkeep_at: u64,
    #[serde(default)]
    pub(super) protection: super::post_quantum::LastProtection,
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

    /// Whether its log may be opened by a summary. That spares a request, and with it the facts that a request offers.
    pub(crate) fn may_open_by_summary(&self) -> bool {
        self.seated
            && self.outbox == 0
            && !self.is_seat_unknown
            && !self.is_unexamined
            && self.catching_up.is_none()
    }

    /// Whether it has a limit on keeping messages, or lately had one.
    pub(crate) fn may_expire(&self) -> bool {
        self.keep.is_some() || !self.shortenings.is_empty()
    }

    /// Whether the entry at `place` may be reduced.
    pub(crate) fn admits(&self, place: u64) -> bool {
        self.held_from.is_none_or(|held| place < held)
    }

    /// Whether it shows as a group of its own.
    pub(crate) fn is_listed(&self) -> bool {
        self.id.is_some()
            && self.is_visible()
            && self.renewal.successor.is_none()
            && !self.renewal.is_proposed
    }

    fn is_visible(&self) -> bool {
        self.was_seated && !self.is_own_group && !self.is_declined
    }

    pub(super) fn info(&self) -> Option<GroupInfo> {
        let id = self.id.filter(|_| self.is_visible())?;
        let name = self.name.clone().unwrap_or_else(|| id.to_string());
        Some(GroupInfo { id, name, seated: self.seated })
    }
}

impl Groups<'_, '_> {
    /// Notes that a group has had its upkeep with a relay's log.
    pub(crate) fn note_upkeep(&mut self, group: GroupId) -> Result<()> {
        let log = log_of(group);
        let next = self.state.participants.get(&log).map_or(0, |it| next_upkeep(it, &self.cx));
        self.record(log, |record| record.upkeep_at = next)
    }

    /// Changes the record of a log, which is made if need be.
    pub(crate) fn record(
        &mut self,
        log: LogId,
        change: impl FnOnce(&mut GroupRecord),
    ) -> Result<()> {
        let number = match self.state.records.contains_key(&log) {
            true => 0,
            false => self.state.records.values().map(|record| record.number).max().unwrap_or(0) + 1,
        };
        let (record, new) = match self.state.records.entry(log) {
            Entry::Occupied(held) => (held.into_mut(), false),
            Entry::Vacant(vacant) => {
                // A key that is there already is that of history whose record the disk has lost.
                let shredder = self.cx.secrets.shredders.entry(log);
                shredder.or_insert_with(|| Shredder::generate(self.cx.tables.rng));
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

    /// Brings a group's record up to date with its participant, and reports what has changed.
    pub(super) fn refresh_record(&mut self, group: GroupId) -> Result<()> {
        let log = log_of(group);
        let (participant, before) = self
            .state
            .participants
            .get(&log)
            .zip(self.state.records.get(&log))
            .ok_or_else(unknown)?;
        let (reducer, seated) = (participant.reducer(), participant.seat().is_some());
        // A home keeps the groups of its member's earlier keys as what they were.
        let own = self.cx.member();
        let has_had_seat = reducer.roster().seats_of(own).next().is_some();
        let heir = before
            .renewal
            .successor
            .and_then(|_| self.state.records.get(&log_of(self.current(group))));
        let mut after = GroupRecord {
            seated,
            was_seated: before.was_seated || seated || participant.name().is_some(),
            top: reducer.top_root().filter(|_| seated),
            dormant: before.dormant && !seated,
            outbox: participant.outbox_len(),
            upkeep_at: before.upkeep_at.min(next_upkeep(participant, &self.cx)),
            keep: heir.map_or(reducer.policy().keep_messages, |heir| heir.keep),
            outline: Some((
                reducer.roster().revision(),
                reducer.policy_fact(),
                reducer.channels().count(),
            )),
            is_own_group: if has_had_seat {
                is_own_group(reducer, own)
            } else {
                before.is_own_group
            },
            peer: if has_had_seat {
                direct::peer_in(participant, own)
            } else {
                before.peer.clone()
            },
            ..before.clone()
        };
        if after.was_seated && after.entered == 0 {
            after.entered = self.cx.seconds();
        }
        let needs_name = after.name.is_none()
            && !after.is_own_group
            && heir.is_none()
            && !after.renewal.is_proposed;
        match participant.name().filter(|_| needs_name) {
            Some(direct::MARK) => after.name = Some(self.free_name(&format!("dm-{group:.8}"))),
            Some(stated) => {
                let stated = name::sanitised(stated);
                (after.name, after.stated_name) = (Some(self.free_name(&stated)), Some(stated));
            }
            None => {}
        }
        let (is_shown, has_arrived) = (after.is_listed(), after.was_seated && !before.was_seated);
        let changed = is_shown && (&after.outline, &after.name) != (&before.outline, &before.name);
        let removed = is_shown
            && before.seated
            && !seated
            && !participant.is_moving()
            && !reducer
                .roster()
                .seats()
                .any(|seat| seat.key == self.cx.device() && reducer.roster().has_left(seat.grant));
        let previous_keep = Some(before.keep).filter(|it| before.was_seated && *it != after.keep);
        self.cx.changes.access |= before.dormant != after.dormant;
        self.cx.changes.transfers |= before.seated && !seated;
        self.state.due.push |= has_arrived;
        self.state.due.names |= after.stated_name != before.stated_name;
        self.state.due.settings |= after.is_own_group && after.outline != before.outline;
        let has_new_members = after.was_seated && (has_arrived || after.outline != before.outline);
        self.record(log, |record| *record = after)?;
        if has_new_members {
            self.meet_members(group)?;
        }
        if has_arrived {
            self.renewals().note_arrival(group)?;
        }
        if let Some(previous) = previous_keep {
            self.note_retention(group, previous)?;
            // Content that came before there was a limit is known only by its first and last second.
            let kept = self
                .state
                .records
                .get(&log)
                .and_then(|record| record.kept)
                .filter(|_| previous.is_none());
            kept.into_iter()
                .flat_map(<[u64; 2]>::from)
                .try_for_each(|it| self.note_content(log, it))?;
        }
        if removed {
            let text =
                format!("this device has been removed from {}", self.group_info(group)?.name);
            self.cx.notify(NoticeKind::Removed, Some(group), text)?;
        }
        if changed { self.cx.publish(StoredEvent::Group(group)) } else { Ok(()) }
    }
}

fn next_upkeep(participant: &Participant, cx: &Context<'_, '_>) -> u64 {
    participant.next_upkeep(&cx.secrets.keyring).map_or(u64::MAX, crate::seconds)
}
