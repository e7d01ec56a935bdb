//! How the outbox stores messages: in numbered batches, encrypted under a key that can be erased.

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};

use ampoule_journal::{
    ChannelId, GroupId, MessageId, NoteKey, PublicKey, Secret, Store, StoreError, Suite,
};
use ampoule_reduce::RootRank;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Batching, Cipher, Env, Error, Outgoing, Run};

pub(in crate::participant) const BATCH: u8 = b'o';

/// Up to a fact's worth of messages for one channel.
#[derive(Serialize, Deserialize)]
pub(super) struct OutboxBatch {
    pub(super) channel: ChannelId,
    pub(super) batching: Batching,
    /// A list of [`Outgoing`], encrypted under the outbox key.
    #[serde(with = "serde_bytes")]
    pub(super) boxed: Vec<u8>,
    pub(super) count: usize,
    /// How many leading messages a peer has confirmed.
    pub(super) confirmed: usize,
    /// Those after them that are sealed.
    pub(super) run: Option<Run>,
    /// How many leading messages have ever been sealed, and so delivered to the own inbox.
    pub(super) delivered: usize,
    /// When it was first sealed, or when it failed. A copy that is kept for a resend has the same.
    pub(super) since: Option<u64>,
    /// The root that each stretch of its messages was last sealed under.
    pub(super) parts: Vec<(RootRank, Range<usize>)>,
    /// The devices that it is for, if it is a resend.
    pub(super) only: Option<BTreeSet<PublicKey>>,
    /// The ids of its messages lie in this range. The first release did not note it.
    #[serde(default)]
    pub(super) ids: Option<RangeInclusive<MessageId>>,
}

impl OutboxBatch {
    pub(super) fn new<S>(
        channel: ChannelId,
        messages: &[Outgoing<'_>],
        batching: Batching,
        env: &mut Env<'_, S>,
        group: GroupId,
    ) -> Result<Self, Error> {
        let list = Zeroizing::new(rmp_serde::to_vec(messages).map_err(StoreError::new)?);
        let ids = messages.iter().map(|message| message.id);
        Ok(Self {
            channel,
            batching,
            boxed: cipher(env, group).seal_boxed(channel.as_bytes(), &list, env.rng)?,
            count: messages.len(),
            confirmed: 0,
            run: None,
            delivered: 0,
            since: None,
            parts: Vec::new(),
            only: None,
            ids: ids.clone().min().zip(ids.max()).map(|(least, most)| least..=most),
        })
    }

    /// The list of its messages, to [`decode`].
    pub(super) fn unbox<S>(
        &self,
        env: &mut Env<'_, S>,
        group: GroupId,
    ) -> Result<Zeroizing<Vec<u8>>, StoreError> {
        let list = cipher(env, group).open_boxed(self.channel.as_bytes(), &self.boxed);
        list.ok_or_else(|| StoreError::new("the outbox does not open with this device's keys"))
    }

    /// Notes that the next messages are sealed, and returns how they had been sealed before.
    pub(super) fn extend(&mut self, run: Run, now: u64) -> Vec<(RootRank, Range<usize>)> {
        let new = self.sealed()..self.sealed() + run.count;
        self.run = Some(run.after(self.run));
        self.delivered = self.delivered.max(new.end);
        self.since.get_or_insert(now);
        let mut earlier = Vec::new();
        for (root, old) in &mut self.parts {
            let overlap = old.start.max(new.start)..old.end.min(new.end);
            if !overlap.is_empty() {
                // Sealing starts at the first unconfirmed message, so nothing before it is needed.
                old.start = overlap.end;
                earlier.push((*root, overlap));
            }
        }
        self.parts.retain(|(_, old)| !old.is_empty());
        self.parts.push((run.root, new));
        earlier
    }

    pub(super) fn sealed(&self) -> usize {
        self.confirmed + self.run.map_or(0, |run| run.count)
    }
}

/// The note of a batch that is to be sent.
pub(super) fn key(number: u64) -> NoteKey {
    key_in(0, number)
}

pub(super) fn resend_key(number: u64) -> NoteKey {
    key_in(1, number)
}

pub(super) fn failed_key(number: u64) -> NoteKey {
    key_in(2, number)
}

fn key_in(list: u8, number: u64) -> NoteKey {
    let mut name = [0; 32];
    name[..8].copy_from_slice(&number.to_be_bytes());
    name[8] = list;
    NoteKey(BATCH, name)
}

pub(super) fn load(store: &impl Store, key: NoteKey) -> Result<OutboxBatch, StoreError> {
    store.load(key)?.ok_or_else(|| StoreError::new("a part of the outbox is missing"))
}

pub(super) fn decode(list: &[u8]) -> Result<Vec<Outgoing<'_>>, StoreError> {
    rmp_serde::from_slice(list).map_err(|_| StoreError::new("a part of the outbox is damaged"))
}

fn cipher<S>(env: &mut Env<'_, S>, group: GroupId) -> Cipher {
    let cipher = |key: &Secret| Cipher::new(Suite::Aes256Gcm, key.expose());
    match env.keys.group(group).and_then(|keys| keys.outbox.as_ref()) {
        Some(key) => cipher(key),
        None => cipher(env.keys.group_mut(group).outbox.insert(Secret::generate(env.rng))),
    }
}
