//! The key package, by which ALSP sessions and ASCP identity claims both prove possession of a key.

use crate::{Error, Jws, Object, PrivateKey, PublicKey};

/// A key, a nonce and a time, signed by that key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyPackage {
    /// The key that signed it.
    pub key: PublicKey,
    /// Its `n`. A package that is a bare JWK has none.
    pub nonce: Option<String>,
    /// Its `ts`. A package that is a bare JWK has none.
    pub timestamp: Option<String>,
}

impl KeyPackage {
    /// Signs a package for `key`, as a compact JWS.
    pub fn sign(key: &PrivateKey, nonce: &str, timestamp: &str) -> String {
        let package = Object::new().with("v", 1).with("n", nonce).with("ts", timestamp);
        Jws::sign(
            Object::new(),
            package.with("k", key.public().to_jwk()).to_string().as_bytes(),
            key,
        )
    }

    /// Reads a package, and checks that its own key signed it.
    pub fn open(compact: &str) -> Result<Self, Error> {
        let jws = Jws::parse(compact)?;
        let package = Object::parse(jws.unverified_payload())?;
        let key = match package.object("k") {
            Some(_) if package.number("v") != Some(1) => Err(Error::Unsupported("package version")),
            Some(jwk) => PublicKey::from_jwk(&jwk),
            None => PublicKey::from_jwk(&package),
        }?;
        jws.verify(&key)?;
        let [nonce, timestamp] = ["n", "ts"].map(|name| package.text(name).map(str::to_owned));
        Ok(Self { key, nonce, timestamp })
    }
}
