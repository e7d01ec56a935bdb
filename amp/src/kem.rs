//! HPKE's DHKEM(X25519, HKDF-SHA256), with encapsulation done by AWS-LC's X25519. A root takes two
//! encapsulations for a member with one device: one for the seat and one for the recovery key.
//! Everything else comes from the `hpke` crate, and a test checks that this KEM and that crate's
//! give the same bytes.

use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use hkdf::HkdfExtract;
use hpke::kem::{SharedSecret, X25519HkdfSha256 as Portable};
use hpke::{Deserializable, HpkeError, Kem, Serializable};
use rand_core::CryptoRng;
use sha2::Sha256;
use zeroize::Zeroizing;

/// What each label of this KEM starts with (RFC 9180 §4).
const SUITE: &[u8] = b"HPKE-v1KEM\x00\x20";

pub(crate) struct FastKem;

impl Kem for FastKem {
    type PublicKey = <Portable as Kem>::PublicKey;
    type PrivateKey = <Portable as Kem>::PrivateKey;
    type EncappedKey = <Portable as Kem>::EncappedKey;
    type NSecret = <Portable as Kem>::NSecret;

    const KEM_ID: u16 = Portable::KEM_ID;

    fn sk_to_pk(key: &Self::PrivateKey) -> Self::PublicKey {
        Portable::sk_to_pk(key)
    }

    fn derive_keypair(ikm: &[u8]) -> (Self::PrivateKey, Self::PublicKey) {
        Portable::derive_keypair(ikm)
    }

    fn decap(
        key: &Self::PrivateKey,
        sender: Option<&Self::PublicKey>,
        encapsulated: &Self::EncappedKey,
    ) -> Result<SharedSecret<Self>, HpkeError> {
        Portable::decap(key, sender, encapsulated).map(|secret| SharedSecret(secret.0))
    }

    /// RFC 9180 §4.1, without authentication of the sender.
    fn encap_with_rng(
        recipient: &Self::PublicKey,
        sender: Option<(&Self::PrivateKey, &Self::PublicKey)>,
        rng: &mut impl CryptoRng,
    ) -> Result<(SharedSecret<Self>, Self::EncappedKey), HpkeError> {
        let (mut ikm, recipient) = (Zeroizing::new([0; 32]), recipient.to_bytes());
        rng.fill_bytes(&mut *ikm);
        let encapsulate = || {
            let own =
                PrivateKey::from_private_key(&X25519, &*derive(("dkp_prk", &*ikm), ("sk", &[]))?)
                    .ok()?;
            let public = own.compute_public_key().ok()?;
            let context = [public.as_ref(), &recipient].concat();
            let finish =
                |shared: &[u8]| derive(("eae_prk", shared), ("shared_secret", &context)).ok_or(());
            let secret =
                agree(&own, UnparsedPublicKey::new(&X25519, &recipient), (), finish).ok()?;
            Some((
                SharedSecret((*secret).into()),
                Deserializable::from_bytes(public.as_ref()).ok()?,
            ))
        };
        encapsulate().filter(|_| sender.is_none()).ok_or(HpkeError::EncapError)
    }
}

/// `LabeledExtract` without a salt, and then `LabeledExpand` to 32 bytes.
fn derive(
    (first, ikm): (&str, &[u8]),
    (second, info): (&str, &[u8]),
) -> Option<Zeroizing<[u8; 32]>> {
    let (mut extract, mut out) = (HkdfExtract::<Sha256>::new(None), Zeroizing::new([0; 32]));
    [SUITE, first.as_bytes(), ikm].into_iter().for_each(|part| extract.input_ikm(part));
    extract
        .finalize()
        .1
        .expand_multi_info(&[&[0, 32], SUITE, second.as_bytes(), info], &mut *out)
        .ok()?;
    Some(out)
}
