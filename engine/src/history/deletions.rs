//! Erasing the stored text of deleted messages.
//!
//! A deletion hides its post from the moment that it is stored. The text is erased once the device has caught up, since
//! the same catch-up may bring a cut that voids the deletion. Until then it has a row `x`, whose key is the second from
//! which it is due, its group, its channel and its name.

use ampoule_journal::{ChannelId, GroupId, Role};
use ampoule_reduce::Roster;

use super::relations::{Kind, Relation, keys, reference_bytes, take_reference};
use super::sharing::KeptKey;
use super::{Partition, Reader, Row, Shredder, sort_keys};
use crate::index::log_of;
use crate::table::{Direction, Table, decode, encode, take};
use crate::{MessageRef, Result};

const SCHEDULED: &[u8] = b"x";
/// How long a text outlives an admin's deletion, in seconds. A cut may still void that, and bring the text back.
const REPRIEVE: u64 = 14 * 24 * 60 * 60;

/// A post that is to be erased, if its deletion still stands.
pub(crate) struct Scheduled {
    key: Vec<u8>,
    pub(crate) group: GroupId,
    channel: ChannelId,
    post: MessageRef,
}

impl Scheduled {
    /// The next that is due at `now`, past `after` if that is given.
    pub(crate) fn next(table: &Table<'_>, after: Option<&Self>, now: u64) -> Result<Option<Self>> {
        let from = (Direction::Forward, after.map(|after| &after.key[..]));
        let Some(key) = keys(table, SCHEDULED, from, 1)?.pop() else { return Ok(None) };
        let rest = &mut &key[..];
        let due = u64::from_be_bytes(take(rest)?);
        let (group, channel) =
            (GroupId::from_bytes(take(rest)?), ChannelId::from_bytes(take(rest)?));
        let post = take_reference(rest)?;
        Ok((due <= now).then_some(Self { key, group, channel, post }))
    }

    /// Erases the post and its edits, unless the deletion has been voided meanwhile.
    pub(crate) fn carry_out(
        &self,
        table: &mut Table<'_>,
        roster: &Roster,
        shredder: &Shredder,
        now: u64,
    ) -> Result<()> {
        let partition = Partition::new(log_of(self.group), Some(self.channel));
        table.remove(&[SCHEDULED, &self.key].concat())?;
        match due(&mut Reader::new(table, roster, shredder, 0), partition, self.post)? {
            Some(due) if due > now => schedule(table, due, (self.group, self.channel), self.post),
            // Only a post can be deleted.
            Some(_) if Relation::load(table, partition, self.post)?.is_none() => {
                let edits = Relation::edits(table, partition, self.post)?;
                edits
                    .into_iter()
                    .chain([self.post])
                    .try_for_each(|it| erase(table, (log_of(self.group), partition), it))
            }
            _ => Ok(()),
        }
    }
}

/// The second from which the text of `post` is to be erased, if it is deleted.
pub(super) fn due(
    reader: &mut Reader<'_, '_>,
    partition: Partition,
    post: MessageRef,
) -> Result<Option<u64>> {
    let mut dates = Vec::new();
    for Relation { kind, at, .. } in Relation::decisive(reader.table, partition, post)? {
        let Some(seat) = reader.roster.seat(at.seat()).filter(|_| kind == Kind::Deletion) else {
            continue;
        };
        if seat.member == post.sender {
            return Ok(Some(0));
        } else if seat.role == Role::Admin {
            let deletion =
                reader.named(partition, MessageRef { sender: seat.member, id: at.id() })?;
            dates.extend(deletion.map(|deletion| deletion.received.saturating_add(REPRIEVE)));
        }
    }
    Ok(dates.into_iter().min())
}

pub(super) fn schedule(
    table: &mut Table<'_>,
    due: u64,
    (group, channel): (GroupId, ChannelId),
    post: MessageRef,
) -> Result<()> {
    let key = [
        SCHEDULED,
        &due.to_be_bytes(),
        group.as_bytes(),
        channel.as_bytes(),
        &reference_bytes(post),
    ];
    table.put(key.concat(), [])
}

pub(super) fn forget(table: &mut Table<'_>, group: GroupId) -> Result<()> {
    table
        .clear(SCHEDULED, |key| key.get(8..).is_some_and(|rest| rest.starts_with(group.as_bytes())))
}

/// Empties the rows of all copies and pieces of a message, and drops their keys.
fn erase(
    table: &mut Table<'_>,
    (log, partition): (ampoule_alsp::LogId, Partition),
    message: MessageRef,
) -> Result<()> {
    for at in sort_keys(table, partition, message)? {
        KeptKey::remove(table, log, at)?;
        let key = partition.key(b'm', &[&at.0]);
        let Some(bytes) = table.get(&key)? else { continue };
        let row: Row<'_> = decode(&bytes)?;
        if !row.boxed.is_empty() {
            table.put(key, encode(&Row { boxed: &[], ..row })?)?;
        }
    }
    Ok(())
}
