//! What is stored of a TLS certificate, by its owner and by those who connect to it.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// The SHA-256 of a certificate's public key. It outlives a renewal that keeps the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin(#[serde(with = "serde_bytes")] pub [u8; 32]);

/// A certificate chain and its private key. The serialised form is as secret as the key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    pub(super) chain: Vec<serde_bytes::ByteBuf>,
    pub(super) key: Zeroizing<Vec<u8>>,
}
