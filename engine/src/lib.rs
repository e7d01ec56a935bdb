//! The logic of an Ampoule device and of a relay. It has no socket, file, thread or clock of its own.
//! With the default feature `parallel`, it writes the tables of a large transaction on rayon's global pool.
//!
//! Apps use the `ampoule` crate, which runs this on tokio. The simulator runs the same code in virtual time,
//! and without default features it builds for `wasm32-unknown-unknown`. Only the items that `ampoule` exports
//! are a stable API.
//!
//! An [`Engine`] is a [`Device`] or a [`RelayEngine`]. It takes inputs, works in one transaction, and leaves
//! outputs and reports to be polled. It says when it next needs the time, and whom to dial. Invariants:
//!
//! - All that it needs from the world, but for the network, comes from its [`Platform`].
//! - A transaction takes effect wholly or not at all.
//! - An output is handed out only once all that it rests on is durable.
//!
//! ```
//! use std::time::{Duration, SystemTime};
//!
//! use ampoule_engine::{MemoryDisk, Platform, RelayEngine};
//! use rand::SeedableRng;
//!
//! let platform = Platform::<Box<dyn ampoule_engine::Disk>> {
//!     clock: Box::new(|| SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)),
//!     rng: Box::new(rand::rngs::StdRng::seed_from_u64(1)),
//!     disk: Box::new(MemoryDisk::default()),
//! };
//! let mut relay = RelayEngine::open(platform, true)?;
//! relay.announce(vec!["wss://relay.example.org".to_owned()], None)?;
//! assert_eq!(relay.invite("ana", Duration::from_secs(3600))?.identity(), "ana");
//! # Ok::<(), ampoule_engine::Error>(())
//! ```

mod as_text;
mod attachment;
pub mod blob;
pub mod bundle;
mod channel_access;
mod check;
mod collector;
mod conversation;
mod details;
mod device;
mod dial;
mod directory;
mod directory_writer;
mod draft;
pub mod drill;
mod error;
mod event;
mod handover;
mod histogram;
mod history;
mod home;
mod import;
mod index;
mod info;
#[cfg(feature = "at")]
mod inquiry;
mod invitation;
pub mod kit;
pub mod link;
mod list;
pub mod lock;
mod memory_disk;
mod message;
pub mod name;
mod name_index;
mod on_demand;
mod person;
mod position;
mod preview;
mod provider;
mod push;
mod relay;
mod remedy;
mod renewal;
pub mod store;
mod support;
mod table;
mod timeline_item;
mod timer;
#[cfg(feature = "at")]
mod transparency;
mod trust;
mod typing;

use std::io;
use std::time::{Duration, SystemTime};

use ampoule_alsp::{Closed, ConnectionId, Input, Output, Traffic};
pub use ampoule_conversation::{MAX_ATTACHMENT_LEN, MAX_THUMBNAIL_LEN};
pub use attachment::{Attachment, AttachmentDraft, CacheSettings};
pub use bundle::MAGIC as BUNDLE_MAGIC;
pub use collector::Collector;
pub use conversation::{Conversation, Invitation};
pub use details::{GroupDetails, MemberProfile, Picture, ProfiledMember, Receipt};
#[cfg(feature = "at")]
pub use device::TransparencyCheck;
pub use device::{
    AscpChannels, Attachments, BatchReader, BlobFiles, CachedFile, Consent, Cursor, Details,
    Device, DeviceTransaction, Devices, Directory, Groups, Inspector, Located, Logout, Membership,
    MessagePath, Messages, PendingImport, PendingUpload, Push, Recovery, Renewals, SearchCursor,
    SearchHit, Settings, Sharing, Survey, TransferJob,
};
pub use dial::{AddressRace, Certificate, Dial, RequestId, SyncRequest};
pub use directory::private_key;
pub use directory_writer::{DirectoryWriter, Subject};
pub use draft::Draft;
pub use error::{Error, ErrorKind, Result};
pub use event::{Event, Notice, NoticeKind};
pub use handover::Handover;
pub use histogram::FactHistogram;
pub use home::Backing;
pub use info::{
    AscpInfo, ChannelStatus, Checked, Collected, DeviceInfo, FactInfo, GroupInfo, GroupStatus,
    Identity, Imported, Member, Moved, Post, PostQuantum, Recovered,
};
pub use link::{Link, Route};
pub use list::{ListChange, ListItem, Snapshot};
pub use lock::HomeKey;
pub use memory_disk::MemoryDisk;
pub use message::{
    Content, Delivery, MAX_FILE_LEN, MAX_TEXT_LEN, MemberId, Message, MessageRef, Page, Reaction,
    Status,
};
pub use person::{Person, PersonState};
pub use position::Position;
pub use provider::{ClientOptions, Dialect};
pub use push::{Notification, PushSubscription};
use rand_core::CryptoRng;
#[cfg(feature = "at")]
pub use relay::PublishedDirectory;
pub use relay::{
    BackupDrill, Chore, Claimants, LoginProvider, ProviderAnswers, PushOutcome, RelayEngine,
    RelayLimits, RelayStats, WakeUp, move_store,
};
pub use remedy::Remedy;
pub use renewal::Renewal;
pub use timeline_item::{ChangeKind, GroupChange, TimelineItem, TimelineKey};
#[cfg(feature = "at")]
pub use transparency::{Discrepancy, DiscrepancyKind, Listing, Transparency};
pub use trust::{
    Binding, CertificateInfo, EndorsementInfo, EscrowStatus, Trust, UnjudgedTrust, Verdict,
};
pub use typing::Typing;
use zeroize::Zeroizing;

/// The call by which a device asks its relay for the published directory.
const PROVE: &str = "ampoule.prove.1";

/// All that an engine takes from the world but the network.
pub struct Platform<D = Box<dyn Disk>> {
    /// The time.
    pub clock: Box<dyn Fn() -> SystemTime + Send>,
    /// A source whose state is never saved or restored.
    pub rng: Box<dyn CryptoRng + Send>,
    /// The home's two files, or another [`Backing`].
    pub disk: D,
}

/// A home's two files.
pub trait Disk: Send {
    /// Opens the database, and makes it if need be. It is called again after a failure.
    fn open_database(&mut self) -> Result<redb::Database, redb::DatabaseError>;

    /// Opens the database for reading alone, if that spares waiting for another process that writes.
    fn open_for_reading(&mut self) -> Option<redb::ReadOnlyDatabase> {
        None
    }

    /// Whether another process is known to hold the write lock.
    fn has_other_writer(&mut self) -> bool {
        false
    }

    /// Whether each commit is to record which pages are free, so that opening after a crash need not read them all.
    fn wants_quick_repair(&self) -> bool {
        false
    }

    /// The key file, if there is one.
    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>>;

    /// Replaces the key file, atomically and durably.
    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()>;
}

/// A state machine behind any number of connections. After an error, close them all and go on.
pub trait Engine: Send + 'static {
    /// Takes inputs, or with none goes on with its [work](Self::has_work).
    fn handle(&mut self, inputs: Vec<(ConnectionId, Input)>) -> Result<()>;

    /// Takes the reason why a [`Report::Dial`] has come to no connection.
    fn handle_failed_dial(&mut self, _id: ConnectionId, _error: Error) {}

    /// Drops a request for which nobody waits any more. What it has exchanged so far stays.
    fn cancel(&mut self, _request: RequestId) {}

    /// Does what is due by the clock. Calling it early does no harm.
    fn handle_timeout(&mut self) -> Result<()>;

    /// How long until [`handle_timeout`](Self::handle_timeout) is due. Any other call may change that.
    fn poll_timeout(&self) -> Duration;

    /// Whether another process has committed to its home, which the next [`handle`](Self::handle) takes in. It
    /// takes no lock. A shell that is told of changes to the home's files need not ask.
    fn is_stale(&self) -> bool {
        false
    }

    /// Whether it has more to do without any input.
    fn has_work(&self) -> bool {
        false
    }

    /// Whether it can take a connection. It cannot while its database is down.
    fn is_available(&self) -> bool {
        true
    }

    /// Closes its connections and its database. Call nothing else until [`resume`](Self::resume), but to poll or to close.
    fn suspend(&mut self) {}

    /// Connects again as far as it was connected, and goes on with the syncs that were under way.
    fn resume(&mut self) {}

    /// Does what should not wait for the next start.
    fn close(&mut self) -> Result<()> {
        Ok(())
    }

    /// The next thing to do to a connection. What it rests on is durable.
    fn poll_output(&mut self) -> Option<(ConnectionId, Output)>;

    /// The next thing that a caller may be waiting for.
    fn poll_report(&mut self) -> Option<Report>;
}

/// What an engine tells its driver.
#[derive(Clone, Debug)]
pub enum Report {
    /// The relay's challenge, which takes a login to [answer](Device::claim).
    Challenged(ConnectionId, String),
    /// A sync is under way on this connection.
    Progress(ConnectionId, Traffic),
    /// The syncs up to this number are complete.
    Synced(ConnectionId, u64, Traffic),
    /// The session is over.
    Closed(ConnectionId, Closed, Traffic),
    /// Open this connection, and then give its [`Input::Dialled`] or [the failure](Engine::handle_failed_dial).
    /// An [`Output::Close`] meanwhile means that it is no longer wanted.
    Dial(ConnectionId, Dial),
    /// How far a sync that was [requested](Device::request_sync) has come, in entries.
    SyncProgress {
        /// How many it has moved.
        done: u64,
        /// How many it is known to take.
        total: u64,
    },
    /// A request is over, with what was carried for it.
    Finished(RequestId, Result<Traffic>),
    /// An engine that [stays connected](Device::stay_connected) has synced, and its connection is open.
    Online,
    /// It has lost that connection or failed to make one, and tries again after this pause.
    Offline(Error, Duration),
    /// It no longer stays connected.
    Disconnected,
    /// There may be new events, or at a relay new [claimants](RelayEngine::claimants) or [chores](RelayEngine::chores).
    Changed,
    /// There may be [attachments](Attachments) to upload, to fetch or to drop from the cache.
    TransfersDue,
    /// Another member is typing.
    Typing(Typing),
}

fn millis(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_millis().try_into().unwrap_or(u64::MAX)
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

fn new_node_id(rng: &mut dyn CryptoRng) -> String {
    let mut bytes = [0; 16];
    rng.fill_bytes(&mut bytes);
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}
