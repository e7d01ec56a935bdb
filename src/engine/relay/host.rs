//! The relay's answers to ALSP.

use std::time::SystemTime;

use ampoule_alsp::{Access, Code, Fault, Host, LogId, Logs, Peer, Standing, StoreError};
use ampoule_ascp::{Envelope, fold};
use ampoule_jose::PublicKey;
use rand_core::CryptoRng;

use super::Shift;
use crate::Result;
use crate::engine::escrow::{COLLECT, DEPOSIT};
use crate::engine::people::seat_key;

impl Host for Shift<'_, '_> {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut self.tables.logs
    }

    fn now(&self) -> SystemTime {
        self.tables.now
    }

    fn rng(&mut self) -> &mut dyn CryptoRng {
        self.tables.rng
    }

    fn recognise(
        &mut self,
        identity: &str,
        key: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError> {
        Ok(match self.people().recognise(identity, key)? {
            (Standing::Stranger, _) if self.deposit_for(identity, key)?.is_some() => {
                (Standing::Member, None)
            }
            known => known,
        })
    }

    fn resolve(&mut self, kid: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(self.people().resolve(kid)?)
    }

    fn access(
        &mut self,
        log: LogId,
        _: &Peer,
        key: Option<&PublicKey>,
    ) -> Result<Access, StoreError> {
        Ok(match key.and_then(seat_key) {
            _ if self.is_directory(log) => Access::Full,
            Some(key) => self.group_access(log, key)?,
            None => Access::Denied,
        })
    }

    fn stored(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<(), StoreError> {
        if self.is_directory(log) {
            payloads.iter().try_for_each(|(_, entry)| self.file(log, entry))?;
        } else {
            self.reduce(log, payloads)?;
        }
        Ok(())
    }

    fn may_open(
        &mut self,
        log: LogId,
        _: &Peer,
        key: &PublicKey,
        first: &[u8],
    ) -> Result<bool, StoreError> {
        let Some(key) = seat_key(key) else { return Ok(false) };
        Ok(self.is_seated_by(log, key, first)?)
    }

    fn has_room(
        &mut self,
        log: LogId,
        peer: &Peer,
        _: usize,
    ) -> Result<Result<(), Fault>, StoreError> {
        let fault = || {
            Code::LimitExceeded.fatal(
                "a group has too many seats and removals; an admin must remove whoever made them",
            )
        };
        Ok(self.is_affordable(log, seat_key(&peer.key))?.then_some(()).ok_or_else(fault))
    }

    fn enrol(
        &mut self,
        peer: &Peer,
        challenge: &str,
        bundle: &str,
    ) -> Result<Result<(), Fault>, StoreError> {
        Ok(match Envelope::parse(bundle.as_bytes(), self.state.profile.references) {
            Ok(envelope) => self.introduce(peer, &envelope, bundle)?,
            Err(_) => self.redeem(peer, challenge, bundle)?,
        })
    }

    fn answer(
        &mut self,
        peer: &Peer,
        method: &str,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(match method {
            DEPOSIT => self.take_deposit(peer, body)?,
            COLLECT => self.deposit_for(&peer.identity, &peer.key)?.map(|deposit| deposit.sealed),
            _ => None,
        })
    }
}

impl Shift<'_, '_> {
    fn is_directory(&self, log: LogId) -> bool {
        [self.state.profile.bootstrap, self.state.profile.references].contains(&log)
    }

    /// Files an entry of the directory, and notes whose sessions it could affect.
    pub(super) fn file(&mut self, log: LogId, entry: &[u8]) -> Result<()> {
        let mut people = self.people();
        for finding in people.0.add(log, entry)? {
            tracing::warn!("{finding}");
        }
        let signer = Envelope::parse(entry, log).ok().map(|it| people.0.certificate(it.signer()));
        let signer = signer.transpose()?.flatten();
        self.spoke.extend(signer.map(|certificate| fold(&certificate.identity.name)));
        Ok(())
    }
}
