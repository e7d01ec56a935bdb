//! Ed25519, by AWS-LC or in pure Rust. The two make the same signatures and accept exactly the same
//! ones.

use std::sync::LazyLock;

use curve25519_dalek::constants::EIGHT_TORSION;
use ed25519_dalek::{Signature, Signer, SigningKey, Verifier, VerifyingKey};

/// The y-coordinates of the points of small order.
static SMALL_ORDER: LazyLock<[[u8; 32]; 8]> =
    LazyLock::new(|| EIGHT_TORSION.map(|point| y(&point.compress().0)));

#[derive(Clone)]
pub(crate) struct KeyPair {
    pub(crate) portable: SigningKey,
    #[cfg(feature = "aws-lc")]
    fast: Option<std::sync::Arc<aws_lc_rs::signature::Ed25519KeyPair>>,
}

impl KeyPair {
    pub(crate) fn new(seed: &[u8; 32]) -> Self {
        Self {
            portable: SigningKey::from_bytes(seed),
            #[cfg(feature = "aws-lc")]
            fast: aws_lc_rs::signature::Ed25519KeyPair::from_seed_unchecked(seed)
                .ok()
                .map(Into::into),
        }
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        #[cfg(feature = "aws-lc")]
        if let Some(signature) =
            self.fast.as_ref().and_then(|it| it.try_sign(message).ok()?.as_ref().try_into().ok())
        {
            return signature;
        }
        self.portable.sign(message).to_bytes()
    }
}

/// Verifies a signature by the same rule with either library. Both check the equation without the
/// cofactor, and check that `s` is reduced and `R` is canonical. They differ on other keys and
/// values of `R`, so `is_strong` refuses the unreduced ones and those of small order first.
pub(crate) fn verifies(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    #[cfg(feature = "aws-lc")]
    let holds = holds_by_aws_lc;
    #[cfg(not(feature = "aws-lc"))]
    let holds = holds_in_rust;
    is_strong(key)
        && signature.first_chunk().is_some_and(is_strong)
        && holds(key, message, signature)
}

#[cfg(feature = "aws-lc")]
fn holds_by_aws_lc(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
    UnparsedPublicKey::new(&ED25519, key).verify(message, signature).is_ok()
}

#[cfg_attr(feature = "aws-lc", allow(dead_code, reason = "tests compare the two"))]
fn holds_in_rust(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    VerifyingKey::from_bytes(key)
        .is_ok_and(|key| key.verify(message, &Signature::from_bytes(signature)).is_ok())
}

/// Whether the y-coordinate of `point` is reduced, and does not belong to a point of small order.
fn is_strong(point: &[u8; 32]) -> bool {
    let y = y(point);
    let is_unreduced = y[0] >= 0xed && y[1..31] == [0xff; 30] && y[31] == 0x7f;
    !is_unreduced && !SMALL_ORDER.contains(&y)
}

fn y(point: &[u8; 32]) -> [u8; 32] {
    let mut y = *point;
    y[31] &= 0x7f;
    y
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::{EdwardsPoint, Scalar};
    use sha2::{Digest, Sha512};

    use super::*;

    /// Asserts that the library in use and the pure Rust one both agree with dalek's
    /// `verify_strict`, and returns that verdict.
    fn agreed(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
        let strict = VerifyingKey::from_bytes(key)
            .is_ok_and(|it| it.verify_strict(message, &signature.into()).is_ok());
        let in_rust = is_strong(key)
            && is_strong(signature.first_chunk().unwrap())
            && holds_in_rust(key, message, signature);
        assert_eq!(
            [verifies(key, message, signature), in_rust],
            [strict; 2],
            "{key:x?} {message:x?} {signature:x?}"
        );
        strict
    }

    /// Each encoding of a multiple of the base point plus a point of small order, with that multiple.
    fn points(multiple: u64) -> Vec<(Scalar, [u8; 32])> {
        let scalar = Scalar::from(multiple);
        let canonical =
            EIGHT_TORSION.map(|small| (EdwardsPoint::mul_base(&scalar) + small).compress().0);
        let unreduced = (0xed..=0xff).filter(|_| multiple == 0).map(|first| {
            let mut bytes = [0xff; 32];
            bytes[0] = first;
            bytes
        });
        let signs = |mut bytes: [u8; 32]| {
            [0, 0x80].map(|sign| {
                bytes[31] = bytes[31] & 0x7f | sign;
                (scalar, bytes)
            })
        };
        canonical.into_iter().chain(unreduced).flat_map(signs).collect()
    }

    #[test]
    fn both_libraries_accept_the_same_of_small_order_mixed_order_and_non_canonical_points() {
        let mut accepted = [[0; 2]; 2];
        for (a, key) in [points(0), points(0x1234_5678)].concat() {
            for (r, commitment) in [points(0), points(0x8765_4321)].concat() {
                for message in [[0], [1], [2]] {
                    let hash = Sha512::new()
                        .chain_update(commitment)
                        .chain_update(key)
                        .chain_update(message);
                    let s = r + Scalar::from_bytes_mod_order_wide(&hash.finalize().into()) * a;
                    let signature = [commitment, s.to_bytes()].concat().try_into().unwrap();
                    accepted[usize::from(a != Scalar::ZERO)][usize::from(r != Scalar::ZERO)] +=
                        usize::from(agreed(&key, &message, &signature));
                }
            }
        }
        // With points of mixed order, a signature verifies if their small-order components cancel.
        // So more are accepted than the three signatures whose points have no such component.
        assert!(matches!(accepted, [[0, 0], [0, 10..100]]), "{accepted:?}");
    }

    #[test]
    fn both_libraries_sign_alike_and_refuse_an_unreduced_s() {
        for seed in 0..64 {
            let (pair, message) = (KeyPair::new(&[seed; 32]), vec![seed; seed.into()]);
            let (key, mut signature) =
                (pair.portable.verifying_key().to_bytes(), pair.sign(&message));
            assert_eq!(signature, pair.portable.sign(&message).to_bytes());
            assert!(agreed(&key, &message, &signature));
            let mut carry = 1;
            for (byte, order) in signature[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
                carry += u16::from(*byte) + u16::from(order);
                (*byte, carry) = (carry as u8, carry >> 8);
            }
            assert!(!agreed(&key, &message, &signature));
        }
    }
}
