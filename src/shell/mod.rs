//! The real world around an engine: files, a thread, and sockets on tokio.

mod connection;
mod driver;
mod fetch;
pub(crate) mod files;
mod folder;
mod listener;
mod store_file;
mod task;

pub(crate) use connection::{Connection, Ending, dial, dial_relay, dial_relay_from};
pub(crate) use driver::{Driver, EngineHandle, blocking};
pub(crate) use fetch::{FetchError, Fetcher};
pub(crate) use folder::{Folder, Scratch, system_platform, system_rng};
pub(crate) use listener::{Admission, Listener, Serving, self_signed};
pub(crate) use store_file::StoreFile;
pub use store_file::StoreKey;
pub(crate) use task::Task;
