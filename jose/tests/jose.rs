//! Signatures, encryption and keys, by their behaviour.

use ampoule_jose::{Curve, Error, Jwe, Jws, Object, PrivateKey, PublicKey, base64url};
use rand::SeedableRng;
use rand::rngs::StdRng;

const CURVES: [Curve; 3] = [Curve::P256, Curve::P384, Curve::Ed25519];

fn key(curve: Curve, seed: u64) -> PrivateKey {
    PrivateKey::generate(curve, &mut StdRng::seed_from_u64(seed))
}

#[test]
fn only_the_signer_verifies_and_only_what_it_signed() {
    for curve in CURVES {
        let compact = Jws::sign(Object::new(), b"payload", &key(curve, 1));
        let jws = Jws::parse(&compact).unwrap();
        assert_eq!(jws.verify(&key(curve, 1).public()), Ok(&b"payload"[..]));
        assert_eq!(jws.verify(&key(curve, 2).public()), Err(Error::BadSignature));

        let altered = compact.replace(&base64url::encode("payload"), &base64url::encode("Payload"));
        let altered = Jws::parse(&altered).unwrap();
        assert_eq!(altered.verify(&key(curve, 1).public()), Err(Error::BadSignature));
    }
}

#[test]
fn the_debug_form_of_a_jws_leaves_out_its_payload() {
    let shown = |payload| {
        let compact = Jws::sign(Object::new(), payload, &key(Curve::Ed25519, 1));
        format!("{:?}", Jws::parse(&compact).unwrap())
    };
    assert_eq!(shown(b"attack"), shown(b"retreat"));
}

#[test]
fn the_header_cannot_choose_the_algorithm() {
    let public = key(Curve::Ed25519, 1).public();
    for header in [r#"{"alg":"none"}"#, r#"{"alg":"HS256"}"#, r#"{"alg":"ES256"}"#, "{}"] {
        let compact = format!("{}.e30.", base64url::encode(header));
        assert_eq!(Jws::parse(&compact).unwrap().verify(&public), Err(Error::WrongAlgorithm));
    }
}

#[test]
fn ambiguous_headers_are_refused() {
    let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(10_000), "]".repeat(10_000));
    for header in [r#"{"kid":"a","kid":"b"}"#, r#"{"jwk":{"x":1,"x":2}}"#, r#"{"crit":[]}"#, &deep]
    {
        assert!(
            Jws::parse(&format!("{}.e30.AA", base64url::encode(header))).is_err(),
            "{header:.40}"
        );
    }
    assert_eq!(Jws::parse("e30=.e30.AA").unwrap_err(), Error::Malformed("header"));
}

#[test]
fn keys_survive_their_jwk() {
    for curve in CURVES {
        let key = key(curve, 3);
        assert_eq!(PublicKey::from_jwk(&key.public().to_jwk()), Ok(key.public()));
        assert_eq!(
            PrivateKey::from_jwk(key.expose_jwk().as_bytes()).unwrap().expose(),
            key.expose()
        );
    }
}

#[test]
fn a_point_off_the_curve_is_refused() {
    let jwk = key(Curve::P256, 4).public().to_jwk().with("y", base64url::encode([7; 32]));
    assert_eq!(PublicKey::from_jwk(&jwk), Err(Error::Malformed("key")));
}

#[test]
fn the_thumbprint_is_that_of_rfc_8037() {
    let jwk = br#"{"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}"#;
    let key = PublicKey::from_jwk(&Object::parse(jwk).unwrap()).unwrap();
    assert_eq!(key.thumbprint().to_string(), "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k");
}

#[test]
fn a_jwe_opens_only_with_its_key_and_its_own_header() {
    let rng = &mut StdRng::seed_from_u64(5);
    let sealed = Jwe::seal(Object::new().with("kid", "a"), b"secret", &[1; 32], rng).unwrap();
    let read = Jwe::from_compact(&sealed.to_compact()).unwrap();
    assert_eq!(read.open(&[1; 32]).unwrap().as_slice(), b"secret");
    assert_eq!(read.open(&[2; 32]), Err(Error::Undecryptable));

    let header = base64url::encode(sealed.header().clone().with("kid", "b").to_string());
    let moved = Jwe::from_json(&sealed.to_json().with("protected", header)).unwrap();
    assert_eq!(moved.open(&[1; 32]), Err(Error::Undecryptable));

    let wrapped =
        Jwe::seal_to(Object::new(), b"secret", &key(Curve::P256, 6).public(), rng).unwrap();
    let read = Jwe::from_json(&wrapped.to_json()).unwrap();
    assert_eq!(read.open_with(&key(Curve::P256, 6)).unwrap().as_slice(), b"secret");
    assert_eq!(read.open_with(&key(Curve::P256, 7)), Err(Error::Undecryptable));
    assert_eq!(read.open(&[1; 32]), Err(Error::WrongAlgorithm));
}
