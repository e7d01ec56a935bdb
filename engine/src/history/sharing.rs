//! The rows by which history passes to a newcomer or to a linked device.
//!
//! | row | key | value |
//! |---|---|---|
//! | `y` | log, [`SortKey`] | a [`KeptKey`], while the group shares its history and the text is here |
//! | `H` | log, channel, sender, id | a message that shares history, which has not been looked at |
//! | `K` | the same | one that has |

use ampoule_alsp::LogId;
use ampoule_amp as amp;
use ampoule_journal::{ChannelId, Secret};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::relations::reference_bytes;
use super::shredder::{ContentCipher, Shredder};
use super::{Partition, Row, SortKey};
use crate::index::log_of;
use crate::table::{Direction, Table, decode, take};
use crate::{MessagePath, Result};

const KEPT_KEY: &[u8] = b"y";
const NEW_SHARE: &[u8] = b"H";
const OLD_SHARE: &[u8] = b"K";

/// A message's own key. It is encrypted as the message's text is, and so is erased with that.
#[derive(Serialize, Deserialize)]
pub(crate) struct KeptKey {
    pub(crate) channel: ChannelId,
    /// The epoch of the message's root.
    pub(crate) epoch: u64,
    pub(crate) received: u64,
    #[serde(with = "serde_bytes")]
    boxed: Vec<u8>,
}

/// One stored copy or piece of a message, as a device gives it to one that it links.
#[derive(Serialize, Deserialize)]
pub(crate) struct SharedRow {
    pub(crate) sort_key: SortKey,
    pub(super) received: u64,
    pub(super) piece: Option<(u32, u32, u32)>,
    #[serde(with = "serde_bytes")]
    pub(super) text: Vec<u8>,
    /// The epoch of its root and its key, if that is kept.
    pub(super) key: Option<(u64, Secret)>,
}

/// Reads what a device has to pass on of one group.
pub(crate) struct Source<'a, 't> {
    table: &'a Table<'t>,
    cipher: ContentCipher<'a>,
    log: LogId,
}

impl KeptKey {
    pub(super) fn store(
        table: &mut Table<'_>,
        cipher: &mut ContentCipher<'_>,
        (log, channel, sort_key): (LogId, ChannelId, SortKey),
        (epoch, key, received): (u64, &Secret, u64),
    ) -> Result<()> {
        let boxed = cipher.seal_key(sort_key, received, key)?;
        table.save(&Self::row(log, sort_key), &Self { channel, epoch, received, boxed })
    }

    pub(super) fn remove(table: &mut Table<'_>, log: LogId, sort_key: SortKey) -> Result<()> {
        table.remove(&Self::row(log, sort_key))
    }

    pub(crate) fn remove_all(table: &mut Table<'_>, log: LogId) -> Result<()> {
        table.clear(&[KEPT_KEY, log.as_bytes()].concat(), |_| true)
    }

    fn row(log: LogId, sort_key: SortKey) -> Vec<u8> {
        [KEPT_KEY, log.as_bytes(), &sort_key.0].concat()
    }
}

impl<'a, 't> Source<'a, 't> {
    pub(crate) fn new(table: &'a Table<'t>, shredder: &'a Shredder, log: LogId) -> Self {
        Self { table, cipher: ContentCipher::new(shredder), log }
    }

    /// The key of the message at `sort_key`, if it is kept and not erased.
    pub(crate) fn key(&mut self, sort_key: SortKey) -> Result<Option<(KeptKey, Secret)>> {
        let kept = self.table.load::<KeptKey>(&KeptKey::row(self.log, sort_key))?;
        Ok(kept.and_then(|kept| {
            self.cipher.open_key(sort_key, kept.received, &kept.boxed).map(|key| (kept, key))
        }))
    }

    /// About `len` bytes of a channel's rows past `after` that have text and were received from `cutoff` on.
    pub(crate) fn rows(
        &mut self,
        channel: ChannelId,
        after: Option<SortKey>,
        cutoff: u64,
        len: usize,
    ) -> Result<Vec<SharedRow>> {
        let (prefix, mut rows, mut taken) =
            (Partition::new(self.log, Some(channel)).key(b'm', &[]), Vec::new(), 0);
        self.table.scan(
            &prefix,
            (Direction::Forward, after.as_ref().map(|it| &it.0[..])),
            |mut key, value| {
                let (sort_key, row, mut text) = (
                    SortKey(take(&mut key)?),
                    decode::<Row<'_>>(value)?,
                    Zeroizing::new(Vec::new()),
                );
                let super::Summary { opened, received, piece, .. } = row.summary;
                if opened == amp::Status::Read
                    && received >= cutoff
                    && self.cipher.open(sort_key, &row, &mut text)
                {
                    taken += text.len() + 256;
                    let key = self.key(sort_key)?.map(|(kept, key)| (kept.epoch, key));
                    rows.push(SharedRow {
                        sort_key,
                        received,
                        piece,
                        text: std::mem::take(&mut text),
                        key,
                    });
                }
                Ok(taken < len)
            },
        )?;
        Ok(rows)
    }
}

/// Notes that a message shares history, unless it has been looked at.
pub(super) fn note_share(table: &mut Table<'_>, path: MessagePath) -> Result<()> {
    match table.get(&share_row(OLD_SHARE, path))? {
        Some(_) => Ok(()),
        None => table.save(&share_row(NEW_SHARE, path), &path),
    }
}

pub(crate) fn new_shares(table: &Table<'_>) -> Result<Vec<MessagePath>> {
    Ok(table.list(NEW_SHARE)?.into_iter().map(|(_, path)| path).collect())
}

pub(crate) fn close_share(table: &mut Table<'_>, path: MessagePath) -> Result<()> {
    table.remove(&share_row(NEW_SHARE, path))?;
    table.put(share_row(OLD_SHARE, path), [])
}

fn share_row(sort: &[u8], path: MessagePath) -> Vec<u8> {
    [sort, log_of(path.group).as_bytes(), path.channel.as_bytes(), &reference_bytes(path.message)]
        .concat()
}
