//! Two endpoints on real logs, with the frames between them carried, dropped or altered by hand.

#![allow(clippy::unwrap_used, clippy::panic, reason = "test support")]

mod limits;
mod offload;
mod pair;
mod resumption;
mod sessions;
mod sockets;
