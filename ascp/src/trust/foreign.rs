//! Other people's keys, which may be RSA, and the sets in which providers publish them.

use ampoule_jose::{Error, Jws, Object, PublicKey};

/// The most keys of a set that are looked at.
const MAX_KEYS: usize = 64;

#[derive(Clone, Debug)]
pub(super) enum ForeignKey {
    Curve(PublicKey),
    Rsa { modulus: Vec<u8>, exponent: Vec<u8> },
}

/// A JWK Set.
#[derive(Clone, Debug, Default)]
pub struct KeySet(Vec<Object>);

impl ForeignKey {
    pub(super) fn from_jwk(jwk: &Object) -> Result<Self, Error> {
        match jwk.text("kty") {
            Some("RSA") => Ok(Self::rsa(&jwk.bytes("n")?, &jwk.bytes("e")?)),
            _ => PublicKey::from_jwk(jwk).map(Self::Curve),
        }
    }

    pub(super) fn rsa(modulus: &[u8], exponent: &[u8]) -> Self {
        let [modulus, exponent] = [modulus, exponent]
            .map(|it| it.iter().copied().skip_while(|byte| *byte == 0).collect());
        Self::Rsa { modulus, exponent }
    }

    /// The payload, if this key signed it. RSA takes 2,048 to 8,192 bits.
    pub(super) fn verify<'j>(&self, jws: &'j Jws<'_>) -> Result<&'j [u8], Error> {
        match self {
            Self::Curve(key) => jws.verify(key),
            Self::Rsa { modulus, exponent } => verify_rsa(modulus, exponent, jws),
        }
    }
}

impl KeySet {
    /// Reads `{"keys": […]}`. What is not a key for signatures is left out.
    pub fn from_json(json: &Object) -> Self {
        let keys = json.objects("keys").filter(|jwk| jwk.text("use").is_none_or(|it| it == "sig"));
        Self(keys.take(MAX_KEYS).collect())
    }

    /// A set of one.
    pub fn of(jwk: Object) -> Self {
        Self(vec![jwk])
    }

    /// The key that signed `jws`, or why verifying failed. `None` if no key matches the `kid` that `jws` names.
    pub(crate) fn signer(&self, jws: &Jws<'_>) -> Option<Result<&Object, Error>> {
        let agrees = |jwk: &Object, name| match (jwk.text(name), jws.header().text(name)) {
            (Some(own), Some(named)) => own == named,
            _ => true,
        };
        let mut outcome = None;
        for jwk in self.0.iter().filter(|jwk| agrees(jwk, "kid")) {
            let key = if agrees(jwk, "alg") {
                ForeignKey::from_jwk(jwk)
            } else {
                Err(Error::WrongAlgorithm)
            };
            match key.and_then(|key| key.verify(jws)) {
                Ok(_) => return Some(Ok(jwk)),
                Err(why) => outcome = Some(Err(why)),
            }
        }
        outcome
    }
}

#[cfg(not(target_family = "wasm"))]
fn verify_rsa<'j>(n: &[u8], e: &[u8], jws: &'j Jws<'_>) -> Result<&'j [u8], Error> {
    use aws_lc_rs::signature::{self, RsaPublicKeyComponents};
    let key = RsaPublicKeyComponents { n, e };
    let algorithm = match jws.header().text("alg") {
        Some("RS256") => &signature::RSA_PKCS1_2048_8192_SHA256,
        Some("RS384") => &signature::RSA_PKCS1_2048_8192_SHA384,
        Some("RS512") => &signature::RSA_PKCS1_2048_8192_SHA512,
        Some("PS256") => &signature::RSA_PSS_2048_8192_SHA256,
        Some("PS384") => &signature::RSA_PSS_2048_8192_SHA384,
        Some("PS512") => &signature::RSA_PSS_2048_8192_SHA512,
        _ => return Err(Error::WrongAlgorithm),
    };
    jws.verify_with(|signed, signature| key.verify(algorithm, signed, signature).is_ok())
}

/// RSA needs AWS-LC. Only a relay checks a provider's tokens, and none runs in a browser.
#[cfg(target_family = "wasm")]
fn verify_rsa<'j>(_: &[u8], _: &[u8], _: &'j Jws<'_>) -> Result<&'j [u8], Error> {
    Err(Error::WrongAlgorithm)
}
