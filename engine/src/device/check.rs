//! Checking and repairing a device's home.

use ampoule_alsp::LogId;
use ampoule_journal::GroupId;

use crate::device::directory::DirectoryState;
use crate::device::state::State;
use crate::device::{Device, DeviceTransaction};
use crate::directory::DirectoryView;
use crate::home::{Home, HomeKind, Tables};
use crate::index::{group_in, is_of_group, log_of, page};
use crate::{Checked, Platform, Result, check};

impl Device {
    /// Verifies a home against a replay of its logs, and with `repair` keeps the result. The device
    /// need not have finished joining.
    pub fn check(platform: Platform, repair: bool) -> Result<Checked> {
        Home::new(platform, HomeKind::Device)?.transact(|tables| {
            tables.discard = !repair;
            let (mut state, mut checked) = (State::load(tables)?, Checked::default());
            let damaged = check::logs(tables, &mut checked)?;
            let root = state.profile.route.root;
            find_organisation(tables, &mut state)?;
            check::directory(tables, root, state.directory.logs(), &mut checked)?;
            state.directory = DirectoryState::load(tables, root)?;

            let mut tx = DeviceTransaction::begin(tables, &mut state, None)?;
            restore_records(&mut tx, &mut checked)?;
            let groups: Vec<_> =
                tx.state.groups.records.values().filter_map(|record| record.id).collect();
            for group in groups {
                let log = log_of(group);
                let has_lost_entries =
                    damaged.contains(&log) || tx.tables.logs.head(log)?.place == 0;
                check_group(&mut tx, group, has_lost_entries, &mut checked)?;
            }
            tx.attachments().drop_unreadable_uploads()?;
            Ok(checked)
        })
    }
}

/// Looks for the directory's logs, if the row that names them is gone.
fn find_organisation(tables: &mut Tables<'_>, state: &mut State) -> Result<()> {
    let root = state.profile.route.root;
    for log in tables.logs.list()?.into_iter().filter(|log| !is_of_group(*log)) {
        if state.directory.organisation.is_some() {
            break;
        }
        tables.directory.clear(&[], |_| true)?;
        for (_, entry) in page(&*tables.logs, log, 0)? {
            DirectoryView::new(&mut tables.directory, root).0.add(log, &entry)?;
        }
        state.directory = DirectoryState::load(tables, root)?;
    }
    Ok(())
}

/// Writes a group's record again if the disk has lost it. The key file still has that group's storage key.
fn restore_records(tx: &mut DeviceTransaction<'_, '_>, checked: &mut Checked) -> Result<()> {
    let is_lost =
        |log: &LogId| tx.state.groups.records.get(log).is_none_or(|record| record.id.is_none());
    let lost: Vec<_> = tx.state.secrets.shredders.keys().copied().filter(is_lost).collect();
    for log in lost {
        if let Some(group) = group_in(&*tx.tables.logs, log)? {
            tx.groups().record(log, |record| record.id = Some(group))?;
            checked.problems.push(format!("the record of group {group:.12} is missing"));
        }
    }
    Ok(())
}

fn check_group(
    tx: &mut DeviceTransaction<'_, '_>,
    group: GroupId,
    has_lost_entries: bool,
    checked: &mut Checked,
) -> Result<()> {
    let name =
        tx.groups().group_info(group).map_or_else(|_| format!("{group:.12}"), |info| info.name);
    let rebuilt = tx.replay().rebuild(group, None)?;
    let problems = &mut checked.problems;
    problems.extend(
        rebuilt.changed.iter().map(|part| format!("{part} of {name} does not follow from its log")),
    );
    if let Some(lost) = rebuilt.lost_unsent {
        problems.push(format!(
            "the outbox of {name} is damaged; unconfirmed messages that it has lost: {lost}"
        ));
    }
    if let lost @ 1.. = rebuilt.lost_texts {
        // Those whose entries are gone as well cannot be counted before a peer has sent them again.
        let bound = if has_lost_entries { "at least " } else { "" };
        problems.push(format!("messages of {name} whose text is lost, and which only a backfill with the kit opens again: {bound}{lost}"));
    }
    if has_lost_entries {
        tx.groups().update_group(group, |participant, env| participant.reseal_all(env.store))?;
    }
    Ok(())
}
