//! X-Wing keys (ML-KEM-768 with X25519), and the group secret that is wrapped to them with HPKE.
//!
//! As with roots, a wrap's randomness is derived from the secret being wrapped. So whoever has opened one wrap can
//! recompute all the others.

use ampoule_journal::{Commitment, GroupId, Secret, SigningKey};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::XWing;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use rand_core::CryptoRng;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::schedule::expand;
use crate::wrap::{Seed, to_secret};

pub(crate) const KEY_LEN: usize = 1216;
const ENCAPSULATION_LEN: usize = 1120;
pub(crate) const WRAP_LEN: usize = ENCAPSULATION_LEN + 32 + 16;

const INFO: &[u8] = b"ampoule 1 group secret wrap";

/// From this many wraps on, about 2 ms of work, they are shared out among the cores.
const MIN_PARALLEL: usize = 16;

/// An X-Wing public key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct XWingKey(pub(crate) Box<[u8; KEY_LEN]>);

/// The hash of an [`XWingKey`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct XWingId(#[serde(with = "serde_bytes")] pub(crate) [u8; 32]);

/// An X-Wing private key, with the id of its public half.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct XWingSecret {
    pub(crate) seed: Secret,
    pub(crate) id: XWingId,
}

/// The secret without which no wrap of a post-quantum root opens.
#[derive(Clone, Debug)]
pub(crate) struct GroupSecret {
    secret: Secret,
    pub(crate) commitment: Commitment,
}

impl XWingKey {
    /// The key that `bytes` starts with.
    pub(crate) fn read(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().map(|key| Self(Box::new(*key)))
    }

    pub(crate) fn id(&self) -> XWingId {
        XWingId(blake3::derive_key("ampoule 1 x-wing key id", &*self.0))
    }

    /// Whether its ML-KEM half passes the modulus check of FIPS 203, so that a secret can be wrapped to it.
    pub(crate) fn is_valid(&self) -> bool {
        <XWing as Kem>::PublicKey::from_bytes(&*self.0).is_ok()
    }

    fn of(seed: &Secret) -> Self {
        let mut key = Box::new([0; KEY_LEN]);
        // Any 32 bytes are a private key.
        if let Ok(private) = Deserializable::from_bytes(seed.expose()) {
            XWing::sk_to_pk(&private).write_exact(&mut *key);
        }
        Self(key)
    }
}

impl XWingSecret {
    pub(crate) fn generate(rng: &mut dyn CryptoRng) -> Self {
        Self::from_seed(Secret::generate(rng))
    }

    /// A kit's key. It follows from the authority key's seed, which is hashed to give the Ed25519 scalar, and so stays
    /// hidden from whoever can find that scalar.
    pub(crate) fn of_kit(authority: &SigningKey) -> Self {
        Self::from_seed(authority.seed().derive("ampoule 1 x-wing recovery key"))
    }

    pub(crate) fn public(&self) -> XWingKey {
        XWingKey::of(&self.seed)
    }

    fn from_seed(seed: Secret) -> Self {
        Self { id: XWingKey::of(&seed).id(), seed }
    }
}

impl GroupSecret {
    pub(crate) fn generate(group: GroupId, rng: &mut dyn CryptoRng) -> Self {
        Self::new(group, Secret::generate(rng))
    }

    /// The secret in `wrap`, if it is the one that `commitment` is to.
    pub(crate) fn open(
        (group, commitment): (GroupId, Commitment),
        wrap: &[u8; WRAP_LEN],
        key: &XWingSecret,
    ) -> Option<Self> {
        let (encapsulated, sealed) = wrap.split_at(ENCAPSULATION_LEN);
        let opened = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, XWing>(
            &OpModeR::Base,
            &Deserializable::from_bytes(key.seed.expose()).ok()?,
            &Deserializable::from_bytes(encapsulated).ok()?,
            INFO,
            sealed,
            commitment.as_bytes(),
        );
        Some(Self::new(group, to_secret(opened.ok()?)?)).filter(|it| it.commitment == commitment)
    }

    /// A wrap for each key. None if one is not valid.
    pub(crate) fn seal_all(&self, keys: &[XWingKey]) -> Option<Vec<Vec<u8>>> {
        if keys.len() < MIN_PARALLEL {
            keys.iter().map(|key| self.seal(key)).collect()
        } else {
            keys.par_iter().map(|key| self.seal(key)).collect()
        }
    }

    /// The pre-shared key of a root's wraps.
    pub(crate) fn psk(&self) -> Secret {
        expand(&self.secret, "ampoule 1 root psk", &[])
    }

    fn new(group: GroupId, secret: Secret) -> Self {
        let commitment = expand(&secret, "ampoule 1 group secret commitment", &[group.as_bytes()]);
        Self { secret, commitment: Commitment::from_bytes(*commitment.expose()) }
    }

    fn seal(&self, key: &XWingKey) -> Option<Vec<u8>> {
        let seed = expand(&self.secret, "ampoule 1 group secret wrap seed", &[&key.id().0]);
        let (encapsulated, sealed) =
            hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, XWing>(
                &OpModeS::Base,
                &Deserializable::from_bytes(&*key.0).ok()?,
                INFO,
                self.secret.expose(),
                self.commitment.as_bytes(),
                &mut Seed::new(&seed),
            )
            .ok()?;
        Some([encapsulated.to_bytes().as_slice(), &sealed].concat())
    }
}
