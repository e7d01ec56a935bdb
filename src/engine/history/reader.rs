//! Reads history back: resolves copies, joins pieces, and opens content.

use std::collections::BTreeMap;

use ampoule_amp as amp;
use ampoule_reduce::Roster;

use super::shredder::{Shredder, Vault};
use super::{Name, Resolved, Row, Spot, Tray, content, public};
use crate::engine::table::{Direction, Table, decode, encode, take};
use crate::{Content, Error, Result, Status};

pub(in crate::engine) struct Reader<'a, 't> {
    table: &'a Table<'t>,
    roster: &'a Roster,
    vault: Vault<'a>,
    /// Content received before this second has expired.
    cutoff: u64,
    /// Where each message with several rows is shown, so that it is resolved once.
    shown_at: BTreeMap<Name, Spot>,
}

/// A message in history.
pub(in crate::engine) struct Found {
    pub(in crate::engine) spot: Spot,
    pub(in crate::engine) status: Status,
    pub(in crate::engine) reason: Option<String>,
    pub(in crate::engine) content: Option<Content>,
    pub(in crate::engine) received: u64,
}

impl<'a, 't> Reader<'a, 't> {
    pub(in crate::engine) fn new(
        table: &'a Table<'t>,
        roster: &'a Roster,
        shredder: &'a Shredder,
        cutoff: u64,
    ) -> Self {
        Self { table, roster, vault: Vault::new(shredder), cutoff, shown_at: BTreeMap::new() }
    }

    /// Visits the messages of a tray while `visit` is true.
    pub(in crate::engine) fn scan(
        &mut self,
        tray: Tray,
        from: (Direction, Option<&[u8]>),
        mut visit: impl FnMut(Found) -> bool,
    ) -> Result<()> {
        self.table.scan(&tray.key(b'm', &[]), from, |mut key, value| {
            let (spot, row) = (Spot(take(&mut key)?), decode(value)?);
            match self.resolve(tray, spot, &row)? {
                Some(resolved) => Ok(visit(self.open(tray, resolved, &row)?)),
                None => Ok(true),
            }
        })
    }

    /// The message that was announced at `spot` with the status `code`, unless that has changed since.
    pub(in crate::engine) fn announced(
        &mut self,
        tray: Tray,
        spot: Spot,
        code: u8,
    ) -> Result<Option<Found>> {
        self.find(tray, spot, |resolved| resolved.code() == code)
    }

    /// The message that has the sender and the id of the one at `spot`, wherever it is shown here.
    pub(in crate::engine) fn counterpart(
        &mut self,
        tray: Tray,
        spot: Spot,
    ) -> Result<Option<Found>> {
        self.locate(tray, spot)?.map_or(Ok(None), |spot| self.find(tray, spot, |_| true))
    }

    /// Gives `take` the plaintext of that message, a piece at a time. Returns whether it is readable.
    pub(in crate::engine) fn pour(
        &mut self,
        tray: Tray,
        spot: Spot,
        take: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<bool> {
        let Some(found) = self.counterpart(tray, spot)?.filter(|it| it.content.is_some()) else {
            return Ok(false);
        };
        let (resolved, mut piece) =
            (Resolved::of(self.table, tray, &self.name(spot)?)?, Vec::new());
        for source in resolved.map_or(vec![found.spot], |resolved| resolved.sources) {
            piece.clear();
            if !self.unbox_at(tray, source, &mut piece)? {
                return Ok(false);
            }
            take(&piece)?;
        }
        Ok(true)
    }

    fn locate(&self, tray: Tray, spot: Spot) -> Result<Option<Spot>> {
        let Ok(name) = self.name(spot) else { return Ok(None) };
        Ok(match self.table.get(&tray.key(b's', &[&name]))?.as_deref() {
            Some([_]) => Resolved::of(self.table, tray, &name)?.map(|resolved| resolved.spot),
            Some(mut spot) => Some(Spot(take(&mut spot)?)),
            None => None,
        })
    }

    fn find(
        &mut self,
        tray: Tray,
        spot: Spot,
        wanted: impl Fn(&Resolved) -> bool,
    ) -> Result<Option<Found>> {
        let Some(bytes) = self.table.get(&tray.key(b'm', &[&spot.0]))? else { return Ok(None) };
        let row: Row<'_> = decode(&bytes)?;
        let resolved = match row.shared {
            true => Resolved::of(self.table, tray, &self.name(spot)?)?,
            false => Some(Resolved::single(spot, &row.summary)),
        };
        resolved.filter(wanted).map(|resolved| self.open(tray, resolved, &row)).transpose()
    }

    /// What is shown at `spot`. Nothing is, if its row is a later copy or piece.
    fn resolve(&mut self, tray: Tray, spot: Spot, row: &Row<'_>) -> Result<Option<Resolved>> {
        if !row.shared {
            return Ok(Some(Resolved::single(spot, &row.summary)));
        }
        let name = self.name(spot)?;
        if self.shown_at.get(&name).is_some_and(|shown| *shown != spot) {
            return Ok(None);
        }
        let resolved = Resolved::of(self.table, tray, &name)?;
        self.shown_at.extend(resolved.as_ref().map(|resolved| (name, resolved.spot)));
        Ok(resolved.filter(|resolved| resolved.spot == spot))
    }

    fn open(&mut self, tray: Tray, resolved: Resolved, row: &Row<'_>) -> Result<Found> {
        let Resolved { spot, status, received, sources, len } = resolved;
        let found = |(status, reason), content| Found { spot, status, reason, content, received };
        let expired = || {
            let reason = "the group's policy keeps messages no longer".to_owned();
            Ok(found((Status::Expired, Some(reason)), None))
        };
        if status != Some(amp::Status::Read) {
            return Ok(found(public(status), None));
        } else if received < self.cutoff {
            return expired();
        }
        let mut whole = Vec::new();
        for (index, source) in sources.into_iter().enumerate() {
            if index > 0 && !content::needs_rest(&whole, len.unwrap_or(0)) {
                break;
            }
            let has_key = match row.shared {
                true => self.unbox_at(tray, source, &mut whole)?,
                false => self.unbox(source, row, &mut whole)?,
            };
            if !has_key {
                return expired();
            }
        }
        let len = len.unwrap_or(0).max(whole.len());
        Ok(match content::decode(whole, len) {
            Ok(content) => found((Status::Read, None), Some(content)),
            Err(why) => found((Status::Rejected, Some(why.to_owned())), None),
        })
    }

    fn unbox_at(&mut self, tray: Tray, spot: Spot, whole: &mut Vec<u8>) -> Result<bool> {
        let bytes = self.table.get(&tray.key(b'm', &[&spot.0]))?;
        self.unbox(spot, &decode(&bytes.unwrap_or_default())?, whole)
    }

    /// Appends a row's content to `whole`. Returns `false` if its key is erased.
    fn unbox(&mut self, spot: Spot, row: &Row<'_>, whole: &mut Vec<u8>) -> Result<bool> {
        match self.vault.open(spot, row, whole) {
            false if self.vault.shredder.has(row.summary.received) => {
                Err(Error::damaged("a message"))
            }
            opened => Ok(opened),
        }
    }

    fn name(&self, spot: Spot) -> Result<Name> {
        let seat =
            self.roster.seat(spot.seat()).ok_or_else(|| Error::damaged("a message's seat"))?;
        Ok(spot.name(seat.member))
    }
}

/// Frees the space of content whose key is shredded, and returns how many rows had some.
pub(in crate::engine) fn purge(
    table: &mut Table<'_>,
    tray: Tray,
    shredder: &Shredder,
) -> Result<u64> {
    const PAGE: usize = 4096;
    let (mut from, mut purged) = (None::<Vec<u8>>, 0);
    loop {
        let mut rows = Vec::new();
        table.scan(&tray.key(b'm', &[]), (Direction::Forward, from.as_deref()), |key, value| {
            let row: Row<'_> = decode(value)?;
            if !row.boxed.is_empty() && !shredder.has(row.summary.received) {
                rows.push((key.to_vec(), encode(&Row { boxed: &[], ..row })?));
            }
            Ok(rows.len() < PAGE)
        })?;
        for (key, row) in &rows {
            table.put(tray.key(b'm', &[key]), &row[..])?;
        }
        purged += rows.len() as u64;
        match rows.pop() {
            Some((last, _)) => from = Some(last),
            None => return Ok(purged),
        }
    }
}
