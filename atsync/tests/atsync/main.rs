//! Repositories, frames, and the three roles on loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod author;
mod consumer;
mod diffs;
mod exports;
mod frames;
mod producer;
mod puppet;
mod relay;
mod resolution;
