//! What every part of a relay works with: the tables of one transaction, and the relay's own profile and keys.

use std::collections::BTreeSet;

use ampoule_alsp::LogId;
use ampoule_alsp::ws::Credentials;
use ampoule_jose::{PrivateKey, Thumbprint};
use ampoule_journal::PublicKey;
use serde::{Deserialize, Serialize};

use crate::directory::DirectoryView;
use crate::home::Tables;
use crate::link::{Addresses, Route};
use crate::name_index::NameIndex;
use crate::{Error, ErrorKind, LoginProvider, Result, new_node_id};

pub(super) const PROFILE: &[u8] = b"!profile";

/// The key of the row that marks a store as idle: a relay has left it for another store, or has not finished moving
/// to it.
pub(super) const IDLE: &[u8] = b"!idle";

/// The identities whose published records may be out of date.
pub(super) const UNPUBLISHED: &[u8] = b"u";

/// Where each log is in [`Profile::directory`].
pub(super) const BOOTSTRAP: usize = 0;
pub(super) const REFERENCES: usize = 1;

/// What each part of a relay borrows for one transaction.
pub(super) struct Context<'a, 't> {
    pub(super) tables: &'a mut Tables<'t>,
    pub(super) profile: &'a mut Profile,
    pub(super) secrets: &'a mut Secrets,
    pub(super) changes: &'a mut Changes,
    pub(super) stale: &'a mut Stale,
}

/// What the parts have changed in a transaction. They only add to it; the sessions and the commit act on it.
#[derive(Default)]
pub(super) struct Changes {
    /// Logs written to other than through a session.
    pub(super) logs: BTreeSet<LogId>,
    /// Groups and ASCP channels that are new here.
    pub(super) founded: Vec<LogId>,
    /// Keys that have entered a log's manifest.
    pub(super) admitted: Vec<(PublicKey, LogId)>,
    /// Identities that have signed something new in the directory.
    pub(super) signers: BTreeSet<String>,
    /// Whether there may be [`UNPUBLISHED`] rows.
    pub(super) unpublished: bool,
    pub(super) typing: Vec<super::calls::TypingNotice>,
    /// The devices that have asked what has changed in the directory.
    pub(super) followers: Vec<PublicKey>,
    /// The seats from which messages have come.
    pub(super) messages: BTreeSet<(LogId, ampoule_journal::SeatId)>,
    /// The devices that have confirmed what they were sent, each with the number of those entries.
    pub(super) received: Vec<(PublicKey, u64)>,
    /// The devices whose push subscriptions have changed, once for each change.
    pub(super) subscribers: Vec<PublicKey>,
    /// Whether the shell has new [chores](super::Chore).
    pub(super) has_chores: bool,
    /// The access tokens of claims that wait for the provider's `userinfo_endpoint`.
    pub(super) access_tokens: Vec<String>,
}

/// What the sessions have to look at again. It outlasts a transaction, since a command does not involve them.
pub(super) struct Stale {
    /// Whether any log may have grown.
    pub(super) logs: bool,
    /// Whether the root may have appointed or dismissed a relay.
    pub(super) relays: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Profile {
    pub(super) identity: String,
    pub(super) node_id: String,
    pub(super) root: Thumbprint,
    /// `@bootstrap` and `@references`, as far as they are known.
    pub(super) directory: Vec<LogId>,
    /// The addresses that invites name, and the TLS key that they pin.
    pub(super) address: Option<Addresses>,
    /// The relay that it mirrors.
    pub(super) upstream: Option<Route>,
    /// The OpenID provider that it last ran with.
    pub(super) provider: Option<LoginProvider>,
    /// Rises whenever every relay has to judge all its sessions again, as after a suspension or an import.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(super) reviews: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Secrets {
    /// The organisation's root key. A mirror has none.
    pub(super) root: Option<PrivateKey>,
    pub(super) session: PrivateKey,
    pub(super) tls: Option<Credentials>,
    /// The key of a mirror's link, until it has been used.
    pub(super) invite: Option<PrivateKey>,
}

impl<'t> Context<'_, 't> {
    pub(super) fn save_profile(&mut self) -> Result<()> {
        self.tables.meta.save(PROFILE, self.profile)
    }

    /// Has every relay on this store judge all its sessions again.
    pub(super) fn review_sessions(&mut self) -> Result<()> {
        (self.profile.reviews, self.stale.logs) = (self.profile.reviews + 1, true);
        self.save_profile()
    }

    pub(super) fn names(&mut self) -> Result<NameIndex<'_, 't>> {
        NameIndex::open(self.tables, self.profile.root)
    }

    /// The directory's rows, to look things up in.
    pub(super) fn view(&mut self) -> DirectoryView<'_, 't> {
        DirectoryView::new(&mut self.tables.directory, self.profile.root)
    }

    /// Whether `log` is one of the directory's logs. A new mirror knows none yet and takes nothing but
    /// `@bootstrap`, so there every log counts as one.
    pub(super) fn is_directory(&self, log: LogId) -> bool {
        self.profile.directory.is_empty() || self.profile.directory.contains(&log)
    }
}

impl Profile {
    pub(super) fn new(tables: &mut Tables<'_>, identity: &str, root: Thumbprint) -> Self {
        let (identity, node_id) = (identity.to_owned(), new_node_id(tables.rng));
        let (directory, address, upstream, provider, reviews) = Default::default();
        Self { identity, node_id, root, directory, address, upstream, provider, reviews }
    }

    pub(super) fn load(tables: &Tables<'_>) -> Result<Self> {
        tables.meta.load(PROFILE)?.ok_or_else(|| Error::damaged("its profile"))
    }

    /// Has a mirror also look for its relay where the directory announces it.
    pub(super) fn read_announcement(&mut self, tables: &mut Tables<'_>) -> Result<()> {
        if let Some(upstream) = &mut self.upstream {
            upstream.announced =
                DirectoryView::new(&mut tables.directory, self.root).announced_addresses()?;
        }
        Ok(())
    }

    pub(super) fn route(&self) -> Result<Route> {
        let unknown =
            || ErrorKind::WrongHome.because("the relay has never listened; start it first");
        let (urls, tls) = self.address.clone().ok_or_else(unknown)?;
        Ok(Route { urls, tls, root: self.root, announced: None })
    }
}

impl Secrets {
    pub(super) fn root_key(&self) -> Result<&PrivateKey> {
        let message = "this is a mirror's home; do that in the home of the relay that it mirrors";
        self.root.as_ref().ok_or_else(|| ErrorKind::WrongHome.because(message))
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
