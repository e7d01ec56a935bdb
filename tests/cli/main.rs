//! The real binary: separate processes, real homes, and a relay on loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "test support")]

mod ascp;
mod bad_input;
mod conversation;
mod damage;
mod drills;
mod kills;
mod members;
mod operations;
mod recovery;
mod site;
mod slips;
mod topologies;
mod trust;
