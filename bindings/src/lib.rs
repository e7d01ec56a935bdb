//! Ampoule for Python, Kotlin and Swift: its API in the types that UniFFI can carry.
//!
//! Invariants:
//!
//! - It decides nothing. Each call converts its arguments, calls `ampoule`, and converts the result.
//! - Rust never calls the app. Whatever happens later is read from a [stream](stream), so none of the app's code runs on
//!   the engine's thread.
//! - Whatever can fail or panic returns a `Result`, since Swift cannot throw from any other function.
//! - No secret is a field of a record, where the other languages would print it.
//!
//! The doc comments of exported items become those of each language, so they name no Rust path.
//! `python/examples/first_chat.py` is an example that the tests run.

mod attachments;
mod channel;
mod conversations;
mod convert;
mod devices;
mod error;
mod events;
mod group;
mod home;
mod kit;
mod live_list;
mod login;
mod members;
mod message;
mod network;
mod node;
mod progress;
mod push;
mod recovery;
#[cfg(feature = "python")]
mod relay;
mod remedy;
mod renewal;
mod search;
mod settings;
mod stream;
mod timeline;
mod trust;
#[cfg(feature = "python")]
mod waker;

uniffi::setup_scaffolding!("ampoule");
