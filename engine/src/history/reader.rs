//! Reads history back: resolves copies, joins pieces, and opens content.

use std::collections::BTreeMap;

use ampoule_amp as amp;
use ampoule_reduce::Roster;

use super::content::Plaintext;
use super::shredder::{ContentCipher, Shredder};
use super::{Name, Partition, Resolved, Row, SortKey, content, name_of, public};
use crate::table::{Direction, Table, decode, take};
use crate::{Error, MessageRef, Result, Status};

pub(crate) struct Reader<'a, 't> {
    pub(super) table: &'a Table<'t>,
    pub(super) roster: &'a Roster,
    cipher: ContentCipher<'a>,
    /// Content received before this second has expired.
    cutoff: u64,
    /// Where each message with several rows is shown, so that it is resolved once.
    shown_at: BTreeMap<Name, SortKey>,
}

/// A message as it was sent, before other messages are applied to it.
pub(crate) struct Stored {
    pub(crate) sort_key: SortKey,
    pub(crate) status: Status,
    pub(crate) reason: Option<String>,
    pub(crate) plaintext: Option<Plaintext>,
    pub(crate) received: u64,
    /// Whether it counts and was read here, although its content may have expired or been erased since.
    pub(crate) was_read: bool,
    pub(crate) post_quantum: bool,
}

impl Stored {
    /// Whether it can be read, and edits, deletes or reacts to another message.
    pub(crate) fn is_relation(&self) -> bool {
        matches!(&self.plaintext, Some(Plaintext::Envelope(it)) if it.action.target().is_some())
    }
}

impl<'a, 't> Reader<'a, 't> {
    pub(crate) fn new(
        table: &'a Table<'t>,
        roster: &'a Roster,
        shredder: &'a Shredder,
        cutoff: u64,
    ) -> Self {
        Self {
            table,
            roster,
            cipher: ContentCipher::new(shredder),
            cutoff,
            shown_at: BTreeMap::new(),
        }
    }

    /// Visits the messages of a partition while `visit` is true.
    pub(crate) fn scan(
        &mut self,
        partition: Partition,
        from: (Direction, Option<&[u8]>),
        mut visit: impl FnMut(&mut Self, Stored) -> Result<bool>,
    ) -> Result<()> {
        self.table.scan(&partition.key(b'm', &[]), from, |mut key, value| {
            match self.shown(partition, SortKey(take(&mut key)?), value)? {
                Some(stored) => visit(self, stored),
                None => Ok(true),
            }
        })
    }

    /// Visits the messages among the first `most` rows whose sort keys begin with `start`.
    pub(super) fn scan_block(
        &mut self,
        partition: Partition,
        start: &[u8],
        mut most: usize,
        mut visit: impl FnMut(&mut Self, Stored) -> Result<()>,
    ) -> Result<()> {
        self.table.scan(
            &partition.key(b'm', &[start]),
            (Direction::Forward, None),
            |rest, value| {
                let sort_key = SortKey(take(&mut &[start, rest].concat()[..])?);
                if let Some(stored) = self.shown(partition, sort_key, value)? {
                    visit(self, stored)?;
                }
                most -= 1;
                Ok(most > 0)
            },
        )
    }

    /// The message that was announced at `sort_key` with the status `code`, unless that has changed since.
    pub(crate) fn announced(
        &mut self,
        partition: Partition,
        sort_key: SortKey,
        code: u8,
    ) -> Result<Option<Stored>> {
        self.find(partition, sort_key, |resolved| resolved.code() == code)
    }

    /// The message with this sender and id, wherever it is shown here.
    pub(crate) fn named(
        &mut self,
        partition: Partition,
        message: MessageRef,
    ) -> Result<Option<Stored>> {
        match self.place(partition, message)? {
            Some(sort_key) => self.find(partition, sort_key, |_| true),
            None => Ok(None),
        }
    }

    /// Where that message is shown.
    pub(super) fn place(
        &self,
        partition: Partition,
        message: MessageRef,
    ) -> Result<Option<SortKey>> {
        // Rows are keyed by half of the sender's key.
        let located = self.locate(partition, &name_of(message))?;
        Ok(located.filter(|sort_key| self.reference(*sort_key) == Some(message)))
    }

    /// Whether the copy at `sort_key` is here, and its fact is effective.
    pub(crate) fn counts(&self, partition: Partition, sort_key: SortKey) -> bool {
        let bytes = self.table.get(&partition.key(b'm', &[&sort_key.0])).ok().flatten();
        bytes.is_some_and(|bytes| decode::<Row<'_>>(&bytes).is_ok_and(|row| row.summary.counts()))
    }

    /// The sender and the id of the message at `sort_key`, unless its seat is unknown here.
    pub(crate) fn reference(&self, sort_key: SortKey) -> Option<MessageRef> {
        Some(MessageRef { sender: self.roster.seat(sort_key.seat())?.member, id: sort_key.id() })
    }

    /// Gives `take` the plaintext of a message, a piece at a time. Returns whether it is readable.
    pub(crate) fn stream_content(
        &mut self,
        partition: Partition,
        message: MessageRef,
        take: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<bool> {
        let Some(found) = self.named(partition, message)?.filter(|it| it.plaintext.is_some())
        else {
            return Ok(false);
        };
        let (resolved, mut piece) =
            (Resolved::of(self.table, partition, &name_of(message))?, Vec::new());
        for source in resolved.map_or(vec![found.sort_key], |resolved| resolved.sources) {
            piece.clear();
            if !self.unbox_at(partition, source, &mut piece)? {
                return Ok(false);
            }
            take(&piece)?;
        }
        Ok(true)
    }

    fn locate(&self, partition: Partition, name: &Name) -> Result<Option<SortKey>> {
        Ok(match self.table.get(&partition.key(b's', &[name]))?.as_deref() {
            Some([_]) => {
                Resolved::of(self.table, partition, name)?.map(|resolved| resolved.sort_key)
            }
            Some(mut sort_key) => Some(SortKey(take(&mut sort_key)?)),
            None => None,
        })
    }

    fn find(
        &mut self,
        partition: Partition,
        sort_key: SortKey,
        wanted: impl Fn(&Resolved) -> bool,
    ) -> Result<Option<Stored>> {
        let Some(bytes) = self.table.get(&partition.key(b'm', &[&sort_key.0]))? else {
            return Ok(None);
        };
        let row: Row<'_> = decode(&bytes)?;
        let resolved = match row.shared {
            true => Resolved::of(self.table, partition, &self.name(sort_key)?)?,
            false => Some(Resolved::single(sort_key, &row.summary)),
        };
        resolved.filter(wanted).map(|resolved| self.open(partition, resolved, &row)).transpose()
    }

    fn shown(
        &mut self,
        partition: Partition,
        sort_key: SortKey,
        row: &[u8],
    ) -> Result<Option<Stored>> {
        let row = decode(row)?;
        let resolved = self.resolve(partition, sort_key, &row)?;
        resolved.map(|resolved| self.open(partition, resolved, &row)).transpose()
    }

    /// What is shown at `sort_key`. Nothing is, if its row is a later copy or piece.
    fn resolve(
        &mut self,
        partition: Partition,
        sort_key: SortKey,
        row: &Row<'_>,
    ) -> Result<Option<Resolved>> {
        if !row.shared {
            return Ok(Some(Resolved::single(sort_key, &row.summary)));
        }
        let name = self.name(sort_key)?;
        if self.shown_at.get(&name).is_some_and(|shown| *shown != sort_key) {
            return Ok(None);
        }
        let resolved = Resolved::of(self.table, partition, &name)?;
        self.shown_at.extend(resolved.as_ref().map(|resolved| (name, resolved.sort_key)));
        Ok(resolved.filter(|resolved| resolved.sort_key == sort_key))
    }

    fn open(&mut self, partition: Partition, resolved: Resolved, row: &Row<'_>) -> Result<Stored> {
        let Resolved { sort_key, status, received, sources, len, post_quantum } = resolved;
        let was_read = status == Some(amp::Status::Read);
        let found = |(status, reason), plaintext| Stored {
            sort_key,
            status,
            reason,
            plaintext,
            received,
            was_read,
            post_quantum,
        };
        let expired = |reason: &str| Ok(found((Status::Expired, Some(reason.to_owned())), None));
        if !was_read {
            return Ok(found(public(status), None));
        } else if received < self.cutoff || !self.cipher.shredder.has(received) {
            return expired("the group's policy keeps messages no longer");
        }
        let mut whole = Vec::new();
        for (index, source) in sources.into_iter().enumerate() {
            if index > 0 && !content::needs_rest(&whole, len.unwrap_or(0)) {
                break;
            }
            let has_key = match row.shared {
                true => self.unbox_at(partition, source, &mut whole)?,
                false => self.unbox(source, row, &mut whole)?,
            };
            if !has_key {
                return expired(
                    "a deletion has erased it, and was withdrawn later; the kit may still open it",
                );
            }
        }
        let len = len.unwrap_or(0).max(whole.len());
        Ok(match content::decode(whole, len) {
            Ok(content) => found((Status::Read, None), Some(content)),
            Err(why) => found((Status::Rejected, Some(why.to_owned())), None),
        })
    }

    fn unbox_at(
        &mut self,
        partition: Partition,
        sort_key: SortKey,
        whole: &mut Vec<u8>,
    ) -> Result<bool> {
        let bytes = self.table.get(&partition.key(b'm', &[&sort_key.0]))?;
        self.unbox(sort_key, &decode(&bytes.unwrap_or_default())?, whole)
    }

    /// Appends a row's content to `whole`. Returns `false` if that or its key is erased.
    fn unbox(&mut self, sort_key: SortKey, row: &Row<'_>, whole: &mut Vec<u8>) -> Result<bool> {
        match self.cipher.open(sort_key, row, whole) {
            false if !row.boxed.is_empty() && self.cipher.shredder.has(row.summary.received) => {
                Err(Error::damaged("a message"))
            }
            opened => Ok(opened),
        }
    }

    fn name(&self, sort_key: SortKey) -> Result<Name> {
        let seat =
            self.roster.seat(sort_key.seat()).ok_or_else(|| Error::damaged("a message's seat"))?;
        Ok(sort_key.name(seat.member))
    }
}
