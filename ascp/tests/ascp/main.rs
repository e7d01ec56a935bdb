//! The directory, identity claims and the key envelope.

#![allow(clippy::unwrap_used, reason = "test support")]

mod claims;
mod directory;

use std::time::{Duration, SystemTime};

use ampoule_ascp::Time;

fn at(seconds: u64) -> Time {
    (SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)).into()
}
