//! Files that are private to the user, and appear whole or not at all.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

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

/// Has `fill` write a new private file, which appears whole or not at all. One of that name is an error.
pub(crate) async fn create_with<F: Future<Output = crate::Result<NamedTempFile>>>(
    path: PathBuf,
    fill: impl FnOnce(NamedTempFile) -> F,
) -> crate::Result<()> {
    let failed = |path: &Path, why| crate::Error::file("write", path, why);
    if path.symlink_metadata().is_ok() {
        let why = format!("{} is there already; name a new file", path.display());
        return Err(crate::ErrorKind::AlreadyExists.because(why).about(path.display()));
    }
    let filled = fill(draft(&path).map_err(|why| failed(&path, why))?).await?;
    super::blocking(move || publish(filled, &path, false).map_err(|why| failed(&path, why))).await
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

/// Makes a private folder within a home, unless it is there.
pub fn make_subfolder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    make_folder(path)?;
    #[cfg(unix)]
    {
        use rustix::fs::{Mode, OFlags};
        let folder = rustix::fs::open(
            path,
            OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        give_to_owner(&folder.into(), path);
    }
    Ok(())
}

/// Opens a file of a home for reading and writing, and makes it a private one if need be.
pub fn open_or_create(path: &Path) -> io::Result<File> {
    let open = || File::options().read(true).write(true).open(path);
    match if_found(open())?.map_or_else(|| create_new(path), Ok) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => open(),
        file => file,
    }
}

/// Makes an empty private file in a home, in place of any of that name.
pub(crate) fn create_anew(path: &Path) -> io::Result<File> {
    match create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            if_found(std::fs::remove_file(path)).and_then(|_| create_new(path))
        }
        file => file,
    }
}

/// A `draft` within a home.
pub fn draft_in_home(path: &Path) -> io::Result<NamedTempFile> {
    draft(path).inspect(|draft| give_to_owner(draft.as_file(), path))
}

fn create_new(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
        .read(true)
        .write(true)
        .create_new(true)
        .open(path)
        .inspect(|file| give_to_owner(file, path))
}

/// Gives a file that root has just made to the owner of its folder, who would otherwise be locked out. It must never be called
/// for a file that was there before, which that owner may have linked to anything.
fn give_to_owner(file: &File, path: &Path) {
    #[cfg(unix)]
    if rustix::process::geteuid().is_root()
        && let Ok(folder) = parent(path).metadata()
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        // Some file systems have no owners, and lock nobody out.
        let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
    }
    #[cfg(not(unix))]
    let _ = (file, path);
}

/// Deletes a file if it is there, and [overwrites](overwrite_unlinked) it.
pub(crate) fn shred(path: &Path) -> io::Result<()> {
    let is_file = path.symlink_metadata().is_ok_and(|it| it.is_file());
    let file = is_file.then(|| File::options().read(true).write(true).open(path).ok()).flatten();
    if_found(std::fs::remove_file(path))?;
    file.into_iter().for_each(overwrite_unlinked);
    Ok(())
}

/// Writes zeros over a file that has no name left. Flash memory and some file systems keep the old blocks all the same.
pub(crate) fn overwrite_unlinked(mut file: File) {
    #[cfg(unix)]
    if file.metadata().is_ok_and(|it| std::os::unix::fs::MetadataExt::nlink(&it) > 0) {
        return;
    }
    let mut overwrite = || {
        let (len, zeros) = (file.metadata()?.len(), vec![0; 256 * 1024]);
        io::Seek::rewind(&mut file)?;
        for start in (0..len).step_by(zeros.len()) {
            file.write_all(&zeros[..zeros.len().min((len - start) as usize)])?;
        }
        file.sync_data()
    };
    let _ = overwrite();
}

/// Has an error of a home's file name that file.
pub(crate) fn named<T>(path: &Path, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|why| crate::Error::in_home(path, why).into_io())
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
