//! A device's copy of the directory: taking its entries, and writing to it.

mod credentials;
mod own;
mod pins;
mod trust;
mod wanted;
mod xwing;

use std::collections::BTreeMap;
use std::time::Duration;

use ampoule_alsp::LogId;
use ampoule_ascp::{Certificate, Draft, Filed, Finding, Organisation, Signer, Time, fold};
use ampoule_jose::{PrivateKey, Thumbprint};
use ampoule_journal::{PublicKey, SigningKey};
pub(crate) use own::{device_id, is_beneath, removed, unknown_device};

use crate::channel_access::AccessCache;
use crate::device::context::Context;
use crate::directory::{DirectoryView, ListedDevice, private_key};
use crate::home::Tables;
use crate::name_index::NameIndex;
use crate::{Error, ErrorKind, Notice, NoticeKind, Remedy, Result, name};

/// The id of each ASCP channel and identity that may have changed since the channels were last reviewed.
pub(crate) const CHANGED: &[u8] = b"d";

/// How far ahead of its clock a device dates a statement so that it follows its member's last. One
/// clock that is far ahead then does not drag all others along.
const MAX_LEAD: Duration = Duration::from_secs(5 * 60);

/// What a device has in memory of the directory. All of it follows from the directory's logs.
pub(crate) struct DirectoryState {
    pub(crate) organisation: Option<Organisation>,
    /// This member's devices, until the directory changes.
    own_devices: Option<Vec<ListedDevice>>,
    pub(crate) access_cache: AccessCache,
    /// The current access key of each ASCP channel, if this device holds it, until the directory changes.
    pub(crate) access_keys: BTreeMap<LogId, Option<PrivateKey>>,
    /// Whether the relay has refused this device's entries in the latest session, as it does beyond a quota.
    pub(crate) is_refused: bool,
}

/// A device's copy of the directory, for one transaction.
pub struct Directory<'a, 't> {
    pub(crate) cx: Context<'a, 't>,
    pub(crate) state: &'a mut DirectoryState,
}

impl DirectoryState {
    pub(crate) fn load(tables: &mut Tables<'_>, root: Thumbprint) -> Result<Self> {
        let organisation = DirectoryView::new(&mut tables.directory, root).0.organisation()?;
        let (own_devices, access_cache, access_keys) = Default::default();
        Ok(Self { organisation, own_devices, access_cache, access_keys, is_refused: false })
    }

    pub(crate) fn references(&self) -> Option<LogId> {
        self.organisation.as_ref()?.references
    }

    /// `@bootstrap` and `@references`, as far as they are known.
    pub(crate) fn logs(&self) -> impl Iterator<Item = LogId> + use<> {
        let known = self.organisation.as_ref().map(|it| [Some(it.bootstrap), it.references]);
        known.into_iter().flatten().flatten()
    }
}

impl<'t> Directory<'_, 't> {
    /// Until the organisation is known, nothing but `@bootstrap` is asked for or taken.
    pub(crate) fn is_directory(&self, log: LogId) -> bool {
        self.state.organisation.is_none() || self.state.logs().any(|known| known == log)
    }

    /// The member's active certificate, if `authority` is its key.
    pub(crate) fn active_certificate(&mut self, authority: &SigningKey) -> Result<Certificate> {
        let identity = self.cx.identity().to_owned();
        let found = self.view().session_certificate(&identity, &private_key(authority).public())?;
        found.filter(|found| found.id == found.identity.active).ok_or_else(|| {
            ErrorKind::BadKit
                .because(format!("the kit's key is not that of {identity}; give their kit"))
        })
    }

    /// Signs a sequence, dated later than `after`, and adds it to `@references`.
    pub(crate) fn write_directory<T>(
        &mut self,
        signer: Signer<'_>,
        after: Option<Time>,
        write: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> Result<(T, String)> {
        let log = self.state.references().ok_or_else(unsynced)?;
        let (now, latest) = (self.cx.tables.now, self.view().0.latest(signer.certificate)?);
        let after = after.max(latest.map(|latest| latest.min((now + MAX_LEAD).into())));
        let mut draft = Draft::new(signer, Time::from(now).after(after), self.cx.tables.rng);
        let (value, entry) = (write(&mut draft), draft.sign(log));
        self.cx.tables.logs.write(log, &self.cx.profile.node_id, entry.as_bytes())?;
        self.file(log, entry.as_bytes())?;
        Ok((value, entry))
    }

    pub(crate) fn file(&mut self, log: LogId, entry: &[u8]) -> Result<()> {
        let filed = self.view().0.add(log, entry)?;
        self.note_directory_change(&filed)?;
        NameIndex::update(self.cx.tables, self.cx.profile.route.root, &filed)?;
        self.cx.changes.rulings |= !filed.ruled_on.is_empty();
        if filed.is_about_root {
            self.cx.profile.route.announced = self.view().announced_addresses()?;
        }
        for finding in filed.findings {
            match &finding {
                Finding::Opened(whose) if fold(whose) != fold(self.cx.identity()) => {}
                Finding::Escrow | Finding::Opened(_) => {
                    self.cx.notify(NoticeKind::Escrow, None, finding.to_string())?
                }
                Finding::Replaced(whose)
                    if self.view().authority_of(whose)? == Some(self.cx.member()) => {}
                Finding::Replaced(whose) => {
                    let notice = Notice::new(NoticeKind::KeyReplaced, None, &finding.to_string());
                    self.cx.add_notice(
                        notice
                            .about(&name::sanitised(whose))
                            .with_remedy(Remedy::VerifyFingerprint),
                    )?
                }
                // A device's last entries often cross its removal, so this is no news for users.
                Finding::Late(_) => tracing::debug!("{finding}"),
                _ => self.cx.notify(NoticeKind::Refused, None, finding.to_string())?,
            }
        }
        if self.state.organisation.as_ref().is_none_or(|organisation| organisation.bootstrap == log)
        {
            self.state.organisation = self.view().0.organisation()?;
        }
        (self.state.own_devices, self.cx.changes.access) = (None, true);
        self.cx.changes.logs.insert(log);
        Ok(())
    }

    /// Marks what an entry of the directory may have changed.
    pub(crate) fn note_directory_change(&mut self, filed: &Filed) -> Result<()> {
        self.state.access_cache.note_directory_change(filed);
        self.state.access_keys.clear();
        self.cx.changes.logs.extend(&filed.channels);
        let mut changed = filed.channels.iter().chain(&filed.identities);
        changed.try_for_each(|id| self.cx.tables.meta.save(&[CHANGED, id.as_bytes()].concat(), &()))
    }

    pub(crate) fn names(&mut self) -> Result<NameIndex<'_, 't>> {
        NameIndex::open(self.cx.tables, self.cx.profile.route.root)
    }

    /// Its rows, to look things up in.
    pub(crate) fn view(&mut self) -> DirectoryView<'_, 't> {
        DirectoryView::new(&mut self.cx.tables.directory, self.cx.profile.route.root)
    }
}

pub(crate) fn key_changed(name: &str) -> Error {
    let name = name::sanitised(name);
    ErrorKind::KeyMismatch
        .because(format!("the key of {name} has changed since this device first saw it"))
        .about(name)
        .with_remedy(Remedy::VerifyFingerprint)
}

pub(crate) fn unfinished(name: &str) -> Error {
    let name = name::printable(name);
    ErrorKind::UnknownIdentity
        .because(format!("`{name}` has not finished joining; try again later"))
}

pub(crate) fn unsynced() -> Error {
    ErrorKind::Unreachable
        .because("this device does not have the directory yet")
        .with_remedy(Remedy::Sync)
}

/// 40 hex digits, in groups of five.
pub(crate) fn fingerprint(authority: PublicKey) -> String {
    let digits = hex::encode(blake3::derive_key("ampoule 1 fingerprint", authority.as_bytes()));
    (0..8).map(|group| &digits[5 * group..][..5]).collect::<Vec<_>>().join("-")
}
