//! JWK, JWS and JWE, as far as ALSP and ASCP use them.
//!
//! Invariants:
//!
//! - The key's curve decides the algorithm, and the header must agree. `none` does not exist.
//! - A payload is reachable only through a check, or through a method that says `unverified`.
//! - `crit`, repeated JSON members, padded base64 and points off the curve are refused.
//!
//! ```
//! use ampoule_jose::{Curve, Jws, Object, PrivateKey};
//!
//! let key = PrivateKey::generate(Curve::P256, &mut rand_core::UnwrapErr(rand::rngs::SysRng));
//! let compact = Jws::sign(Object::new().with("typ", "example"), b"hello", &key);
//!
//! let jws = Jws::parse(&compact)?;
//! assert_eq!(jws.header().text("alg"), Some("ES256"));
//! assert_eq!(jws.verify(&key.public())?, b"hello");
//! # Ok::<(), ampoule_jose::Error>(())
//! ```

pub mod base64url;
#[cfg(feature = "aws-lc")]
mod fast;
mod json;
mod jwe;
mod jwk;
mod jws;
mod key;
mod package;

/// The traits of the random sources that callers pass in.
pub use rand_core;

pub use json::Object;
pub use jwe::Jwe;
pub use jwk::Thumbprint;
pub use jws::Jws;
pub use key::{Curve, PrivateKey, PublicKey};
pub use package::KeyPackage;

/// Why a JOSE value is refused. It never quotes the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The part named is missing or not well-formed.
    #[error("its {0} is missing or malformed")]
    Malformed(&'static str),
    /// It asks for something that is not implemented.
    #[error("it uses an unsupported {0}")]
    Unsupported(&'static str),
    /// Its header names another algorithm than the key's.
    #[error("its algorithm is not that of the key")]
    WrongAlgorithm,
    /// The key did not sign it.
    #[error("its signature does not verify")]
    BadSignature,
    /// It was not encrypted for the key, or has been altered.
    #[error("it does not decrypt with this key")]
    Undecryptable,
    /// It says that it is compressed, and is not, or is too large.
    #[error("it does not inflate to at most 1 MiB")]
    Uninflatable,
}
