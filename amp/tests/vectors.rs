//! The X-Wing that wraps group secrets, against the test vectors of its specification.

#![allow(clippy::unwrap_used, clippy::expect_used, reason = "tests")]

use std::convert::Infallible;

use hpke::kem::XWing;
use hpke::{Deserializable, Kem, Serializable};
use rand_core::{TryCryptoRng, TryRng};

/// Gives these bytes in place of random ones.
struct Fixed(Vec<u8>);

impl TryRng for Fixed {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        bytes.copy_from_slice(self.0.drain(..bytes.len()).as_slice());
        Ok(())
    }
}

impl TryCryptoRng for Fixed {}

#[test]
fn x_wing_gives_the_published_keys_ciphertexts_and_secrets() {
    let path = std::env::var_os("XWING_VECTORS")
        .expect("XWING_VECTORS must name X-Wing's test-vectors.json");
    let vectors: Vec<serde_json::Value> =
        serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert!(vectors.len() >= 3);
    for vector in vectors {
        let field = |name: &str| hex::decode(vector[name].as_str().unwrap()).unwrap();
        let private = Deserializable::from_bytes(&field("seed")).unwrap();
        let public = XWing::sk_to_pk(&private);
        assert_eq!(public.to_bytes().to_vec(), field("pk"));
        let (shared, ciphertext) =
            XWing::encap_with_rng(&public, None, &mut Fixed(field("eseed"))).unwrap();
        assert_eq!((shared.0.to_vec(), ciphertext.to_bytes().to_vec()), (field("ss"), field("ct")));
        assert_eq!(XWing::decap(&private, None, &ciphertext).unwrap().0.to_vec(), field("ss"));
    }
}
