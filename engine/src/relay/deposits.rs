//! A linked device's keys, which wait at the relay, sealed, until that device collects them.

use ampoule_alsp::{Peer, Standing};
use ampoule_ascp::fold;
use ampoule_jose::PublicKey;

use super::context::Context;
use crate::handover::{Deposit, LIFETIME, MAX_DEPOSIT_LEN};
use crate::{Result, seconds};

/// The hash of an identity to its [`Deposit`]s.
const DEPOSITS: &[u8] = b"d";

/// The most unused device links of one identity. A further one displaces the oldest.
const MAX_DEPOSITS: usize = 16;

/// A deposit, with the key of the device that made it.
type Held = (PublicKey, Deposit);

/// The keys of linked devices that wait at a relay, for one transaction.
pub(super) struct Deposits<'a, 't> {
    pub(super) cx: Context<'a, 't>,
}

impl Deposits<'_, '_> {
    pub(super) fn take_deposit(&mut self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        let deposit =
            rmp_serde::from_slice::<Deposit>(body).ok().filter(|_| body.len() <= MAX_DEPOSIT_LEN);
        let certified = self.is_member(&peer.identity, &peer.key)?;
        let Some(mut deposit) = deposit.filter(|_| certified) else { return Ok(None) };
        deposit.expires = deposit.expires.min(seconds(self.cx.tables.now) + LIFETIME);
        let (reply, mut held) = (deposit.device.to_bytes(), self.deposits(&peer.identity)?);
        if held.iter().all(|(_, other)| other.device != deposit.device) {
            held.insert(0, (peer.key.clone(), deposit));
            held.truncate(MAX_DEPOSITS);
            self.cx.tables.meta.save(&deposits_row(&peer.identity), &held)?;
        }
        Ok(Some(reply))
    }

    /// The deposit that `key` may collect. It lapses when its depositor is withdrawn.
    pub(super) fn deposit_for(
        &mut self,
        identity: &str,
        key: &PublicKey,
    ) -> Result<Option<Deposit>> {
        let usable = |(_, it): &Held| it.collector == *key && !it.sealed.is_empty();
        let Some((depositor, deposit)) = self.deposits(identity)?.into_iter().find(usable) else {
            return Ok(None);
        };
        Ok(self.is_member(identity, &depositor)?.then_some(deposit))
    }

    /// Whether a device's own keys still wait here.
    pub(super) fn has_deposit(&self, peer: &Peer) -> Result<bool> {
        let held = self.deposits(&peer.identity)?;
        Ok(held.iter().any(|(_, it)| it.device == peer.key && !it.sealed.is_empty()))
    }

    /// Empties the deposit of a device that has connected. Its row stays until it expires, so that a
    /// linker that missed the reply cannot bring it back.
    pub(super) fn end_deposit(&mut self, peer: &Peer) -> Result<()> {
        let mut held = self.deposits(&peer.identity)?;
        if let Some((_, deposit)) = held.iter_mut().find(|(_, it)| it.device == peer.key) {
            deposit.sealed.clear();
            self.cx.tables.meta.save(&deposits_row(&peer.identity), &held)?;
        }
        Ok(())
    }

    pub(super) fn delete_expired(&mut self) -> Result<()> {
        let (now, meta) = (seconds(self.cx.tables.now), &mut self.cx.tables.meta);
        for (key, deposits) in meta.list::<Vec<Held>>(DEPOSITS)? {
            if deposits.iter().all(|(_, deposit)| deposit.expires <= now) {
                meta.remove(&[DEPOSITS, &key].concat())?;
            }
        }
        Ok(())
    }

    pub(super) fn delete_all(&mut self) -> Result<()> {
        self.cx.tables.meta.clear(DEPOSITS, |_| true)
    }

    fn is_member(&mut self, identity: &str, key: &PublicKey) -> Result<bool> {
        Ok(self.cx.view().recognise(identity, key)?.0 == Standing::Member)
    }

    fn deposits(&self, identity: &str) -> Result<Vec<Held>> {
        let mut held: Vec<Held> =
            self.cx.tables.meta.load(&deposits_row(identity))?.unwrap_or_default();
        held.retain(|(_, deposit)| deposit.expires > seconds(self.cx.tables.now));
        Ok(held)
    }
}

fn deposits_row(identity: &str) -> Vec<u8> {
    [DEPOSITS, blake3::hash(fold(identity).as_bytes()).as_bytes()].concat()
}
