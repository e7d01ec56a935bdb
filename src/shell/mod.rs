//! The real world around an engine: files, a thread, and sockets on tokio.

mod coalescing_backend;
mod database_file;
mod dial;
mod disk;
mod driver;
mod fetch;
mod file_watch;
pub(crate) mod files;
mod folder;
mod listener;
mod pipe;
mod proxy;
mod relock;
mod reserve;
mod salvage;
mod scratch;
mod spare;
mod sparing_backend;
mod store_file;
mod tcp;
mod write_behind;
mod writers;

pub(crate) use dial::{dial_relay, in_relays_time};
pub(crate) use driver::{Connection, Driver, DriverOptions, Ending, EngineHandle, blocking};
pub(crate) use fetch::{FetchError, Fetcher};
pub(crate) use folder::{CAN_SHARE, Folder, system_platform, system_rng};
pub(crate) use listener::{Admission, Listener, OtherProtocol, Serving, self_signed};
pub(crate) use pipe::{Remote, SocketPipe, Transport};
pub use proxy::Proxy;
pub(crate) use salvage::Salvaged;
pub(crate) use scratch::Scratch;
pub(crate) use spare::SpareKeeper;
pub(crate) use store_file::StoreFile;
pub use store_file::StoreKey;
use tokio_util::task::AbortOnDropHandle;
pub(crate) use write_behind::write_behind;
pub(crate) use writers::{DEFAULT_PATIENCE, Writers};

/// A background task that ends when this is dropped.
pub(crate) type Task = AbortOnDropHandle<()>;

pub(crate) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Task {
    AbortOnDropHandle::new(tokio::spawn(work))
}
