//! What an observer with the whole log can tell, and what a thief with some secrets can open.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ampoule_amp::{Keyring, RootSecret};
use ampoule_journal::*;
use ampoule_reduce::{Anchor, Reducer, RootInfo};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::{X25519HkdfSha256, XWing};
use hpke::{Deserializable, Kem, OpModeR, PskBundle, Serializable};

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
        let xwing =
            XWingKeys::new(keyrings.iter().flat_map(|keyring| keyring.xwing_secrets(group)));
        for (id, root) in &self.roots {
            if secrets.contains_key(id)
                || !root.recipients.iter().any(|to| keys.contains_key(to.key.as_bytes()))
            {
                continue;
            }
            let psk = self.secret_of(*id).and_then(|commitment| xwing.psk(&self.facts, commitment));
            for wraps in &root.wraps {
                let Some(Body::Wraps(wraps)) = self.reducer.body(&self.facts, *wraps).unwrap()
                else {
                    continue;
                };
                for SeatWrap { seat, wrap, .. } in &wraps.seats {
                    let key = keys.get(root.recipient(*seat).unwrap().key.as_bytes());
                    secrets.extend(
                        key.and_then(|key| unwrap(wrap, &root.commitment, key, psk.as_ref()))
                            .map(|it| (*id, it)),
                    );
                }
            }
        }
        secrets
    }

    /// The commitment to the group secret of a root, if it is post-quantum.
    pub fn secret_of(&self, root: FactId) -> Option<[u8; 32]> {
        let entry =
            |id| self.facts.entry(self.reducer.place(&self.facts, id).unwrap().unwrap()).unwrap();
        let before = entry(Fact::decode(&entry(*self.roots[&root].wraps.last()?)).unwrap().prev?);
        let before = Fact::decode(&before).ok().filter(|fact| fact.kind == Kind::GROUP_SECRET)?;
        before.body.strip_prefix(&[1])?.first_chunk().copied()
    }

    /// The sealings that whoever has every X25519 key opens, with the X-Wing keys in `keyrings`.
    pub fn open_to_a_quantum_computer(&self, keyrings: &[Keyring]) -> Vec<&Sealing> {
        let group = self.reducer.group();
        let xwing =
            XWingKeys::new(keyrings.iter().flat_map(|keyring| keyring.xwing_secrets(group)));
        let opens = |root: &&FactId| {
            self.secret_of(**root).is_none_or(|it| xwing.psk(&self.facts, it).is_some())
        };
        let open: BTreeSet<_> = self.roots.keys().filter(opens).collect();
        self.sealings.iter().filter(|it| open.contains(&it.anchor.root.id)).collect()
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

/// A root's pre-shared key, and its id.
type Psk = ([u8; 32], [u8; 32]);

/// Private X-Wing keys, by their ids.
struct XWingKeys(BTreeMap<[u8; 32], <XWing as Kem>::PrivateKey>);

impl XWingKeys {
    fn new<'a>(seeds: impl Iterator<Item = &'a Secret>) -> Self {
        let seeds: BTreeSet<_> = seeds.map(Secret::expose).collect();
        let id = |key: &_| {
            blake3::derive_key("ampoule 1 x-wing key id", &XWing::sk_to_pk(key).to_bytes())
        };
        let keys = seeds.into_iter().map(|seed| Deserializable::from_bytes(seed).unwrap());
        Self(keys.map(|key| (id(&key), key)).collect())
    }

    /// What follows from the group secret with this commitment, if any wrap of it in the log opens.
    fn psk(&self, log: &FactSet, commitment: [u8; 32]) -> Option<Psk> {
        let facts = log.after(Place(0)).filter_map(|entry| Fact::decode(entry).ok());
        let bodies = facts
            .filter(|fact| fact.kind == Kind::GROUP_SECRET)
            .filter_map(|fact| fact.body.get(1..)?.strip_prefix(&commitment));
        let secret = bodies.flat_map(|wraps| wraps.chunks_exact(32 + 1168)).find_map(|entry| {
            hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, XWing>(
                &OpModeR::Base,
                self.0.get(&entry[..32])?,
                &Deserializable::from_bytes(&entry[32..][..1120]).unwrap(),
                b"ampoule 1 group secret wrap",
                &entry[32 + 1120..],
                &commitment,
            )
            .ok()
        })?;
        let mut psk = [0; 32];
        hkdf::Hkdf::<sha2::Sha256>::new(Some(b"ampoule 1 root psk"), &secret)
            .expand(&[], &mut psk)
            .unwrap();
        Some((psk, commitment))
    }
}

fn public_of(key: &[u8; 32]) -> [u8; 32] {
    X25519HkdfSha256::sk_to_pk(&Deserializable::from_bytes(key).unwrap()).to_bytes().into()
}

fn unwrap(
    wrap: &Wrap,
    commitment: &Commitment,
    key: &[u8; 32],
    psk: Option<&Psk>,
) -> Option<RootSecret> {
    let (encapsulated, sealed) = wrap.as_bytes().split_at(32);
    let secret = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, X25519HkdfSha256>(
        &psk.map_or(OpModeR::Base, |(psk, id)| OpModeR::Psk(PskBundle::new(psk, id).unwrap())),
        &Deserializable::from_bytes(key).unwrap(),
        &Deserializable::from_bytes(encapsulated).ok()?,
        b"ampoule 1 root wrap",
        sealed,
        commitment.as_bytes(),
    );
    secret.ok().map(|secret| RootSecret(Secret::filled(|bytes| bytes.copy_from_slice(&secret))))
}
