//! Signatures in the compact serialisation (RFC 7515).

use crate::{Error, Object, PrivateKey, PublicKey, base64url};

/// A well-formed JWS whose signature has not been checked.
#[derive(Clone, Debug)]
pub struct Jws<'a> {
    header: Object,
    payload: Vec<u8>,
    signed: &'a str,
    signature: &'a str,
}

impl<'a> Jws<'a> {
    /// Signs `payload`. The key sets the header's `alg`.
    pub fn sign(header: Object, payload: &[u8], key: &PrivateKey) -> String {
        let header = header.with("alg", key.public().curve().algorithm()).to_string();
        let signed = [base64url::encode(header), base64url::encode(payload)].join(".");
        let signature = base64url::encode(key.sign(signed.as_bytes()));
        [signed, signature].join(".")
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
        match base64url::decode(self.signature) {
            Some(signature) if key.verifies(self.signed.as_bytes(), &signature) => {
                Ok(&self.payload)
            }
            _ => Err(Error::BadSignature),
        }
    }

    /// The payload, for when it says which key to [`verify`](Self::verify) with.
    pub fn unverified_payload(&self) -> &[u8] {
        &self.payload
    }
}
