//! What an operator does in a relay's home, whether or not the relay is running.

use std::path::Path;

use std::time::Duration;

use ampoule_ascp::fingerprint;
use ampoule_jose::{Curve, PrivateKey};

use super::{Tls, store};
use crate::engine::RelayEngine;

use crate::kit::signing_key;
use crate::shell::{Folder, blocking, files, system_rng};
use crate::trust::Author;
use crate::{
    Database, Directory, Error, ErrorKind, KitFile, Link, Moved, Person, PersonState, Result,
};

/// A relay's home, which can be worked on while the relay runs.
///
/// ```no_run
/// # async fn example() -> ampoule::Result<()> {
/// let home = ampoule::RelayHome::at("relay")?;
/// println!("{}", home.invite("ana", std::time::Duration::from_secs(3600)).await?);
/// home.back_up("relay.copy").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct RelayHome(pub(super) Folder);

impl RelayHome {
    /// The home in this folder. It is opened anew for each call.
    pub fn at(home: impl AsRef<Path>) -> Result<Self> {
        Folder::at(home.as_ref()).map(Self)
    }

    /// Whether a relay's home is there. One that cannot be opened is an error.
    pub async fn exists(&self) -> Result<bool> {
        match self.with(|_| Ok(())).await {
            Err(error) if error.kind() == ErrorKind::WrongHome => Ok(false),
            opened => opened.map(|()| true),
        }
    }

    /// Makes a one-time link with which `identity` joins the organisation.
    pub async fn invite(&self, identity: &str, lifetime: Duration) -> Result<Link> {
        let identity = identity.to_owned();
        self.with(move |engine| engine.invite(&identity, lifetime)).await
    }

    /// The same, even if the name could be taken for a member's. Devices then show it with its fingerprint.
    pub async fn invite_look_alike(&self, identity: &str, lifetime: Duration) -> Result<Link> {
        let identity = identity.to_owned();
        self.with(move |engine| engine.invite_look_alike(&identity, lifetime)).await
    }

    /// Makes a one-time link that gives a known name new keys. Its use ends the old ones, on all devices and in the kit.
    /// The new keys have no seat until an admin has confirmed their fingerprint and added the name again.
    pub async fn invite_again(&self, identity: &str, lifetime: Duration) -> Result<Link> {
        let identity = identity.to_owned();
        self.with(move |engine| engine.invite_again(&identity, lifetime)).await
    }

    /// The organisation's people, in the order in which they joined.
    pub async fn people(&self) -> Result<Vec<Person>> {
        self.with(RelayEngine::people).await
    }

    /// Turns a person's devices and kit away on every relay, until [`resume`](Self::resume). Their groups are told.
    pub async fn suspend(&self, identity: &str) -> Result<Person> {
        self.set_state(identity, PersonState::Suspended).await
    }

    /// Lets them in again.
    pub async fn resume(&self, identity: &str) -> Result<Person> {
        self.set_state(identity, PersonState::Active).await
    }

    /// Ends a person's keys for good. In each group in which they are no admin, an admin's device then removes them.
    pub async fn remove(&self, identity: &str) -> Result<Person> {
        self.set_state(identity, PersonState::Removed).await
    }

    /// Has the root tell devices and mirrors where the relay is going to be, and returns those addresses. `chain` is a
    /// PEM file with the TLS certificate that it will have. What is left out stays as it is. A device follows once its
    /// old way to the relay fails, so announce a move before making it.
    pub async fn announce(&self, urls: &[String], chain: Option<&Path>) -> Result<Vec<String>> {
        let (urls, tls) = (urls.to_vec(), Tls::proxy(chain.map(Path::to_owned)));
        self.with(move |engine| engine.announce_move(&urls, tls.read()?.and_then(|(_, pin)| pin)))
            .await
    }

    /// The link with which anyone joins whom the relay's [provider](crate::RelayConfig::provider)
    /// vouches for. It is no secret, and does not expire.
    pub async fn login_link(&self) -> Result<Link> {
        self.with(RelayEngine::login_link).await
    }

    /// The organisation's directory. What is written through it is written as the root.
    pub fn directory(&self) -> Directory {
        Directory(Author::Root(self.clone()))
    }

    /// Makes a key to which members may escrow theirs, and returns its fingerprint. Its private half is
    /// written to a new file and kept nowhere else. Each member is told, and none gives a key unasked.
    pub async fn enable_escrow(&self, key_file: impl AsRef<Path>) -> Result<String> {
        let path = key_file.as_ref().to_owned();
        self.with(move |engine| {
            let key = PrivateKey::generate(Curve::P256, &mut *system_rng());
            let save = || {
                files::create(&path, key.expose_jwk().as_bytes())
                    .map_err(|why| Error::file("write", &path, why))
            };
            engine.offer_escrow(Some(&key.public()), save).map(|()| fingerprint(&key.public()))
        })
        .await
    }

    /// Takes no further keys in escrow. Those that were given stay in the directory.
    pub async fn disable_escrow(&self) -> Result<()> {
        self.with(|engine| engine.offer_escrow(None, || Ok(()))).await
    }

    /// Writes a new kit for a member whose key is in escrow, and records that where the member sees it.
    /// If the member added a passphrase, the new kit's must be that one.
    pub async fn open_escrow(
        &self,
        identity: &str,
        key_file: impl AsRef<Path>,
        kit: &KitFile,
    ) -> Result<()> {
        kit.check_absent()?;
        let (identity, path, kit) =
            (identity.to_owned(), key_file.as_ref().to_owned(), kit.clone());
        self.with(move |engine| {
            let key = PrivateKey::from_jwk(files::read_text(&path)?.as_bytes()).map_err(|_| {
                let message = format!(
                    "{} is not an escrow key; give the file that was written when escrow was enabled",
                    path.display()
                );
                ErrorKind::InvalidInput.because(message)
            })?;
            let (identity, route, opened) = engine.open_escrow(&identity, &key, kit.passphrase())?;
            let authority = signing_key(&opened).ok_or_else(|| {
                ErrorKind::BadKit.because("that key is not Ed25519, so no kit can hold it")
            })?;
            kit.write((&identity, &route), &authority)
        })
        .await
    }

    /// Makes a one-time link for a [mirror](crate::RelayConfig::mirror): a further relay that keeps
    /// every log equal with this one. It sees all that this one sees, and can enrol nobody.
    pub async fn invite_mirror(&self, name: &str, lifetime: Duration) -> Result<Link> {
        let name = name.to_owned();
        self.with(move |engine| engine.invite_mirror(&name, lifetime)).await
    }

    /// The names of the organisation's mirrors.
    pub async fn mirrors(&self) -> Result<Vec<String>> {
        self.with(RelayEngine::mirrors).await
    }

    /// Ends a mirror's access. Each device refuses it from its next sync with this relay on.
    pub async fn remove_mirror(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.with(move |engine| engine.remove_mirror(&name)).await
    }

    /// The database in which the relay keeps its logs, unless they are in this folder.
    pub async fn database(&self) -> Result<Option<Database>> {
        self.with(|_| Ok(())).await.and_then(|()| store::database(&self.0))
    }

    /// Moves the relay to an empty database, or with `None` into this folder, and verifies the copy.
    /// Relays on the old store stop serving, and are to be started again. Nothing is deleted there.
    /// If it is interrupted, the same call goes on with it.
    pub async fn move_to(&self, database: Option<Database>) -> Result<Moved> {
        let folder = self.0.clone();
        blocking(move || store::move_to(&folder, database)).await
    }

    async fn set_state(&self, identity: &str, state: PersonState) -> Result<Person> {
        let identity = identity.to_owned();
        self.with(move |engine| engine.set_state(&identity, state)).await
    }

    pub(crate) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut RelayEngine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.0.clone();
        blocking(move || work(&mut RelayEngine::open(store::existing(&folder)?, false)?)).await
    }
}
