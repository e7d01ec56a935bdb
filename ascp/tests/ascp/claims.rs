//! What a newcomer must prove, and what opens a kit.

use ampoule_ascp::{Claim, ClaimError, KeySet, Protection, RecoveryError, Token, UserKeyEnvelope};
use ampoule_jose::{Curve, Error, PrivateKey};
use rand::SeedableRng;

use crate::at;

const TOKEN: Token<'_> = Token { issuer: "urn:issuer", audience: "organisation", subject: "ana" };

fn keys(key: &PrivateKey) -> KeySet {
    KeySet::of(key.public().to_jwk())
}

#[test]
fn a_claim_is_bound_to_its_key_challenge_time_and_token() {
    let [key, issuer, other] = [1, 2, 3].map(|seed| PrivateKey::ed25519(&[seed; 32]));
    let claiming = Claim::begin(&key, "challenge", at(0));
    let bundle = claiming.finish(&TOKEN.sign(claiming.nonce(), &issuer, at(0)), at(0));
    let open =
        |key: &PrivateKey, challenge, now| Claim::open(&bundle, &key.public(), challenge, at(now));
    assert_eq!(open(&other, "challenge", 0).err(), Some(ClaimError::Jose(Error::BadSignature)));
    assert_eq!(open(&key, "another", 0).err(), Some(ClaimError::OtherChallenge));
    assert_eq!(open(&key, "challenge", 301).err(), Some(ClaimError::Stale));

    let claim = open(&key, "challenge", 0).unwrap();
    let check = |key: &PrivateKey, token, now| claim.check_token(&keys(key), token, at(now)).err();
    assert_eq!(check(&issuer, Token { subject: "ANA", ..TOKEN }, 299), None);
    assert_eq!(check(&other, TOKEN, 0), Some(ClaimError::WrongKey(Error::BadSignature)));
    assert_eq!(check(&issuer, TOKEN, 300), Some(ClaimError::Expired));
    assert_eq!(check(&issuer, Token { subject: "bo", ..TOKEN }, 0), Some(ClaimError::Subject));
    assert_eq!(check(&issuer, Token { audience: "x", ..TOKEN }, 0), Some(ClaimError::Audience));
    assert_eq!(check(&issuer, Token { issuer: "x", ..TOKEN }, 0), Some(ClaimError::Issuer));
}

#[test]
fn a_token_cannot_be_lifted_into_another_keys_claim() {
    let [key, issuer, thief] = [1, 2, 3].map(|seed| PrivateKey::ed25519(&[seed; 32]));
    let token = TOKEN.sign(Claim::begin(&key, "challenge", at(0)).nonce(), &issuer, at(0));
    let stolen = Claim::begin(&thief, "challenge", at(0)).finish(&token, at(0));
    let claim = Claim::open(&stolen, &thief.public(), "challenge", at(0)).unwrap();
    assert_eq!(claim.check_token(&keys(&issuer), TOKEN, at(0)), Err(ClaimError::Nonce));
}

#[test]
fn an_envelope_needs_what_protects_it_and_nothing_else() {
    let rng = &mut rand::rngs::StdRng::seed_from_u64(1);
    let [key, recovery, other] =
        [Curve::Ed25519, Curve::P256, Curve::P256].map(|it| PrivateKey::generate(it, rng));
    let (passphrase, to) = ("caf\u{e9}", (&recovery.public(), "kid"));
    let (no_key, no_passphrase) = (Err(RecoveryError::NoKey), Err(RecoveryError::WrongPassphrase));
    let wrong_key = Err(RecoveryError::Jose(Error::Undecryptable));
    for (protection, expected) in [
        (Protection::Both(passphrase, to), [Ok(true), no_passphrase, wrong_key, no_key]),
        (Protection::Key(to), [Ok(true), Ok(true), wrong_key, no_key]),
        (Protection::Passphrase(passphrase), [Ok(true), no_passphrase, Ok(true), Ok(true)]),
    ] {
        let envelope = UserKeyEnvelope::seal(&key, protection, at(0), rng).unwrap();
        let tried = [
            ("cafe\u{301}", Some(&recovery)),
            ("cafe", Some(&recovery)),
            (passphrase, Some(&other)),
            (passphrase, None),
        ];
        assert_eq!(
            tried.map(|(typed, held)| envelope
                .open(typed, held)
                .map(|it| it.public() == key.public())),
            expected
        );
    }
}
