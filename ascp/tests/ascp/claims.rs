//! What a newcomer must prove, and what opens a kit.

use ampoule_ascp::{Claim, ClaimError, RecoveryError, Token, UserKeyEnvelope};
use ampoule_jose::{Curve, PrivateKey};
use rand::SeedableRng;

use crate::at;

const TOKEN: Token<'_> = Token { issuer: "issuer", audience: "organisation", subject: "ana" };

#[test]
fn a_claim_is_bound_to_its_key_challenge_time_and_token() {
    let [key, issuer, other] = [1, 2, 3].map(|seed| PrivateKey::ed25519(&[seed; 32]));
    let bundle = Claim::make(&key, "challenge", at(0), |nonce| TOKEN.sign(nonce, &issuer, at(0)));
    let open =
        |key: &PrivateKey, challenge, now| Claim::open(&bundle, &key.public(), challenge, at(now));
    let bad_signature = Some(ClaimError::Jose(ampoule_jose::Error::BadSignature));
    assert_eq!(open(&other, "challenge", 0).err(), bad_signature);
    assert_eq!(open(&key, "another", 0).err(), Some(ClaimError::OtherChallenge));
    assert_eq!(open(&key, "challenge", 301).err(), Some(ClaimError::Stale));

    let claim = open(&key, "challenge", 0).unwrap();
    let check =
        |key: &PrivateKey, token, now| claim.check_token(&key.public(), token, at(now)).err();
    assert_eq!(check(&issuer, Token { subject: "ANA", ..TOKEN }, 299), None);
    assert_eq!(check(&other, TOKEN, 0), bad_signature);
    assert_eq!(check(&issuer, TOKEN, 300), Some(ClaimError::Expired));
    assert_eq!(check(&issuer, Token { subject: "bo", ..TOKEN }, 0), Some(ClaimError::Token("sub")));
    assert_eq!(check(&issuer, Token { audience: "x", ..TOKEN }, 0), Some(ClaimError::Token("aud")));
    assert_eq!(check(&issuer, Token { issuer: "x", ..TOKEN }, 0), Some(ClaimError::Token("iss")));
}

#[test]
fn a_token_cannot_be_lifted_into_another_keys_claim() {
    let [key, issuer, thief] = [1, 2, 3].map(|seed| PrivateKey::ed25519(&[seed; 32]));
    let mut token = String::new();
    Claim::make(&key, "challenge", at(0), |nonce| {
        token = TOKEN.sign(nonce, &issuer, at(0));
        token.clone()
    });
    let stolen = Claim::make(&thief, "challenge", at(0), |_| token);
    let claim = Claim::open(&stolen, &thief.public(), "challenge", at(0)).unwrap();
    assert_eq!(claim.check_token(&issuer.public(), TOKEN, at(0)), Err(ClaimError::Token("nonce")));
}

#[test]
fn an_envelope_needs_both_its_passphrase_and_its_recovery_key() {
    let rng = &mut rand::rngs::StdRng::seed_from_u64(1);
    let [key, recovery, other] =
        [Curve::Ed25519, Curve::P256, Curve::P256].map(|it| PrivateKey::generate(it, rng));
    let envelope =
        UserKeyEnvelope::seal(&key, "caf\u{e9}", (&recovery.public(), "kid"), at(0), rng).unwrap();
    assert_eq!(envelope.open("cafe\u{301}", &recovery).unwrap().public(), key.public());
    assert_eq!(envelope.open("cafe", &recovery).err(), Some(RecoveryError::WrongPassphrase));
    assert!(matches!(envelope.open("caf\u{e9}", &other), Err(RecoveryError::Jose(_))));
}
