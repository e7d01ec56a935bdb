//! Endorsements and trust, which are the same in a device's home and in the root's.

use std::time::SystemTime;

use ampoule_ascp::{Attached, Certificate, Draft, Endorsement, certificate_kid, fingerprint};
use ampoule_jose::{Jws, Object, PrivateKey, PublicKey};
use uuid::Uuid;

use super::directory::DirectoryView;
use crate::trust::{Binding, CertificateInfo, EscrowStatus, Trust, UnjudgedTrust};
use crate::{Error, ErrorKind, Result, name};

/// Whoever reads the directory and writes to it: a device for its member, or a relay for the root.
pub trait DirectoryWriter<'t> {
    /// The directory as this home has it.
    fn directory(&mut self) -> DirectoryView<'_, 't>;

    /// The key that its endorsements are about.
    fn subject(&mut self) -> Result<Subject>;

    /// The certificate and key with which it signs.
    fn signer(&mut self) -> Result<(Uuid, PrivateKey)>;

    /// Signs a sequence, and adds it to `@references`.
    fn sign_and_append(&mut self, write: &mut dyn FnMut(&mut Draft<'_>)) -> Result<()>;

    /// How the active certificate of an identity compares with what was seen before.
    fn binding(&mut self, _active: &Certificate) -> Result<Binding> {
        Ok(Binding::Directory)
    }
}

/// An identity's active certificate, or the root.
#[derive(Clone)]
pub struct Subject {
    /// Its id.
    pub certificate: Uuid,
    /// Its key.
    pub key: PublicKey,
    /// The name of its identity. The root has none.
    pub name: Option<String>,
}

impl<'t> dyn DirectoryWriter<'t> + '_ {
    /// All that the directory has on an identity. Its endorsements are still to be judged.
    pub fn unjudged_trust(&mut self, name: &str) -> Result<UnjudgedTrust> {
        let active = self.directory().active(name)?;
        let (binding, directory, identity) =
            (self.binding(&active)?, self.directory(), &active.identity);
        let root = directory.0.organisation()?.ok_or_else(|| Error::damaged("the directory"))?;
        let describe = |it: &Certificate| CertificateInfo {
            id: it.id.to_string(),
            label: name::printable(&it.label),
            fingerprint: fingerprint(&it.key),
            issuer: it.ancestors.last().map(Uuid::to_string),
            active: it.id == identity.active,
            purposes: it.purposes().map(|purpose| purpose.name()).collect(),
            declared: it.declared.into(),
            ended: it.ended.map(SystemTime::from),
        };
        let trust = Trust {
            identity: name::sanitised(&identity.name),
            binding: if active.ended.is_some() { Binding::Ended } else { binding },
            jwk: active.key.to_jwk().to_string(),
            fingerprint: fingerprint(&active.key),
            bound: identity.bound.into(),
            rebound: identity.rebound,
            certificates: directory.0.history(identity)?.iter().map(describe).collect(),
            endorsements: Vec::new(),
            escrow: directory.escrow(&active)?,
            root_jwk: root.root_key.to_jwk().to_string(),
            root_fingerprint: fingerprint(&root.root_key),
            provenance: Vec::new(),
        };
        Ok(UnjudgedTrust {
            trust,
            endorsements: directory.0.endorsements(identity)?,
            provenance: directory.0.provenance()?,
        })
    }

    /// A JWS over the active key of an identity, which its holder can attach as `jws-kid`.
    pub fn vouch(&mut self, name: &str) -> Result<String> {
        let active = self.directory().active(name)?;
        if self.binding(&active)? == Binding::Changed {
            return Err(super::device::key_changed(name));
        }
        let (certificate, key) = self.signer()?;
        let header = Object::new().with("kid", certificate_kid(certificate));
        Ok(Jws::sign(header, active.key.to_jwk().to_string().as_bytes(), &key))
    }

    /// An endorsement of its subject, as others will find it.
    pub fn preview(&mut self, endorsement: Endorsement) -> Result<Attached> {
        let Subject { key, name, .. } = self.subject()?;
        Ok(self.directory().0.attach(endorsement, (&key, name.as_deref()), name.is_none())?)
    }

    /// Attaches an endorsement to its subject.
    pub fn endorse(&mut self, endorsement: &Endorsement) -> Result<()> {
        let subject = self.subject()?.certificate;
        self.sign_and_append(&mut |draft| draft.endorse(subject, endorsement))
    }
}

impl DirectoryView<'_, '_> {
    /// The active certificate of the identity with this name.
    pub(super) fn active(&self, name: &str) -> Result<Certificate> {
        let active = self.0.find(name)?.map(|identity| self.0.certificate(identity.active));
        active.transpose()?.flatten().ok_or_else(|| {
            ErrorKind::UnknownIdentity.because(format!(
                "`{}` is not in the directory; check the spelling, sync if they have just joined, or invite them",
                name::printable(name)
            )).about(name)
        })
    }

    pub(super) fn escrow(&self, of: &Certificate) -> Result<EscrowStatus> {
        let escrow = self.0.escrow(of)?;
        Ok(EscrowStatus {
            offered: self.0.escrow_key()?.map(|(_, key)| fingerprint(&key)),
            deposited: !escrow.envelopes.is_empty(),
            opened: escrow.opened.into_iter().map(SystemTime::from).collect(),
        })
    }
}
