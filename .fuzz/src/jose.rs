//! JWS, JWE, JWK and key packages: nothing opens but what was sealed.

use std::sync::LazyLock;

use ampoule_jose::{Curve, Jwe, Jws, KeyPackage, Object, PrivateKey, PublicKey, base64url};
use rand::SeedableRng;
use rand::rngs::StdRng;

const TEXT: &[u8] = b"the only text";
const SHARED: [u8; 32] = [7; 32];

static KEYS: LazyLock<[(PrivateKey, PublicKey); 3]> = LazyLock::new(|| {
    [Curve::P256, Curve::P384, Curve::Ed25519].map(|curve| {
        let key = PrivateKey::generate(curve, &mut StdRng::seed_from_u64(1));
        (key.clone(), key.public())
    })
});

pub fn seeds() -> Vec<Vec<u8>> {
    let rng = &mut StdRng::seed_from_u64(2);
    let wrapped = Jwe::seal_to(Object::new(), TEXT, &KEYS[0].1, rng).unwrap();
    let direct = Jwe::seal(Object::new(), TEXT, &SHARED, rng).unwrap();
    let mut seeds = vec![
        wrapped.to_json().to_string(),
        wrapped.header().to_string(),
        wrapped.to_compact(),
        direct.to_compact(),
    ];
    for (key, public) in &*KEYS {
        let package = KeyPackage::sign(
            &PrivateKey::generate(public.curve(), rng),
            "nonce",
            "2026-01-31T08:05:09Z",
        );
        seeds.extend([Jws::sign(Object::new(), TEXT, key), package, key.expose_jwk().to_string()]);
    }
    seeds.into_iter().map(String::into_bytes).collect()
}

/// JSON is also tried as a header and as a payload, which mutations of base64 would seldom reach.
pub fn run(input: &[u8]) {
    if let Ok(text) = str::from_utf8(input) {
        compact(text);
    }
    let Ok(object) = Object::parse(input) else { return };
    if let Ok(key) = PublicKey::from_jwk(&object) {
        assert_eq!(PublicKey::from_jwk(&key.to_jwk()).unwrap().thumbprint(), key.thumbprint());
        let _ = PrivateKey::from_jwk(input);
    }
    Jwe::from_json(&object).iter().for_each(open);
    let [json, signature, key, iv, tag] =
        [input, &[1; 64], &[1; 40], &[1; 12], &[1; 16]].map(base64url::encode);
    compact(&format!("{json}.{json}.{signature}"));
    compact(&format!("{json}.{key}.{iv}.{iv}.{tag}"));
}

fn compact(text: &str) {
    if let Ok(jws) = Jws::parse(text) {
        assert!(
            KEYS.iter().filter_map(|(_, key)| jws.verify(key).ok()).all(|signed| signed == TEXT)
        );
        let _ = KeyPackage::open(text);
    }
    Jwe::from_compact(text).iter().for_each(open);
}

fn open(jwe: &Jwe) {
    let opened = [jwe.open(&SHARED), jwe.open_with(&KEYS[0].0)];
    assert!(opened.iter().flatten().all(|text| **text == TEXT));
}
