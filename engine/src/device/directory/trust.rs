//! A device's part in trust: endorsing its member's key, and escrowing that.

use ampoule_ascp::{Certificate, Draft, Protection, UserKeyEnvelope, certificate_kid, fingerprint};
use ampoule_jose::PrivateKey;
use ampoule_journal::SigningKey;
use uuid::Uuid;

use super::Directory;
use crate::directory::{DirectoryView, private_key};
use crate::{Binding, DirectoryWriter, Error, ErrorKind, EscrowStatus, Result, Subject, name};

impl<'t> DirectoryWriter<'t> for Directory<'_, 't> {
    fn directory(&mut self) -> DirectoryView<'_, 't> {
        self.view()
    }

    fn subject(&mut self) -> Result<Subject> {
        let Certificate { id, key, identity, .. } = self.own_active()?;
        Ok(Subject { certificate: id, key, name: Some(identity.name) })
    }

    fn signer(&mut self) -> Result<(Uuid, PrivateKey)> {
        Ok((self.own_listing()?.certificate.id, self.cx.key.clone()))
    }

    fn sign_and_append(&mut self, write: &mut dyn FnMut(&mut Draft<'_>)) -> Result<()> {
        self.write_as_device(None, write)
    }

    fn binding(&mut self, active: &Certificate) -> Result<Binding> {
        match self.check_certificate(active) {
            Ok(true) => Ok(Binding::Verified),
            Ok(false) => Ok(Binding::Directory),
            Err(error) if error.kind() == ErrorKind::KeyMismatch => Ok(Binding::Changed),
            Err(error) => Err(error),
        }
    }
}

impl Directory<'_, '_> {
    /// What has become of this member's authority key.
    pub fn escrow(&mut self) -> Result<EscrowStatus> {
        let (identity, directory) = (self.cx.identity().to_owned(), self.view());
        match directory.active(&identity) {
            Err(error) if error.kind() == ErrorKind::UnknownIdentity => Ok(EscrowStatus::default()),
            active => directory.escrow(&active?),
        }
    }

    /// Publishes the authority key, encrypted to the organisation's escrow key, which must have the
    /// fingerprint `expected` if that is given. Returns its fingerprint.
    pub fn deposit(
        &mut self,
        authority: &SigningKey,
        passphrase: Option<&str>,
        expected: Option<&str>,
    ) -> Result<String> {
        let active = self.active_certificate(authority)?;
        let (certificate, key) = self.view().0.escrow_key()?.ok_or_else(|| {
            ErrorKind::NotPermitted
                .because("the organisation takes no keys in escrow; keep your kit safe")
        })?;
        let own = fingerprint(&key);
        if let Some(other) = expected.filter(|it| !it.trim().eq_ignore_ascii_case(&own)) {
            let other = name::printable(other);
            let message =
                format!("the escrow key's fingerprint is {own}, not {other}; ask the operator");
            return Err(ErrorKind::KeyMismatch.because(message));
        }
        let (to, secret) = ((&key, &*certificate_kid(certificate)), &private_key(authority));
        let protection = passphrase.map_or(Protection::Key(to), |it| Protection::Both(it, to));
        let envelope = UserKeyEnvelope::seal(
            secret,
            protection,
            self.cx.tables.now.into(),
            self.cx.tables.rng,
        );
        let envelope = envelope.map_err(|why| -> Error {
            ErrorKind::InvalidInput
                .because(format!("the escrow key cannot be used: {why}; tell the operator"))
        })?;
        let signer = ampoule_ascp::Signer {
            identity: active.identity.id,
            certificate: active.id,
            key: secret,
        };
        self.write_directory(signer, None, |draft| draft.deposit(active.id, envelope))?;
        Ok(own)
    }

    fn own_active(&mut self) -> Result<Certificate> {
        let name = self.own_listing()?.certificate.identity.name;
        self.view().active(&name)
    }
}
