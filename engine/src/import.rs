//! The steps of importing a bundle that a device and a relay share.

use std::io::Read;

use ampoule_alsp::{Entry, Host, LogId, Source};
use ampoule_jose::Thumbprint;

use crate::bundle::{BundleReader, Chunk};
use crate::{ErrorKind, Result};

/// How many chunks are read or written in one transaction: about 4 MiB.
pub(crate) const CHUNKS_PER_TURN: usize = 16;

/// The most by which one chunk raises the Lamport counter, so that no bundle can exhaust it.
const MAX_CLOCK_RISE: u64 = 1 << 32;

/// Reads the header of a bundle, which must be of the organisation with this root. Also returns the id of `@bootstrap`.
pub(crate) fn start(
    input: &mut dyn Read,
    organisation: Thumbprint,
) -> Result<(BundleReader<'_>, LogId)> {
    let mut reader = BundleReader::start(input)?;
    let message = match reader.next_chunk()? {
        Some(Chunk::Header { root, bootstrap }) if root == organisation => {
            return Ok((reader, bootstrap));
        }
        Some(Chunk::Header { .. }) => {
            "the bundle is from another organisation; give one of this one's"
        }
        _ => "the start of the bundle is damaged; export it again",
    };
    Err(ErrorKind::BadBundle.because(message))
}

/// Adds entries in their stored form to a log. Returns how many were new, and whether all were sound.
pub(crate) fn merge_chunk(host: &mut impl Host, log: LogId, stored: &[u8]) -> Result<(u64, bool)> {
    merge_from(host, log, Source::HERE, stored)
}

/// The same, for entries that are not to go back to `source`.
pub(crate) fn merge_from(
    host: &mut impl Host,
    log: LogId,
    source: Source,
    mut stored: &[u8],
) -> Result<(u64, bool)> {
    let entries: Vec<_> = std::iter::from_fn(|| Entry::load(&mut stored)).collect();
    let (logs, latest) =
        (host.logs(), entries.iter().map(|entry| entry.lamport).max().unwrap_or(0));
    logs.raise_clock(latest.min(logs.clock().saturating_add(MAX_CLOCK_RISE)));
    let places = logs.append(log, source, &entries)?;
    let new = places.iter().zip(&entries).filter_map(|(at, entry)| Some(((*at)?, &*entry.payload)));
    let new: Vec<_> = new.collect();
    if !new.is_empty() {
        host.stored(log, &new)?;
    }
    Ok((new.len() as u64, stored.is_empty()))
}
