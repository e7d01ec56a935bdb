//! The root's word on relays: appointing a mirror, and dismissing it.

use ampoule_ascp::{Draft, Signer, Time, fold};
use ampoule_jose::PublicKey;
use uuid::Uuid;

use super::RelayTransaction;
use super::state::BOOTSTRAP;
use crate::directory::RELAY;
use crate::{Error, ErrorKind, Remedy, Result, name};

impl RelayTransaction<'_, '_> {
    /// Each mirror's name, and the id of its appointment.
    pub(super) fn mirrors(&mut self) -> Result<Vec<(String, Uuid)>> {
        let organisation = self.directory().0.organisation()?;
        let relays = organisation.iter().flat_map(|organisation| organisation.relays());
        let name =
            |identity: &str| Some(identity.strip_prefix(RELAY)?.strip_prefix(':')?.to_owned());
        Ok(relays.filter_map(|relay| Some((name(&relay.name)?, relay.id))).collect())
    }

    pub(super) fn appoint(
        &mut self,
        identity: &str,
        key: &PublicKey,
        enrolled: (Uuid, Uuid),
    ) -> Result<()> {
        self.sign_as_root(BOOTSTRAP, |draft| draft.appoint(identity, key, enrolled))
    }

    pub(super) fn dismiss(&mut self, name: &str) -> Result<()> {
        let found = self.mirrors()?.into_iter().find(|(own, _)| fold(own) == fold(name));
        let (_, id) = found.ok_or_else(|| {
            let name = name::printable(name);
            ErrorKind::UnknownIdentity
                .because(format!("there is no mirror `{name}`"))
                .about(name)
                .with_remedy(Remedy::ListMirrors)
        })?;
        self.sign_as_root(BOOTSTRAP, |draft| draft.withdraw(id, &[]))?;
        self.state.reloaded = true;
        Ok(())
    }

    /// Has the root sign a sequence, and adds it to one of the directory's two logs.
    pub(super) fn sign_as_root<T>(
        &mut self,
        which: usize,
        write: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> Result<T> {
        let root = self.directory().0.organisation()?.map(|organisation| organisation.root);
        let (key, log) = (self.state.root_key()?, self.state.profile.directory.get(which).copied());
        let (root, log) = root.zip(log).ok_or_else(|| Error::damaged("the directory"))?;
        let (key, latest) = (&key.clone(), self.directory().0.latest(root)?);
        let signer = Signer { identity: root, certificate: root, key };
        let mut draft =
            Draft::new(signer, Time::from(self.tables.now).after(latest), self.tables.rng);
        let (value, entry) = (write(&mut draft), draft.sign(log));
        self.enter(log, &entry).map(|()| value)
    }
}
