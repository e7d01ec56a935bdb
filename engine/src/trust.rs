//! Why an identity is trusted, or is not.

use std::time::SystemTime;

use ampoule_ascp::Attached;

/// What the directory has on an identity, and what this home makes of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trust {
    /// Its name.
    pub identity: String,
    /// What its name rests on. Endorsements are evidence for people, and change nothing here.
    pub binding: Binding,
    /// Its active key, in the form that endorsers sign.
    pub jwk: String,
    /// `sha256:` and the hash of that, as endorsements name it. People compare
    /// [`Identity::fingerprint`](crate::Identity::fingerprint).
    pub fingerprint: String,
    /// When the root bound the name to the key from which that one follows.
    pub bound: SystemTime,
    /// Whether the root had bound it to another key before.
    pub rebound: bool,
    /// All its certificates, each after its issuer.
    pub certificates: Vec<CertificateInfo>,
    /// The evidence that it or the root has attached.
    pub endorsements: Vec<EndorsementInfo>,
    /// Whether others may hold its key.
    pub escrow: EscrowStatus,
    /// The root's key, which this home has pinned.
    pub root_jwk: String,
    /// `sha256:` and the hash of that.
    pub root_fingerprint: String,
    /// The evidence that the root has attached to itself.
    pub provenance: Vec<EndorsementInfo>,
}

/// What ties an identity's name to its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Binding {
    /// The user has compared fingerprints, or it is the user's own.
    Verified,
    /// The word of the pinned root, which has not changed since this home first looked.
    Directory,
    /// The key is not the one that this device first saw.
    Changed,
    /// Its active certificate has been withdrawn.
    Ended,
}

/// One key of an identity.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CertificateInfo {
    /// Its UUID.
    pub id: String,
    /// What its issuer calls it.
    pub label: String,
    /// `sha256:` and the hash of its key.
    pub fingerprint: String,
    /// The certificate that declared it, unless the root did.
    pub issuer: Option<String>,
    /// Whether it is the identity's active one.
    pub active: bool,
    /// Any of `auth`, `assert` and `keyAgreement`.
    pub purposes: Vec<&'static str>,
    /// The date of its declaration.
    pub declared: SystemTime,
    /// When it was replaced or withdrawn. What it signed before that still counts.
    pub ended: Option<SystemTime>,
}

/// One piece of outside evidence about a key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EndorsementInfo {
    /// Such as `jws-x5c`.
    pub mechanism: String,
    /// What it says is attested, such as `fingerprint`.
    pub attestation: String,
    /// Whether it holds.
    pub verdict: Verdict,
    /// What may settle a verdict that is indeterminate.
    pub remedy: Option<crate::Remedy>,
}

/// Whether an endorsement holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// It does.
    #[non_exhaustive]
    Valid {
        /// Who vouches.
        issuer: String,
        /// The time as of which it was judged.
        time: SystemTime,
        /// Whether a time-stamp proves that time. Otherwise whoever attached it chose it.
        stamped: bool,
    },
    /// It does not, for this reason.
    Invalid(String),
    /// That cannot be told from here, for this reason.
    Indeterminate(String),
}

/// Whether an organisation takes keys in escrow, and what has become of one member's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EscrowStatus {
    /// The fingerprint of the organisation's escrow key, if it takes any now.
    pub offered: Option<String>,
    /// Whether the member's key has been published in an envelope.
    pub deposited: bool,
    /// When the root has recorded that it was opened. Whoever holds the escrow key can do so unrecorded.
    pub opened: Vec<SystemTime>,
}

/// A report whose endorsements are still to be judged.
pub struct UnjudgedTrust {
    /// The report, with no endorsement in it yet.
    pub trust: Trust,
    /// The evidence on the identity.
    pub endorsements: Vec<Attached>,
    /// The evidence on the organisation's root.
    pub provenance: Vec<Attached>,
}

impl Trust {
    /// Whether this home takes the key for that of the name.
    pub fn is_trusted(&self) -> bool {
        matches!(self.binding, Binding::Verified | Binding::Directory)
    }
}

#[cfg(not(target_family = "wasm"))]
impl EndorsementInfo {
    #[doc(hidden)]
    pub fn judge(attached: &Attached, sources: &ampoule_ascp::Sources) -> Self {
        let tame = |text: &str| crate::name::printable(&format!("{text:.400}"));
        let verdict = match attached.judge(sources) {
            ampoule_ascp::Verdict::Valid { issuer, time, stamped } => {
                Verdict::Valid { issuer: tame(&issuer), time: time.into(), stamped }
            }
            ampoule_ascp::Verdict::Invalid(why) => Verdict::Invalid(tame(&why)),
            ampoule_ascp::Verdict::Indeterminate(why) => Verdict::Indeterminate(tame(&why)),
            _ => Verdict::Indeterminate("this version does not know its verdict".to_owned()),
        };
        let it = &attached.endorsement;
        Self {
            mechanism: tame(it.mechanism()),
            attestation: tame(it.attestation()),
            verdict,
            remedy: None,
        }
    }
}
