//! The root's word on relays: appointing a mirror, and dismissing it.

use ampoule_ascp::fold;
use ampoule_jose::PublicKey;
use uuid::Uuid;

use super::context::BOOTSTRAP;
use super::directory::Directory;
use crate::directory::RELAY;
use crate::{ErrorKind, Remedy, Result, name};

impl Directory<'_, '_> {
    /// Each mirror's name, and the id of its appointment.
    pub(super) fn mirrors(&mut self) -> Result<Vec<(String, Uuid)>> {
        let organisation = self.cx.view().0.organisation()?;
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
        self.cx.stale.logs = true;
        Ok(())
    }
}
