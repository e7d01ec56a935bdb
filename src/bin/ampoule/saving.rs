//! Saving a file that was received, under a name that its sender chose.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use ampoule::{Channel, Message};
use tempfile::NamedTempFile;

use crate::output::{Failure, Outcome};

/// The longest name that a saved file gets before any suffix, in bytes.
const MAX_NAME_LEN: usize = 200;

/// Saves a message's file in `folder`, where it appears whole or not at all. Nothing is overwritten, and
/// a file that is there already is not saved twice.
pub async fn save(
    folder: &Path,
    name: &str,
    channel: &Channel,
    message: &Message,
) -> Outcome<PathBuf> {
    let failed = |why| Failure::file("save a file in", folder, why);
    let draft = fs::create_dir_all(folder)
        .and_then(|()| NamedTempFile::with_prefix_in(".ampoule-", folder));
    let mut draft = channel.read_file(message, draft.map_err(failed)?).await?;
    let (hash, name) = (hash_of(draft.path()).map_err(failed)?, harmless(name));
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
    let name = name[..name.floor_char_boundary(MAX_NAME_LEN)].trim_end_matches(['.', ' ']);
    let stem = name.split('.').next().unwrap_or_default().trim_end().to_ascii_uppercase();
    match stem.trim_end_matches(char::is_numeric) {
        "CON" | "PRN" | "AUX" | "NUL" | "COM" | "LPT" => format!("_{name}"),
        _ if name.is_empty() => "file".to_owned(),
        _ => name.to_owned(),
    }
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
}
