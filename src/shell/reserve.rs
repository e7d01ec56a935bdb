//! Room that a device holds back for when its disk is full. Deleting from the database takes fresh pages too.

use std::fs;
use std::io;

use super::{Folder, files};

const RESERVE_LEN: u64 = 2 * 1024 * 1024;

/// The reserve is taken again when this is dropped.
pub(crate) struct LentReserve<'a>(&'a Folder);

impl Folder {
    /// Takes the reserve, unless it is there or there is no room for it.
    pub(crate) fn keep_reserve(&self) {
        let path = self.reserve();
        if !path.exists() && files::create_anew(&path).and_then(fill).is_err() {
            let _ = fs::remove_file(path);
        }
    }

    pub(crate) fn lend_reserve(&self) -> LentReserve<'_> {
        let _ = fs::remove_file(self.reserve());
        LentReserve(self)
    }

    /// The room that the database takes, with a damaged one that a repair has left.
    pub(crate) fn room_of_databases(&self) -> u64 {
        let found = [self.database(), self.damaged()].into_iter().flat_map(fs::metadata);
        found.map(|metadata| files::room_of(&metadata)).sum()
    }
}

impl Drop for LentReserve<'_> {
    fn drop(&mut self) {
        self.0.keep_reserve();
    }
}

/// Where blocks cannot be allocated outright, it writes noise, which no file system can compress.
fn fill(mut file: fs::File) -> io::Result<()> {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    if rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, RESERVE_LEN).is_ok() {
        return Ok(());
    }
    io::copy(&mut io::Read::take(blake3::Hasher::new().finalize_xof(), RESERVE_LEN), &mut file)
        .map(drop)
}
