//! Wraps a root's secret to an agreement key with HPKE (RFC 9180).
//!
//! The ephemeral key is derived from the secret being wrapped. So whoever has opened one wrap can
//! recompute all the others, and a sender can tell that every recipient will be able to read.

use std::convert::Infallible;

use ampoule_journal::{AgreementKey, AgreementSecret, Commitment, Secret, Wrap};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as Kem;
use hpke::{Deserializable, OpModeR, OpModeS, Serializable};
use rand_core::{TryCryptoRng, TryRng};
use zeroize::Zeroizing;

use crate::RootSecret;

const INFO: &[u8] = b"ampoule 1 root wrap";

/// None if the key is one that reduction refuses.
pub(crate) fn seal(root: &RootSecret, commitment: &Commitment, key: &AgreementKey) -> Option<Wrap> {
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
