//! ASCP: Artipoint statements, the envelopes that sign and encrypt them, and the directory of
//! identities, channels and endorsements that they add up to.
//!
//! It touches no socket, disk, clock or global random source.
//!
//! Invariants:
//!
//! - One syntax error voids a whole sequence, since half of a key change is dangerous.
//! - Trust starts at a pinned root key, never at whatever comes first in a log.
//! - The directory is ordered by signed times, since log order is not signed. Arrival only settles conflicts.
//! - A statement about a key counts only from that key, or from one that stands above it.
//! - A statement about a channel counts only from its owner.
//! - No sequence is delivered unless its signature verifies. An undelivered entry stays in its log.
//!
//! ```
//! use ampoule_ascp::{Body, parse};
//!
//! let text = r#"[0199a3c0-5e10-7b42-9c01-6d2f8a41e003, ana@example.org, 2026-01-02T03:04:05Z,
//!     ["note", "Agenda", uri:"https://example.org/agenda"] . (priority := 1)];"#;
//! let statements = parse(text.as_bytes())?;
//! assert!(matches!(&statements[0].body, Body::Declare { node, .. } if node.label == "Agenda"));
//! assert_eq!(parse(statements[0].to_string().as_bytes())?, statements);
//! # Ok::<(), ampoule_ascp::SyntaxError>(())
//! ```

mod claim;
mod directory;
mod draft;
mod envelope;
mod id;
mod keys;
mod name;
mod parse;
mod recovery;
mod statement;
mod time;
mod trust;

/// The traits of the random sources that callers pass in.
pub use rand_core;

pub use claim::{Claim, ClaimError, Claiming, Token, Waivers};
/// A plainer name for [`Shelf`].
pub use directory::Shelf as DirectoryStore;
pub use directory::{
    Appointment, Certificate, Channel, Directory, Duty, Escrow, Filed, Finding, Identity, Keyframe,
    Keyholder, Members, Organisation, Post, Purpose, Reader, Ruling, Shelf, ShelfError, Unread,
};
pub use draft::{Draft, Founding, Signer};
pub use envelope::{Envelope, EnvelopeError, Sealed, certificate_kid, kid_certificate};
pub use keys::ChannelKeys;
pub use name::fold;
pub use parse::{MAX_SEQUENCE_LEN, SyntaxError, parse};
pub use recovery::{Protection, RecoveryError, UserKeyEnvelope};
pub use statement::{Attribute, Author, Body, Link, Node, Operator, Statement, Value};
pub use time::Time;
use trust::Endorser;
pub use trust::{Attached, Endorsement, Evidence, KeySet, Want, fingerprint};
#[cfg(not(target_family = "wasm"))]
pub use trust::{Sources, Verdict, timestamp_request, timestamp_token, web_url};
