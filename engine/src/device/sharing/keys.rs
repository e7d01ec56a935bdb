//! Passing messages' keys to new members, and opening messages with such keys.

use std::io::Write;

use ampoule_amp::SharedKey;
use ampoule_conversation::{Action, Envelope};
use ampoule_journal::{Body, ChannelId, Fact, GroupId, Kind, Role, SeatId, Tip};
use ampoule_reduce::MessageOrder;
use serde::{Deserialize, Serialize};

use super::{BATCH_LEN, Batch, BatchWriter, BlobFiles, PendingImport, Sharing};
use crate::blob::Blob;
use crate::device::messages::Messages;
use crate::history::content::Plaintext;
use crate::history::sharing::{Source, close_share, new_shares};
use crate::history::{Mode, Partition, SortKey, raise_mark};
use crate::index::log_of;
use crate::{MemberId, MessagePath, Result, Status};

/// In `meta`, a log to its group and the members whom this device has added and still owes the keys.
const OWED: &[u8] = b"~H";

/// The most members that one message shares history with. It then fits in one fact, as withholding it at a sealing needs.
const MEMBERS_PER_SHARE: usize = 512;

/// About what one key takes in a batch, if it has a fact to itself.
const KEY_LEN: usize = 160;

/// The keys of some of one fact's messages.
#[derive(Serialize, Deserialize)]
pub(super) struct FactKeys {
    channel: ChannelId,
    seat: SeatId,
    tip: Tip,
    keys: Vec<SharedKey>,
}

impl Sharing<'_, '_> {
    /// Notes that this device has added these members.
    pub(crate) fn owe_keys(&mut self, group: GroupId, mut members: Vec<MemberId>) -> Result<()> {
        if members.is_empty() || self.shared_since(group).is_none() {
            return Ok(());
        }
        let (row, cx) = ([OWED, log_of(group).as_bytes()].concat(), &mut self.groups.cx);
        members.extend(
            cx.tables
                .meta
                .load::<(GroupId, Vec<MemberId>)>(&row)?
                .into_iter()
                .flat_map(|(_, it)| it),
        );
        cx.changes.transfers = true;
        cx.tables.meta.save(&row, &(group, members))
    }

    /// Writes the keys that this device owes, and queues their upload. Call it after a sync, so that it knows of the
    /// latest deletions and cuts.
    pub fn prepare_shares(&mut self, files: &impl BlobFiles) -> Result<()> {
        for (log, (group, members)) in
            self.groups.cx.tables.meta.list::<(GroupId, Vec<MemberId>)>(OWED)?
        {
            if self
                .groups
                .state
                .records
                .get(&log_of(group))
                .is_some_and(|record| record.catching_up.is_some())
            {
                continue;
            }
            self.groups.cx.tables.meta.remove(&[OWED, &log].concat())?;
            let is_admin =
                self.groups.view(group)?.0.seat().is_some_and(|seat| seat.role == Role::Admin);
            let Some(since) = self.shared_since(group).filter(|_| is_admin) else { continue };
            let is_post_quantum = self.groups.protection(group)?.is_post_quantum();
            for with in members.chunks(MEMBERS_PER_SHARE).map(<[_]>::to_vec) {
                let owner = self.groups.cx.member();
                let name = |pointer: &_| Blob::new(log_of(group), owner, pointer);
                let (blob, pointer) = self.write_blob(files, name, |this, out| {
                    this.write_keys(group, (since, is_post_quantum), out)
                })?;
                let action = Action::ShareHistory { pointer, with, is_post_quantum };
                match self.groups.attachments().hold(
                    (group, ChannelId::general(group)),
                    blob,
                    action,
                ) {
                    Err(error) if !error.is_of_home() => {
                        let text = format!("the history is not shared: {error}");
                        self.groups.cx.notify(crate::NoticeKind::SendFailed, Some(group), text)?;
                    }
                    held => drop(held?),
                }
            }
        }
        Ok(())
    }

    /// The shares that an admin has sent to this member. All others are closed.
    pub(super) fn shared_imports(&mut self) -> Result<Vec<PendingImport>> {
        let (own, mut imports) = (self.groups.cx.member(), Vec::new());
        for path in new_shares(&self.groups.cx.tables.history)? {
            let (log, mut messages) = (log_of(path.group), Messages::new(self.groups.reborrow()));
            let stored = messages
                .reader(path.group)?
                .named(Partition::new(log, Some(path.channel)), path.message)?;
            let roster = self.groups.view(path.group)?.0.reducer().roster();
            let stored = stored.filter(|it| {
                roster.seat(it.sort_key.seat()).is_some_and(|seat| seat.role == Role::Admin)
            });
            match stored.and_then(|stored| stored.plaintext) {
                Some(Plaintext::Envelope(Envelope {
                    action: Action::ShareHistory { pointer, with, .. },
                    ..
                })) if with.contains(&own) => {
                    let blob = Blob::new(log, path.message.sender, &pointer);
                    imports.push(PendingImport { blob, key: pointer.key, share: Some(path) });
                }
                _ => close_share(&mut self.groups.cx.tables.history, path)?,
            }
        }
        Ok(imports)
    }

    /// What these keys open does not count as unread.
    pub(super) fn open_with_keys(&mut self, share: MessagePath, facts: &[FactKeys]) -> Result<()> {
        for FactKeys { channel, seat, keys, .. } in facts {
            let tally = self.groups.view(share.group)?.0.reducer().channel(*channel);
            let last = keys
                .iter()
                .map(|key| key.generation)
                .max()
                .filter(|it| tally.is_some_and(|tally| *it < tally.current_gen()));
            last.map_or(Ok(()), |last| {
                raise_mark(
                    &mut self.groups.cx.tables.history,
                    (share.group, *channel),
                    *seat,
                    last.0,
                )
            })?;
        }
        self.groups.state.mode = Mode::Backfill;
        let opened = self.groups.update_group(share.group, |participant, env| {
            facts.iter().try_for_each(|fact| {
                participant.open_shared(env, (fact.seat, fact.tip), &fact.keys)
            })
        });
        self.groups.state.mode = Mode::Live;
        opened
    }

    fn write_keys(
        &mut self,
        group: GroupId,
        (since, is_post_quantum): (u64, bool),
        out: &mut BatchWriter<'_, impl Write>,
    ) -> Result<()> {
        let (mut batch, mut count) = (Vec::new(), 0);

        self.groups.each_page(log_of(group), |groups, page| {
            let facts = page.iter().filter_map(|(_, entry)| Fact::decode(entry).ok());
            for fact in facts.filter(|fact| fact.kind == Kind::MESSAGE) {
                let mut sharing = Sharing::new(groups.reborrow());
                // Under a classical root, the keys would give away what was sealed under post-quantum ones.
                if !is_post_quantum && sharing.is_post_quantum(group, &fact)? {
                    continue;
                }
                let keys = sharing.keys_of(group, since, &fact)?;
                count += keys.as_ref().map_or(0, |it| it.keys.len());
                batch.extend(keys);
                if count * KEY_LEN >= BATCH_LEN {
                    out.write(&Batch::Keys(std::mem::take(&mut batch)))?;
                    count = 0;
                }
            }
            Ok(())
        })?;
        out.write(&Batch::Keys(batch))
    }

    /// Whether a fact of messages is under a post-quantum root.
    fn is_post_quantum(&mut self, group: GroupId, fact: &Fact<'_>) -> Result<bool> {
        let Ok(messages) = ampoule_journal::Messages::decode(fact.body) else { return Ok(false) };
        self.groups.with_participant(group, |participant, env| {
            match participant.reducer().body(env.store, messages.checkpoint)? {
                Some(Body::Checkpoint(checkpoint)) => {
                    participant.is_post_quantum(env.store, checkpoint.root)
                }
                _ => Ok(false),
            }
        })
    }

    fn keys_of(&mut self, group: GroupId, since: u64, fact: &Fact<'_>) -> Result<Option<FactKeys>> {
        let Ok(messages) = ampoule_journal::Messages::decode(fact.body) else { return Ok(None) };
        let (log, tip, mut found) =
            (log_of(group), Tip { seq: fact.seq, id: fact.id(group) }, None);
        for sealed in messages.iter() {
            let order = MessageOrder {
                generation: sealed.generation,
                seat: fact.seat,
                id: sealed.id,
                fact: tip.id,
            };
            let (sort_key, cx) = (SortKey::new(&order), &self.groups.cx);
            let Some(shredder) = cx.secrets.shredders.get(&log) else { break };
            let kept = Source::new(&cx.tables.history, shredder, log).key(sort_key)?;
            let Some((kept, key)) = kept.filter(|(kept, _)| kept.epoch >= since) else { continue };
            if self.may_share(group, kept.channel, sort_key)? {
                let fresh =
                    || FactKeys { channel: kept.channel, seat: fact.seat, tip, keys: Vec::new() };
                found.get_or_insert_with(fresh).keys.push(SharedKey {
                    generation: sealed.generation,
                    key,
                    received: kept.received,
                });
            }
        }
        Ok(found)
    }

    /// Whether this copy of a message counts, and is a post that is shown, or an edit or a reaction of one.
    fn may_share(&mut self, group: GroupId, channel: ChannelId, sort_key: SortKey) -> Result<bool> {
        let (partition, mut messages) =
            (Partition::new(log_of(group), Some(channel)), Messages::new(self.groups.reborrow()));
        let mut reader = messages.reader(group)?;
        let Some(name) = reader.reference(sort_key).filter(|_| reader.counts(partition, sort_key))
        else {
            return Ok(false);
        };
        let post = match reader.named(partition, name)?.and_then(|stored| stored.plaintext) {
            Some(Plaintext::Envelope(envelope)) => envelope.action.target().unwrap_or(name),
            Some(_) => name,
            None => return Ok(false),
        };
        let Some(found) = messages.timeline(group, Some(channel))?.named(post)? else {
            return Ok(false);
        };
        // An edit of a post from before the sharing would give most of that post away.
        let (cx, log) = (&self.groups.cx, log_of(group));
        let kept = cx
            .secrets
            .shredders
            .get(&log)
            .map(|it| Source::new(&cx.tables.history, it, log).key(found.sort_key));
        let epoch = kept.transpose()?.flatten().map(|(kept, _)| kept.epoch);
        Ok(found.status == Status::Read && (post == name || epoch >= self.shared_since(group)))
    }
}
