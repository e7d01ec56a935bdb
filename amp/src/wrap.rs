//! Wraps a root's secret to an agreement key with HPKE (RFC 9180).
//!
//! The ephemeral key is derived from the secret being wrapped. So whoever has opened one wrap can
//! recompute all the others, and a sender can tell that every recipient will be able to read.

use std::convert::Infallible;

use ampoule_journal::{AgreementKey, AgreementSecret, Commitment, Secret, Wrap};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
#[cfg(not(feature = "aws-lc"))]
use hpke::kem::X25519HkdfSha256 as Kem;
use hpke::{Deserializable, OpModeR, OpModeS, Serializable};
use rand_core::{TryCryptoRng, TryRng};
use rayon::prelude::*;
use zeroize::Zeroizing;

use crate::RootSecret;
#[cfg(feature = "aws-lc")]
use crate::kem::FastKem as Kem;

const INFO: &[u8] = b"ampoule 1 root wrap";

/// From this many wraps on, about 2 ms of work, they are shared out among the cores.
const MIN_PARALLEL: usize = 64;

/// A wrap for each key. None if one is a key that reduction refuses.
pub(crate) fn seal_all(
    root: &RootSecret,
    commitment: &Commitment,
    keys: &[AgreementKey],
) -> Option<Vec<Wrap>> {
    let seal = |key| seal::<Kem>(root, commitment, key);
    if keys.len() < MIN_PARALLEL {
        keys.iter().map(seal).collect()
    } else {
        keys.par_iter().map(seal).collect()
    }
}

fn seal<Kem: hpke::Kem>(
    root: &RootSecret,
    commitment: &Commitment,
    key: &AgreementKey,
) -> Option<Wrap> {
    let recipient = Deserializable::from_bytes(key.as_bytes()).ok()?;
    let seed = &mut Seed(blake3::Hasher::new_keyed(root.wrap_seed(key).expose()).finalize_xof());
    let (encapsulated, sealed) =
        hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, Kem>(
            &OpModeS::Base,
            &recipient,
            INFO,
            root.0.expose(),
            commitment.as_bytes(),
            seed,
        )
        .ok()?;
    Some(Wrap::from_bytes([encapsulated.to_bytes().as_slice(), &sealed].concat().try_into().ok()?))
}

pub(crate) fn open(
    wrap: &Wrap,
    commitment: &Commitment,
    key: &AgreementSecret,
) -> Option<RootSecret> {
    let (encapsulated, sealed) = wrap.as_bytes().split_at(32);
    let secret = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>(
        &OpModeR::Base,
        &Deserializable::from_bytes(key.expose()).ok()?,
        &Deserializable::from_bytes(encapsulated).ok()?,
        INFO,
        sealed,
        commitment.as_bytes(),
    );
    let secret = Zeroizing::new(secret.ok()?);
    let secret: &[u8; 32] = secret.as_slice().try_into().ok()?;
    Some(RootSecret(Secret::filled(|bytes| *bytes = *secret)))
}

/// Hands HPKE a derived `ikmE` where it expects a random one.
struct Seed(blake3::OutputReader);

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
        let portable = |key| seal::<hpke::kem::X25519HkdfSha256>(&root, &commitment, key).unwrap();
        assert_eq!(seal_all(&root, &commitment, &keys), Some(keys.iter().map(portable).collect()));
        assert_eq!(seal_all(&root, &commitment, &[AgreementKey::from_bytes([0; 32])]), None);
    }
}
