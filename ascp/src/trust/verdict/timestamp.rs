//! Time-stamp tokens (RFC 3161), which are CMS signed data (RFC 5652) around a digest and a time.

use aws_lc_rs::digest::{self, Algorithm};
use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm};
use webpki::aws_lc_rs as scheme;

use super::asn1::{FIRST_OPTION, at, content, fields, identifier, kind};
use super::x509::{Leaf, Usage};
use super::{Doubt, indeterminate, invalid};
use crate::Time;

const SIGNED_DATA: &str = "1.2.840.113549.1.7.2";
const TST_INFO: &str = "1.2.840.113549.1.9.16.1.4";
const CONTENT_TYPE: &str = "1.2.840.113549.1.9.3";
const MESSAGE_DIGEST: &str = "1.2.840.113549.1.9.4";
const SIGNING_CERTIFICATE: &str = "1.2.840.113549.1.9.16.2.12";
const SIGNING_CERTIFICATE_V2: &str = "1.2.840.113549.1.9.16.2.47";
const SET: u8 = 0x31;

/// The bytes before and after the digest in a version 1 request for SHA-256. It asks for the authority's certificate.
const REQUEST: [&[u8]; 2] = [
    b"\x30\x39\x02\x01\x01\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
    b"\x01\x01\xff",
];

type Schemes = [&'static dyn SignatureVerificationAlgorithm; 4];

/// The parts of a token, of which nothing is checked yet.
struct Token<'a> {
    info: &'a [u8],
    certificates: Vec<&'a [u8]>,
    digest: &'a [u8],
    attributes: &'a [u8],
    signature: &'a [u8],
}

/// What to send an authority for a token over `data`, as `application/timestamp-query`.
pub fn timestamp_request(data: &[u8]) -> Vec<u8> {
    [REQUEST[0], digest::digest(&digest::SHA256, data).as_ref(), REQUEST[1]].concat()
}

/// Extracts the token from an authority's response. If `der` is a token already, returns it as it is.
pub fn timestamp_token(der: &[u8]) -> Option<&[u8]> {
    [Some(der), at(der, &[1])]
        .into_iter()
        .flatten()
        .find(|it| kind(it).as_deref() == Some(SIGNED_DATA))
}

/// The authority, and the time by which it had seen `data`.
pub(super) fn verify(
    der: &[u8],
    data: &[u8],
    roots: &[CertificateDer<'_>],
) -> Result<(String, Time), Doubt> {
    let malformed = || invalid("its time-stamp is malformed");
    let token = Token::parse(der).ok_or_else(malformed)?;
    let imprint = at(token.info, &[2]).ok_or_else(malformed)?;
    let time =
        at(token.info, &[4]).and_then(content).and_then(generalised).ok_or_else(malformed)?;
    let (by, _) = algorithms(at(imprint, &[0]))?;
    if !is_digest(at(imprint, &[1]), by, data) {
        return Err(invalid("its time-stamp is over another digest"));
    }

    let (by, schemes) = algorithms(Some(token.digest))?;
    let signer = token.signer()?;
    let leaf = Leaf::parse(signer)?;
    // The signature covers the attributes encoded as a set, and not with the tag that they have in the token.
    let signed = [&[SET], &token.attributes[1..]].concat();
    if token.attribute(CONTENT_TYPE).and_then(identifier).as_deref() != Some(TST_INFO)
        || !is_digest(token.attribute(MESSAGE_DIGEST), by, token.info)
        || !leaf.has_signed(&schemes, &signed, token.signature)
    {
        return Err(invalid("its time-stamp's signature does not verify"));
    }
    Ok((leaf.validate(&token.certificates, Usage::TimeStamping, time, roots)?, time))
}

impl<'a> Token<'a> {
    fn parse(der: &'a [u8]) -> Option<Self> {
        let signed =
            fields(at(der, &[1, 0]).filter(|_| kind(der).as_deref() == Some(SIGNED_DATA))?)?;
        let [_, _, encapsulated, ref optional @ .., signers] = signed[..] else { return None };
        let [signer] = fields(signers)?[..] else { return None };
        let [_, _, digest, attributes, _, signature, ..] = fields(signer)?[..] else { return None };
        (kind(encapsulated)? == TST_INFO && attributes.starts_with(&[FIRST_OPTION]))
            .then_some(())?;
        let certificates = optional.iter().find(|field| field.starts_with(&[FIRST_OPTION]));
        Some(Self {
            info: content(at(encapsulated, &[1, 0])?)?,
            certificates: certificates.map_or(Some(Vec::new()), |all| fields(all))?,
            digest,
            attributes,
            signature: content(signature)?,
        })
    }

    /// The value of a signed attribute that occurs once.
    fn attribute(&self, name: &str) -> Option<&'a [u8]> {
        let mut found = fields(self.attributes)?;
        found.retain(|attribute| kind(attribute).as_deref() == Some(name));
        if let [attribute] = found[..] { at(attribute, &[1, 0]) } else { None }
    }

    /// The certificate whose hash is signed (RFC 2634 §5.4, RFC 5035).
    fn signer(&self) -> Result<&'a [u8], Doubt> {
        let id = |name| at(self.attribute(name)?, &[0, 0]);
        let (by, hash) = match (id(SIGNING_CERTIFICATE_V2), id(SIGNING_CERTIFICATE)) {
            (Some(id), _) if at(id, &[0]).is_some_and(|first| first.starts_with(&[0x30])) => {
                (algorithms(at(id, &[0]))?.0, at(id, &[1]))
            }
            (Some(id), _) => (&digest::SHA256, at(id, &[0])),
            (None, Some(id)) => (&digest::SHA1_FOR_LEGACY_USE_ONLY, at(id, &[0])),
            (None, None) => return Err(invalid("its time-stamp names no certificate")),
        };
        let found = self.certificates.iter().copied().find(|der| is_digest(hash, by, der));
        found.ok_or_else(|| indeterminate("its time-stamp lacks the authority's certificate"))
    }
}

/// A digest algorithm, and the signatures that use it.
fn algorithms(identifier: Option<&[u8]>) -> Result<(&'static Algorithm, Schemes), Doubt> {
    use scheme::*;
    Ok(match identifier.and_then(kind).as_deref() {
        Some("2.16.840.1.101.3.4.2.1") => (
            &digest::SHA256,
            [
                ECDSA_P256_SHA256,
                ECDSA_P384_SHA256,
                RSA_PKCS1_2048_8192_SHA256,
                RSA_PSS_2048_8192_SHA256_LEGACY_KEY,
            ],
        ),
        Some("2.16.840.1.101.3.4.2.2") => (
            &digest::SHA384,
            [
                ECDSA_P256_SHA384,
                ECDSA_P384_SHA384,
                RSA_PKCS1_2048_8192_SHA384,
                RSA_PSS_2048_8192_SHA384_LEGACY_KEY,
            ],
        ),
        Some("2.16.840.1.101.3.4.2.3") => (
            &digest::SHA512,
            [
                ECDSA_P256_SHA512,
                ECDSA_P384_SHA512,
                RSA_PKCS1_2048_8192_SHA512,
                RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
            ],
        ),
        _ => return Err(indeterminate("its time-stamp has an unsupported digest")),
    })
}

fn is_digest(octets: Option<&[u8]>, by: &'static Algorithm, of: &[u8]) -> bool {
    octets.and_then(content) == Some(digest::digest(by, of).as_ref())
}

/// `20260131080509Z`, with any fraction of a second.
fn generalised(text: &[u8]) -> Option<Time> {
    let text = str::from_utf8(text).ok()?;
    let part = |at: usize| text.get(at..at + 2);
    let date = [text.get(..4)?, part(4)?, part(6)?].join("-");
    Time::parse(&format!("{date}T{}:{}:{}", part(8)?, part(10)?, text.get(12..)?))
}
