//! Endorsers' keys and certificates, as other tools save them.

use std::path::Path;

use ampoule_jose::{Jws, Object, PrivateKey};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, RsaKeyPair};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use crate::shell::files;
use crate::{ErrorKind, Result};

/// The certificates in a PEM file, of which there is at least one.
pub(super) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = files::read_text(path)?;
    let all = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| {
        ErrorKind::InvalidInput
            .because(format!("{} has no sound certificates; give them in PEM", path.display()))
    })
}

/// Signs with the private key in a file: a JWK or PEM on P-256, P-384 or Ed25519, or PEM of RSA.
pub(super) fn sign(header: Object, payload: &[u8], path: &Path) -> Result<String> {
    let text = files::read_text(path)?;
    let by_jwk =
        PrivateKey::from_jwk(text.as_bytes()).map(|key| Jws::sign(header.clone(), payload, &key));
    let by_pem = || {
        sign_by_der(
            header,
            payload,
            Zeroizing::new(PrivateKeyDer::from_pem_slice(text.as_bytes()).ok()?).secret_der(),
        )
    };
    by_jwk.ok().or_else(by_pem).ok_or_else(|| {
        ErrorKind::InvalidInput.because(format!(
            "{} has no private key that can be used; give P-256, P-384, Ed25519 or RSA, unencrypted, in PEM",
            path.display()
        ))
    })
}

/// Signs with a private key in DER. If signing fails the signature is empty, so it is refused when it is judged.
fn sign_by_der(header: Object, payload: &[u8], der: &[u8]) -> Option<String> {
    let rng = &SystemRandom::new();
    let jws = |algorithm: &str, sign: &dyn Fn(&[u8]) -> Option<Vec<u8>>| {
        Some(Jws::sign_with(header.clone().with("alg", algorithm), payload, |signed| {
            sign(signed).unwrap_or_default()
        }))
    };
    for (name, curve) in [
        ("ES256", &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
        ("ES384", &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
    ] {
        if let Ok(key) = EcdsaKeyPair::from_private_key_der(curve, der) {
            return jws(name, &|signed| Some(key.sign(rng, signed).ok()?.as_ref().to_vec()));
        }
    }
    if let Ok(key) = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
        return jws("EdDSA", &|signed| Some(key.sign(signed).as_ref().to_vec()));
    }
    let key = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).ok()?;
    jws("RS256", &|signed| {
        let mut signature = vec![0; key.public_modulus_len()];
        key.sign(&signature::RSA_PKCS1_SHA256, rng, signed, &mut signature).ok().map(|()| signature)
    })
}
