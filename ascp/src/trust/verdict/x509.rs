//! X.509 paths, validated by webpki as of a given time. Revocation is not checked.

use std::time::Duration;

use ampoule_jose::{Curve, Error as JoseError, PublicKey};
use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use webpki::{
    ALL_VERIFICATION_ALGS, EndEntityCert, Error, ExtendedKeyUsageValidator, KeyPurposeIdIter,
    VerifiedPath,
};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::{ExtendedKeyUsage, KeyUsage};

use super::{Doubt, asn1, indeterminate, invalid};
use crate::Time;
use crate::trust::foreign::ForeignKey;

const MAX_CHAIN_LEN: usize = 16;

/// The most host names that are shown beside a subject.
const MAX_NAMES: usize = 4;

const TIME_STAMPING: &str = "1.3.6.1.5.5.7.3.8";

/// Extended usages under which a key speaks for its subject: any, TLS server and client, code, mail, documents.
const SIGNING: [&str; 6] = [
    "2.5.29.37.0",
    "1.3.6.1.5.5.7.3.1",
    "1.3.6.1.5.5.7.3.2",
    "1.3.6.1.5.5.7.3.3",
    "1.3.6.1.5.5.7.3.4",
    "1.3.6.1.5.5.7.3.36",
];

/// What a certificate is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Usage {
    Signing,
    TimeStamping,
}

/// The certificate at the end of a path.
pub(super) struct Leaf<'a> {
    der: CertificateDer<'a>,
    parsed: Certificate,
}

impl<'a> Leaf<'a> {
    pub(super) fn parse(der: &'a [u8]) -> Result<Self, Doubt> {
        let parsed =
            Certificate::from_der(der).map_err(|_| invalid("a certificate is malformed"))?;
        Ok(Self { der: der.into(), parsed })
    }

    pub(super) fn key(&self) -> Result<ForeignKey, JoseError> {
        let info = self.parsed.tbs_certificate().subject_public_key_info();
        let bytes = info.subject_public_key.raw_bytes();
        let parameter = info.algorithm.parameters.as_ref().and_then(|it| it.decode_as().ok());
        let name = parameter.unwrap_or(info.algorithm.oid).to_string();
        let curve = match name.as_str() {
            "1.2.840.10045.3.1.7" => Curve::P256,
            "1.3.132.0.34" => Curve::P384,
            "1.3.101.112" => Curve::Ed25519,
            "1.2.840.113549.1.1.1" => {
                let [modulus, exponent] = [0, 1].map(|at| asn1::content(asn1::at(bytes, &[at])?));
                let key = modulus.zip(exponent).map(|(n, e)| ForeignKey::rsa(n, e));
                return key.ok_or(JoseError::Malformed("key"));
            }
            _ => return Err(JoseError::Unsupported("key type")),
        };
        PublicKey::from_bytes(curve, bytes).map(ForeignKey::Curve)
    }

    /// Whether its key made `signature`, by one of `algorithms`.
    pub(super) fn has_signed(
        &self,
        algorithms: &[&dyn SignatureVerificationAlgorithm],
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        EndEntityCert::try_from(&self.der).is_ok_and(|leaf| {
            algorithms.iter().any(|it| leaf.verify_signature(*it, message, signature).is_ok())
        })
    }

    /// Finds a path through `others` to one of `roots`, and returns the names in this certificate.
    pub(super) fn validate(
        &self,
        others: &[&[u8]],
        usage: Usage,
        time: Time,
        roots: &[CertificateDer<'_>],
    ) -> Result<String, Doubt> {
        if others.len() > MAX_CHAIN_LEN {
            return Err(invalid("its chain is too long"));
        }
        let leaf = EndEntityCert::try_from(&self.der).map_err(explained)?;
        let anchors: Vec<_> =
            roots.iter().filter_map(|root| webpki::anchor_from_trusted_cert(root).ok()).collect();
        let others: Vec<_> = others.iter().copied().map(CertificateDer::from).collect();
        let time =
            UnixTime::since_unix_epoch(Duration::from_millis(time.millis().max(0).unsigned_abs()));
        self.check_usage(usage)?;
        leaf.verify_for_usage(
            ALL_VERIFICATION_ALGS,
            &anchors,
            &others,
            time,
            usage,
            None,
            Some(&may_issue),
        )
        .map_err(explained)?;
        let subject =
            Some(self.parsed.tbs_certificate().subject().to_string()).filter(|it| !it.is_empty());
        let hosts = leaf.valid_dns_names().take(MAX_NAMES).map(str::to_owned);
        Ok(subject.into_iter().chain(hosts).collect::<Vec<_>>().join(", "))
    }

    /// Checks the usages that webpki leaves to its caller. For a time-stamp, RFC 3161 §2.3 requires
    /// time-stamping to be the only extended usage, and critical.
    fn check_usage(&self, usage: Usage) -> Result<(), Doubt> {
        let only_stamps = matches!(
            self.parsed.tbs_certificate().get_extension::<ExtendedKeyUsage>(),
            Ok(Some((true, listed))) if listed.0.len() == 1
        );
        let signs = allows(&self.parsed, |it| it.digital_signature() || it.non_repudiation());
        if signs && (usage == Usage::Signing || only_stamps) { Ok(()) } else { Err(wrong_usage()) }
    }
}

/// webpki calls this for each certificate in a path. A certificate that lists no extended usage has them all.
impl ExtendedKeyUsageValidator for Usage {
    fn validate(&self, listed: KeyPurposeIdIter<'_, '_>) -> Result<(), Error> {
        let dotted =
            |arcs: Vec<usize>| arcs.iter().map(usize::to_string).collect::<Vec<_>>().join(".");
        let listed =
            listed.map(|id| Ok(dotted(id?.to_decoded_oid()))).collect::<Result<Vec<_>, Error>>()?;
        let wanted: &[&str] = if *self == Self::Signing { &SIGNING } else { &[TIME_STAMPING] };
        let allowed = listed.is_empty() || listed.iter().any(|id| wanted.contains(&id.as_str()));
        if allowed { Ok(()) } else { Err(Error::ExtensionValueInvalid) }
    }
}

fn may_issue(path: &VerifiedPath<'_>) -> Result<(), Error> {
    let issues = |der: CertificateDer<'_>| {
        Certificate::from_der(&der).is_ok_and(|it| allows(&it, KeyUsage::key_cert_sign))
    };
    let sound = path.intermediate_certificates().all(|certificate| issues(certificate.der()));
    if sound { Ok(()) } else { Err(Error::ExtensionValueInvalid) }
}

fn allows(certificate: &Certificate, usage: impl Fn(&KeyUsage) -> bool) -> bool {
    let listed = certificate.tbs_certificate().get_extension::<KeyUsage>();
    listed.is_ok_and(|listed| listed.is_none_or(|(_, listed)| usage(&listed)))
}

fn explained(error: Error) -> Doubt {
    match error {
        Error::UnknownIssuer => indeterminate("its chain ends at an unknown root"),
        Error::CertExpired { .. } => invalid("a certificate had expired at that time"),
        Error::CertNotValidYet { .. } => invalid("a certificate was not valid yet at that time"),
        Error::ExtensionValueInvalid | Error::CaUsedAsEndEntity | Error::EndEntityUsedAsCa => {
            wrong_usage()
        }
        Error::UnsupportedSignatureAlgorithmContext(_) => {
            indeterminate("its chain has an unsupported algorithm")
        }
        Error::PathLenConstraintViolated => {
            invalid("its chain is longer than an issuer in it allows")
        }
        Error::InvalidSignatureForPublicKey => invalid("a signature in its chain does not verify"),
        other => invalid(format!("its chain does not validate ({other:.60})")),
    }
}

fn wrong_usage() -> Doubt {
    invalid("a certificate is for the wrong usage")
}
