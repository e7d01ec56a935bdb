//! Saving a file that was received, under a name that its sender chose.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ampoule::{Channel, Content, Download, Message};
use tempfile::NamedTempFile;

use crate::output::{Failure, Outcome};

/// The longest name that a saved file gets before any suffix, in bytes.
const MAX_NAME_LEN: usize = 200;

/// The longest end of a name that counts as its extension, such as `.tar.gz`.
const MAX_EXTENSION_LEN: usize = 32;

/// Saves a message's file or attachment in `folder`, where it appears whole or not at all. Nothing is overwritten, and
/// a file that is there already is not saved twice.
pub async fn save(
    folder: &Path,
    channel: &Channel,
    message: &Message,
    download: Download,
) -> Outcome<PathBuf> {
    let failed = |why| Failure::file("save a file in", folder, why);
    let draft = fs::create_dir_all(folder)
        .and_then(|()| NamedTempFile::with_prefix_in(".ampoule-", folder));
    let mut draft = fill(draft.map_err(failed)?, channel, message, download).await?;
    let (hash, name) =
        (hash_of(draft.path()).map_err(failed)?, harmless(name_of(message).unwrap_or_default()));
    let ((stem, extension), hex) =
        (name.split_at(name.find('.').unwrap_or(name.len())), hash.to_hex());
    // The number of names to try has no limit, since a sender could occupy any fixed number of them beforehand.
    let (mut path, mut tried) = (folder.join(&name), 0u64);
    loop {
        match draft.persist_noclobber(&path) {
            Ok(_) => return Ok(path),
            Err(taken) if taken.error.kind() == io::ErrorKind::AlreadyExists => draft = taken.file,
            Err(other) => return Err(failed(other.error)),
        }
        if path.symlink_metadata().is_ok_and(|it| it.is_file())
            && hash_of(&path).is_ok_and(|held| held == hash)
        {
            return Ok(path);
        }
        tried += 1;
        let again = if tried > 1 { format!("-{tried}") } else { String::new() };
        path = folder.join(format!("{stem}-{}{again}{extension}", &hex[..8]));
    }
}

/// The same under a name that the user has chosen. If another file has that, it fails.
pub async fn save_as(
    path: &Path,
    channel: &Channel,
    message: &Message,
    download: Download,
) -> Outcome {
    let failed = |why| Failure::file("write", path, why);
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = NamedTempFile::with_prefix_in(".ampoule-", folder)
        .map_err(|why| failed(why.kind().into()))?;
    let draft = fill(draft, channel, message, download).await?;
    match draft.persist_noclobber(path) {
        Ok(_) => Ok(()),
        Err(taken) if taken.error.kind() != io::ErrorKind::AlreadyExists => {
            Err(failed(taken.error))
        }
        Err(taken)
            if path.is_file()
                && hash_of(path).map_err(failed)?
                    == hash_of(taken.file.path()).map_err(failed)? =>
        {
            Ok(())
        }
        Err(_) => Err(Failure::file("write", path, "another file has that name; give a new one")),
    }
}

/// Writes out a message's attachment, or else its file.
pub async fn write<W: Write + Send + 'static>(
    channel: &Channel,
    message: &Message,
    download: Download,
    to: W,
) -> ampoule::Result<W> {
    match message.content {
        Some(Content::File { .. }) => channel.read_file(message, to).await,
        _ => channel.read_attachment(download, to).await,
    }
}

/// The name of a message's file or attachment.
pub fn name_of(message: &Message) -> Option<&str> {
    match message.content.as_ref()? {
        Content::File { name, .. } => Some(name),
        Content::Attachment(attachment) => Some(&attachment.name),
        _ => None,
    }
}

/// The draft stays here, so that it is deleted at once if this future is dropped.
async fn fill(
    draft: NamedTempFile,
    channel: &Channel,
    message: &Message,
    download: Download,
) -> Outcome<NamedTempFile> {
    let file =
        draft.as_file().try_clone().map_err(|why| Failure::file("write", draft.path(), why))?;
    Ok(write(channel, message, download, file).await.map(|_| draft)?)
}

/// Makes `name` a safe file name: a single path component that is not hidden, does not look like a flag,
/// and names no device on Windows.
fn harmless(name: &str) -> String {
    let last = name.rsplit(['/', '\\']).next().unwrap_or_default();
    let is_kept = |c: char| match c.is_ascii() {
        true => c.is_alphanumeric() || " .,_-+=@()".contains(c),
        false => ampoule::printable(c.encode_utf8(&mut [0; 4])).len() == c.len_utf8(),
    };
    let name: String = last.chars().map(|c| if is_kept(c) { c } else { '_' }).collect();
    let name = name.trim_start_matches(['.', '-', ' ']);
    let name = shortened(name.trim_end_matches(['.', ' ']));
    let name = name.trim_end_matches(['.', ' ']);
    let stem = name.split('.').next().unwrap_or_default().trim_end().to_ascii_uppercase();
    match stem.trim_end_matches(char::is_numeric) {
        "CON" | "PRN" | "AUX" | "NUL" | "COM" | "LPT" => format!("_{name}"),
        _ if name.is_empty() => "file".to_owned(),
        _ => name.to_owned(),
    }
}

/// Cuts a long name before its extension.
fn shortened(name: &str) -> String {
    let tail = name.ceil_char_boundary(name.len().saturating_sub(MAX_EXTENSION_LEN));
    let (stem, extension) =
        name.split_at(name[tail..].find('.').map_or(name.len(), |dot| tail + dot));
    [&stem[..stem.floor_char_boundary(MAX_NAME_LEN - extension.len())], extension].concat()
}

fn hash_of(path: &Path) -> io::Result<blake3::Hash> {
    Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_senders_name_for_a_file_becomes_one_harmless_part_of_a_path() {
        for (given, saved) in [
            ("../../.ssh/authorized_keys", "authorized_keys"),
            ("/etc/passwd", "passwd"),
            (r"C:\Windows\win.ini", "win.ini"),
            ("C:stream", "C_stream"),
            ("..", "file"),
            ("a/", "file"),
            ("-rf", "rf"),
            ("nul.txt", "_nul.txt"),
            ("a\0\x1b\u{202e}b", "a___b"),
            ("re\u{301}sume\u{301} 🎉.pdf", "re\u{301}sume\u{301} 🎉.pdf"),
        ] {
            assert_eq!(super::harmless(given), saved);
        }
    }

    #[test]
    fn a_long_name_keeps_its_extension() {
        for extension in [".pdf", ".tar.gz", ""] {
            let saved = super::harmless(&format!("{}{extension}", "é".repeat(124)));
            assert_eq!(saved, format!("{}{extension}", "é".repeat((200 - extension.len()) / 2)));
        }
    }
}
