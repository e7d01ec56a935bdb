//! The group secret of a post-quantum root: wrapping it, finding it, and checking its wraps.
//!
//! A root is post-quantum if `group-secret` facts come just before its wraps in its author's chain. If they commit to
//! the secret of the root's parent, they add to that one's wraps. So every wrap lies among the root's prerequisites, and is
//! here when the root is. No device stores the secret: it unwraps it again for as long as it has the X-Wing key.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_journal::{
    Cause, Commitment, Fact, FactId, GroupId, Kind, NoteKey, Place, SeatId, Store, StoreError,
};
use ampoule_reduce::{ControlChange, RootInfo, RootRank};
use serde::{Deserialize, Serialize};

use super::keys::read_keys;
use super::{Env, FORMAT, MONTH, Participant};
use crate::participant::acks::LARGE_GROUP;
use crate::xwing::{GroupSecret, WRAP_LEN, XWingId};
use crate::{Error, Keyring};

/// A key's id and the wrap to it.
const ENTRY_LEN: usize = 32 + WRAP_LEN;

/// As many as fit in a fact.
const WRAPS_PER_FACT: usize = 20;

/// The most facts that hold one secret's wraps. The largest group takes 1,639.
const MAX_FACTS: usize = 4096;

/// A secret with more wraps than this for each live seat is neither checked nor used. A seat and its kit take two, and
/// one more for each month.
const MAX_WRAPS_PER_SEAT: usize = 8;

/// How long a small group keeps a secret across roots that a stream of messages uses up, in seconds.
const BURST: u64 = 60 * 60;

/// How many facts' wraps are recomputed at a time.
const FACTS_PER_CHECK: usize = 32;

/// The note on a post-quantum root.
#[derive(Serialize, Deserialize)]
struct RootNote {
    commitment: Commitment,
    /// The first root that used the secret.
    origin: RootRank,
    /// The last run of facts with its wraps, if it has any.
    run: Option<Run>,
    /// How many facts and wraps there are in all runs.
    facts: usize,
    wraps: usize,
}

/// The `group-secret` facts before one root.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Run {
    last: FactId,
    /// That root's parent, if this run adds to its wraps.
    parent: Option<FactId>,
}

/// The note on a `group-secret` fact.
#[derive(Serialize, Deserialize)]
struct WrapsNote {
    commitment: Commitment,
    place: Place,
    /// The fact before it, if that has the same commitment.
    prev: Option<FactId>,
    keys: Vec<XWingId>,
    /// How many facts and wraps its run has up to here.
    facts: usize,
    wraps: usize,
}

/// What a device stores of the top root's secret.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(in crate::participant) struct SecretRecord {
    /// Its commitment, and the second at which this device first saw it.
    seen: Option<(Commitment, u64)>,
    /// How many of its leading facts have wraps that recompute, and the hash of their ids.
    checked: Option<(usize, Commitment)>,
}

/// Spares a participant from looking up the same root and secret again.
#[derive(Default)]
pub(in crate::participant) struct SecretCache {
    secret: Option<GroupSecret>,
    root: Option<(FactId, bool)>,
}

/// A secret for a new root, and the bodies of the facts that go before that root's wraps.
pub(in crate::participant) struct Prepared {
    pub(in crate::participant) secret: GroupSecret,
    bodies: Vec<Vec<u8>>,
}

impl Participant {
    /// Whether a valid root is post-quantum.
    pub fn is_post_quantum(&mut self, store: &impl Store, root: FactId) -> Result<bool, Error> {
        if let Some((_, answer)) = self.secrets.root.filter(|(id, _)| *id == root) {
            return Ok(answer);
        }
        let answer = store.note(root_note(root))?.is_some();
        self.secrets.root = Some((root, answer));
        Ok(answer)
    }

    /// Notes which secret a root that has just become valid uses, if any.
    pub(in crate::participant) fn index_root<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        root: &RootInfo,
    ) -> Result<(), Error> {
        // The list of a root's wraps runs backwards.
        let first =
            root.wraps.last().map(|id| self.reducer.place(env.store, *id)).transpose()?.flatten();
        let Some(first) = first else { return Ok(()) };
        let Some(last) = Fact::decode(&env.store.entry(first)?)?.prev else { return Ok(()) };
        let Some(own) = env.store.load::<WrapsNote>(wraps_note(last))? else { return Ok(()) };
        let commitment = own.commitment;
        let parent = root
            .parent
            .map(|parent| env.store.load::<RootNote>(root_note(parent)))
            .transpose()?
            .flatten();
        let parent = parent.filter(|it| it.commitment == commitment);
        let run = Run { last, parent: root.parent.filter(|_| parent.is_some()) };
        let mut note = parent.unwrap_or(RootNote {
            commitment,
            origin: root.rank,
            run: None,
            facts: 0,
            wraps: 0,
        });
        if own.wraps > 0 {
            (note.run, note.facts, note.wraps) =
                (Some(run), note.facts + own.facts, note.wraps + own.wraps);
        }
        env.store.save(root_note(root.rank.id), &note)?;
        self.secrets.root = None;
        let seen = &mut self.local.secret.seen;
        if self.reducer.top_root() == Some(root.rank) && seen.is_none_or(|(it, _)| it != commitment)
        {
            *seen = Some((commitment, env.seconds()));
        }
        Ok(())
    }

    /// The secret of a post-quantum root, if this device can unwrap it.
    pub(in crate::participant) fn group_secret<S: Store>(
        &mut self,
        env: &Env<'_, S>,
        root: FactId,
    ) -> Result<Option<GroupSecret>, Error> {
        env.store.load(root_note(root))?.map_or(Ok(None), |note| self.unwrap_secret(env, &note))
    }

    /// Whether the secret of a post-quantum root is from before an admin's declaration of a compromise.
    pub(in crate::participant) fn has_revoked_secret(
        &self,
        store: &impl Store,
        root: FactId,
    ) -> Result<bool, Error> {
        Ok(store
            .load::<RootNote>(root_note(root))?
            .is_some_and(|note| self.is_revoked(Some(note.origin))))
    }

    /// Whether each recipient of `root` can unwrap its `secret`. None if that cannot be told, since a key is not here.
    pub(in crate::participant) fn secret_opens_for_all(
        &mut self,
        store: &impl Store,
        root: &RootInfo,
        secret: &GroupSecret,
    ) -> Result<Option<bool>, Error> {
        let note: RootNote = store.load(root_note(root.rank.id))?.ok_or_else(missing)?;
        let (covered, mut needed) = (note.keys(store)?, Vec::new());
        for to in &root.recipients {
            let seat = self.reducer.roster().seat(to.seat).ok_or_else(missing)?;
            needed.push(self.xwing.as_of(store, seat, to.key_seq)?);
        }
        for (member, key) in self.kits() {
            needed.extend(self.xwing.by_card(store, member, key)?.map(Some));
        }
        // A key that is not covered may have come after the root, so that is no sign of a fault.
        if !needed.iter().all(|id| id.is_some_and(|id| covered.contains(&id))) {
            return Ok(None);
        }
        self.check_wraps(store, &note, secret)
    }

    /// Chooses the secret of a new root for `keys`, and wraps it to those of them that lack it.
    pub(in crate::participant) fn prepare_secret<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        cause: Cause,
        mut keys: BTreeSet<XWingId>,
    ) -> Result<Prepared, Error> {
        let kept =
            if cause == Cause::Compromised { None } else { self.keep_secret(env, &mut keys)? };
        let secret = kept.unwrap_or_else(|| GroupSecret::generate(self.group(), env.rng));
        let wraps =
            read_keys(env.store, keys.iter().copied())?.and_then(|keys| secret.seal_all(&keys));
        let mut bodies =
            vec![secret.commitment.as_bytes().to_vec(); keys.len().div_ceil(WRAPS_PER_FACT).max(1)];
        for (at, (id, wrap)) in keys.into_iter().zip(wraps.ok_or_else(missing)?).enumerate() {
            bodies[at / WRAPS_PER_FACT].extend(id.0.into_iter().chain(wrap));
        }
        Ok(Prepared { secret, bodies })
    }

    pub(in crate::participant) fn write_secret<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        author: SeatId,
        prepared: Prepared,
    ) -> Result<(), Error> {
        self.secrets.secret = Some(prepared.secret);
        prepared
            .bodies
            .iter()
            .try_for_each(|body| self.write_post_quantum(env, author, Kind::GROUP_SECRET, body))
    }

    /// Notes that the wraps of the secret of a root that this device has written need no check.
    pub(in crate::participant) fn trust_own_secret(
        &mut self,
        store: &impl Store,
        root: FactId,
    ) -> Result<(), Error> {
        if let Some(note) = store.load::<RootNote>(root_note(root))? {
            let facts = note.read(store)?;
            self.local.secret.checked = Some((facts.len(), digest(&facts)));
        }
        Ok(())
    }

    /// The top root's secret, if that is sound and may be kept. `keys` is then left with those that it is not wrapped to yet.
    ///
    /// A large group keeps it for a month. A small one keeps it for an hour, if the root is used up and the keys are the
    /// same: a new secret would open with just those keys, and wrapping it takes as long as sealing the root's messages.
    /// That of a `compromised` root is not kept, since it is wrapped to the keys from before the compromise.
    fn keep_secret<S: Store>(
        &mut self,
        env: &Env<'_, S>,
        keys: &mut BTreeSet<XWingId>,
    ) -> Result<Option<GroupSecret>, Error> {
        let is_large = self.reducer.roster().live_seats().nth(LARGE_GROUP).is_some();
        let Some(top) = self.reducer.top_root() else { return Ok(None) };
        let top = self.root_info(env.store, top.id)?;
        if !is_large && !self.is_used_up(&top) {
            return Ok(None);
        }
        let note = env.store.load::<RootNote>(root_note(top.rank.id))?;
        let (Some(note), Some((commitment, since))) = (note, self.local.secret.seen) else {
            return Ok(None);
        };
        if note.commitment != commitment
            || since.abs_diff(env.seconds()) >= if is_large { MONTH } else { BURST }
            || self.reducer.revoking_root() >= Some(note.origin)
        {
            return Ok(None);
        }
        let covered = note.keys(env.store)?;
        if !is_large && covered != *keys {
            return Ok(None);
        }
        let lacking = &*keys - &covered;
        let has_room = note.wraps + lacking.len() <= self.most_wraps()
            && note.facts + lacking.len() / WRAPS_PER_FACT < MAX_FACTS;
        let Some(secret) = self.unwrap_secret(env, &note)?.filter(|_| has_room) else {
            return Ok(None);
        };
        if self.check_wraps(env.store, &note, &secret)? != Some(true) {
            return Ok(None);
        }
        *keys = lacking;
        Ok(Some(secret))
    }

    /// Tries one wrap for each key that this device holds.
    fn unwrap_secret<S: Store>(
        &mut self,
        env: &Env<'_, S>,
        note: &RootNote,
    ) -> Result<Option<GroupSecret>, Error> {
        if let Some(secret) =
            self.secrets.secret.as_ref().filter(|it| it.commitment == note.commitment)
        {
            return Ok(Some(secret.clone()));
        }
        let mut untried: BTreeMap<_, _> =
            env.keys.xwing_keys(self.group()).map(|key| (key.id, key)).collect();
        for (_, wraps) in note.read(env.store)?.iter().rev() {
            if !wraps.keys.iter().any(|id| untried.contains_key(id)) {
                continue;
            }
            let entry = env.store.entry(wraps.place)?;
            let secret = entries(Fact::decode(&entry)?.body).find_map(|(id, wrap)| {
                GroupSecret::open((self.group(), note.commitment), wrap, untried.remove(&id)?)
            });
            if secret.is_some() {
                self.secrets.secret.clone_from(&secret);
                return Ok(secret);
            }
        }
        Ok(None)
    }

    /// Whether all wraps of a secret recompute. None if that cannot be told.
    fn check_wraps(
        &mut self,
        store: &impl Store,
        note: &RootNote,
        secret: &GroupSecret,
    ) -> Result<Option<bool>, Error> {
        if note.wraps > self.most_wraps() {
            return Ok(None);
        }
        let all = note.read(store)?;
        let is_prefix =
            |(len, hash): &(usize, _)| all.get(..*len).is_some_and(|it| digest(it) == *hash);
        let checked = self.local.secret.checked.filter(is_prefix).map_or(0, |(len, _)| len);
        for facts in all[checked..].chunks(FACTS_PER_CHECK) {
            let (mut ids, mut given) = (Vec::new(), Vec::new());
            for (_, wraps) in facts {
                let entry = store.entry(wraps.place)?;
                for (id, wrap) in entries(Fact::decode(&entry)?.body) {
                    ids.push(id);
                    given.push(wrap.to_vec());
                }
            }
            let Some(keys) = read_keys(store, ids.into_iter())? else { return Ok(None) };
            if secret.seal_all(&keys) != Some(given) {
                return Ok(Some(false));
            }
        }
        self.local.secret.checked = Some((all.len(), digest(&all)));
        Ok(Some(true))
    }

    fn most_wraps(&self) -> usize {
        let roster = self.reducer.roster();
        MAX_WRAPS_PER_SEAT * roster.live_seats().count().max(roster.active_grants().count())
    }
}

impl RootNote {
    /// The keys that the secret is wrapped to.
    fn keys(&self, store: &impl Store) -> Result<BTreeSet<XWingId>, Error> {
        Ok(self.read(store)?.into_iter().flat_map(|(_, wraps)| wraps.keys).collect())
    }

    /// The facts with the secret's wraps, oldest first. There are none if they are too many.
    fn read(&self, store: &impl Store) -> Result<Vec<(FactId, WrapsNote)>, Error> {
        let (mut facts, mut next) = (Vec::new(), self.run.filter(|_| self.facts <= MAX_FACTS));
        while let Some(run) = next {
            let mut fact = Some(run.last);
            while let Some(id) = fact {
                let wraps: WrapsNote = store.load(wraps_note(id))?.ok_or_else(missing)?;
                fact = wraps.prev;
                facts.push((id, wraps));
            }
            let parent = run.parent.map(|parent| store.load::<Self>(root_note(parent)));
            next = parent.transpose()?.flatten().and_then(|parent| parent.run);
        }
        facts.reverse();
        Ok(facts)
    }
}

/// Whether the body of a `group-secret` fact has a wrap to one of the X-Wing keys with these ids.
#[doc(hidden)]
pub fn has_secret_wrap(body: &[u8], ids: &[[u8; 32]]) -> bool {
    entries(body).any(|(id, _)| ids.contains(&id.0))
}

/// The secret that the body of a `group-secret` fact wraps to one of these keys.
pub(crate) fn peek_secret(keys: &Keyring, group: GroupId, body: &[u8]) -> Option<GroupSecret> {
    let commitment = Commitment::from_bytes(*body.strip_prefix(&[FORMAT])?.first_chunk()?);
    entries(body).find_map(|(id, wrap)| {
        GroupSecret::open(
            (group, commitment),
            wrap,
            keys.xwing_keys(group).find(|key| key.id == id)?,
        )
    })
}

pub(super) fn index_wraps(
    store: &mut impl Store,
    change: &ControlChange,
    prev: Option<FactId>,
    body: &[u8],
) -> Result<(), Error> {
    let Some((commitment, wraps)) =
        body.split_first_chunk().filter(|(_, it)| it.len() % ENTRY_LEN == 0)
    else {
        return Ok(());
    };
    let keys: Vec<_> = wraps
        .chunks(ENTRY_LEN)
        .filter_map(|entry| entry.first_chunk().copied().map(XWingId))
        .collect();
    let commitment = Commitment::from_bytes(*commitment);
    let before = prev.map(|prev| store.load::<WrapsNote>(wraps_note(prev))).transpose()?.flatten();
    let before = before.filter(|before| before.commitment == commitment);
    let (prev, (facts, wraps)) =
        (prev.filter(|_| before.is_some()), before.map_or((0, 0), |it| (it.facts, it.wraps)));
    let note = WrapsNote {
        commitment,
        place: change.place,
        prev,
        facts: facts + 1,
        wraps: wraps + keys.len(),
        keys,
    };
    Ok(store.save(wraps_note(change.id), &note)?)
}

/// The wraps in the body of a `group-secret` fact, which come after its format byte and its commitment.
fn entries(body: &[u8]) -> impl Iterator<Item = (XWingId, &[u8; WRAP_LEN])> {
    body.get(1 + 32..).unwrap_or_default().chunks(ENTRY_LEN).filter_map(|entry| {
        let (id, wrap) = entry.split_first_chunk()?;
        Some((XWingId(*id), wrap.try_into().ok()?))
    })
}

fn digest(facts: &[(FactId, WrapsNote)]) -> Commitment {
    let mut hasher = blake3::Hasher::new();
    for (id, _) in facts {
        hasher.update(id.as_bytes());
    }
    Commitment::from_bytes(hasher.finalize().into())
}

fn missing() -> Error {
    StoreError::new("a record of a group secret is missing").into()
}

fn root_note(root: FactId) -> NoteKey {
    NoteKey(b'q', *root.as_bytes())
}

fn wraps_note(fact: FactId) -> NoteKey {
    NoteKey(b'w', *fact.as_bytes())
}
