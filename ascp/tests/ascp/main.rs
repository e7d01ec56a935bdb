//! The grammar, the directory, channels, identity claims and the key envelope.

#![allow(clippy::unwrap_used, clippy::panic, reason = "test support")]

mod channels;
mod claims;
mod directory;
mod grammar;
mod organisation;

use std::time::{Duration, SystemTime};

use ampoule_ascp::Time;

fn at(seconds: u64) -> Time {
    (SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)).into()
}
