//! All that a relay keeps in memory between transactions, and how it is made and read from the store.

use std::collections::BTreeMap;

use ampoule_alsp::LogId;
use ampoule_ascp::Founding;
use ampoule_jose::{Curve, PrivateKey};

use super::context::{Changes, IDLE, PROFILE, Profile, Secrets, Stale};
use super::groups::Group;
use super::news::PendingChanges;
use crate::channel_access::AccessCache;
use crate::directory::{DirectoryView, RELAY};
use crate::home::Tables;
use crate::link::Sort;
use crate::{ErrorKind, Link, Remedy, Result};

/// All of this is read again when it is not known what others have committed.
pub(super) struct State {
    pub(super) profile: Profile,
    pub(super) secrets: Secrets,
    pub(super) groups: BTreeMap<LogId, Group>,
    pub(super) access_cache: AccessCache,
    pub(super) stale: Stale,
    /// What the transaction that is under way has changed.
    pub(super) changes: Changes,
    pub(super) pending_changes: PendingChanges,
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
            stale: Stale { logs: true, relays: true },
            changes: Changes::default(),
            pending_changes,
        })
    }

    pub(super) fn read(tables: &mut Tables<'_>) -> Result<(Profile, Secrets)> {
        if tables.meta.get(IDLE)?.is_some() {
            let error = ErrorKind::WrongHome.because("the relay has moved to another store");
            return Err(error.with_remedy(Remedy::RestartOrFinishMove));
        }
        let mut profile = Profile::load(tables)?;
        profile.read_announcement(tables)?;
        Ok((profile, tables.load_keys()?))
    }
}
