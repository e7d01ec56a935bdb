//! Facts: the signed, immutable records that make up a group's journal.
//!
//! This crate defines what a fact is and when it is authentic. It does not decide what a fact
//! means; `ampoule-reduce` does. It touches no socket, disk, clock or global random source.
//!
//! Invariants:
//!
//! - A fact has exactly one encoding. [`Fact::decode`] refuses every other.
//! - A fact's id covers all its bytes but the signature, and the id of its group.
//! - A fact is authentic if its seat signed it, or if an authentic fact of the same seat and chain
//!   names it as `prev`. [`Batch`] uses this to check one signature per chain, and
//!   [`Backlog`] to do so for pages that are out of order.
//! - A copy that is not authentic never marks its id as held.
//!
//! ```
//! use ampoule_journal::{Batch, Body, Fact, FactSet, GroupId, Leave, SeatId, SigningKey, Store};
//!
//! let key = SigningKey::generate(&mut rand_core::UnwrapErr(rand::rngs::SysRng));
//! let (group, seat) = (GroupId::from_bytes([1; 32]), SeatId::from_bytes([2; 32]));
//! let body = Body::Leave(Leave { whole_grant: true, tip: None });
//! let signed = body.sign(group, seat, None, &key)?;
//!
//! let mut facts = FactSet::new();
//! let place = facts.append(&signed.bytes)?;
//! let mut batch = Batch::new(group, [(place, signed.bytes.as_slice())]);
//! assert_eq!(batch.get(0).map(|held| held.id), Some(signed.tip.id));
//! assert!(batch.is_authentic(0, &key.public()));
//! assert_eq!(Body::decode(&Fact::decode(&signed.bytes)?)?, body);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod backlog;
mod batch;
mod body;
mod card;
mod chain;
mod ed25519;
mod fact;
mod id;
mod keys;
mod message;
mod policy;
mod reason;
mod set;
mod store;
mod wire;

/// The traits of the random sources that callers pass in.
pub use rand_core;

pub use backlog::Backlog;
pub use batch::{Batch, Candidate};
pub use body::{
    Ack, Body, Cause, Channel, Checkpoint, Commit, DeviceLink, Genesis, Grant, Leave, PolicyChange,
    Proposal, RecoveryWrap, Removal, Role, Root, SeatCut, SeatWrap, Target, Vote, Wrap, Wraps,
};
pub use card::{Certificate, DeviceCard, MAX_IDENTITY_LEN, MAX_LINEAGE, MemberCard};
pub use chain::Chain;
pub use fact::{ChainKind, FORMAT_VERSION, Fact, Kind, MAX_FACT_LEN, Signed, Tip};
pub use id::{
    BumpId, ChannelId, Commitment, Epoch, FactId, Generation, GroupId, MessageId, Place, SeatId,
};
pub use keys::{AgreementKey, AgreementSecret, PublicKey, Secret, Signature, SigningKey};
pub use message::{MAX_PLAINTEXT_LEN, Messages, MessagesBuilder, NONCE_LEN, Sealed, TAG_LEN};
pub use policy::{Policy, Suite, Window};
pub use reason::{Malformed, Reason};
pub use set::FactSet;
pub use store::{Awaited, Link, NoteKey, Store, StoreError, Verdict};
