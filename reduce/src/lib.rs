//! The reduction: from any set of facts to one group state.
//!
//! It holds no secret and reads no clock, so a relay can run it too. Each fact is judged twice:
//!
//! - It is **valid** or not by the facts that it names. That never changes.
//! - A valid fact is **effective** unless a cut makes it void. That can change with membership.
//!
//! Invariants:
//!
//! - The same set of facts gives the same [`GroupState`], in any order and with any repeats.
//! - A message or a bump costs the same however long the journal is. Only a change of membership
//!   looks further: at the roster, and at the chains of the seats whose cuts it changed.
//! - What is kept in memory grows with seats and channels, not with history.
//!
//! ```
//! use ampoule_journal::*;
//! use ampoule_reduce::Reducer;
//!
//! let rng = &mut rand::rand_core::UnwrapErr(rand::rngs::SysRng);
//! let (authority, device) = (SigningKey::generate(rng), SigningKey::generate(rng));
//! let lineage = vec![Certificate::new(authority.public(), &authority, device.public())];
//! let prekey = AgreementSecret::generate(rng).public();
//! let genesis = Body::Genesis(Genesis {
//!     member: MemberCard::new("ana", &authority),
//!     devices: vec![DeviceCard::new(authority.public(), lineage, prekey, &device)],
//!     policy: Policy::default(),
//!     name: Commitment::from_bytes([0; 32]),
//! })
//! .sign(GroupId::UNBORN, SeatId::NOBODY, None, &device)?;
//!
//! let (mut reducer, mut facts) = (Reducer::new(GroupId::of(genesis.tip.id)), FactSet::new());
//! let new = facts.union([genesis.bytes.as_slice()]);
//! reducer.merge(&mut facts, &new)?;
//! assert_eq!(reducer.state().members[0].identity, "ana");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod changes;
mod cut;
mod intake;
mod intersection;
mod record;
mod reducer;
#[doc(hidden)]
pub mod reference;
mod roster;
mod rules;
mod seat;
mod state;
mod tally;

pub use changes::{Changes, ControlChange, MessageChange, WriteError};
pub use record::{Anchor, Bump, Recipient, RootInfo, RootRank};
pub use reducer::Reducer;
pub use roster::{Grant, MAX_LIVE_SEATS, Roster, Seat};
pub use rules::{MAX_DEVICES, MAX_RECIPIENTS, MAX_TIPS, MAX_WITNESSES, quorum};
pub use seat::Acknowledged;
pub use state::{
    ChannelEpochState, GroupState, MemberState, MessageOrder, PendingBump, SeatSummary, StateHash,
};
pub use tally::ChannelTally;
