//! Endorsements: outside evidence about a key. They grant nothing.

mod foreign;
#[cfg(not(target_family = "wasm"))]
mod verdict;

use ampoule_jose::{Jws, Object, PublicKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use uuid::Uuid;

pub use foreign::KeySet;
#[cfg(not(target_family = "wasm"))]
pub use verdict::{Sources, Verdict, timestamp_request, timestamp_token, web_url};

use crate::envelope::kid_certificate;
use crate::{Certificate, Claim, Time};

const SCHEMA: &str = "ascp.endorsement.v1";

const DID_WEB: &str = "did:web:";

mod mechanism {
    pub(super) const X509: &str = "jws-x5c";
    pub(super) const KID: &str = "jws-kid";
    pub(super) const DID: &str = "did-jws";
    pub(super) const CLAIM: &str = "oidc-icb";
    pub(super) const TIMESTAMP: &str = "tsa-rfc3161";
}

mod attestation {
    pub(super) const FINGERPRINT: &str = "fingerprint";
    pub(super) const BINDING: &str = "id-binding";
    pub(super) const TIME: &str = "issuance-time";
}

/// The JSON of an endorsement. It may say anything until it is [judged](Attached::judge).
#[derive(Clone, Debug)]
pub struct Endorsement(Object);

/// What an endorser has made. Each JWS signs the key's JWK, in the form that its thumbprint hashes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Evidence {
    /// A JWS by the key of the first of these X.509 certificates, each in DER.
    X509(String, Vec<Vec<u8>>),
    /// A JWS whose `kid` names a certificate in the directory.
    Kid(String),
    /// A DID, and a JWS by one of its keys.
    Did(String, String),
    /// An IdentityClaimBundle, and the JWK that its token was checked with, if the root has done that.
    Claim(String, Option<Object>),
    /// An RFC 3161 token over the key's thumbprint, in DER.
    Timestamp(Vec<u8>),
}

/// An endorsement, with the key and the name that it is attached to.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[cfg_attr(target_family = "wasm", expect(dead_code, reason = "only a verdict reads its fields"))]
pub struct Attached {
    /// The endorsement.
    pub endorsement: Endorsement,
    pub(crate) key: PublicKey,
    pub(crate) name: Option<String>,
    /// Whether the root attached it, and so vouches for the key that it records.
    pub(crate) by_root: bool,
    pub(crate) endorser: Option<Endorser>,
}

#[derive(Clone, Debug)]
#[cfg_attr(target_family = "wasm", expect(dead_code, reason = "only a verdict reads its fields"))]
pub(crate) enum Endorser {
    Root(PublicKey),
    Member(Box<Certificate>),
}

/// Something that has to be fetched.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Want {
    /// The document of this `did:web`.
    Document(String),
    /// The key set of this OpenID provider.
    Keys(String),
}

impl Endorsement {
    /// An endorsement of `key`, issued now.
    pub fn new(key: &PublicKey, evidence: Evidence, now: Time) -> Self {
        let signed = |jws| Object::new().with("jws", jws);
        let (mechanism, attestation, evidence) = match evidence {
            Evidence::X509(jws, chain) => {
                let chain: Vec<_> = chain.iter().map(|der| STANDARD.encode(der)).collect();
                (mechanism::X509, attestation::FINGERPRINT, signed(jws).with("chain", chain))
            }
            Evidence::Kid(jws) => (mechanism::KID, attestation::FINGERPRINT, signed(jws)),
            Evidence::Did(did, jws) => {
                (mechanism::DID, attestation::FINGERPRINT, signed(jws).with("did", did))
            }
            Evidence::Claim(bundle, jwk) => {
                let evidence = Object::new().with("icb", bundle);
                let evidence = jwk.into_iter().fold(evidence, |it, jwk| it.with("jwk", jwk));
                (mechanism::CLAIM, attestation::BINDING, evidence)
            }
            Evidence::Timestamp(token) => (
                mechanism::TIMESTAMP,
                attestation::TIME,
                Object::new().with("tst", STANDARD.encode(token)),
            ),
        };
        let json = (Object::new().with("schema", SCHEMA).with("attestation", attestation))
            .with("fingerprint", fingerprint(key))
            .with("issuer", Object::new().with("mechanism", mechanism))
            .with("evidence", evidence)
            .with("issued_at", now.to_string());
        Self(json)
    }

    /// Adds an RFC 3161 token over the text of its JWS, so that it is judged as of that time.
    #[must_use]
    pub fn stamped(self, token: &[u8]) -> Self {
        Self(self.0.with("tsa", Object::new().with("tst", STANDARD.encode(token))))
    }

    /// Takes JSON as it is.
    pub fn from_json(json: Object) -> Self {
        Self(json)
    }

    /// Its JSON.
    pub fn json(&self) -> &Object {
        &self.0
    }

    /// The mechanism that it names, such as `jws-x5c`.
    pub fn mechanism(&self) -> &str {
        self.0.get("issuer").and_then(|it| it["mechanism"].as_str()).unwrap_or_default()
    }

    /// What it says is attested, such as `fingerprint`.
    pub fn attestation(&self) -> &str {
        self.0.text("attestation").unwrap_or_default()
    }

    /// What must be fetched to judge it.
    pub fn wants(&self) -> Option<Want> {
        match self.mechanism() {
            mechanism::DID => {
                let did = self.evidence("did").filter(|did| did.starts_with(DID_WEB))?;
                Some(Want::Document(did.split('#').next()?.to_owned()))
            }
            mechanism::CLAIM => Claim::issuer_of(self.evidence("icb")?)
                .filter(|it| it.starts_with("http"))
                .map(Want::Keys),
            _ => None,
        }
    }

    /// The certificate that it says has vouched.
    pub(crate) fn endorser(&self) -> Option<Uuid> {
        let jws = self.evidence("jws").filter(|_| self.mechanism() == mechanism::KID)?;
        kid_certificate(Jws::parse(jws).ok()?.header().text("kid")?)
    }

    fn evidence(&self, name: &str) -> Option<&str> {
        self.0.get("evidence")?[name].as_str()
    }
}

/// A key's `fingerprint`: its thumbprint in hex.
pub fn fingerprint(key: &PublicKey) -> String {
    format!("sha256:{}", hex::encode(key.thumbprint().0))
}
