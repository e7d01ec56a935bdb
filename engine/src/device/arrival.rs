//! How a home becomes a device: by an invite, by a device link, or by recovery from the kit.
//!
//! With an invite or the kit, the first session is the authority key's. Once that has synced, it
//! certifies the device and is dropped. Until then the home is unfinished, and running the same
//! command again goes on with it.

use ampoule_amp::Keyring;
use ampoule_ascp::fold;
use ampoule_journal::SigningKey;
use uuid::Uuid;

use crate::device::Device;
use crate::device::context::{Context, KitKeys, Profile, Stage};
use crate::device::state::State;
use crate::directory::{private_key, seat_key};
use crate::home::{Home, HomeKind, Tables};
use crate::index::log_of;
use crate::link::Route;
use crate::{Error, ErrorKind, Handover, Link, MemberId, Platform, Result, new_node_id};

impl Device {
    /// Starts or resumes joining as a new identity. Sync with the relay, and then [`open`](Self::open).
    pub fn join(platform: Platform, link: &Link, authority: SigningKey) -> Result<Self> {
        let kit = KitKeys {
            invite: link.provider.is_none().then(|| link.key()),
            ..KitKeys::new(authority)
        };
        Self::arrive(platform, (&link.identity, &link.route), Stage::Joining, kit)
    }

    /// Starts a session that only uses the link up, so that the relay knows `authority` from then on.
    pub fn redeem(platform: Platform, link: &Link, authority: SigningKey) -> Result<Self> {
        let kit = KitKeys { invite: Some(link.key()), rehearsal: true, ..KitKeys::new(authority) };
        Self::arrive(platform, (&link.identity, &link.route), Stage::Joining, kit)
    }

    /// The authority key that a home's member has in the directory or is joining with, and whether the home is ready.
    /// `None` if the home is vacant. It fails if the home is not of the identity that `link` gives new keys.
    pub fn earlier_key(platform: Platform, link: &Link) -> Result<Option<(MemberId, bool)>> {
        Home::new(platform, HomeKind::Device)?.transact(|tables| {
            if tables.vacant {
                return Ok(None);
            }
            let mut state = State::load(tables)?;
            if fold(state.identity()) != fold(&link.identity)
                || !state.profile.route.is_of_same_organisation(&link.route)
            {
                return Err(occupied());
            }
            // After a crash in `take_new_key`, the key file may be ahead of the rest.
            let mut tx = super::DeviceTransaction::begin(tables, &mut state, None)?;
            let certified = tx
                .state
                .profile
                .certificate
                .map(|id| tx.directory().view().0.certificate(id))
                .transpose()?
                .flatten();
            let top = certified
                .map(|it| {
                    tx.directory()
                        .view()
                        .0
                        .certificate(it.ancestors.first().copied().unwrap_or(it.id))
                })
                .transpose()?
                .flatten();
            let member = top.and_then(|it| seat_key(&it.key)).unwrap_or(tx.cx().member());
            Ok(Some((member, tx.state.profile.stage == Stage::Ready)))
        })
    }

    /// Makes a home one that is joining with a new authority key. It keeps its logs, history and settings, and has no
    /// seat. Call [`redeem`](Self::redeem) first, since the old keys are gone after this, and then [`join`](Self::join).
    pub fn take_new_key(platform: Platform, link: &Link, authority: &SigningKey) -> Result<()> {
        Home::new(platform, HomeKind::Device)?.transact(|tables| {
            let mut state = State::load(tables)?;
            let mut tx = super::DeviceTransaction::begin(tables, &mut state, None)?;
            let Context { tables, profile, secrets, .. } = tx.cx();
            secrets.keyring.change_member(&link.identity, authority, tables.rng);
            secrets.deposits.clear();
            let node_id = std::mem::take(&mut profile.node_id);
            *profile = Profile {
                node_id,
                is_on_demand: profile.is_on_demand,
                ..Profile::new(tables, &link.route, Stage::Joining, None)
            };
            profile.save(tables)?;
            tx.directory().unpin_own_name()?;
            tx.devices().forget_devices()?;
            for group in tx.state.groups.records.values().filter_map(|it| it.id).collect::<Vec<_>>()
            {
                tx.groups().record(log_of(group), |record| record.seated = false)?;
                tx.groups()
                    .update_group(group, |participant, env| participant.receive(env, &[]))?;
            }
            tx.finish().map(drop)
        })
    }

    /// Starts or resumes a recovery. Sync with the relay or import a bundle, call
    /// [`Recovery::finish_recovery`](crate::Recovery::finish_recovery), and then [`open`](Self::open). With `retire`, the member's other
    /// devices are removed.
    pub fn recover(
        platform: Platform,
        identity: &str,
        route: &Route,
        authority: SigningKey,
        retire: bool,
    ) -> Result<Self> {
        let stage = Stage::Recovering { retire };
        Self::arrive(platform, (identity, route), stage, KitKeys::new(authority))
    }

    /// Starts a recovery that only reads from the relay. It can be finished only while it has no connection, and makes none afterwards.
    pub fn rehearse(
        platform: Platform,
        identity: &str,
        route: &Route,
        authority: SigningKey,
    ) -> Result<Self> {
        let kit = KitKeys { rehearsal: true, ..KitKeys::new(authority) };
        Self::arrive(platform, (identity, route), Stage::Recovering { retire: true }, kit)
    }

    /// Makes a vacant home the device that a link was made for.
    pub fn linked(platform: Platform, link: &Link, handover: Handover) -> Result<Self> {
        let mut home = Home::new(platform, HomeKind::Device)?;
        let state = home.transact(|tables| {
            if !tables.vacant {
                return Err(occupied());
            }
            let profile =
                Profile::new(tables, &link.route, Stage::Ready, Some(handover.certificate));
            State::create(tables, &profile, handover.keyring)?;
            let mut state = State::load(tables)?;
            let mut tx = super::DeviceTransaction::begin(tables, &mut state, None)?;
            tx.settings().merge(handover.settings, None)?;
            if let Some(history) = handover.history {
                tx.sharing().expect_from_link(history)?;
                tx.finish()?;
            }
            Ok(state)
        })?;
        Ok(Self::new(home, state, None))
    }

    /// Whether a home is vacant. It fails if a device is there and ready.
    pub fn is_vacant(platform: Platform) -> Result<bool> {
        Home::new(platform, HomeKind::Device)?.transact(|tables| {
            let ready = !tables.vacant && State::load(tables)?.profile.stage == Stage::Ready;
            if ready { Err(occupied()) } else { Ok(tables.vacant) }
        })
    }

    fn arrive(
        platform: Platform,
        (identity, route): (&str, &Route),
        stage: Stage,
        kit: KitKeys,
    ) -> Result<Self> {
        let mut home = Home::new(platform, HomeKind::Device)?;
        let state = home.transact(|tables| {
            if tables.vacant {
                let profile = Profile::new(tables, route, stage, None);
                let keyring = Keyring::first_device(identity, &kit.authority, tables.rng);
                State::create(tables, &profile, keyring)?;
            }
            let mut state = State::load(tables)?;
            state.profile.route.urls.clone_from(&route.urls);

            match state.profile.stage {
                Stage::Ready => Err(occupied()),
                _ if state.secrets.keyring.member().authority != kit.authority.public() => {
                    Err(ErrorKind::BadKit
                        .because("this home was begun with another kit; give that one"))
                }
                begun if begun != stage => Err(ErrorKind::WrongHome.because(
                    "this home was begun in another way, or with other options; do it that way again",
                )),
                _ => Ok(state),
            }
        })?;
        Ok(Self::new(home, state, Some(kit)))
    }
}

impl KitKeys {
    fn new(authority: SigningKey) -> Self {
        Self { key: private_key(&authority), authority, invite: None, rehearsal: false }
    }
}

impl Profile {
    fn new(
        tables: &mut Tables<'_>,
        route: &Route,
        stage: Stage,
        certificate: Option<Uuid>,
    ) -> Self {
        let (route, node_id) = (route.clone(), new_node_id(tables.rng));
        let (retiring, (introduction, removed, put_off)) =
            (stage == Stage::Recovering { retire: true }, Default::default());
        Self {
            route,
            node_id,
            stage,
            certificate,
            introduction,
            retiring,
            removed,
            put_off,
            is_removed: false,
            is_logged_out: false,
            is_on_demand: false,
            is_classical: false,
        }
    }
}

fn occupied() -> Error {
    ErrorKind::AlreadyExists.because(
        "this home is a device already; open it in place of joining, or give an empty home",
    )
}
