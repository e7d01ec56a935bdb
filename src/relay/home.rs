//! What an operator does in a relay's home, whether or not the relay is running.

use std::path::Path;
use std::time::Duration;

use crate::engine::Hub;
use crate::shell::{Folder, blocking};
use crate::{ErrorKind, Link, Result};

/// A relay's home.
#[derive(Clone, Debug)]
pub struct RelayHome(Folder);

impl RelayHome {
    /// The home in this folder. It is opened anew for each call.
    pub fn at(home: impl AsRef<Path>) -> Result<Self> {
        Folder::at(home.as_ref()).map(Self)
    }

    /// Makes a one-time link with which `identity` joins the organisation.
    pub async fn invite(&self, identity: &str, lifetime: Duration) -> Result<Link> {
        let identity = identity.to_owned();
        self.with(move |hub| hub.invite(&identity, lifetime)).await
    }

    /// Makes a one-time link for a [mirror](crate::RelayConfig::mirror): a further relay that keeps
    /// every log equal with this one. It sees all that this one sees, and can enrol nobody.
    pub async fn invite_mirror(&self, name: &str, lifetime: Duration) -> Result<Link> {
        let name = name.to_owned();
        self.with(move |hub| hub.invite_mirror(&name, lifetime)).await
    }

    /// The names of the organisation's mirrors.
    pub async fn mirrors(&self) -> Result<Vec<String>> {
        self.with(Hub::mirrors).await
    }

    /// Ends a mirror's access. Each device refuses it from its next sync with this relay on.
    pub async fn remove_mirror(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.with(move |hub| hub.remove_mirror(&name)).await
    }

    /// Copies the home as of now, with its private keys, into a new folder. The relay is not held up.
    pub async fn back_up(&self, folder: impl AsRef<Path>) -> Result<()> {
        let copy = Folder::at(folder.as_ref())?;
        if copy.is_home() {
            let message =
                format!("{} is a home already; give a new folder", folder.as_ref().display());
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        self.with(move |hub| {
            let had_folder = copy.exists();
            hub.back_up(copy.created()?.disk).inspect_err(|_| copy.discard(!had_folder))
        })
        .await
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Hub) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let platform = self.0.existing("give the home of a relay with `--home`")?;
        blocking(move || work(&mut Hub::open(platform, false)?)).await
    }
}
