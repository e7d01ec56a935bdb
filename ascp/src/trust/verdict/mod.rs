//! The verdict on an endorsement. It needs AWS-LC, and so is left out on WebAssembly.
//!
//! Nothing is fetched here. An endorsement says what it [wants](crate::Endorsement::wants), and the caller
//! brings that in [`Sources`].

mod asn1;
mod did;
mod judge;
mod timestamp;
mod x509;

use std::collections::BTreeMap;

use ampoule_jose::Object;
use rustls_pki_types::CertificateDer;

pub use did::web_url;
pub use timestamp::{timestamp_request, timestamp_token};

use super::Want;
use crate::Time;

/// What a verifier trusts, and what it has fetched.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sources {
    /// The verifier's time. Without it, a date in the future passes.
    pub now: Option<Time>,
    /// The roots of X.509 paths, those of time-stamp authorities included.
    pub roots: Vec<CertificateDer<'static>>,
    /// For each `Want`, the JSON that was fetched, or why there is none.
    pub fetched: BTreeMap<Want, Result<Object, String>>,
}

/// The outcome for one endorsement.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The evidence holds.
    Valid {
        /// Who vouches. This is taken from the evidence, and not from the endorsement's own hint.
        issuer: String,
        /// The time as of which it was judged.
        time: Time,
        /// Whether a time-stamp proves that time. Otherwise it is a claim.
        stamped: bool,
    },
    /// The evidence does not hold, for this reason.
    Invalid(String),
    /// This verifier cannot tell, for this reason.
    Indeterminate(String),
}

/// The reason for any verdict other than `Valid`.
#[derive(Clone, Debug)]
enum Doubt {
    Invalid(String),
    Indeterminate(String),
}

fn invalid(why: impl ToString) -> Doubt {
    Doubt::Invalid(why.to_string())
}

fn indeterminate(why: impl ToString) -> Doubt {
    Doubt::Indeterminate(why.to_string())
}

impl From<ampoule_jose::Error> for Doubt {
    fn from(error: ampoule_jose::Error) -> Self {
        let why = format!("its JWS is refused: {error}");
        if matches!(error, ampoule_jose::Error::Unsupported(_)) {
            Self::Indeterminate(why)
        } else {
            Self::Invalid(why)
        }
    }
}
