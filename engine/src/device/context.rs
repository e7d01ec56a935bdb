//! What every part of a device works with: the tables of one transaction, and the device's own identity and keys.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::LogId;
use ampoule_amp::Keyring;
use ampoule_jose::PrivateKey;
use ampoule_journal::{GroupId, PublicKey, SigningKey};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::handover::Deposit;
use crate::history::Shredder;
use crate::history::news::{self, StoredEvent};
use crate::home::Tables;
use crate::link::Route;
use crate::{Error, ErrorKind, Notice, NoticeKind, Result, seconds};

const PROFILE: &[u8] = b"!profile";

/// What each part of a device borrows for one transaction.
pub(crate) struct Context<'a, 't> {
    pub(crate) tables: &'a mut Tables<'t>,
    pub(crate) profile: &'a mut Profile,
    pub(crate) secrets: &'a mut Secrets,
    /// The device's key, which also signs its sessions and proofs.
    pub(crate) key: &'a PrivateKey,
    /// The keys from the recovery kit, while this device joins or recovers.
    pub(crate) kit: Option<&'a KitKeys>,
    pub(crate) changes: &'a mut Changes,
    /// The text of each lasting trouble that has been reported since the home was opened.
    pub(crate) reported: &'a mut BTreeSet<String>,
}

/// What the parts have changed in a transaction. They only add to it; the sessions and the commit act on it.
#[derive(Default)]
pub(crate) struct Changes {
    /// Logs that may have grown, or whose manifest may have changed.
    pub(crate) logs: BTreeSet<LogId>,
    /// Whether there may be new logs to ask for, or a peer may have gained or lost access to one.
    pub(crate) access: bool,
    /// Whether the key file has to be written again, apart from changes to the keyring.
    pub(crate) secrets: bool,
    /// Whether there may be blobs to upload, to fetch or to drop from the cache.
    pub(crate) transfers: bool,
    /// Whether the root has suspended, resumed, removed or replaced anyone.
    pub(crate) rulings: bool,
    /// Whether a relay has said that its directory has grown.
    pub(crate) has_directory_grown: bool,
    /// Who has been heard typing.
    pub(crate) typing: Vec<crate::Typing>,
}

/// What a device stores of itself, other than secrets.
#[derive(Serialize, Deserialize)]
pub(crate) struct Profile {
    pub(crate) route: Route,
    pub(crate) node_id: String,
    pub(crate) stage: Stage,
    /// This device's certificate in the directory.
    pub(crate) certificate: Option<Uuid>,
    /// The entry that declares it, while no relay is known to have that.
    pub(crate) introduction: Option<String>,
    /// Whether a recovery was to remove all other devices, and has not seen the relay's directory yet.
    pub(crate) retiring: bool,
    /// The devices that this one has removed, each with those it spared, for groups that it hears of
    /// only later.
    pub(crate) removed: Vec<(PublicKey, Vec<PublicKey>)>,
    /// Since when catch-ups have been putting erasure off.
    pub(crate) put_off: Option<u64>,
    /// Whether this device is out of the organisation, by the relay's last word or by the directory.
    #[serde(default)]
    pub(crate) is_removed: bool,
    /// Whether it fetches of the directory only the people that it meets.
    #[serde(default)]
    pub(crate) is_on_demand: bool,
    /// Whether it has written its logout, which its next sync publishes.
    #[serde(default)]
    pub(crate) is_logged_out: bool,
    /// Whether it makes no X-Wing keys. Only a simulation sets that.
    #[serde(default)]
    pub(crate) is_classical: bool,
}

/// How far a home is on its way to being a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Joining,
    Recovering { retire: bool },
    Ready,
}

/// The key file.
#[derive(Serialize, Deserialize)]
pub(crate) struct Secrets {
    pub(crate) keyring: Keyring,
    pub(crate) shredders: BTreeMap<LogId, Shredder>,
    /// The keys of linked devices, until the relay has them.
    pub(crate) deposits: Vec<Deposit>,
    /// The key of the messages that wait for their upload.
    #[serde(default)]
    pub(crate) upload_key: Option<ampoule_journal::Secret>,
    /// On a linked device, the way to its history, until it has that.
    #[serde(default)]
    pub(crate) linked_history: Option<super::LinkedHistory>,
}

/// The authority key in its several forms.
pub(crate) struct KitKeys {
    pub(crate) authority: SigningKey,
    pub(crate) key: PrivateKey,

    /// The key of the invite, which vouches for the identity unless a provider does.
    pub(crate) invite: Option<PrivateKey>,
    /// Whether this is a drill, which tells the relay nothing.
    pub(crate) rehearsal: bool,
}

impl<'t> Context<'_, 't> {
    /// The same context, for a shorter time.
    pub(crate) fn reborrow(&mut self) -> Context<'_, 't> {
        let Self { tables, profile, secrets, key, kit, changes, reported } = self;
        Context { tables, profile, secrets, key, kit: *kit, changes, reported }
    }

    pub(crate) fn identity(&self) -> &str {
        &self.secrets.keyring.member().identity
    }

    pub(crate) fn member(&self) -> crate::MemberId {
        self.secrets.keyring.member().authority
    }

    pub(crate) fn device(&self) -> PublicKey {
        self.secrets.keyring.device().public()
    }

    /// Fails unless `authority` is the key of this device's member.
    pub fn check_authority(&self, authority: &SigningKey) -> Result<()> {
        if authority.public() == self.secrets.keyring.member().authority {
            return Ok(());
        }
        let message = format!("the kit's key is not that of {}; give their kit", self.identity());
        Err(ErrorKind::BadKit.because(message))
    }

    /// Fails on a device that has been removed or has logged out, since nobody would get what it writes.
    pub(crate) fn check_not_removed(&self) -> Result<()> {
        if self.profile.is_removed {
            Err(super::directory::removed())
        } else if self.profile.is_logged_out {
            Err(ErrorKind::UnknownDevice
                .because("this device is logging out; log out again to finish that"))
        } else {
            Ok(())
        }
    }

    pub(crate) fn save_profile(&mut self) -> Result<()> {
        self.profile.save(self.tables)
    }

    pub(crate) fn seconds(&self) -> u64 {
        seconds(self.tables.now)
    }

    pub(crate) fn publish(&mut self, news: StoredEvent) -> Result<()> {
        news::add(&mut self.tables.history, news)
    }

    /// Reports a trouble that is met again and again, once for each time the home is opened.
    pub(crate) fn notify_once(&mut self, notice: Notice) -> Result<()> {
        if self.reported.insert(notice.text.clone()) { self.add_notice(notice) } else { Ok(()) }
    }

    /// Reports something for which there is no remedy.
    pub(crate) fn notify(
        &mut self,
        kind: NoticeKind,
        group: Option<GroupId>,
        text: String,
    ) -> Result<()> {
        self.add_notice(Notice::new(kind, group, &text))
    }

    pub(crate) fn add_notice(&mut self, notice: Notice) -> Result<()> {
        self.publish(StoredEvent::Notice(notice))
    }
}

impl Profile {
    pub(crate) fn load(tables: &Tables<'_>) -> Result<Self> {
        tables.meta.load(PROFILE)?.ok_or_else(|| Error::damaged("its profile"))
    }

    pub(crate) fn save(&self, tables: &mut Tables<'_>) -> Result<()> {
        tables.meta.save(PROFILE, self)
    }
}
