//! Wraps a root's secret to an agreement key with HPKE (RFC 9180).
//!
//! The ephemeral key is derived from the secret being wrapped. So whoever has opened one wrap can
//! recompute all the others, and a sender can tell that every recipient will be able to read.
//!
//! A post-quantum root is wrapped in HPKE's PSK mode, under a key that comes from its [`GroupSecret`].

use std::convert::Infallible;

use ampoule_journal::{AgreementKey, AgreementSecret, Commitment, Secret, Wrap};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
#[cfg(not(feature = "aws-lc"))]
use hpke::kem::X25519HkdfSha256 as Kem;
use hpke::{Deserializable, OpModeR, OpModeS, PskBundle, Serializable};
use rand_core::{TryCryptoRng, TryRng};
use rayon::prelude::*;
use zeroize::Zeroizing;

use crate::RootSecret;
#[cfg(feature = "aws-lc")]
use crate::kem::FastKem as Kem;
use crate::xwing::GroupSecret;

const INFO: &[u8] = b"ampoule 1 root wrap";

/// From this many wraps on, about 2 ms of work, they are shared out among the cores.
const MIN_PARALLEL: usize = 64;

/// What a root's wraps are bound to: its commitment and, if it is post-quantum, a pre-shared key with its id.
pub(crate) struct Binding {
    commitment: Commitment,
    psk: Option<(Secret, Commitment)>,
}

impl Binding {
    pub(crate) fn new(commitment: Commitment, secret: Option<&GroupSecret>) -> Self {
        Self { commitment, psk: secret.map(|secret| (secret.psk(), secret.commitment)) }
    }
}

/// A wrap for each key. None if one is a key that reduction refuses.
pub(crate) fn seal_all(
    root: &RootSecret,
    binding: &Binding,
    keys: &[AgreementKey],
) -> Option<Vec<Wrap>> {
    let seal = |key| seal::<Kem>(root, binding, key);
    if keys.len() < MIN_PARALLEL {
        keys.iter().map(seal).collect()
    } else {
        keys.par_iter().map(seal).collect()
    }
}

fn seal<Kem: hpke::Kem>(root: &RootSecret, binding: &Binding, key: &AgreementKey) -> Option<Wrap> {
    let mode = match &binding.psk {
        Some((psk, id)) => OpModeS::Psk(PskBundle::new(psk.expose(), id.as_bytes()).ok()?),
        None => OpModeS::Base,
    };
    let (encapsulated, sealed) =
        hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, Kem>(
            &mode,
            &Deserializable::from_bytes(key.as_bytes()).ok()?,
            INFO,
            root.0.expose(),
            binding.commitment.as_bytes(),
            &mut Seed::new(&root.wrap_seed(key)),
        )
        .ok()?;
    Some(Wrap::from_bytes([encapsulated.to_bytes().as_slice(), &sealed].concat().try_into().ok()?))
}

pub(crate) fn open(wrap: &Wrap, binding: &Binding, key: &AgreementSecret) -> Option<RootSecret> {
    let mode = match &binding.psk {
        Some((psk, id)) => OpModeR::Psk(PskBundle::new(psk.expose(), id.as_bytes()).ok()?),
        None => OpModeR::Base,
    };
    let (encapsulated, sealed) = wrap.as_bytes().split_at(32);
    let secret = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>(
        &mode,
        &Deserializable::from_bytes(key.expose()).ok()?,
        &Deserializable::from_bytes(encapsulated).ok()?,
        INFO,
        sealed,
        binding.commitment.as_bytes(),
    );
    to_secret(secret.ok()?).map(RootSecret)
}

/// Moves what HPKE has opened into a secret.
pub(crate) fn to_secret(opened: Vec<u8>) -> Option<Secret> {
    let opened = Zeroizing::new(opened);
    let secret: &[u8; 32] = opened.as_slice().try_into().ok()?;
    Some(Secret::filled(|bytes| *bytes = *secret))
}

/// Hands HPKE derived bytes where it expects random ones.
pub(crate) struct Seed(blake3::OutputReader);

impl Seed {
    pub(crate) fn new(seed: &Secret) -> Self {
        Self(blake3::Hasher::new_keyed(seed.expose()).finalize_xof())
    }
}

impl TryRng for Seed {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.fill(bytes);
        Ok(())
    }
}

impl TryCryptoRng for Seed {}

impl Drop for Seed {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.0);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn wraps_are_the_hpke_crates_own_for_any_bytes_as_a_key() {
        let rng = &mut StdRng::seed_from_u64(1);
        let (root, commitment) =
            (RootSecret(Secret::generate(rng)), Commitment::from_bytes([1; 32]));
        let keys: Vec<_> = (0..200).map(|_| AgreementKey::from_bytes(rng.random())).collect();
        for secret in [None, Some(GroupSecret::generate(ampoule_journal::GroupId::UNBORN, rng))] {
            let binding = Binding::new(commitment, secret.as_ref());
            let portable = |key| seal::<hpke::kem::X25519HkdfSha256>(&root, &binding, key).unwrap();
            assert_eq!(seal_all(&root, &binding, &keys), Some(keys.iter().map(portable).collect()));
            assert_eq!(seal_all(&root, &binding, &[AgreementKey::from_bytes([0; 32])]), None);
        }
    }
}
