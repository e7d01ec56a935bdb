//! What a relay keeps, and one transaction on it.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::LogId;
use ampoule_alsp::ws::{Credentials, Pin};
use ampoule_ascp::{Founding, KeySet};
use ampoule_jose::{Curve, PrivateKey, Thumbprint};
use ampoule_journal::PublicKey;
use serde::{Deserialize, Serialize};

use super::groups::Group;
use super::news::PendingChanges;
use super::quota::Quotas;
use crate::channel_access::AccessCache;
use crate::directory::{DirectoryView, RELAY};
use crate::home::Tables;
use crate::link::{Route, Sort};
use crate::new_node_id;
use crate::{Error, ErrorKind, Link, LoginProvider, Remedy, Result};

const PROFILE: &[u8] = b"!profile";

/// It is there in a store that a relay has left for another, or has not quite moved to.
pub(super) const IDLE: &[u8] = b"!idle";

/// The identities whose published records may be out of date.
pub(super) const UNPUBLISHED: &[u8] = b"u";

/// Where each log is in [`Profile::directory`].
pub(super) const BOOTSTRAP: usize = 0;
pub(super) const REFERENCES: usize = 1;

/// All of this is read again when it is not known what others have committed.
pub(super) struct State {
    pub(super) profile: Profile,
    pub(super) secrets: Secrets,
    pub(super) groups: BTreeMap<LogId, Group>,
    pub(super) access_cache: AccessCache,
    /// Whether any log may have grown without the sessions knowing.
    pub(super) reloaded: bool,
    /// Whether the root may have appointed or dismissed a relay since the sessions last looked.
    pub(super) reorganised: bool,
    pub(super) pending_changes: PendingChanges,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Profile {
    pub(super) identity: String,
    pub(super) node_id: String,
    pub(super) root: Thumbprint,
    /// `@bootstrap` and `@references`, as far as they are known.
    pub(super) directory: Vec<LogId>,
    /// The addresses that invites name, and the TLS key that they pin.
    pub(super) address: Option<(Vec<String>, Option<Pin>)>,
    /// The relay that it mirrors.
    pub(super) upstream: Option<Route>,
    /// The OpenID provider that it last ran with.
    pub(super) provider: Option<LoginProvider>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Secrets {
    /// A mirror has none.
    root: Option<PrivateKey>,
    pub(super) session: PrivateKey,
    pub(super) tls: Option<Credentials>,
    /// The key of a mirror's link, until it has been used.
    pub(super) invite: Option<PrivateKey>,
}

/// One transaction of the relay.
pub(super) struct RelayTransaction<'a, 't> {
    pub(super) tables: &'a mut Tables<'t>,
    pub(super) state: &'a mut State,
    pub(super) quotas: &'a mut Quotas,
    /// Whether it may change the directory, invites and deposits.
    pub(super) has_organisation: bool,
    /// Logs written to other than through a session.
    pub(super) touched: BTreeSet<LogId>,
    /// Groups and ASCP channels that are new here.
    pub(super) founded: Vec<LogId>,
    /// Keys that have entered a log's manifest.
    pub(super) admitted: Vec<(PublicKey, LogId)>,
    /// Identities that have signed something new in the directory.
    pub(super) signers: BTreeSet<String>,
    /// Whether there may be [`UNPUBLISHED`] rows.
    pub(super) unpublished: bool,
    /// The provider's keys, or why they could not be had, if they have just been fetched.
    pub(super) provider_keys: Option<Result<KeySet, String>>,
}

impl State {
    /// Creates an organisation.
    pub(super) fn found(tables: &mut Tables<'_>) -> Result<()> {
        let root = PrivateKey::generate(Curve::P256, tables.rng);
        let session = PrivateKey::generate(Curve::Ed25519, tables.rng);
        let first = Founding::new(&root, (RELAY, &session.public()), tables.now.into(), tables.rng);
        let mut profile = Profile::new(tables, RELAY, root.public().thumbprint());
        for (log, entry) in [first.bootstrap, first.references] {
            tables.logs.write(log, &profile.node_id, entry.as_bytes())?;
            DirectoryView::new(&mut tables.directory, profile.root).0.add(log, entry.as_bytes())?;
            profile.directory.push(log);
        }
        tables.save_keys(&Secrets { root: Some(root), session, tls: None, invite: None })?;
        tables.meta.save(PROFILE, &profile)
    }

    /// Makes a vacant home a mirror. One that is that mirror already takes the link's address.
    pub(super) fn follow(tables: &mut Tables<'_>, link: &Link) -> Result<()> {
        if link.sort != Sort::Mirror {
            let message = "that link is not a mirror's";
            return Err(ErrorKind::BadLink.because(message).with_remedy(Remedy::InviteMirror));
        }
        let (mut profile, mut secrets) = if tables.vacant {
            let (session, invite) =
                (PrivateKey::generate(Curve::Ed25519, tables.rng), Some(link.key()));
            let secrets = Secrets { root: None, session, tls: None, invite };
            (Profile::new(tables, &link.identity, link.route.root), secrets)
        } else {
            Self::read(tables)?
        };
        if (&profile.identity, profile.root) != (&link.identity, link.route.root) {
            let message = "this home is another relay's; give an empty one";
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        if let Some(invite) = &mut secrets.invite {
            *invite = link.key();
            tables.save_keys(&secrets)?;
        }
        profile.upstream = Some(link.route.clone());
        tables.meta.save(PROFILE, &profile)
    }

    pub(super) fn load(tables: &mut Tables<'_>) -> Result<Self> {
        let (profile, secrets) = Self::read(tables)?;
        let (groups, access_cache, pending_changes) = Default::default();
        Ok(Self {
            profile,
            secrets,
            groups,
            access_cache,
            reloaded: true,
            reorganised: true,
            pending_changes,
        })
    }

    pub(super) fn read(tables: &mut Tables<'_>) -> Result<(Profile, Secrets)> {
        if tables.meta.get(IDLE)?.is_some() {
            let message = "the relay has moved to another store; start it again, or if the move was interrupted, make it again";
            return Err(ErrorKind::WrongHome.because(message));
        }
        Ok((Profile::load(tables)?, tables.load_keys()?))
    }

    pub(super) fn route(&self) -> Result<Route> {
        let unknown =
            || ErrorKind::WrongHome.because("the relay has never listened; start it first");
        let (urls, tls) = self.profile.address.clone().ok_or_else(unknown)?;
        Ok(Route { urls, tls, root: self.profile.root })
    }

    pub(super) fn root_key(&self) -> Result<&PrivateKey> {
        let message = "this is a mirror's home; do that in the home of the relay that it mirrors";
        self.secrets.root.as_ref().ok_or_else(|| ErrorKind::WrongHome.because(message))
    }
}

impl Profile {
    fn new(tables: &mut Tables<'_>, identity: &str, root: Thumbprint) -> Self {
        let (identity, node_id) = (identity.to_owned(), new_node_id(tables.rng));
        let (directory, address, upstream, provider) = Default::default();
        Self { identity, node_id, root, directory, address, upstream, provider }
    }

    pub(super) fn load(tables: &Tables<'_>) -> Result<Self> {
        tables.meta.load(PROFILE)?.ok_or_else(|| Error::damaged("its profile"))
    }
}

impl<'a, 't> RelayTransaction<'a, 't> {
    pub(super) fn begin(
        tables: &'a mut Tables<'t>,
        state: &'a mut State,
        quotas: &'a mut Quotas,
        has_organisation: bool,
    ) -> Result<Self> {
        state.apply_changes(tables)?;
        let (touched, founded, admitted, signers, unpublished, provider_keys) = Default::default();
        Ok(Self {
            tables,
            state,
            quotas,
            has_organisation,
            touched,
            founded,
            admitted,
            signers,
            unpublished,
            provider_keys,
        })
    }

    #[cfg(not(feature = "at"))]
    pub(super) fn publish(&mut self) -> Result<()> {
        self.unpublished = false;
        Ok(())
    }

    pub(super) fn save_profile(&mut self) -> Result<()> {
        self.tables.meta.save(PROFILE, &self.state.profile)
    }

    pub(super) fn directory(&mut self) -> DirectoryView<'_, 't> {
        DirectoryView::new(&mut self.tables.directory, self.state.profile.root)
    }

    /// A new mirror takes nothing but `@bootstrap`.
    pub(super) fn is_directory(&self, log: LogId) -> bool {
        let directory = &self.state.profile.directory;
        directory.is_empty() || directory.contains(&log)
    }
}
