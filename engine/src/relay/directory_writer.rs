//! The root's part in trust: its own provenance, and the keys that members give it in escrow.

use ampoule_ascp::{Draft, RecoveryError};
use ampoule_jose::{PrivateKey, PublicKey};
use uuid::Uuid;

use super::RelayEngine;
use super::context::REFERENCES;
use super::directory::Directory;
use crate::directory::DirectoryView;
use crate::{DirectoryWriter, Error, ErrorKind, Result, Route, Subject, name};

impl RelayEngine {
    /// Reads and writes the directory as the organisation's root.
    pub fn with_writer<T>(
        &mut self,
        work: impl for<'t> FnOnce(&mut dyn DirectoryWriter<'t>) -> Result<T>,
    ) -> Result<T> {
        self.command(|tx| work(&mut tx.directory()))
    }

    /// Publishes the key to which members may escrow theirs, or that there is none. `save` is called
    /// before that is committed.
    pub fn offer_escrow(
        &mut self,
        key: Option<&PublicKey>,
        save: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.command(|tx| {
            tx.directory()
                .sign_as_root(REFERENCES, |draft| draft.offer_escrow(key))
                .and_then(|()| save())
        })
    }

    /// Takes a member's key out of escrow. That is on record before the key is returned, with the
    /// member's name and the way to the relay.
    pub fn open_escrow(
        &mut self,
        name: &str,
        key: &PrivateKey,
        passphrase: &str,
    ) -> Result<(String, Route, PrivateKey)> {
        self.command(|tx| {
            let (mut cx, shown) = (tx.cx(), name::printable(name));
            let directory = cx.view();
            let active = directory.active(name)?;
            let mut failure = ErrorKind::NotPermitted.because(format!("{shown} has put no key in escrow"));
            for envelope in directory.0.escrow(&active)?.envelopes.iter().take(MAX_TRIED) {
                failure = match envelope.open(passphrase, Some(key)) {
                    Ok(opened) if opened.public() == active.key => {
                        tx.directory().sign_as_root(REFERENCES, |draft| draft.record_opening(active.id))?;
                        return Ok((active.identity.name, tx.state.profile.route()?, opened));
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

impl<'t> DirectoryWriter<'t> for Directory<'_, 't> {
    fn directory(&mut self) -> DirectoryView<'_, 't> {
        self.cx.view()
    }

    fn subject(&mut self) -> Result<Subject> {
        let (certificate, key) = self.signer()?;
        Ok(Subject { certificate, key: key.public(), name: None })
    }

    fn signer(&mut self) -> Result<(Uuid, PrivateKey)> {
        let organisation =
            self.cx.view().0.organisation()?.ok_or_else(|| Error::damaged("the directory"))?;
        Ok((organisation.root, self.cx.secrets.root_key()?.clone()))
    }

    fn sign_and_append(&mut self, write: &mut dyn FnMut(&mut Draft<'_>)) -> Result<()> {
        self.sign_as_root(REFERENCES, write)
    }
}
