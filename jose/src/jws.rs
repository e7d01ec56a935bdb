//! Signatures in the compact serialisation (RFC 7515).

use crate::{Curve, Error, Object, PrivateKey, PublicKey, base64url};

/// A well-formed JWS whose signature has not been checked.
#[derive(Clone)]
pub struct Jws<'a> {
    header: Object,
    payload: Vec<u8>,
    signed: &'a str,
    signature: &'a str,
}

/// Leaves out the payload, which may be a secret that arrived encrypted.
impl std::fmt::Debug for Jws<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Jws").field("header", &self.header).finish_non_exhaustive()
    }
}

impl<'a> Jws<'a> {
    /// Signs `payload`. The key sets the header's `alg`.
    pub fn sign(header: Object, payload: &[u8], key: &PrivateKey) -> String {
        let algorithm = key.public().curve().algorithm();
        Self::sign_with(header.with("alg", algorithm), payload, |signed| key.sign(signed))
    }

    /// Signs `payload` by calling `sign`, for a kind of key that this crate does not have. The
    /// header must name its `alg`.
    pub fn sign_with(
        header: Object,
        payload: &[u8],
        sign: impl FnOnce(&[u8]) -> Vec<u8>,
    ) -> String {
        let signed = [base64url::encode(header.to_string()), base64url::encode(payload)].join(".");
        let signature = base64url::encode(sign(signed.as_bytes()));
        [signed, signature].join(".")
    }

    /// What [`sign`](Self::sign) would give with a key on `curve`, but with a signature of zeros. It is for a caller
    /// that needs the length at once, and has the signature [filled in](Self::complete) later.
    #[doc(hidden)]
    pub fn draft(header: Object, payload: &[u8], curve: Curve) -> String {
        Self::sign_with(header.with("alg", curve.algorithm()), payload, |_| {
            vec![0; 2 * curve.width()]
        })
    }

    /// Signs a [`draft`](Self::draft) in place. One that is not for the curve of `key` stays as it is.
    #[doc(hidden)]
    pub fn complete(draft: &mut [u8], key: &PrivateKey) {
        let Some(dot) = draft.iter().rposition(|byte| *byte == b'.') else { return };
        let signature = base64url::encode(key.sign(&draft[..dot]));
        if draft.len() - dot - 1 == signature.len() {
            draft[dot + 1..].copy_from_slice(signature.as_bytes());
        }
    }

    /// Splits and decodes the three segments.
    pub fn parse(compact: &'a str) -> Result<Self, Error> {
        let (signed, signature) = compact.rsplit_once('.').ok_or(Error::Malformed("signature"))?;
        let (header, payload) = signed.split_once('.').ok_or(Error::Malformed("payload"))?;
        let payload = base64url::decode(payload).ok_or(Error::Malformed("payload"))?;
        Ok(Self { header: Object::header(header)?, payload, signed, signature })
    }

    /// The protected header. It is only a claim until [`verify`](Self::verify) succeeds.
    pub fn header(&self) -> &Object {
        &self.header
    }

    /// The signature as it was written.
    pub fn signature_segment(&self) -> &'a str {
        self.signature
    }

    /// The payload, if `key` signed it.
    pub fn verify(&self, key: &PublicKey) -> Result<&[u8], Error> {
        if self.header.text("alg") != Some(key.curve().algorithm()) {
            return Err(Error::WrongAlgorithm);
        }
        self.verify_with(|signed, signature| key.verifies(signed, signature))
    }

    /// The payload, if `verifies` accepts what was signed and the signature. The caller checks `alg`.
    pub fn verify_with(&self, verifies: impl FnOnce(&[u8], &[u8]) -> bool) -> Result<&[u8], Error> {
        match base64url::decode(self.signature) {
            Some(signature) if verifies(self.signed.as_bytes(), &signature) => Ok(&self.payload),
            _ => Err(Error::BadSignature),
        }
    }

    /// The header and payload segments as they were written. Anyone can turn an ECDSA signature
    /// into another valid one, but nobody can alter these segments without the key.
    pub fn signed_segments(&self) -> &'a str {
        self.signed
    }

    /// The payload, for when it says which key to [`verify`](Self::verify) with.
    pub fn unverified_payload(&self) -> &[u8] {
        &self.payload
    }
}
