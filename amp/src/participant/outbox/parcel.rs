//! How the outbox stores messages: in numbered parcels, encrypted under a key that can be erased.

use std::collections::BTreeSet;
use std::ops::Range;

use ampoule_journal::{ChannelId, GroupId, NoteKey, PublicKey, Secret, Store, StoreError, Suite};
use ampoule_reduce::RootRank;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Batching, Cipher, Env, Error, Outgoing, Run};

pub(in crate::participant) const PARCEL: u8 = b'o';

/// Up to a fact's worth of messages for one channel.
#[derive(Serialize, Deserialize)]
pub(super) struct Parcel {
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
    /// While it is being sealed again: the root of the last time, and the messages sealed then.
    pub(super) earlier: Option<(RootRank, Range<usize>)>,
    /// The devices that it is for, if it comes from a shelf.
    pub(super) only: Option<BTreeSet<PublicKey>>,
}

impl Parcel {
    pub(super) fn new<S>(
        channel: ChannelId,
        messages: &[Outgoing<'_>],
        batching: Batching,
        env: &mut Env<'_, S>,
        group: GroupId,
    ) -> Result<Self, Error> {
        let list = Zeroizing::new(rmp_serde::to_vec(messages).map_err(StoreError::new)?);
        Ok(Self {
            channel,
            batching,
            boxed: cipher(env, group).seal_boxed(channel.as_bytes(), &list, env.rng)?,
            count: messages.len(),
            confirmed: 0,
            run: None,
            delivered: 0,
            earlier: None,
            only: None,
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

    pub(super) fn sealed(&self) -> usize {
        self.confirmed + self.run.map_or(0, |run| run.count)
    }
}

pub(super) fn key(number: u64) -> NoteKey {
    let mut name = [0; 32];
    name[..8].copy_from_slice(&number.to_be_bytes());
    NoteKey(PARCEL, name)
}

pub(super) fn load(store: &impl Store, key: NoteKey) -> Result<Parcel, StoreError> {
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
