//! The kit on disk.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fmt, io};

use ampoule_journal::SigningKey;
use zeroize::Zeroizing;

use crate::kit::{Kit, typed};
use crate::link::Route;
use crate::shell::{blocking, files, system_rng};
use crate::{Error, ErrorKind, Link, Result, decode_text};

/// A kit has about 2 KB. The limit leaves room for an e-mail that the kit was pasted into.
const MAX_KIT_LEN: u64 = 1024 * 1024;

/// Where a recovery kit is or is to be written, and its passphrase.
#[derive(Clone)]
pub struct KitFile {
    path: PathBuf,
    passphrase: Zeroizing<String>,
}

impl KitFile {
    /// Nothing is read or written yet.
    pub fn new(path: impl AsRef<Path>, passphrase: impl Into<String>) -> Self {
        Self { path: path.as_ref().to_owned(), passphrase: Zeroizing::new(passphrase.into()) }
    }

    /// Writes a copy of this kit to the file `new`, under `new`'s passphrase. This file is not changed:
    /// it and any copies of it still open with the old passphrase until they are destroyed.
    pub async fn copy_to(&self, new: &Self) -> Result<()> {
        new.check_absent()?;
        let ((kit, authority), new) = (self.unlock().await?, new.clone());
        blocking(move || new.write((&kit.identity, &kit.route), &authority)).await
    }

    pub(crate) fn check_absent(&self) -> Result<()> {
        if self.path.symlink_metadata().is_ok() { Err(self.taken()) } else { Ok(()) }
    }

    /// Makes the authority key of the identity that `link` invites, and writes its kit.
    pub(super) async fn create(&self, link: &Link) -> Result<SigningKey> {
        let (this, link) = (self.clone(), link.clone());
        blocking(move || {
            let authority = SigningKey::generate(&mut *system_rng());
            this.write((link.identity(), &link.route), &authority).map(|()| authority)
        })
        .await
    }

    pub(crate) async fn unlock(&self) -> Result<(Kit, SigningKey)> {
        let this = self.clone();
        blocking(move || {
            let bytes = files::read_secret(&this.path, MAX_KIT_LEN);
            let bytes = bytes.map_err(|why| Error::file("read the kit", &this.path, why))?;
            let text = decode_text(&bytes).unwrap_or_else(|| String::from_utf8_lossy(&bytes));
            let kit: Kit = Zeroizing::new(text.into_owned()).parse()?;
            let authority = kit.unlock(&this.passphrase)?;
            Ok((kit, authority))
        })
        .await
    }

    /// Deletes a kit that was just written, when the identity could not be created.
    pub(super) fn discard(&self) {
        let _ = std::fs::remove_file(&self.path);
    }

    pub(crate) fn passphrase(&self) -> &str {
        typed(&self.passphrase)
    }

    pub(crate) fn write(&self, member: (&str, &Route), authority: &SigningKey) -> Result<()> {
        let kit =
            Kit::seal(member, authority, &self.passphrase, SystemTime::now(), &mut *system_rng())?;
        let written = files::create(&self.path, Zeroizing::new(kit.to_string()).as_bytes());
        written.map_err(|why| match why.kind() {
            io::ErrorKind::AlreadyExists => self.taken(),
            _ => Error::file("write the kit to", &self.path, why),
        })
    }

    fn taken(&self) -> Error {
        let path = self.path.display();
        ErrorKind::AlreadyExists
            .because(format!("{path} exists, and a kit overwrites nothing; choose another file"))
    }
}

impl fmt::Debug for KitFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KitFile").field("path", &self.path).finish_non_exhaustive()
    }
}
