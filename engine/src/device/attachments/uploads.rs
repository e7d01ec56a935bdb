//! Messages that wait until their attachment is stored at the relay.
//!
//! They wait apart from the outbox, which is sent in order, so that they hold up no other message.

use ampoule_amp::{self as amp, Cipher};
use ampoule_conversation::{Action, Envelope, Timestamp};
use ampoule_journal::{
    ChannelId, GroupId, MAX_PLAINTEXT_LEN, MessageId, Role, SeatId, Secret, Suite,
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cache::Use;
use super::{Attachments, MessagePath};
use crate::blob::{Blob, Pointer};
use crate::history::{content, news};
use crate::index::log_of;
use crate::{
    AttachmentDraft, Delivery, Error, ErrorKind, MessageRef, Notice, NoticeKind, Result, millis,
};

const UPLOAD: &[u8] = b"~U";
const LONE_UPLOAD: &[u8] = b"~L";

/// A blob that the shell is to upload.
#[derive(Clone, Copy, Debug)]
pub struct PendingUpload {
    /// The blob.
    pub blob: Blob,
    /// The message that waits for it, unless it is a linked device's history.
    pub path: Option<MessagePath>,
    /// Whether it is history and no attachment, so that the relay keeps it only for a time.
    pub is_temporary: bool,
}

#[derive(Serialize, Deserialize)]
struct Upload {
    blob: Blob,
    path: MessagePath,
    is_temporary: bool,
    /// The seat that this device had when the message was written.
    seat: SeatId,
    /// The message's plaintext, under the key file's key for uploads.
    #[serde(with = "serde_bytes")]
    boxed: Vec<u8>,
    /// When it failed, and why.
    failure: Option<(u64, String)>,
}

/// A message that waits for its upload, or that has failed in it for the reason given.
pub(crate) type Waiting = (MessageId, Zeroizing<Vec<u8>>, Option<String>);

impl Attachments<'_, '_> {
    /// Checks that the draft could be sent, before its data is read, and returns a key for that data.
    pub fn prepare(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        draft: &AttachmentDraft,
    ) -> Result<Secret> {
        let (group, channel) = self.messages().destination(group, channel);
        let key = Secret::generate(self.groups.cx.tables.rng);
        self.encode_upload(
            group,
            draft.to_post(Pointer { key: key.clone(), hash: [0; 32], size: 0 })?,
        )?;
        draft
            .reply_to
            .map(|answered| self.messages().target(group, channel, answered))
            .transpose()?;
        Ok(key)
    }

    /// Queues the message for data that has been sealed. `keep` must make the blob's file durable in the cache.
    pub fn queue(
        &mut self,
        (group, channel): (GroupId, ChannelId),
        (draft, pointer): (&AttachmentDraft, Pointer),
        keep: impl FnOnce(&Blob) -> Result<()>,
    ) -> Result<MessageRef> {
        let (group, channel) = self.messages().destination(group, channel);
        let blob = Blob::new(log_of(group), self.groups.cx.member(), &pointer);
        let message = self.hold((group, channel), blob, draft.to_post(pointer)?)?;
        self.messages().note_queued((group, channel), &[message.id], true)?;
        keep(&blob).map(|()| message)
    }

    /// The uploads that are due, the smallest first. Those whose sender has lost its seat fail here.
    pub fn uploads(&mut self) -> Result<Vec<PendingUpload>> {
        let alone = self.groups.cx.tables.meta.list(LONE_UPLOAD)?.into_iter();
        let mut due: Vec<_> =
            alone.map(|(_, blob)| PendingUpload { blob, path: None, is_temporary: true }).collect();
        for upload in self.list(&[])?.into_iter().filter(|upload| upload.failure.is_none()) {
            match self.may_still_send(&upload)? {
                true => due.push(PendingUpload {
                    blob: upload.blob,
                    path: Some(upload.path),
                    is_temporary: upload.is_temporary,
                }),
                false => {
                    self.fail(upload, "this device lost its seat before the attachment was sent")?
                }
            }
        }
        due.sort_by_key(|upload| upload.blob.size());
        Ok(due)
    }

    /// Takes the outcome of an upload. If the relay has the blob, the message enters the outbox. It gives back only an
    /// error that says that the relay is out of reach. After any other the user gets a notice.
    pub fn finish_upload(
        &mut self,
        pending: PendingUpload,
        outcome: Result<()>,
    ) -> Result<Option<Error>> {
        let Some(MessagePath { group, channel, message }) = pending.path else {
            return self.finish_lone_upload(pending.blob, outcome);
        };
        let upload = self.groups.cx.tables.meta.load::<Upload>(&row(group, message.id))?;
        let Some(upload) = upload.filter(|upload| upload.failure.is_none()) else {
            return Ok(None);
        };
        match outcome {
            _ if !self.may_still_send(&upload)? => drop(self.uploads()?),
            Ok(()) => {
                let plaintext = self.unbox(&upload)?;
                self.messages().enqueue_as(group, channel, message.id, plaintext.to_vec())?;
                self.groups.cx.tables.meta.remove(&row(group, message.id))?;
                self.note_use(pending.blob, pending.path, Use::Idle)?;
            }
            Err(error) => match error.kind() {
                ErrorKind::Unreachable | ErrorKind::Closed | ErrorKind::Storage => {
                    return Ok(Some(error));
                }
                ErrorKind::BadAttachment | ErrorKind::MissingAttachment => {
                    self.fail(upload, &format!("the attachment was not sent: {error}"))?;
                }
                _ => {
                    let text =
                        format!("the attachment of message {} is held up: {error}", message.id);
                    self.groups.cx.notify_once(Notice::new(
                        NoticeKind::Stalled,
                        Some(group),
                        &text,
                    ))?;
                }
            },
        }
        Ok(None)
    }

    /// The ids of a group's messages that wait for their upload.
    pub(crate) fn waiting_ids(&mut self, group: GroupId) -> Result<Vec<MessageId>> {
        let uploads = self.list(log_of(group).as_bytes())?.into_iter();
        Ok(uploads.filter(|it| it.failure.is_none()).map(|it| it.path.message.id).collect())
    }

    /// The messages of a channel that wait for their upload or have failed in it.
    pub(crate) fn waiting_in(
        &mut self,
        group: GroupId,
        channel: ChannelId,
    ) -> Result<Vec<Waiting>> {
        let uploads = self.list(log_of(group).as_bytes())?.into_iter();
        let waiting = |upload: Upload| {
            Ok((upload.path.message.id, self.unbox(&upload)?, upload.failure.map(|(_, why)| why)))
        };
        uploads.filter(|upload| upload.path.channel == channel).map(waiting).collect()
    }

    /// Forgets an upload, if that message has one, and has the relay delete what it has of it.
    pub(crate) fn cancel_upload(&mut self, group: GroupId, id: MessageId) -> Result<()> {
        let Some(upload) = self.groups.cx.tables.meta.load::<Upload>(&row(group, id))? else {
            return Ok(());
        };
        self.groups.cx.tables.meta.remove(&row(group, id))?;
        self.note_use(upload.blob, None, Use::Idle)?;
        self.delete_at_relay(upload.blob, None)
    }

    /// Forgets all uploads of a group.
    pub(crate) fn forget_uploads(&mut self, group: GroupId) -> Result<()> {
        let uploads = self.list(log_of(group).as_bytes())?;
        uploads.iter().try_for_each(|upload| self.note_use(upload.blob, None, Use::Idle))?;
        self.groups.cx.tables.meta.clear(&[UPLOAD, log_of(group).as_bytes()].concat(), |_| true)
    }

    /// Forgets the uploads whose key is erased. They are long done, and a salvage has brought them back.
    pub(crate) fn drop_unreadable_uploads(&mut self) -> Result<()> {
        for upload in self.list(&[])? {
            if self.unbox(&upload).is_err() {
                self.groups
                    .cx
                    .tables
                    .meta
                    .remove(&row(upload.path.group, upload.path.message.id))?;
                self.note_use(upload.blob, Some(upload.path), Use::Idle)?;
            }
        }
        Ok(())
    }

    /// Forgets the failed uploads of a group that are older than `cutoff`.
    pub(crate) fn expire_uploads(&mut self, group: GroupId, cutoff: u64) -> Result<()> {
        let uploads = self.list(log_of(group).as_bytes())?.into_iter();
        let mut old = uploads.filter(|it| it.failure.as_ref().is_some_and(|(at, _)| *at < cutoff));
        old.try_for_each(|upload| self.cancel_upload(group, upload.path.message.id))
    }

    /// If no upload is left, erases their key, and with it what the disk may still have of their messages. No upload may
    /// have ended in this transaction.
    pub(crate) fn shred_uploads(&mut self) -> Result<()> {
        if self.groups.cx.secrets.upload_key.is_some() && self.list(&[])?.is_empty() {
            (self.groups.cx.secrets.upload_key, self.groups.cx.changes.secrets) = (None, true);
        }
        Ok(())
    }

    /// Queues the upload of a blob for which no message waits.
    pub(crate) fn upload_alone(&mut self, blob: Blob) -> Result<()> {
        self.groups.cx.tables.meta.save(&blob.row(LONE_UPLOAD), &blob)?;
        self.note_use(blob, None, Use::Uploading)
    }

    /// Stores a message until its blob is uploaded.
    pub(crate) fn hold(
        &mut self,
        (group, channel): (GroupId, ChannelId),
        blob: Blob,
        action: Action,
    ) -> Result<MessageRef> {
        let is_temporary = !matches!(action, Action::Post { .. });
        let (seat, plaintext) = self.encode_upload(group, action)?;
        let id = self
            .groups
            .update_group(group, |participant, env| Ok(participant.draw_ids(1, env.rng)[0]))?;
        let (cx, message) = (&mut self.groups.cx, MessageRef { sender: blob.owner, id });
        cx.changes.secrets |= cx.secrets.upload_key.is_none();
        let key = cx.secrets.upload_key.get_or_insert_with(|| Secret::generate(cx.tables.rng));
        let boxed = cipher(key)
            .seal_boxed(id.as_bytes(), &plaintext, cx.tables.rng)
            .map_err(Error::storage)?;
        let path = MessagePath { group, channel, message };
        cx.tables.meta.save(
            &row(group, id),
            &Upload { blob, path, is_temporary, seat, boxed, failure: None },
        )?;
        self.note_use(blob, Some(path), Use::Uploading).map(|()| message)
    }

    fn finish_lone_upload(&mut self, blob: Blob, outcome: Result<()>) -> Result<Option<Error>> {
        if let Err(error) = outcome {
            let text = format!("the history for a linked device is not uploaded: {error}");
            match error.kind() {
                ErrorKind::Unreachable | ErrorKind::Closed | ErrorKind::Storage => {
                    return Ok(Some(error));
                }
                ErrorKind::BadAttachment | ErrorKind::MissingAttachment => {
                    self.groups.cx.notify(NoticeKind::SendFailed, None, text)?
                }
                _ => {
                    return self
                        .groups
                        .cx
                        .notify_once(Notice::new(NoticeKind::Stalled, None, &text))
                        .map(|()| None);
                }
            }
        }
        self.groups.cx.tables.meta.remove(&blob.row(LONE_UPLOAD))?;
        self.note_use(blob, None, Use::Idle).map(|()| None)
    }

    /// The seat to send with, and the plaintext. It fails if the outbox would refuse that.
    fn encode_upload(
        &mut self,
        group: GroupId,
        action: Action,
    ) -> Result<(SeatId, Zeroizing<Vec<u8>>)> {
        let sent_at = Timestamp(millis(self.groups.cx.tables.now));
        let plaintext = Zeroizing::new(content::encode(&Envelope::new(action, sent_at)));
        let participant = self.groups.view(group)?.0;
        let seat = participant.seat().ok_or(amp::Error::NoSeat)?;
        let piece_len = plaintext.len().min(MAX_PLAINTEXT_LEN) as u64;
        match participant.reducer().policy().flow_budget {
            _ if seat.role < Role::Writer => Err(amp::Error::NotAWriter.into()),
            Some(limit) if piece_len > limit => Err(amp::Error::TooLarge { limit }.into()),
            _ => Ok((seat.id, plaintext)),
        }
    }

    /// A message was written for the group as it was, so it does not go out once its sender was removed and added again.
    fn may_still_send(&mut self, upload: &Upload) -> Result<bool> {
        let participant = self.groups.view(upload.path.group)?.0;
        let roster = participant.reducer().roster();
        Ok(participant.seat().is_some_and(|seat| seat.role >= Role::Writer)
            && (roster.ousted_by(upload.seat).is_empty() || roster.is_lowered(upload.seat)))
    }

    fn fail(&mut self, upload: Upload, reason: &str) -> Result<()> {
        let (blob, path @ MessagePath { group, channel, message }) = (upload.blob, upload.path);
        let (cx, failure) = (&mut self.groups.cx, reason.to_owned());
        cx.tables.meta.save(
            &row(group, message.id),
            &Upload { failure: Some((cx.seconds(), failure)), ..upload },
        )?;
        news::add_deliveries(
            &mut cx.tables.history,
            group,
            &[(channel, message.id)],
            Delivery::Failed,
        )?;
        cx.notify(
            NoticeKind::SendFailed,
            Some(group),
            format!("message {} has failed: {reason}", message.id),
        )?;
        self.note_use(blob, Some(path), Use::Idle)
    }

    fn list(&self, log: &[u8]) -> Result<Vec<Upload>> {
        let rows = self.groups.cx.tables.meta.list(&[UPLOAD, log].concat())?;
        Ok(rows.into_iter().map(|(_, upload)| upload).collect())
    }

    fn unbox(&self, upload: &Upload) -> Result<Zeroizing<Vec<u8>>> {
        let (key, id) = (self.groups.cx.secrets.upload_key.as_ref(), upload.path.message.id);
        let opened = key.and_then(|key| cipher(key).open_boxed(id.as_bytes(), &upload.boxed));
        opened.ok_or_else(|| Error::damaged("a message that waits for its upload"))
    }
}

fn row(group: GroupId, id: MessageId) -> Vec<u8> {
    [UPLOAD, log_of(group).as_bytes(), id.as_bytes()].concat()
}

fn cipher(key: &Secret) -> Cipher {
    Cipher::new(Suite::Aes256Gcm, key.expose())
}
