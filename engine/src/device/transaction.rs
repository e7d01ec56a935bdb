//! What a device keeps, and one transaction on it.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::LogId;
use ampoule_amp::{Keyring, Participant};
use ampoule_ascp::Organisation;
use ampoule_jose::PrivateKey;
use ampoule_journal::{GroupId, PublicKey};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::arrival::KitKeys;
use super::ascp::Channels;
use super::groups::GroupRecord;
use crate::directory::{DirectoryView, ListedDevice, private_key};
use crate::escrow::Deposit;
use crate::history::news::{self, StoredEvent};
use crate::history::{Mode, Shredder};
use crate::home::Tables;
use crate::link::Route;
use crate::seconds;
use crate::{Error, ErrorKind, Notice, NoticeKind, Remedy, Result};

const PROFILE: &[u8] = b"!profile";

/// How many groups stay in memory between transactions.
const MAX_LOADED: usize = 256;

/// One transaction on a device's home.
pub struct DeviceTransaction<'a, 't> {
    pub(super) tables: &'a mut Tables<'t>,
    pub(super) state: &'a mut State,
    pub(super) kit: Option<&'a KitKeys>,
    /// Logs that may have grown, or whose manifest may have changed.
    pub(super) touched: BTreeSet<LogId>,
    /// Whether there may be new logs to ask for, or peers to think differently of.
    pub(super) access_changed: bool,
    pub(super) secrets_changed: bool,
    pub(super) mode: Mode,
}

/// All of this is read again when another process has committed.
pub(super) struct State {
    pub(super) profile: Profile,
    pub(super) secrets: Secrets,
    /// The device's key, which also signs its sessions and proofs.
    pub(super) key: PrivateKey,
    pub(super) organisation: Option<Organisation>,
    pub(super) records: BTreeMap<LogId, GroupRecord>,
    pub(super) groups: BTreeMap<LogId, Participant>,
    pub(super) channels: Channels,
    /// This member's devices, until the directory changes.
    pub(super) own_devices: Option<Vec<ListedDevice>>,
    /// Whether groups' names are yet to be put in order, and so not worth reporting.
    pub(super) is_arriving: bool,
    /// Lasting troubles that have been reported since the start.
    reported: BTreeSet<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Profile {
    pub(super) route: Route,
    pub(super) node_id: String,
    pub(super) stage: Stage,
    /// This device's certificate in the directory.
    pub(super) certificate: Option<Uuid>,
    /// The entry that declares it, while no relay is known to have that.
    pub(super) introduction: Option<String>,
    /// Whether a recovery was to remove all other devices, and has not seen the relay's directory yet.
    pub(super) retiring: bool,
    /// The devices that this one has removed, each with those it spared, for groups that it hears of
    /// only later.
    pub(super) removed: Vec<(PublicKey, Vec<PublicKey>)>,
    /// Since when catch-ups have been putting erasure off.
    pub(super) put_off: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stage {
    Joining,
    Recovering { retire: bool },
    Ready,
}

/// The key file.
#[derive(Serialize, Deserialize)]
pub(super) struct Secrets {
    pub(super) keyring: Keyring,
    pub(super) shredders: BTreeMap<LogId, Shredder>,
    /// The keys of linked devices, until the relay has them.
    pub(super) deposits: Vec<Deposit>,
}

impl State {
    pub(super) fn create(
        tables: &mut Tables<'_>,
        profile: &Profile,
        keyring: Keyring,
    ) -> Result<()> {
        tables.save_keys(&Secrets { keyring, shredders: BTreeMap::new(), deposits: Vec::new() })?;
        tables.vacant = false;
        tables.meta.save(PROFILE, profile)
    }

    pub(super) fn load(tables: &mut Tables<'_>) -> Result<Self> {
        if tables.vacant {
            let message = "no device has joined in this home";
            return Err(ErrorKind::WrongHome.because(message).with_remedy(Remedy::Join));
        }
        let profile: Option<Profile> = tables.meta.load(PROFILE)?;
        let profile = profile.ok_or_else(|| Error::damaged("its profile"))?;
        let secrets: Secrets = tables.load_keys()?;
        Ok(Self {
            organisation: DirectoryView::new(&mut tables.directory, profile.route.root)
                .0
                .organisation()?,
            key: private_key(secrets.keyring.device()),
            records: GroupRecord::load_all(&tables.meta)?,
            groups: BTreeMap::new(),
            channels: Channels::load(&tables.meta)?,
            own_devices: None,
            is_arriving: false,
            reported: BTreeSet::new(),
            profile,
            secrets,
        })
    }

    pub(super) fn identity(&self) -> &str {
        &self.secrets.keyring.member().identity
    }

    pub(super) fn device(&self) -> PublicKey {
        self.secrets.keyring.device().public()
    }

    /// The logs of the directory, of its groups and of its ASCP channels.
    pub(super) fn logs(&self) -> impl Iterator<Item = LogId> {
        self.directory_logs().chain(self.records.keys().copied()).chain(self.channels.logs())
    }

    /// `@bootstrap` and `@references`, as far as they are known.
    pub(super) fn directory_logs(&self) -> impl Iterator<Item = LogId> + use<> {
        let known = self.organisation.as_ref().map(|it| [Some(it.bootstrap), it.references]);
        known.into_iter().flatten().flatten()
    }
}

impl<'a, 't> DeviceTransaction<'a, 't> {
    pub(super) fn begin(
        tables: &'a mut Tables<'t>,
        state: &'a mut State,
        kit: Option<&'a KitKeys>,
    ) -> Result<Self> {
        let access_changed = tables.is_stale();
        let mut touched = BTreeSet::new();
        if tables.is_stale() {
            *state =
                State { reported: std::mem::take(&mut state.reported), ..State::load(tables)? };
            touched.extend(state.logs());
        }
        if let Some(kit) = kit {
            state.secrets.keyring.lend_recovery_key(Some(kit.recovery.clone()));
        }
        Ok(Self {
            tables,
            state,
            kit,
            touched,
            access_changed,
            secrets_changed: false,
            mode: Mode::Live,
        })
    }

    /// Stores the secrets, which must be durable before the commit that publishes them. Returns
    /// whether there may be new events.
    pub(super) fn finish(self) -> Result<bool> {
        let secrets = &mut self.state.secrets;
        if self.secrets_changed || secrets.keyring.has_changed() {
            self.tables.save_keys(secrets)?;
            secrets.keyring.mark_stored();
        }
        if self.state.groups.len() > MAX_LOADED {
            self.state.groups.clear();
        }
        Ok(self.tables.is_stale() || self.tables.history.changed)
    }

    pub(super) fn save_profile(&mut self) -> Result<()> {
        self.tables.meta.save(PROFILE, &self.state.profile)
    }

    pub(super) fn directory(&mut self) -> DirectoryView<'_, 't> {
        DirectoryView::new(&mut self.tables.directory, self.state.profile.route.root)
    }

    pub(super) fn seconds(&self) -> u64 {
        seconds(self.tables.now)
    }

    pub(super) fn publish(&mut self, news: StoredEvent) -> Result<()> {
        news::add(&mut self.tables.history, news)
    }

    /// Reports a trouble that is met again and again, once for each time the home is opened.
    pub(super) fn notify_once(&mut self, notice: Notice) -> Result<()> {
        if self.state.reported.insert(notice.text.clone()) {
            self.add_notice(notice)
        } else {
            Ok(())
        }
    }

    /// Reports something for which there is no remedy.
    pub(super) fn notify(
        &mut self,
        kind: NoticeKind,
        group: Option<GroupId>,
        text: String,
    ) -> Result<()> {
        self.add_notice(Notice::new(kind, group, &text))
    }

    pub(super) fn add_notice(&mut self, notice: Notice) -> Result<()> {
        self.publish(StoredEvent::Notice(notice))
    }
}
