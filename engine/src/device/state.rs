//! All that a device keeps in memory between transactions, and how it is read from the home.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::LogId;
use ampoule_amp::Keyring;
use ampoule_jose::PrivateKey;

use super::ascp::ChannelsState;
use super::context::{Changes, Profile, Secrets};
use super::directory::DirectoryState;
use super::groups::GroupsState;
use crate::directory::{DirectoryView, private_key};
use crate::home::Tables;
use crate::{ErrorKind, Remedy, Result};

/// All of this is read again when another process has committed.
pub(crate) struct State {
    pub(crate) profile: Profile,
    pub(crate) secrets: Secrets,
    /// The device's key, which also signs its sessions and proofs.
    pub(crate) key: PrivateKey,
    pub(crate) directory: DirectoryState,
    pub(crate) groups: GroupsState,
    pub(crate) channels: ChannelsState,
    /// What the transaction that is under way has changed.
    pub(crate) changes: Changes,
    /// The text of each lasting trouble that has been reported since the home was opened.
    pub(crate) reported: BTreeSet<String>,
    /// Whether another process has committed since the sessions last looked at the logs.
    pub(crate) has_news_for_sessions: bool,
}

impl State {
    pub(crate) fn create(
        tables: &mut Tables<'_>,
        profile: &Profile,
        keyring: Keyring,
    ) -> Result<()> {
        tables.save_keys(&Secrets {
            keyring,
            shredders: BTreeMap::new(),
            deposits: Vec::new(),
            upload_key: None,
            linked_history: None,
        })?;
        tables.vacant = false;
        profile.save(tables)
    }

    pub(crate) fn load(tables: &mut Tables<'_>) -> Result<Self> {
        if tables.vacant {
            let message = "no device has joined in this home";
            return Err(ErrorKind::WrongHome.because(message).with_remedy(Remedy::Join));
        }
        let mut profile = Profile::load(tables)?;
        profile.route.announced =
            DirectoryView::new(&mut tables.directory, profile.route.root).announced_addresses()?;
        let secrets: Secrets = tables.load_keys()?;
        Ok(Self {
            directory: DirectoryState::load(tables, profile.route.root)?,
            key: private_key(secrets.keyring.device()),
            groups: GroupsState::load(&tables.meta)?,
            channels: ChannelsState::load(&tables.meta)?,
            changes: Changes::default(),
            reported: BTreeSet::new(),
            has_news_for_sessions: true,
            profile,
            secrets,
        })
    }

    pub(crate) fn identity(&self) -> &str {
        &self.secrets.keyring.member().identity
    }

    /// The logs of the directory, of its groups and of its ASCP channels.
    pub(crate) fn logs(&self) -> impl Iterator<Item = LogId> {
        self.directory.logs().chain(self.groups.records.keys().copied()).chain(self.channels.logs())
    }
}
