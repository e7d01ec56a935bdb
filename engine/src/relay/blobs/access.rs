//! Who may store, fetch and delete a blob, and within which quotas.

use ampoule_alsp::{Peer, Standing};
use ampoule_ascp::fold;
use ampoule_journal::Role;

use super::{Blobs, Record, Stage, cost};
use crate::Result;
use crate::blob::{Blob, Operation, Refusal, Request};
use crate::directory::seat_key;

impl Blobs<'_, '_> {
    /// Judges a request whose signature is sound. An upload that is allowed is noted and charged.
    pub(super) fn admit(&mut self, request: &Request) -> Result<Result<(), Refusal>> {
        if !self.is_permitted(request)? {
            return Ok(Err(Refusal::NotPermitted));
        }
        let record = self.record(&request.blob)?;
        let stage = record.as_ref().map(|record| record.stage);
        Ok(match (&request.operation, record) {
            _ if stage == Some(Stage::Deleted) => Err(Refusal::Deleted),
            (Operation::Put { .. }, _) if self.groups().cx.profile.upstream.is_some() => {
                Err(Refusal::Mirror)
            }
            _ if stage == Some(Stage::Stored) => Ok(()),
            (Operation::Get { .. } | Operation::Check, _) => Err(Refusal::Absent),
            (Operation::Put { is_temporary }, None) => self.begin_upload(request, *is_temporary)?,
            (_, Some(record)) if record.stage == Stage::Uploading => {
                Ok(self.advance(record, Stage::Uploading)?)
            }
            (_, Some(_)) => Err(Refusal::Busy),
        })
    }

    /// Takes a blob that the operator imports, if its owner is or was in its group and it has not been deleted. The group's
    /// quota holds, and no identity's is charged.
    pub(super) fn begin_restore(&mut self, blob: Blob) -> Result<bool> {
        let is_mirror = self.groups().cx.profile.upstream.is_some();
        let Some((group, _)) = self.groups().group(blob.log)?.filter(|_| !is_mirror) else {
            return Ok(false);
        };
        let keep = group.reducer.policy().keep_messages;
        if group.reducer.roster().seats_of(blob.owner).next().is_none() {
            return Ok(false);
        }
        match self.record(&blob)? {
            Some(record) => Ok(record.stage.takes_room()),
            None if !self.has_room(&blob)? => Ok(false),
            None => {
                self.advance(Record { keep, ..Record::new(blob) }, Stage::Uploading).map(|()| true)
            }
        }
    }

    /// Returns whether the blob is still wanted.
    pub(super) fn end_upload(&mut self, blob: Blob, is_whole: bool) -> Result<bool> {
        match self.record(&blob)?.filter(|record| record.stage.takes_room()) {
            Some(record) if is_whole && record.stage != Stage::Stored => {
                self.advance(record, Stage::Stored).map(|()| true)
            }
            record => Ok(record.is_some()),
        }
    }

    /// Answers a call to delete a blob. Its owner's devices delete it at once. An admin's do so after a time, in
    /// which a cut can still void the deletion of its message.
    pub(in crate::relay) fn delete(&mut self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        let blob = rmp_serde::from_slice::<Blob>(body).ok().filter(Blob::is_valid);
        let view = self.groups().cx.view();
        let is_member = view.recognise(&peer.identity, &peer.key)?.0 == Standing::Member;
        let member = view.authority_of(&peer.identity)?;
        let (Some(blob), Some(key), true) = (blob, seat_key(&peer.key), is_member) else {
            return Ok(None);
        };
        let group = self
            .groups()
            .group(blob.log)?
            .map(|(it, _)| (it.manifest.contains(&key), it.is_admin(key)));
        let (is_listed, is_admin) = group.unwrap_or((blob.log.is_nil(), false));
        match self.record(&blob)?.filter(|record| record.stage.takes_room()) {
            Some(record) if is_listed && member == Some(blob.owner) => {
                self.advance(record, Stage::Deleted)?
            }
            Some(mut record) if is_admin => {
                record.deleted_by_admin.get_or_insert((self.now(), key));
                self.save(&record)?;
            }
            _ => {}
        }
        Ok(Some(body.to_vec()))
    }

    fn is_permitted(&mut self, request: &Request) -> Result<bool> {
        let (Request { identity, key, blob, .. }, cx) = (request, &mut self.groups().cx);
        let is_upload = matches!(request.operation, Operation::Put { .. });
        if request.organisation != cx.profile.root {
            return Ok(false);
        }
        match cx.view().recognise(identity, key)?.0 {
            Standing::Relay => return Ok(!is_upload),
            Standing::Member if blob.log.is_nil() => {
                return Ok(cx.view().authority_of(identity)? == Some(blob.owner));
            }
            Standing::Member => {}
            _ => return Ok(false),
        }
        let Some(((group, _), key)) = self.groups().group(blob.log)?.zip(seat_key(key)) else {
            return Ok(false);
        };
        let mut seats = group.reducer.roster().live_seats();
        Ok(match is_upload {
            true => seats.any(|seat| {
                seat.key == key && seat.member == blob.owner && seat.role >= Role::Writer
            }),
            false => group.manifest.contains(&key),
        })
    }

    fn begin_upload(
        &mut self,
        request: &Request,
        is_temporary: bool,
    ) -> Result<Result<(), Refusal>> {
        let (blob, cost) = (request.blob, cost(&request.blob));
        let keep =
            self.groups().group(blob.log)?.map(|(group, _)| group.reducer.policy().keep_messages);
        if keep.is_some() && !self.has_room(&blob)? {
            return Ok(Err(Refusal::GroupFull));
        }
        if !self.limiter.charge_if_room(fold(&request.identity), cost) {
            return Ok(Err(Refusal::DaySpent));
        }
        let is_temporary = is_temporary || blob.log.is_nil();
        let record = Record { is_temporary, keep: keep.flatten(), ..Record::new(blob) };
        self.advance(record, Stage::Uploading).map(Ok)
    }

    /// Whether a blob fits beside its group's log and other blobs.
    fn has_room(&mut self, blob: &Blob) -> Result<bool> {
        let held = self.groups().size(blob.log)?.unwrap_or(0) + self.total(blob.log)?;
        Ok(held + cost(blob) <= self.limiter.limits().log_size)
    }
}
