//! The real binary: separate processes, real homes, and a relay on loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "test support")]

mod bad_input;
mod conversation;
mod members;
mod site;
