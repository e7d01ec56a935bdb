//! The logic of a device and of a relay. It has no socket, thread, clock or disk of its own.
//!
//! An [`Engine`] takes inputs, works in one transaction, and leaves outputs and reports to be
//! polled. The tokio shell drives it for [`Node`](crate::Node) and [`Relay`](crate::Relay), and the
//! simulator drives the same code in virtual time. This module is not part of the stable API.

pub mod bundle;
mod check;
mod collector;
mod desk;
mod device;
mod escrow;
mod gates;
mod history;
mod home;
mod index;
#[cfg(feature = "at")]
mod inquiry;
pub(crate) mod people;
mod relay;
pub mod store;
mod table;

use std::io;
use std::time::SystemTime;

use ampoule_alsp::{Closed, ConnectionId, Input, Output, Traffic};
use rand_core::CryptoRng;
use zeroize::Zeroizing;

pub(crate) use bundle::MAGIC as BUNDLE_MAGIC;
pub use collector::Collector;
pub(crate) use desk::{Desk, Subject};
pub(crate) use device::{Cursor, Survey};
pub use device::{Device, Turn};
pub use escrow::Handover;
pub use home::Backing;
#[cfg(feature = "at")]
pub(crate) use relay::Gazette;
pub use relay::{Figures, Hub, move_store};

pub use crate::link::Route;

use crate::Result;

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

    /// The key file, if there is one.
    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>>;

    /// Replaces the key file, atomically and durably.
    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()>;
}

/// A state machine behind any number of connections. After an error, close them all and go on.
pub trait Engine: Send + 'static {
    /// Takes inputs, or with none goes on with its [work](Self::has_work).
    fn handle(&mut self, inputs: Vec<(ConnectionId, Input)>) -> Result<()>;

    /// Looks for other processes' commits, and does what is due. Call it ten times a second.
    fn tick(&mut self) -> Result<()>;

    /// Whether it has more to do without any input.
    fn has_work(&self) -> bool {
        false
    }

    /// Whether it can take a connection. It cannot while its database is down.
    fn is_available(&self) -> bool {
        true
    }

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
    /// There may be new events, or at a relay new [claimants](Hub::claimants).
    Changed,
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// Whether `period` seconds lie between `last` and `now`. If so, `now` becomes `last`.
fn is_due(last: &mut u64, period: u64, now: SystemTime) -> bool {
    let due = seconds(now).abs_diff(*last) >= period;
    if due {
        *last = seconds(now);
    }
    due
}

fn new_node_id(rng: &mut dyn CryptoRng) -> String {
    let mut bytes = [0; 16];
    rng.fill_bytes(&mut bytes);
    uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
}
