//! ALSP, the ASCP LogSync Protocol: append-only logs of opaque entries, kept equal between peers.
//!
//! An [`Endpoint`] is the protocol as a state machine. It has no socket and no clock: give it each
//! [`Input`], lend it a [`Host`], and carry out each [`Output`]. [`ws`] carries its frames over
//! WebSockets with TLS 1.3, and [`RedbLogs`] stores its logs.
//!
//! Invariants:
//!
//! - No payload is ever looked into. The host says who may read and supply a log.
//! - That is asked again at every use, so a revoked key gets nothing more.
//! - Two entries are the same only if all their fields are, so none can shadow another.
//! - An acknowledgement is true if the caller commits its storage before it carries out outputs.
//!
//! ```
//! use ampoule_alsp::{LogId, Logs, RedbLogs};
//!
//! let db = redb::Builder::new().create_with_backend(redb::backends::InMemoryBackend::new())?;
//! let transaction = db.begin_write()?;
//! let (mut logs, log) = (RedbLogs::open(&transaction)?, LogId::from_u128(7));
//!
//! let place = logs.write(log, "my-node", b"anything")?;
//! assert_eq!(logs.payload(log, place)?, b"anything");
//! assert_eq!((logs.head(log)?.place, logs.clock()), (1, 1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod account;
mod archive;
mod backoff;
mod compare;
mod endpoint;
mod entry;
mod error;
mod frame;
mod host;
mod intent;
mod io;
mod logs;
mod message;
mod offload;
mod pack;
mod redb_logs;
mod segment;
mod session;
mod time;
pub mod ws;

/// The traits of the random sources that callers pass in.
pub use rand_core;

pub use archive::Archive;
pub use backoff::Backoff;
pub use endpoint::Endpoint;
pub use entry::{Entry, EntryKey, LogId, MAX_PAYLOAD_LEN};
pub use error::{Closed, Code, Fault, StoreError};
pub use frame::MAX_FRAME_LEN;
pub use host::{Access, Host, Local, Peer, Standing};
pub use intent::Intent;
pub use io::{ConnectionId, Event, Input, Output, Totals, Traffic};
pub use logs::{Bookmark, Logs, Mark, Source};
pub use offload::{FrameVerifier, UnsignedFrame, VerifiedFrame};
#[doc(hidden)]
pub use redb_logs::{RedbLogs, RedbSnapshot};
pub use segment::{Packed, Segment};
