//! How a home becomes a device: by an invite, by a device link, or by recovery from the kit.
//!
//! With an invite or the kit, the first session is the authority key's. Once that has synced, it
//! certifies the device and is dropped. Until then the home is unfinished, and running the same
//! command again goes on with it.

use ampoule_alsp::LogId;
use ampoule_amp::Keyring;
use ampoule_ascp::{Purpose, Signer};
use ampoule_jose::PrivateKey;
use ampoule_journal::{AgreementSecret, SigningKey};
use uuid::Uuid;

use super::Device;
use super::transaction::{DeviceTransaction, Profile, Stage, State};
use crate::directory::{
    agreement_key, device_attributes, member_attributes, private_key, seat_key,
};
use crate::home::{Home, HomeKind, Tables};
use crate::index::log_of;
use crate::link::Route;
use crate::{Error, ErrorKind, Link, NoticeKind, Result};
use crate::{Handover, Notice, Platform, Remedy, new_node_id};

/// The authority key in its several forms.
pub(super) struct KitKeys {
    pub(super) authority: SigningKey,
    pub(super) key: PrivateKey,
    pub(super) recovery: AgreementSecret,
    /// The key of the invite, which vouches for the identity unless a provider does.
    pub(super) invite: Option<PrivateKey>,
    /// Whether this is a drill, which tells the relay nothing.
    rehearsal: bool,
}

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
    /// [`DeviceTransaction::finish_recovery`], and then [`open`](Self::open). With `retire`, the member's other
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
            State::load(tables)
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

impl DeviceTransaction<'_, '_> {
    /// Ends a recovery. If that has had no relay, it takes its seats now. The old devices are then cut
    /// off at the first sync, or with `cut_now` at once: a cut made from a stale bundle voids what they
    /// have done since.
    pub fn finish_recovery(&mut self, cut_now: bool) -> Result<()> {
        if self.state.profile.certificate.is_none() {
            self.take_seats()?;
        }
        self.cut_predecessors(|_| cut_now)?;
        self.order_names()?;
        self.state.profile.stage = Stage::Ready;
        self.save_profile()
    }

    /// Takes the next step that waits for a full sync with the relay. Returns whether there was one.
    pub(super) fn advance(&mut self, is_whole: impl Fn(LogId) -> bool) -> Result<bool> {
        let profile = &mut self.state.profile;
        if self.kit.is_some_and(|kit| kit.rehearsal) {
            return Ok(false);
        } else if profile.certificate.is_none() {
            return self.take_seats().map(|()| true);
        } else if profile.introduction.take().is_some() {
            if profile.stage == Stage::Joining {
                profile.stage = Stage::Ready;
            }
            if std::mem::take(&mut profile.retiring) {
                self.report_survivors()?;
            }
            self.save_profile()?;
        }
        self.cut_predecessors(is_whole)
    }

    /// A bundle may lack devices that the kit has certified, and only the kit can withdraw those.
    fn report_survivors(&mut self) -> Result<()> {
        for device in self.devices()?.iter().filter(|it| !it.current && it.linked_by.is_none()) {
            let id = &device.id;
            let text =
                format!("your device {id} is newer than the bundle, and is still in the directory");
            let notice = Notice::new(NoticeKind::StraySeat, None, &text).about(id);
            self.add_notice(notice.with_remedy(Remedy::RemoveDeviceWithKit))?;
        }
        Ok(())
    }

    /// Returns whether any group was due and whole.
    fn cut_predecessors(&mut self, is_whole: impl Fn(LogId) -> bool) -> Result<bool> {
        let due =
            self.state.records.iter().filter(|(log, record)| record.cut_due && is_whole(**log));
        let due: Vec<_> = due.filter_map(|(_, record)| record.id).collect();
        for &group in &due {
            self.update_group(group, |participant, env| participant.cut_predecessors(env))?;
            self.record(log_of(group), |record| record.cut_due = false)?;
        }
        Ok(!due.is_empty())
    }

    /// Has the authority key certify this device and seat it in every group.
    fn take_seats(&mut self) -> Result<()> {
        let kit = self.kit.ok_or_else(|| Error::damaged("this device's certificate"))?;
        let retire = self.state.profile.stage == Stage::Recovering { retire: true };
        let active = self.active_certificate(&kit.authority)?;
        let (mut old, receiving) = (
            self.directory().0.certificates(&active.identity)?,
            agreement_key(&kit.authority).public(),
        );
        let has_received = old.iter().any(|certificate| certificate.key == receiving);
        old.retain(|it| retire && it.ancestors.last() == Some(&active.id) && it.key != receiving);
        let members = if old.is_empty() { Vec::new() } else { self.owned_members()? };
        let latest = old.iter().map(|certificate| certificate.declared).max();

        let (keyring, key) = (&self.state.secrets.keyring, self.state.key.public());
        let member = member_attributes(keyring.member())?;
        let device = device_attributes(&keyring.card(), None)?;
        let signer = Signer { identity: active.identity.id, certificate: active.id, key: &kit.key };
        let (certificate, entry) = self.write_directory(signer, latest, |draft| {
            old.iter().for_each(|certificate| draft.withdraw(certificate.id, &[]));
            draft.annotate(active.id, member);
            if !has_received {
                draft.certify("kit agreement", &receiving, &[Purpose::KeyAgreement]);
            }
            let certificate = draft.certify("device", &key, &[Purpose::Auth, Purpose::Assert]);
            draft.annotate(certificate, device);
            certificate
        })?;
        (self.state.profile.certificate, self.state.profile.introduction) =
            (Some(certificate), Some(entry));
        let retired = old.iter().filter_map(|certificate| seat_key(&certificate.key));
        self.state.profile.removed.extend(retired.map(|key| (key, Vec::new())));
        let device = self.state.secrets.keyring.device().clone();
        self.declare_agreement_key(active.identity.id, certificate, &device)?;
        self.confirm_members(&members)?;
        self.pass_channels_on(&kit.authority)?;

        for group in self.state.records.values().filter_map(|record| record.id).collect::<Vec<_>>()
        {
            self.update_group(group, |participant, env| {
                participant.recover(env, &kit.authority, retire)
            })?;
            self.record(log_of(group), |record| record.cut_due = retire)?;
        }
        self.save_profile()
    }
}

fn occupied() -> Error {
    ErrorKind::AlreadyExists.because("this home is a device already; give an empty home")
}
