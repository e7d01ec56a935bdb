//! The root's part in trust: its own provenance, and the keys that members give it in escrow.

use ampoule_ascp::{Draft, RecoveryError};
use ampoule_jose::{PrivateKey, PublicKey};
use uuid::Uuid;

use super::state::REFERENCES;
use super::{Hub, Shift};
use crate::engine::people::People;
use crate::engine::{Desk, Route, Subject};
use crate::{Error, ErrorKind, Result, name};

impl Hub {
    pub(crate) fn at_desk<T>(
        &mut self,
        work: impl for<'t> FnOnce(&mut dyn Desk<'t>) -> Result<T>,
    ) -> Result<T> {
        self.command(|shift| work(shift))
    }

    /// Publishes the key to which members may escrow theirs, or that there is none. `save` is called
    /// before that is committed.
    pub(crate) fn offer_escrow(
        &mut self,
        key: Option<&PublicKey>,
        save: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.command(|shift| {
            shift.decree(REFERENCES, |draft| draft.offer_escrow(key)).and_then(|()| save())
        })
    }

    /// Takes a member's key out of escrow. That is on record before the key is returned, with the
    /// member's name and the way to the relay.
    pub(crate) fn open_escrow(
        &mut self,
        name: &str,
        key: &PrivateKey,
        passphrase: &str,
    ) -> Result<(String, Route, PrivateKey)> {
        self.command(|shift| {
            let (people, shown) = (shift.people(), name::printable(name));
            let active = people.active(name)?;
            let mut failure = ErrorKind::NotPermitted.because(format!("{shown} has put no key in escrow"));
            for envelope in people.0.escrow(&active)?.envelopes.iter().take(MAX_TRIED) {
                failure = match envelope.open(passphrase, Some(key)) {
                    Ok(opened) if opened.public() == active.key => {
                        shift.decree(REFERENCES, |draft| draft.record_opening(active.id))?;
                        return Ok((active.identity.name, shift.state.route()?, opened));
                    }
                    Ok(_) => ErrorKind::BadKit.because(format!("what {shown} has put in escrow is not their key")),
                    Err(RecoveryError::WrongPassphrase) => ErrorKind::WrongPassphrase
                        .because(format!("it also takes the passphrase of {shown}, and that is not it; try again")),
                    Err(RecoveryError::Jose(why @ ampoule_jose::Error::Unsupported(_))) => {
                        ErrorKind::BadKit.because(format!("what {shown} has put in escrow cannot be opened: {why}; ask them to deposit it again"))
                    }
                    Err(_) if failure.kind() == ErrorKind::WrongPassphrase => continue,
                    Err(why) => ErrorKind::BadKit
                        .because(format!("that key does not open what {shown} has put in escrow ({why}); give the one that was offered then")),
                };
            }
            Err(failure)
        })
    }
}

/// The most envelopes that are tried, newest first. A passphrase can make each take seconds.
const MAX_TRIED: usize = 4;

impl<'t> Desk<'t> for Shift<'_, 't> {
    fn people(&mut self) -> People<'_, 't> {
        Shift::people(self)
    }

    fn subject(&mut self) -> Result<Subject> {
        let (certificate, key) = self.signer()?;
        Ok(Subject { certificate, key: key.public(), name: None })
    }

    fn signer(&mut self) -> Result<(Uuid, PrivateKey)> {
        let organisation =
            self.people().0.organisation()?.ok_or_else(|| Error::damaged("the directory"))?;
        Ok((organisation.root, self.state.root_key()?.clone()))
    }

    fn state(&mut self, write: &mut dyn FnMut(&mut Draft<'_>)) -> Result<()> {
        self.decree(REFERENCES, write)
    }
}
