//! Someone with the whole log and some private keys, who uses none of the crate's code to unwrap roots.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_amp::{Keyring, RootSecret};
use ampoule_journal::{
    AgreementSecret, Body, ChannelId, Fact, GroupId, Kind, Messages, Secret, SigningKey, Suite,
};
use curve25519_dalek::MontgomeryPoint;
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::{SharedSecret, X25519HkdfSha256, XWing};
use hpke::{Deserializable, HpkeError, Kem, OpModeR, PskBundle, Serializable};
use ml_kem::{Decapsulate, FromSeed, MlKem768};
use sha3::{Digest, Sha3_256};
use shake::{ExtendableOutput, Shake256};

/// Private keys that devices and kits have had.
#[derive(Default)]
pub struct Keys {
    pub x25519: BTreeSet<[u8; 32]>,
    pub xwing: BTreeSet<[u8; 32]>,
}

/// A group secret, by its commitment.
pub type GroupSecrets = BTreeMap<Vec<u8>, Vec<u8>>;

/// X-Wing for someone who may lack a half of the private key, and puts a guess in the place of that half's secret.
struct Partial<const ML_KEM: bool, const X25519: bool>;

impl Keys {
    pub fn take_device(&mut self, keyring: &Keyring, group: GroupId) {
        self.x25519.extend(keyring.agreement_secrets(group).map(|key| *key.expose()));
        self.xwing.extend(keyring.xwing_secrets(group).map(|key| *key.expose()));
    }

    pub fn take_kit(&mut self, authority: &SigningKey) {
        self.x25519.insert(*AgreementSecret::recovery(authority).expose());
        self.xwing.insert(*authority.seed().derive("ampoule 1 x-wing recovery key").expose());
    }

    /// The texts that open with these halves of the X-Wing keys and, if `X25519` is set, with the agreement keys.
    pub fn texts<const ML_KEM: bool, const X25519: bool>(
        &self,
        group: GroupId,
        log: &[Vec<u8>],
    ) -> Vec<String> {
        let agreement_keys = if X25519 { &self.x25519 } else { &BTreeSet::new() };
        texts(group, log, agreement_keys, &self.group_secrets::<ML_KEM, X25519>(log))
    }

    pub fn group_secrets<const ML_KEM: bool, const X25519: bool>(
        &self,
        log: &[Vec<u8>],
    ) -> GroupSecrets {
        let id = |key: &_| {
            blake3::derive_key("ampoule 1 x-wing key id", &XWing::sk_to_pk(key).to_bytes())
        };
        let keys = self.xwing.iter().map(|seed| Deserializable::from_bytes(seed).unwrap());
        let (keys, mut secrets): (BTreeMap<_, _>, _) =
            (keys.map(|key| (id(&key), key)).collect(), GroupSecrets::new());
        for fact in facts(log).filter(|fact| fact.kind == Kind::GROUP_SECRET) {
            let (commitment, wraps) = fact.body[1..].split_at(32);
            let opened = wraps.chunks(32 + 1168).find_map(|entry| {
                hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Partial<ML_KEM, X25519>>(
                    &OpModeR::Base,
                    keys.get(&entry[..32])?,
                    &Deserializable::from_bytes(&entry[32..][..1120]).unwrap(),
                    b"ampoule 1 group secret wrap",
                    &entry[32 + 1120..],
                    commitment,
                )
                .ok()
            });
            secrets.extend(opened.map(|secret| (commitment.to_vec(), secret)));
        }
        secrets
    }
}

/// The texts of the general channel that open. Each root is tried in base mode and with each of `secrets`.
pub fn texts(
    group: GroupId,
    log: &[Vec<u8>],
    keys: &BTreeSet<[u8; 32]>,
    secrets: &GroupSecrets,
) -> Vec<String> {
    let psk = |secret: &[u8]| {
        let mut psk = [0; 32];
        hkdf::Hkdf::<sha2::Sha256>::new(Some(b"ampoule 1 root psk"), secret)
            .expand(&[], &mut psk)
            .unwrap();
        psk
    };
    let psks: Vec<_> = secrets.iter().map(|(id, secret)| (psk(secret), id)).collect();
    let modes = psks.iter().map(|(psk, id)| OpModeR::Psk(PskBundle::new(psk, id).unwrap()));
    let modes: Vec<_> = modes.chain([OpModeR::Base]).collect();
    let (mut wraps, mut roots, mut checkpoints) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
    let mut texts = Vec::new();
    for fact in facts(log) {
        match Body::decode(&fact) {
            _ if fact.kind == Kind::MESSAGE => {
                let messages = Messages::decode(fact.body).unwrap();
                let (root, epoch) = &checkpoints[&messages.checkpoint];
                let Some(root): Option<&RootSecret> = roots.get(root) else { continue };
                let key = root.base_key(Suite::Aes256Gcm, group, ChannelId::general(group), *epoch);
                for sealed in messages.iter() {
                    let mut text = Vec::new();
                    assert!(key.open(messages.checkpoint, fact.seat, &sealed, &mut text));
                    texts.push(String::from_utf8(text).unwrap());
                }
            }
            Ok(Body::Wraps(it)) => wraps.extend(
                it.seats.iter().map(|to| to.wrap).chain(it.recovery.iter().map(|to| to.wrap)),
            ),
            Ok(Body::Root(root)) => {
                let open = |wrap: &[u8; 80], key: &[u8; 32], mode| {
                    hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, X25519HkdfSha256>(
                        mode,
                        &Deserializable::from_bytes(key).unwrap(),
                        &Deserializable::from_bytes(&wrap[..32]).unwrap(),
                        b"ampoule 1 root wrap",
                        &wrap[32..],
                        root.commitment.as_bytes(),
                    )
                    .ok()
                };
                let secret = wraps.drain(..).find_map(|wrap| {
                    keys.iter().find_map(|key| {
                        modes.iter().find_map(|mode| open(wrap.as_bytes(), key, mode))
                    })
                });
                let secret =
                    secret.map(|it| RootSecret(Secret::filled(|bytes| bytes.copy_from_slice(&it))));
                roots.extend(secret.map(|secret| (fact.id(group), secret)));
            }
            Ok(Body::Checkpoint(it)) => {
                checkpoints.insert(fact.id(group), (it.root, it.chan_epoch));
            }
            _ => {}
        }
    }
    texts
}

pub fn facts(log: &[Vec<u8>]) -> impl Iterator<Item = Fact<'_>> {
    log.iter().map(|entry| Fact::decode(entry).unwrap())
}

impl<const ML_KEM: bool, const X25519: bool> Kem for Partial<ML_KEM, X25519> {
    type PublicKey = <XWing as Kem>::PublicKey;
    type PrivateKey = <XWing as Kem>::PrivateKey;
    type EncappedKey = <XWing as Kem>::EncappedKey;
    type NSecret = <XWing as Kem>::NSecret;

    const KEM_ID: u16 = XWing::KEM_ID;

    fn sk_to_pk(key: &Self::PrivateKey) -> Self::PublicKey {
        XWing::sk_to_pk(key)
    }

    fn derive_keypair(ikm: &[u8]) -> (Self::PrivateKey, Self::PublicKey) {
        XWing::derive_keypair(ikm)
    }

    fn decap(
        key: &Self::PrivateKey,
        _: Option<&Self::PublicKey>,
        encapsulated: &Self::EncappedKey,
    ) -> Result<SharedSecret<Self>, HpkeError> {
        let (mut expanded, ciphertext) = ([0; 96], encapsulated.to_bytes());
        Shake256::digest_xof(key.to_bytes(), &mut expanded);
        let (lattice, curve) = ciphertext.split_at(1088);
        let (mut first, mut second) = ([0; 32], [0; 32]);
        if ML_KEM {
            let (private, _) = MlKem768::from_seed(expanded[..64].try_into().unwrap());
            first = private.decapsulate(lattice.try_into().unwrap()).into();
        }
        if X25519 {
            second = MontgomeryPoint(curve.try_into().unwrap())
                .mul_clamped(expanded[64..].try_into().unwrap())
                .0;
        }
        let public = XWing::sk_to_pk(key).to_bytes();
        Ok(SharedSecret(Sha3_256::digest(
            [&first, &second, curve, &public[1184..], br"\.//^\"].concat(),
        )))
    }

    fn encap_with_rng(
        _: &Self::PublicKey,
        _: Option<(&Self::PrivateKey, &Self::PublicKey)>,
        _: &mut impl rand_core::CryptoRng,
    ) -> Result<(SharedSecret<Self>, Self::EncappedKey), HpkeError> {
        Err(HpkeError::EncapError)
    }
}
