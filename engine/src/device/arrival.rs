//! How a home becomes a device: by an invite, by a device link, or by recovery from the kit.
//!
//! With an invite or the kit, the first session is the authority key's. Once that has synced, it
//! certifies the device and is dropped. Until then the home is unfinished, and running the same
//! command again goes on with it.

use ampoule_amp::Keyring;
use ampoule_journal::{AgreementSecret, SigningKey};
use uuid::Uuid;

use crate::device::Device;
use crate::device::context::{KitKeys, Profile, Stage};
use crate::device::state::State;
use crate::directory::private_key;
use crate::home::{Home, HomeKind, Tables};
use crate::link::Route;
use crate::{Error, ErrorKind, Handover, Link, Platform, Result, new_node_id};

impl Device {
    /// Starts or resumes joining as a new identity. Sync with the relay, and then [`open`](Self::open).
    pub fn join(platform: Platform, link: &Link, authority: SigningKey) -> Result<Self> {
        let kit = KitKeys {
            invite: link.provider.is_none().then(|| link.key()),
            ..KitKeys::new(authority)
        };
        Self::arrive(platform, (&link.identity, &link.route), Stage::Joining, kit)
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

    /// Starts a recovery that only reads from the relay. Disconnect before finishing it.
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
        let (key, recovery) = (private_key(&authority), AgreementSecret::recovery(&authority));
        Self { authority, key, recovery, invite: None, rehearsal: false }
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
        Self { route, node_id, stage, certificate, introduction, retiring, removed, put_off }
    }
}

fn occupied() -> Error {
    ErrorKind::AlreadyExists.because("this home is a device already; give an empty home")
}
