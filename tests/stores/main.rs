//! Both stores, and relays that share a database. Each test starts a PostgreSQL or an S3 server of its own.
//!
//! ```text
//! cargo test --workspace --test stores
//! ```

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod chaos;
mod cluster;
#[path = "../fixtures/mod.rs"]
mod fixtures;
mod formats;
mod operations;
#[path = "../cli/push_service.rs"]
mod push_service;
mod relays;
#[expect(dead_code, reason = "the command line's tests use the rest")]
#[path = "../cli/rough_ride.rs"]
mod rough_ride;
mod s3;
mod services;
mod sharing;
#[expect(dead_code, reason = "the command line's tests use the rest")]
#[path = "../cli/site.rs"]
mod site;
mod suite;
