//! What a node reports of its long operations.

/// What a sync has carried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Entries that were new here.
    pub entries_received: u64,
    /// Entries sent.
    pub entries_sent: u64,
    /// Bytes received, without TLS and WebSocket framing.
    pub bytes_received: u64,
    /// Bytes sent, likewise.
    pub bytes_sent: u64,
}

/// How far a long operation has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing.
    pub phase: Phase,
    /// How much of that is done.
    pub done: u64,
    /// How much there is, as far as is known yet.
    pub total: u64,
}

/// A part of a long operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Exchanging with a peer, counted in entries.
    Syncing,
    /// Reading a bundle, counted in bytes.
    Importing,
    /// Comparing a drill's outcome with the home, counted in messages.
    Comparing,
    /// Uploading or downloading an attachment, counted in bytes.
    Transferring,
}

impl Traffic {
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            entries_received: self.entries_received + other.entries_received,
            entries_sent: self.entries_sent + other.entries_sent,
            bytes_received: self.bytes_received + other.bytes_received,
            bytes_sent: self.bytes_sent + other.bytes_sent,
        }
    }

    pub(crate) fn of(traffic: ampoule_alsp::Traffic) -> Self {
        let ampoule_alsp::Traffic {
            entries_received,
            entries_sent,
            bytes_received,
            bytes_sent,
            ..
        } = traffic;
        Self { entries_received, entries_sent, bytes_received, bytes_sent }
    }
}
