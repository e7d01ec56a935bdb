//! Keeping the relay's copy of this device's push registration current, and telling it what needs no push.

use ampoule_alsp::ConnectionId;

use super::Exchange;
use crate::Result;
use crate::device::DeviceTransaction;
use crate::push::{RECEIVED, REGISTER, Registration, STATE, State};
use crate::table::{decode, encode};

/// The longest VAPID key that is taken. One has 87 characters.
const MAX_KEY_LEN: usize = 128;

/// What one connection knows of the registration.
#[derive(Debug, Default)]
pub(super) struct Registering {
    has_asked: bool,
    /// Once the relay has answered: the digest of the registration that it has, if it has one.
    held: Option<Option<u64>>,
    /// How many entries had come when the relay was last told that all are stored.
    confirmed: Option<u64>,
}

impl Exchange<'_> {
    /// Does what is due on an idle connection to the relay. Returns whether it has given the sessions more to do.
    pub(super) fn keep_registered(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        let relay = self
            .peers
            .keys()
            .copied()
            .rfind(|id| self.is_own_relay(*id) && self.endpoint.is_settled(*id));
        let Some((id, peer_state)) =
            relay.filter(|_| tx.kit.is_none()).and_then(|id| Some((id, self.peers.get_mut(&id)?)))
        else {
            return Ok(false);
        };
        let (push, received) =
            (&mut peer_state.push, self.endpoint.traffic(id).unwrap_or_default().entries_taken);
        if push.held.flatten().is_some() && push.confirmed.replace(received) != Some(received) {
            self.endpoint.call(tx, id, RECEIVED, &encode(&received)?)?;
            self.endpoint.barrier(tx, id)?;
            return Ok(true);
        }
        if !std::mem::take(&mut tx.state.groups.due.push) {
            return Ok(false);
        }
        let Some(registration) = tx.push().registration()? else { return Ok(false) };
        let digest = registration.as_ref().map(Registration::digest).transpose()?;
        match push.held {
            None if !std::mem::replace(&mut push.has_asked, true) => {
                self.endpoint.call(tx, id, STATE, &[])?
            }
            Some(held) if held != digest => {
                push.held = Some(digest);
                self.endpoint.call(tx, id, REGISTER, &encode(&registration)?)?;
            }
            _ => return Ok(false),
        }
        self.endpoint.barrier(tx, id)?;
        Ok(true)
    }

    pub(super) fn take_push_state(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        body: Option<Vec<u8>>,
    ) -> Result<()> {
        let state = body
            .and_then(|body| decode::<State>(&body).ok())
            .filter(|it| it.key.len() <= MAX_KEY_LEN);
        let push = self
            .peers
            .get_mut(&id)
            .map(|it| &mut it.push)
            .filter(|it| it.has_asked && it.held.is_none());
        let Some((State { key, digest, is_gone }, push)) = state.zip(push) else { return Ok(()) };
        push.held = Some(digest);
        tx.push().note_key(key)?;
        let own = tx.push().registration()?.flatten().map(|it| it.digest()).transpose()?;
        if is_gone && own.is_some() && own == digest { tx.push().note_gone() } else { Ok(()) }
    }
}
