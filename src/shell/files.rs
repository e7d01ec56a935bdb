//! Files that are private to the user, and appear whole or not at all.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::Path;

use tempfile::NamedTempFile;
use zeroize::Zeroizing;

/// The longest file of keys or certificates.
const MAX_TEXT_LEN: u64 = 1024 * 1024;

/// A private file beside `path`, to be given that name once it is complete.
pub(crate) fn draft(path: &Path) -> io::Result<NamedTempFile> {
    // The temporary name would only confuse whoever reads the error.
    NamedTempFile::with_prefix_in(".ampoule-", parent(path)).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => io::Error::new(error.kind(), "its folder does not exist"),
        kind => kind.into(),
    })
}

/// Whether `path` is safe to replace: it is absent, starts with `magic`, or holds only a prefix of `magic`.
pub(crate) fn is_absent_or_starts_with(path: &Path, magic: &[u8]) -> io::Result<bool> {
    if !path.is_file() {
        return Ok(!path.exists());
    }
    let mut start = Vec::new();
    File::open(path)?.take(magic.len() as u64).read_to_end(&mut start)?;
    Ok(magic.starts_with(&start))
}

/// Gives a draft its name, durably. Unless `replace` is set, a file of that name is an error.
pub(crate) fn publish(draft: NamedTempFile, path: &Path, replace: bool) -> io::Result<()> {
    draft.as_file().sync_all()?;
    if replace { draft.persist(path) } else { draft.persist_noclobber(path) }?;
    sync_parent(path)
}

/// Writes a new private file. One of that name is an error.
pub(crate) fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = draft(path)?;
    draft.write_all(bytes)?;
    publish(draft, path, false)
}

/// Reads a file of keys or certificates. A file that is not text gives an empty string.
pub(crate) fn read_text(path: &Path) -> crate::Result<Zeroizing<String>> {
    let bytes =
        read_secret(path, MAX_TEXT_LEN).map_err(|why| crate::Error::file("read", path, why))?;
    Ok(Zeroizing::new(crate::decode_text(&bytes).unwrap_or_default().into_owned()))
}

/// Makes a private folder durably, unless it is there.
pub(crate) fn make_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).and_then(|()| sync_parent(path))
}

/// Options that open a file for writing, and make it a private one if need be.
pub(crate) fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create(true).truncate(false);
    options
}

/// The room that a file takes on the disk, which is less than its length if it has holes.
pub(crate) fn room_of(metadata: &std::fs::Metadata) -> u64 {
    #[cfg(unix)]
    return metadata.len().min(std::os::unix::fs::MetadataExt::blocks(metadata) * 512);
    #[cfg(not(unix))]
    metadata.len()
}

/// Makes the error of a missing file `None`.
pub(crate) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Makes the last change to the name `path` durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(parent(path))?.sync_all() } else { Ok(()) }
}

/// Reads a file of at most `limit` bytes that may hold a secret.
pub(crate) fn read_secret(path: &Path, limit: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = File::open(path)?;
    let mut bytes =
        Zeroizing::new(Vec::with_capacity(file.metadata()?.len().min(limit) as usize + 1));
    match file.take(limit + 1).read_to_end(&mut bytes)? as u64 {
        len if len > limit => Err(io::ErrorKind::FileTooLarge.into()),
        _ => Ok(bytes),
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
