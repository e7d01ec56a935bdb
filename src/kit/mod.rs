//! The files of recovery kits and of their shares.

pub(crate) mod shares;

use std::io;
use std::path::Path;

pub use shares::KitShare;
use zeroize::Zeroizing;

pub(crate) use crate::engine::kit::{Kit, signing_key, strength, typed};
use crate::shell::files;
use crate::{Error, ErrorKind, Result, decode_text};

/// A kit has about 2 KB. The limit leaves room for an e-mail that a kit or a share was pasted into.
const MAX_FILE_LEN: usize = 1024 * 1024;

/// The text of a kit or a share. What is neither UTF-8 nor UTF-16 may be a code page, in which the block is ASCII.
pub(crate) fn text_of(bytes: &[u8]) -> Zeroizing<String> {
    let bytes = &bytes[..bytes.len().min(MAX_FILE_LEN)];
    let text = decode_text(bytes).unwrap_or_else(|| encoding_rs::WINDOWS_1252.decode(bytes).0);
    Zeroizing::new(text.into_owned())
}

pub(crate) fn read_file(verb: &str, path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    files::read_secret(path, MAX_FILE_LEN as u64).map_err(|why| Error::file(verb, path, why))
}

/// Writes a new file. `what` is "kit" or "share".
pub(crate) fn write_file(what: &str, path: &Path, bytes: &[u8]) -> Result<()> {
    files::create(path, bytes).map_err(|why| match why.kind() {
        io::ErrorKind::AlreadyExists => taken(what, path),
        _ => Error::file(&format!("write the {what} to"), path, why),
    })
}

pub(crate) fn taken(what: &str, path: &Path) -> Error {
    let path = path.display();
    ErrorKind::AlreadyExists
        .because(format!("{path} exists, and a {what} overwrites nothing; choose another file"))
}
