//! The kit as an app holds it: in a file, or as bytes.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ampoule_ascp::fold;
use ampoule_journal::{Secret, SigningKey};
use zeroize::Zeroizing;

use crate::kit::{self, Kit, KitShare, shares, strength, typed};
use crate::link::Route;
use crate::shell::{blocking, system_rng};
use crate::{ErrorKind, Link, Result, name};

/// A recovery kit and its passphrase. The kit is in a file, or is to be written to one, or is held as bytes.
///
/// An app without a file dialog keeps the bytes in the user's cloud storage, and a generated key in the keychain:
///
/// ```no_run
/// use ampoule::{KitFile, Node};
///
/// # async fn example(link: ampoule::Link, store: impl Fn(&[u8], &str)) -> ampoule::Result<()> {
/// let key = KitFile::generate_key();
/// let kit = KitFile::generate(&link, link.identity(), &key).await?;
/// // Both must be safe before the relay hears of the key.
/// store(&kit.to_bytes().await?, &key);
/// let node = Node::join("ana", &link, Some(&kit)).await?;
/// # node.close().await
/// # }
/// ```
#[derive(Clone)]
pub struct KitFile {
    place: Place,
    passphrase: Zeroizing<String>,
}

#[derive(Clone)]
enum Place {
    File(PathBuf),
    Memory(Zeroizing<Vec<u8>>),
}

impl KitFile {
    /// Nothing is read or written yet.
    pub fn new(path: impl AsRef<Path>, passphrase: impl Into<String>) -> Self {
        Self {
            place: Place::File(path.as_ref().to_owned()),
            passphrase: Zeroizing::new(passphrase.into()),
        }
    }

    /// A kit that [`to_bytes`](Self::to_bytes) gave, or a kit file's content. It is not looked at yet.
    pub fn from_bytes(bytes: impl Into<Vec<u8>>, passphrase: impl Into<String>) -> Self {
        Self {
            place: Place::Memory(Zeroizing::new(bytes.into())),
            passphrase: Zeroizing::new(passphrase.into()),
        }
    }

    /// A new kit in memory, with which `identity` can [join](crate::Node::join) by `link`.
    pub async fn generate(
        link: &Link,
        identity: &str,
        passphrase: impl Into<String>,
    ) -> Result<Self> {
        let identity = identity.trim();
        let identity =
            name::checked("an identity's", identity.strip_prefix("mailto:").unwrap_or(identity))?;
        if !link.is_invite() || (!link.is_login() && fold(&identity) != fold(link.identity())) {
            return Err(ErrorKind::BadLink.because(format!("that link does not invite {identity}")));
        }
        let authority = SigningKey::generate(&mut *system_rng());
        Self::in_memory((identity, link.route.clone(), authority), passphrase.into()).await
    }

    /// 160 random bits as text, to use in place of a passphrase.
    pub fn generate_key() -> String {
        let secret = Secret::generate(&mut *system_rng());
        let digits = Zeroizing::new(hex::encode(secret.expose()));
        (0..8).map(|group| &digits[5 * group..][..5]).collect::<Vec<_>>().join("-")
    }

    /// Whether the passphrase is so short, common or repetitive that whoever finds the kit can guess it.
    pub fn has_weak_passphrase(&self) -> bool {
        strength::is_weak(&self.passphrase)
    }

    /// The kit's text, which is still locked by the passphrase.
    pub async fn to_bytes(&self) -> Result<Vec<u8>> {
        let this = self.clone();
        blocking(move || Ok(this.read()?.to_vec())).await
    }

    /// Writes that to a new private file. Nothing is overwritten.
    pub async fn save_as(&self, path: impl AsRef<Path>) -> Result<()> {
        let (this, path) = (self.clone(), path.as_ref().to_owned());
        blocking(move || kit::write_file("kit", &path, &this.read()?)).await
    }

    /// The same kit in memory, under another passphrase. Copies of this one still open with the old one.
    pub async fn with_passphrase(&self, passphrase: impl Into<String>) -> Result<Self> {
        let (kit, authority) = self.unlock().await?;
        Self::in_memory((kit.identity, kit.route, authority), passphrase.into()).await
    }

    /// Writes a copy of this kit to the file `new`, under `new`'s passphrase. This file is not changed:
    /// it and any copies of it still open with the old passphrase until they are destroyed.
    pub async fn copy_to(&self, new: &Self) -> Result<()> {
        new.check_absent()?;
        let ((kit, authority), new) = (self.unlock().await?, new.clone());
        blocking(move || new.write((&kit.identity, &kit.route), &authority)).await
    }

    /// Splits the kit into `count` shares for guardians, of which any `needed` give it back. The kit goes on working.
    pub async fn split(&self, count: u8, needed: u8) -> Result<Vec<KitShare>> {
        let (kit, authority) = self.unlock().await?;
        shares::split((&kit.identity, &kit.route), &authority, (count, needed), &mut *system_rng())
    }

    /// The kit that shares give, in memory and under a new passphrase. The error names shares that are too few, or of
    /// different splits.
    pub async fn combine(shares: &[KitShare], passphrase: impl Into<String>) -> Result<Self> {
        Self::in_memory(shares::combine(shares)?, passphrase.into()).await
    }

    /// Whether there is a kit already. Otherwise it is a file that is still to be written.
    pub(crate) fn exists(&self) -> bool {
        self.check_absent().is_err()
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        matches!(self.place, Place::Memory(_))
    }

    pub(crate) fn check_absent(&self) -> Result<()> {
        let path = self.path()?;
        if path.symlink_metadata().is_ok() { Err(kit::taken("kit", path)) } else { Ok(()) }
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
            let kit: Kit = kit::text_of(&this.read()?).parse()?;
            let authority = kit.unlock(&this.passphrase)?;
            Ok((kit, authority))
        })
        .await
    }

    /// The key of a kit that must be for the identity and the organisation that `link` names.
    pub(super) async fn unlock_for(&self, link: &Link) -> Result<SigningKey> {
        let (kit, authority) = self.unlock().await?;
        kit.check_is_for(link).map(|()| authority)
    }

    /// Deletes a kit that was just written, when the identity could not be created.
    pub(super) fn discard(&self) {
        let _ = self.path().map(std::fs::remove_file);
    }

    pub(crate) fn passphrase(&self) -> &str {
        typed(&self.passphrase)
    }

    pub(crate) fn write(&self, member: (&str, &Route), authority: &SigningKey) -> Result<()> {
        kit::write_file("kit", self.path()?, seal(member, authority, &self.passphrase)?.as_bytes())
    }

    async fn in_memory(
        (identity, route, authority): (String, Route, SigningKey),
        passphrase: String,
    ) -> Result<Self> {
        let passphrase = Zeroizing::new(passphrase);
        blocking(move || {
            let text = seal((&identity, &route), &authority, &passphrase)?;
            Ok(Self::from_bytes(text.as_bytes(), passphrase.as_str()))
        })
        .await
    }

    fn read(&self) -> Result<Zeroizing<Vec<u8>>> {
        match &self.place {
            Place::File(path) => kit::read_file("read the kit", path),
            Place::Memory(bytes) => Ok(bytes.clone()),
        }
    }

    /// The file to write to.
    fn path(&self) -> Result<&Path> {
        match &self.place {
            Place::File(path) => Ok(path),
            Place::Memory(_) => Err(ErrorKind::AlreadyExists
                .because("that is a kit already; name a file for the new one")),
        }
    }
}

impl fmt::Debug for KitFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KitFile").field("path", &self.path().ok()).finish_non_exhaustive()
    }
}

fn seal(
    member: (&str, &Route),
    authority: &SigningKey,
    passphrase: &str,
) -> Result<Zeroizing<String>> {
    let kit = Kit::seal(member, authority, passphrase, SystemTime::now(), &mut *system_rng())?;
    Ok(Zeroizing::new(kit.to_string()))
}
