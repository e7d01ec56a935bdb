//! AMP without the node: participants in memory, with facts carried by hand.

#![allow(clippy::unwrap_used, reason = "test support")]

mod backlog;
mod device;
mod post_quantum;
mod quantum_attacker;
mod ratchet;
mod vectors;
