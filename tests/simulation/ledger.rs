//! What an observer with the whole log can tell, and what a thief with some secrets can open.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ampoule_amp::{Keyring, RootSecret};
use ampoule_journal::*;
use ampoule_reduce::{Anchor, Reducer, RootInfo};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, OpModeR};

pub struct Ledger {
    pub reducer: Reducer,
    pub facts: FactSet,
    pub roots: BTreeMap<FactId, Arc<RootInfo>>,
    /// Every sealed message in a valid fact, void or not.
    pub sealings: Vec<Sealing>,
}

pub struct Sealing {
    pub id: MessageId,
    /// Where its fact lies in [`Ledger::facts`].
    pub place: Place,
    pub seat: SeatId,
    pub anchor: Arc<Anchor>,
    pub effective: bool,
    pub generation: Generation,
    pub nonce: [u8; NONCE_LEN],
    pub ciphertext: Vec<u8>,
    tag: [u8; TAG_LEN],
}

impl Ledger {
    pub fn new(group: GroupId, log: &[Vec<u8>]) -> Self {
        let (mut reducer, mut facts) = (Reducer::new(group), FactSet::new());
        let new = facts.union(log.iter().map(Vec::as_slice));
        let changes = reducer.merge(&mut facts, &new).unwrap();
        let roots = changes
            .control
            .iter()
            .filter_map(|it| Some((it.id, reducer.root(&facts, it.id).unwrap()?)));
        let (roots, mut sealings) = (roots.collect(), Vec::new());
        for change in changes
            .messages
            .iter()
            .filter(|it| matches!(it.verdict, Verdict::Effective | Verdict::Void))
        {
            let entry = facts.entry(change.place).unwrap();
            for sealed in Messages::decode(Fact::decode(&entry).unwrap().body).unwrap().iter() {
                sealings.push(Sealing {
                    id: sealed.id,
                    place: change.place,
                    seat: change.seat,
                    anchor: change.anchor.clone().unwrap(),
                    effective: change.verdict == Verdict::Effective,
                    generation: sealed.generation,
                    nonce: *sealed.nonce,
                    ciphertext: sealed.ciphertext.to_vec(),
                    tag: *sealed.tag,
                });
            }
        }
        Self { reducer, facts, roots, sealings }
    }

    pub fn is_live(&self, device: PublicKey) -> bool {
        self.reducer.roster().live_seats().any(|seat| seat.key == device)
    }

    /// The secret of every root that these keyrings hold or can unwrap. It heeds no seat and no cut.
    pub fn plunder(&self, keyrings: &[Keyring]) -> BTreeMap<FactId, RootSecret> {
        let group = self.reducer.group();
        let held = keyrings.iter().flat_map(|keyring| keyring.roots(group));
        let mut secrets: BTreeMap<_, _> =
            held.map(|(rank, secret)| (rank.id, secret.clone())).collect();
        let keys = keyrings.iter().flat_map(|keyring| keyring.agreement_secrets(group));
        let keys: BTreeSet<_> = keys.map(|key| *key.expose()).collect();
        let keys: BTreeMap<_, _> = keys.into_iter().map(|key| (public_of(&key), key)).collect();
        for (id, root) in &self.roots {
            for wraps in root.wraps.iter().filter(|_| !secrets.contains_key(id)).collect::<Vec<_>>()
            {
                let Some(Body::Wraps(wraps)) = self.reducer.body(&self.facts, *wraps).unwrap()
                else {
                    continue;
                };
                for SeatWrap { seat, wrap, .. } in &wraps.seats {
                    let key = keys.get(root.recipient(*seat).unwrap().key.as_bytes());
                    secrets.extend(
                        key.and_then(|key| unwrap(wrap, &root.commitment, key)).map(|it| (*id, it)),
                    );
                }
            }
        }
        secrets
    }

    pub fn base_key(
        &self,
        anchor: &Anchor,
        secrets: &BTreeMap<FactId, RootSecret>,
    ) -> Option<ampoule_amp::BaseKey> {
        let (secret, suite) = (secrets.get(&anchor.root.id)?, self.roots[&anchor.root.id].suite);
        Some(secret.base_key(suite, self.reducer.group(), anchor.channel, anchor.chan_epoch))
    }

    /// The sealings that open with these secrets.
    pub fn opened(&self, secrets: &BTreeMap<FactId, RootSecret>) -> Vec<&Sealing> {
        self.sealings.iter().filter(|it| self.open(it, secrets).is_some()).collect()
    }

    pub fn open(&self, it: &Sealing, secrets: &BTreeMap<FactId, RootSecret>) -> Option<Vec<u8>> {
        let Sealing { id, generation, ref nonce, ref ciphertext, ref tag, .. } = *it;
        let (sealed, mut plaintext) =
            (Sealed { generation, id, nonce, ciphertext, tag }, Vec::new());
        let key = self.base_key(&it.anchor, secrets)?;
        key.open(it.anchor.id, it.seat, &sealed, &mut plaintext).then_some(plaintext)
    }
}

fn public_of(key: &[u8; 32]) -> [u8; 32] {
    use hpke::{Kem, Serializable};
    X25519HkdfSha256::sk_to_pk(&Deserializable::from_bytes(key).unwrap()).to_bytes().into()
}

fn unwrap(wrap: &Wrap, commitment: &Commitment, key: &[u8; 32]) -> Option<RootSecret> {
    let (encapsulated, sealed) = wrap.as_bytes().split_at(32);
    let secret = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, X25519HkdfSha256>(
        &OpModeR::Base,
        &Deserializable::from_bytes(key).unwrap(),
        &Deserializable::from_bytes(encapsulated).ok()?,
        b"ampoule 1 root wrap",
        sealed,
        commitment.as_bytes(),
    );
    secret.ok().map(|secret| RootSecret(Secret::filled(|bytes| bytes.copy_from_slice(&secret))))
}
