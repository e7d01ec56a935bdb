//! Letting in a device or a kit that this relay has not heard of, as after a restore or a recovery from a bundle.
//!
//! It answers the challenge with the directory's entries from the root down to its own certificate, one to a line. The
//! relay takes an entry only if its signer counts by then and it declares something new. The directory then decides.

use ampoule_alsp::{Code, Fault, LogId, Peer, Standing};
use ampoule_ascp::{Body, Envelope, Time, fold, parse};

use super::transaction::RelayTransaction;
use crate::directory::REMOVED;
use crate::{PersonState, Result};

/// An identity, its latest keys and eight links take ten.
const MAX_ENTRIES: usize = 16;

impl RelayTransaction<'_, '_> {
    pub(super) fn readmit(
        &mut self,
        peer: &Peer,
        log: LogId,
        chain: &str,
    ) -> Result<Result<(), Fault>> {
        for entry in chain.lines().take(MAX_ENTRIES) {
            let Ok(envelope) = Envelope::parse(entry.as_bytes(), log) else { break };
            if self.extends_chain(peer, &envelope, entry.len())? {
                self.note_supplied(log, entry.as_bytes())?;
                self.directory().enter(log, entry)?;
            }
        }
        let mut cx = self.cx();
        let view = cx.view();
        if view.recognise(&peer.identity, &peer.key)?.0 == Standing::Member {
            return Ok(Ok(()));
        }
        // Only an identity's own keys are told of its state.
        let identity = view.0.find(&peer.identity)?;
        let history =
            identity.as_ref().map(|it| view.0.history(it)).transpose()?.unwrap_or_default();
        let own = history.iter().find(|certificate| certificate.key == peer.key);
        let state = own.map_or(Ok(PersonState::Active), |own| view.state(&own.identity))?;
        let mut fault = Code::InvalidAuth.fatal(match state {
            PersonState::Suspended => "its member is suspended; ask the operator",
            PersonState::Removed => "its member has been removed from the organisation; ask the operator",
            PersonState::Active => {
                "this device has been removed; link or recover a new one, or ask the operator for new keys if a thief did it"
            }
        });
        let is_out = match own {
            Some(own) => own.ended.is_some() || view.is_logged_out(own)?,
            // The certificates of keys that have been replaced are not in the history.
            None => identity.is_some_and(|identity| identity.rebound),
        };
        fault.cause = is_out.then(|| REMOVED.to_owned());
        Ok(Err(fault))
    }

    /// Looks at an entry of the directory that comes from elsewhere. If the root signed it and this relay has the root's
    /// key, the relay has gone back in time. It then cannot know which of its invites have been used or voided since.
    pub(super) fn note_supplied(&mut self, log: LogId, entry: &[u8]) -> Result<()> {
        match self.date_if_by_root(log, entry)? {
            Some(date) if self.state.secrets.root.is_some() => {
                self.enrolment().void_invites_until(Some(date))
            }
            _ => Ok(()),
        }
    }

    fn date_if_by_root(&mut self, log: LogId, entry: &[u8]) -> Result<Option<Time>> {
        let Some((root, envelope)) =
            self.cx().view().0.organisation()?.zip(Envelope::parse(entry, log).ok())
        else {
            return Ok(None);
        };
        let signed = (envelope.signer() == root.root)
            .then(|| envelope.verify(&root.root_key).ok())
            .flatten();
        Ok(signed.and_then(|text| parse(text).ok()?.iter().map(|statement| statement.time).max()))
    }

    /// Whether the root or one of the peer's own certificates has signed an entry that declares something new. The
    /// latter is charged to the peer's identity.
    fn extends_chain(&mut self, peer: &Peer, envelope: &Envelope<'_>, len: usize) -> Result<bool> {
        let mut cx = self.cx();
        let view = cx.view();
        let root = view.0.organisation()?.filter(|it| it.root == envelope.signer());
        let key = match (&root, view.0.certificate(envelope.signer())?) {
            (Some(root), _) => root.root_key.clone(),
            (None, Some(signer))
                if signer.ended.is_none()
                    && fold(&signer.identity.name) == fold(&peer.identity)
                    && view.state(&signer.identity)? == PersonState::Active =>
            {
                signer.key
            }
            _ => return Ok(false),
        };
        let statements = envelope.verify(&key).ok().and_then(|text| parse(text).ok());
        let mut is_news = false;
        for statement in
            statements.iter().flatten().filter(|it| matches!(it.body, Body::Declare { .. }))
        {
            is_news |= !view.0.is_declared(statement.uuid)?;
        }
        Ok(is_news
            && (root.is_some()
                || self.limiter().charge_directory_if_room(fold(&peer.identity), len as u64)))
    }
}
