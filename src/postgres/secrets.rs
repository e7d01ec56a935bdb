//! The organisation's private keys, sealed under a key that only the relays' homes have.

use ampoule_jose::{Jwe, Object};
use zeroize::Zeroizing;

use super::session::{Session, Step, column};
use crate::engine::store::Secrets;
use crate::shell::{StoreKey, system_rng};
use crate::{Error, Result};

pub(super) struct SealedSecrets<'a> {
    pub(super) session: &'a Session<'a>,
    pub(super) key: &'a StoreKey,
}

impl Secrets for SealedSecrets<'_> {
    fn read(&mut self) -> Result<Option<Zeroizing<Vec<u8>>>> {
        let rows = self.session.query(Step::new(
            "SELECT secrets FROM ampoule_organisation WHERE secrets IS NOT NULL",
        ))?;
        let Some(row) = rows.first() else { return Ok(None) };
        let sealed = Jwe::from_compact(column(row, 0)?).map_err(|_| Error::lost_keys())?;
        sealed.open(self.key.expose()).map(Some).map_err(|_| StoreKey::lacking())
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let sealed = Jwe::seal(Object::new(), bytes, self.key.expose(), &mut *system_rng());
        let sealed = sealed.map_err(Error::storage)?.to_compact();
        self.session
            .write(vec![Step::new("UPDATE ampoule_organisation SET secrets = $1").with(sealed)])
    }
}
