//! Keys as JSON (RFC 7517, RFC 8037), and their thumbprints (RFC 7638).

use std::fmt;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{Curve, Error, Object, PrivateKey, PublicKey, base64url};

const CURVES: [(Curve, &str, &str); 3] = [
    (Curve::P256, "EC", "P-256"),
    (Curve::P384, "EC", "P-384"),
    (Curve::Ed25519, "OKP", "Ed25519"),
];

/// The SHA-256 thumbprint of a key. It prints as base64url.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Thumbprint(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl PublicKey {
    /// Reads a JWK. Its `alg`, `use`, `key_ops` and `kid` are ignored.
    pub fn from_jwk(jwk: &Object) -> Result<Self, Error> {
        let named = |(_, kty, crv): &(Curve, &str, &str)| {
            jwk.text("kty") == Some(kty) && jwk.text("crv") == Some(crv)
        };
        let (curve, ..) = CURVES.into_iter().find(named).ok_or(Error::Unsupported("key type"))?;
        let coordinate = |name| {
            let bytes = jwk.bytes(name)?;
            if bytes.len() == curve.width() { Ok(bytes) } else { Err(Error::Malformed(name)) }
        };
        match curve {
            Curve::Ed25519 => Self::from_bytes(curve, &coordinate("x")?),
            _ => Self::from_bytes(curve, &[vec![4], coordinate("x")?, coordinate("y")?].concat()),
        }
    }

    /// The JWK with only the members that its thumbprint covers.
    pub fn to_jwk(&self) -> Object {
        let (bytes, mut jwk) = (self.to_bytes(), Object::new());
        for (_, kty, crv) in CURVES.into_iter().filter(|(curve, ..)| *curve == self.curve()) {
            jwk = jwk.with("kty", kty).with("crv", crv);
        }
        let coordinates = bytes.rchunks_exact(self.curve().width()).rev();
        ["x", "y"]
            .into_iter()
            .zip(coordinates)
            .fold(jwk, |jwk, (name, bytes)| jwk.with(name, base64url::encode(bytes)))
    }

    /// Its thumbprint.
    pub fn thumbprint(&self) -> Thumbprint {
        Thumbprint(Sha256::digest(self.to_jwk().to_string()).into())
    }
}

impl PrivateKey {
    /// Reads the text of a private JWK, whose public members must match.
    pub fn from_jwk(json: &[u8]) -> Result<Self, Error> {
        let jwk = Object::parse(json)?;
        let public = PublicKey::from_jwk(&jwk)?;
        let key = Self::from_bytes(public.curve(), &Zeroizing::new(jwk.bytes("d")?))?;
        if key.public() == public { Ok(key) } else { Err(Error::Malformed("key")) }
    }

    /// The text of its private JWK.
    pub fn expose_jwk(&self) -> Zeroizing<String> {
        let (public, d) =
            (self.public().to_jwk().to_string(), Zeroizing::new(base64url::encode(self.expose())));
        Zeroizing::new([r#"{"d":""#, &d, r#"","#, &public[1..]].concat())
    }
}

impl fmt::Display for Thumbprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&base64url::encode(self.0))
    }
}

impl Serialize for PublicKey {
    /// As the text of its JWK.
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&self.to_jwk())
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let jwk = Object::parse(String::deserialize(input)?.as_bytes());
        jwk.and_then(|jwk| Self::from_jwk(&jwk)).map_err(D::Error::custom)
    }
}

impl Serialize for PrivateKey {
    /// As the text of its private JWK, which is as secret as the key.
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.expose_jwk())
    }
}

impl<'de> Deserialize<'de> for PrivateKey {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::from_jwk(Zeroizing::<String>::deserialize(input)?.as_bytes())
            .map_err(D::Error::custom)
    }
}
