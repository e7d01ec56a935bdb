//! A relay's copy of the directory: taking its entries, and signing new ones with the organisation's root key.

use ampoule_alsp::LogId;
use ampoule_ascp::{Draft, Envelope, Finding, Signer, Time, fold};

use super::context::{Context, UNPUBLISHED};
use crate::channel_access::{AccessCache, ChannelAccess};
use crate::directory::DirectoryView;
use crate::name_index::NameIndex;
use crate::{Error, Result};

/// A relay's copy of the directory, for one transaction.
pub(super) struct Directory<'a, 't> {
    pub(super) cx: Context<'a, 't>,
    pub(super) access_cache: &'a mut AccessCache,
}

impl Directory<'_, '_> {
    /// Has the root sign a sequence, and adds it to one of the directory's two logs.
    pub(super) fn sign_as_root<T>(
        &mut self,
        which: usize,
        write: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> Result<T> {
        let root = self.cx.view().0.organisation()?.map(|organisation| organisation.root);
        let (key, log) =
            (self.cx.secrets.root_key()?, self.cx.profile.directory.get(which).copied());
        let (root, log) = root.zip(log).ok_or_else(|| Error::damaged("the directory"))?;
        let (key, latest) = (&key.clone(), self.cx.view().0.latest(root)?);
        let signer = Signer { identity: root, certificate: root, key };
        let mut draft =
            Draft::new(signer, Time::from(self.cx.tables.now).after(latest), self.cx.tables.rng);
        let (value, entry) = (write(&mut draft), draft.sign(log));
        self.enter(log, &entry).map(|()| value)
    }

    pub(super) fn channel_access(&mut self, log: LogId) -> Result<ChannelAccess> {
        self.access_cache
            .get(&DirectoryView::new(&mut self.cx.tables.directory, self.cx.profile.root), log)
    }

    /// Notes whose sessions an entry of the directory could affect.
    pub(super) fn note_signer(&mut self, log: LogId, entry: &[u8]) -> Result<()> {
        let directory = self.cx.view();
        let signer =
            Envelope::parse(entry, log).ok().map(|it| directory.0.certificate(it.signer()));
        let signer = signer.transpose()?.flatten();
        self.cx.changes.signers.extend(signer.map(|certificate| fold(&certificate.identity.name)));
        Ok(())
    }

    /// Writes an entry to a log of the directory.
    pub(super) fn enter(&mut self, log: LogId, entry: &str) -> Result<()> {
        self.cx.tables.logs.write(log, &self.cx.profile.node_id, entry.as_bytes())?;
        self.cx.changes.logs.insert(log);
        self.file(log, [entry.as_bytes()])
    }

    pub(super) fn file<'e>(
        &mut self,
        log: LogId,
        entries: impl IntoIterator<Item = &'e [u8]>,
    ) -> Result<()> {
        let (mut first, mut count) = (None, 0);
        for entry in entries {
            let mut filed = self.cx.view().0.add(log, entry)?;
            self.access_cache.note_directory_change(&filed);
            NameIndex::update(self.cx.tables, self.cx.profile.root, &filed)?;
            if !filed.ruled_on.is_empty() {
                self.cx.review_sessions()?;
            }
            if filed.is_about_root {
                self.cx.profile.read_announcement(self.cx.tables)?;
            }
            self.cx.changes.logs.extend(filed.channels);
            for id in filed.identities.iter().filter(|_| self.cx.secrets.root_key().is_ok()) {
                self.cx.tables.meta.save(&[UNPUBLISHED, id.as_bytes()].concat(), &())?;
                self.cx.changes.unpublished = true;
            }
            filed.findings.retain(|it| {
                !matches!(it, Finding::Escrow | Finding::Opened(_) | Finding::Replaced(_))
            });
            count += filed.findings.len();
            first = first.or(filed.findings.into_iter().next());
            self.note_signer(log, entry)?;
        }
        if let Some(finding) = first {
            tracing::warn!(count, "{finding}");
        }
        if let Some(known) = self.cx.view().0.organisation()?.filter(|it| it.bootstrap == log) {
            self.cx.profile.directory =
                [known.bootstrap].into_iter().chain(known.references).collect();
            self.cx.stale.relays = true;
            self.cx.save_profile()?;
        }
        Ok(())
    }
}
