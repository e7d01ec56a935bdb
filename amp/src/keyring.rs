//! A device's secrets, all in one value that is stored whole and replaced whole.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ampoule_journal::{
    AgreementKey, AgreementSecret, Certificate, DeviceCard, GroupId, MemberCard, PublicKey, SeatId,
    Secret, SigningKey,
};
use ampoule_reduce::RootRank;
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};

use crate::xwing::XWingSecret;
use crate::{RootSecret, XWingCard};

/// The longest that a replaced prekey is kept, in seconds: the default horizon. One prekey serves
/// all groups, so a single group with a longer horizon must not delay its erasure.
const MAX_PREKEY_HORIZON: u64 = 14 * 24 * 60 * 60;

/// Every secret of one device. Its serialised form is as secret as it is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyring {
    member: MemberCard,
    lineage: Vec<Certificate>,
    #[serde(with = "seed")]
    device: SigningKey,
    /// The current prekey, which is the one to publish in the directory.
    prekey: Prekey,
    old_prekeys: Vec<Prekey>,
    groups: BTreeMap<GroupId, GroupKeys>,
    /// The member's recovery key, which is held only during a recovery.
    #[serde(skip)]
    recovery: Option<AgreementSecret>,
    #[serde(skip)]
    xwing_recovery: Option<XWingSecret>,
    #[serde(skip)]
    changed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Prekey {
    key: KeyPair,
    /// The longest horizon among the groups that have used it.
    used: Option<u64>,
    /// For each group that has used this prekey, the lowest root that is wrapped to it.
    opens: BTreeMap<GroupId, RootRank>,
    replaced: Option<u64>,
}

/// An agreement key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct KeyPair {
    pub(crate) public: AgreementKey,
    secret: AgreementSecret,
    /// The X-Wing key that goes with it. A seat's agreement keys share one for a month, which is erased with the last
    /// of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) xwing: Option<XWingSecret>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct GroupKeys {
    pub(crate) roots: BTreeMap<RootRank, HeldRoot>,
    pub(crate) keys: Vec<HeldKey>,
    /// The key that encrypts the outbox. Replacing it makes any old outbox data that is left on the
    /// disk unreadable.
    pub(crate) outbox: Option<Secret>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct HeldRoot {
    /// None if its wrap to this device does not open.
    pub(crate) secret: Option<RootSecret>,
    pub(crate) first_seen: u64,
    pub(crate) superseded: Option<u64>,
}

/// An agreement key of one of this device's seats.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct HeldKey {
    pub(crate) key: KeyPair,
    pub(crate) seat: SeatId,
    /// The position of the acknowledgement that published it. None for the seat's first key.
    pub(crate) seq: Option<u64>,
    /// The root that this acknowledgement named. An honest author who has seen the acknowledgement
    /// wraps only higher roots to this key.
    pub(crate) above: Option<RootRank>,
    /// The lowest root that is wrapped to it.
    pub(crate) opens: Option<RootRank>,
    pub(crate) superseded: Option<u64>,
    /// When its X-Wing key was first passed from one agreement key to the next. None while that is new.
    #[serde(default)]
    pub(crate) xwing_since: Option<u64>,
    /// The highest root by which an admin had declared a compromise when that X-Wing key was made.
    #[serde(default)]
    pub(crate) xwing_after: Option<RootRank>,
}

impl Keyring {
    /// A new device that the member's authority key certifies.
    pub fn first_device(identity: &str, authority: &SigningKey, rng: &mut dyn CryptoRng) -> Self {
        let device = SigningKey::generate(rng);
        let lineage = vec![Certificate::new(authority.public(), authority, device.public())];
        Self::new(MemberCard::new(identity, authority), lineage, device, rng)
    }

    /// The device at the end of `lineage`, with a new prekey.
    pub fn new(
        member: MemberCard,
        lineage: Vec<Certificate>,
        device: SigningKey,
        rng: &mut dyn CryptoRng,
    ) -> Self {
        let prekey = Prekey::new(KeyPair::classical(rng));
        let (old_prekeys, groups, recovery, xwing_recovery) = Default::default();
        Self {
            member,
            lineage,
            device,
            prekey,
            old_prekeys,
            groups,
            recovery,
            xwing_recovery,
            changed: true,
        }
    }

    /// Gives this device X-Wing keys from now on. It publishes one in each of its groups at the next
    /// [`upkeep`](crate::Participant::upkeep) after a [`load`](crate::Participant::load).
    ///
    /// A store that a release without this call has written must be [replayed](crate::Participant::replay) first.
    pub fn enable_post_quantum(&mut self, rng: &mut dyn CryptoRng) {
        if !self.is_post_quantum() {
            (self.prekey.key.xwing, self.changed) = (Some(XWingSecret::generate(rng)), true);
        }
    }

    /// Whether this device has X-Wing keys.
    pub fn is_post_quantum(&self) -> bool {
        self.prekey.key.xwing.is_some()
    }

    /// What goes with [`card`](Self::card), if this device has X-Wing keys.
    pub fn xwing_card(&self) -> Option<XWingCard> {
        self.xwing_card_of(&self.prekey.key)
    }

    /// Becomes the first device of a new authority key. It keeps its keys of groups until they are erased in the usual way.
    #[doc(hidden)]
    pub fn change_member(
        &mut self,
        identity: &str,
        authority: &SigningKey,
        rng: &mut dyn CryptoRng,
    ) {
        let (groups, is_post_quantum) = (std::mem::take(&mut self.groups), self.is_post_quantum());
        *self = Self { groups, ..Self::first_device(identity, authority, rng) };
        if is_post_quantum {
            self.enable_post_quantum(rng);
        }
    }

    /// The member whose device this is.
    pub fn member(&self) -> &MemberCard {
        &self.member
    }

    /// The key that signs this device's facts.
    pub fn device(&self) -> &SigningKey {
        &self.device
    }

    /// The card with which others add this device. It changes when the prekey is replaced.
    pub fn card(&self) -> DeviceCard {
        self.card_with(self.prekey())
    }

    /// The prekey on that card.
    pub fn prekey(&self) -> AgreementKey {
        self.prekey.key.public
    }

    /// The lineage of a device that this one links.
    pub fn certify(&self, device: PublicKey) -> Vec<Certificate> {
        let certificate = Certificate::new(self.member.authority, &self.device, device);
        self.lineage.iter().copied().chain([certificate]).collect()
    }

    /// Replaces the prekey if a group has used it. The old one is erased after that group's
    /// horizon. Call it when the new [`card`](Self::card) can be published.
    pub fn renew_prekey(&mut self, now: SystemTime, rng: &mut dyn CryptoRng) {
        if self.prekey.used.is_some() {
            let old = self.replace_prekey(rng);
            self.old_prekeys.push(Prekey { replaced: Some(seconds(now)), ..old });
            self.changed = true;
        }
    }

    /// Erases the replaced prekeys whose horizon has passed, and returns how many.
    pub fn erase_prekeys(&mut self, now: SystemTime) -> usize {
        self.erase_prekeys_until(now, now)
    }

    /// The same, for a clock that may be ahead. Only a horizon that had passed by `sure` counts.
    #[doc(hidden)]
    pub fn erase_prekeys_until(&mut self, now: SystemTime, sure: SystemTime) -> usize {
        let before = self.old_prekeys.len();
        for old in &mut self.old_prekeys {
            let replaced = Some(start_of_wait(old.replaced, seconds(now)));
            self.changed |= std::mem::replace(&mut old.replaced, replaced) != replaced;
        }
        self.old_prekeys
            .retain(|old| !is_over(old.replaced, old.used.unwrap_or(0), seconds(now.min(sure))));
        self.changed |= self.old_prekeys.len() < before;
        before - self.old_prekeys.len()
    }

    /// Erases all secrets of a group.
    pub fn forget(&mut self, group: GroupId) {
        self.groups.remove(&group);
        for prekey in self.old_prekeys.iter_mut().chain([&mut self.prekey]) {
            prekey.opens.remove(&group);
        }
        self.changed = true;
    }

    /// Whether it may hold a superseded secret of `group`. If not,
    /// [`Participant::erase`](crate::Participant::erase) has nothing to do. `top` is the group's top
    /// root, if the device has a seat there.
    pub fn has_spare(&self, group: GroupId, top: Option<RootRank>) -> bool {
        self.groups.get(&group).is_some_and(|held| {
            !held.roots.keys().eq(&top) || held.keys.len() > usize::from(top.is_some())
        })
    }

    /// Lets roots be opened with the member's recovery key until this is called with `None`.
    /// That key is never part of the serialised form.
    pub fn lend_recovery_key(&mut self, key: Option<AgreementSecret>) {
        self.recovery = key;
    }

    /// The same for both keys of the kit that holds `authority`, as post-quantum roots need.
    #[doc(hidden)]
    pub fn lend_kit(&mut self, authority: Option<&SigningKey>) {
        self.recovery = authority.map(AgreementSecret::recovery);
        self.xwing_recovery = authority.map(XWingSecret::of_kit);
    }

    /// Whether it must be stored again.
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// Notes that it has been stored.
    pub fn mark_stored(&mut self) {
        self.changed = false;
    }

    /// The roots of `group` that this device can open without unwrapping anything.
    pub fn roots(&self, group: GroupId) -> impl Iterator<Item = (RootRank, &RootSecret)> {
        let roots = self.groups.get(&group).into_iter().flat_map(|keys| &keys.roots);
        roots.filter_map(|(rank, held)| Some((*rank, held.secret.as_ref()?)))
    }

    /// The private agreement keys with which this device can unwrap roots of `group`.
    pub fn agreement_secrets(&self, group: GroupId) -> impl Iterator<Item = &AgreementSecret> {
        self.pairs(group).map(|pair| &pair.secret)
    }

    /// The private X-Wing keys with which this device can unwrap group secrets of `group`.
    #[doc(hidden)]
    pub fn xwing_secrets(&self, group: GroupId) -> impl Iterator<Item = &Secret> {
        self.xwing_keys(group).map(|key| &key.seed)
    }

    /// The ids of the X-Wing keys that go with its prekeys, the latest first.
    #[doc(hidden)]
    pub fn xwing_prekey_ids(&self) -> impl Iterator<Item = [u8; 32]> {
        let prekeys = self.old_prekeys.iter().chain([&self.prekey]).rev();
        prekeys.filter_map(|prekey| Some(prekey.key.xwing.as_ref()?.id.0))
    }

    pub(crate) fn xwing_keys(&self, group: GroupId) -> impl Iterator<Item = &XWingSecret> {
        self.pairs(group).filter_map(|pair| pair.xwing.as_ref()).chain(&self.xwing_recovery)
    }

    pub(crate) fn xwing_card_of(&self, key: &KeyPair) -> Option<XWingCard> {
        Some(XWingCard::sign(&self.device, key.public, key.xwing.as_ref()?))
    }

    /// A new agreement key, with a new X-Wing key if this device has those.
    pub(crate) fn generate_key(&self, rng: &mut dyn CryptoRng) -> KeyPair {
        let key = KeyPair::classical(rng);
        KeyPair { xwing: self.is_post_quantum().then(|| XWingSecret::generate(rng)), ..key }
    }

    pub(crate) fn card_with(&self, key: AgreementKey) -> DeviceCard {
        DeviceCard::new(self.member.authority, self.lineage.clone(), key, &self.device)
    }

    pub(crate) fn group(&self, group: GroupId) -> Option<&GroupKeys> {
        self.groups.get(&group)
    }

    pub(crate) fn group_mut(&mut self, group: GroupId) -> &mut GroupKeys {
        self.changed = true;
        self.groups.entry(group).or_default()
    }

    /// Sets an X-Wing key's date of first use to `now` if it lies in the future. Such a date would delay the key's replacement.
    pub(crate) fn correct_xwing_dates(&mut self, group: GroupId, now: u64) {
        let keys = self.groups.get_mut(&group).into_iter().flat_map(|held| &mut held.keys);
        for since in keys.filter_map(|key| key.xwing_since.as_mut()) {
            let corrected = start_of_wait(Some(*since), now);
            self.changed |= std::mem::replace(since, corrected) != corrected;
        }
    }

    pub(crate) fn root(&self, group: GroupId, rank: RootRank) -> Option<&HeldRoot> {
        self.groups.get(&group)?.roots.get(&rank)
    }

    pub(crate) fn root_secret(&self, group: GroupId, rank: RootRank) -> Option<&RootSecret> {
        self.root(group, rank)?.secret.as_ref()
    }

    pub(crate) fn secret_of(&self, group: GroupId, key: &AgreementKey) -> Option<&AgreementSecret> {
        let recovery = self.recovery.as_ref().filter(|_| *key == self.member.recovery);
        self.pairs(group).find(|pair| pair.public == *key).map(|pair| &pair.secret).or(recovery)
    }

    /// The lowest root of `group` that is wrapped to `key`.
    pub(crate) fn lowest_opened(&self, group: GroupId, key: &AgreementKey) -> Option<RootRank> {
        let mut own = self.groups.get(&group).into_iter().flat_map(|keys| &keys.keys);
        let mut prekeys = self.old_prekeys.iter().chain([&self.prekey]);
        match own.find(|held| held.key.public == *key) {
            Some(held) => held.opens,
            None => prekeys.find(|prekey| prekey.key.public == *key)?.opens.get(&group).copied(),
        }
    }

    /// Notes that `root`, of a group with this horizon, is wrapped to `key`.
    pub(crate) fn note_use(
        &mut self,
        group: GroupId,
        key: &AgreementKey,
        root: RootRank,
        horizon: u64,
    ) {
        // Ignore a root that is not higher than the one acknowledged when the key was published. Such a backdated root
        // would make the key look older than a compromise, and so have it erased early.
        let keys = self.group_mut(group).keys.iter_mut().filter(|held| held.above < Some(root));
        for held in keys.filter(|held| held.key.public == *key) {
            held.opens = Some(held.opens.map_or(root, |lowest| lowest.min(root)));
        }
        let prekeys = self.old_prekeys.iter_mut().chain([&mut self.prekey]);
        for prekey in prekeys.filter(|prekey| prekey.key.public == *key) {
            prekey.used = prekey.used.max(Some(horizon.min(MAX_PREKEY_HORIZON)));
            let lowest = prekey.opens.entry(group).or_insert(root);
            *lowest = root.min(*lowest);
        }
    }

    /// Erases the prekeys that open a root of `group` below `root`, and returns how many.
    pub(crate) fn revoke_prekeys(
        &mut self,
        group: GroupId,
        root: RootRank,
        rng: &mut dyn CryptoRng,
    ) -> usize {
        let is_revoked =
            |prekey: &Prekey| prekey.opens.get(&group).is_some_and(|lowest| *lowest < root);
        if is_revoked(&self.prekey) {
            let old = self.replace_prekey(rng);
            self.old_prekeys.push(old);
        }
        let erased = self.old_prekeys.extract_if(.., |prekey| is_revoked(prekey)).count();
        self.changed |= erased > 0;
        erased
    }

    /// Makes a new prekey, and returns the old one.
    fn replace_prekey(&mut self, rng: &mut dyn CryptoRng) -> Prekey {
        let new = Prekey::new(self.generate_key(rng));
        std::mem::replace(&mut self.prekey, new)
    }

    fn pairs(&self, group: GroupId) -> impl Iterator<Item = &KeyPair> {
        let own = self.groups.get(&group).into_iter().flat_map(|keys| &keys.keys);
        let prekeys = self.old_prekeys.iter().chain([&self.prekey]);
        own.map(|held| &held.key).chain(prekeys.map(|prekey| &prekey.key))
    }
}

impl Prekey {
    fn new(key: KeyPair) -> Self {
        Self { key, used: None, opens: BTreeMap::new(), replaced: None }
    }
}

impl KeyPair {
    pub(crate) fn classical(rng: &mut dyn CryptoRng) -> Self {
        let secret = AgreementSecret::generate(rng);
        Self { public: secret.public(), secret, xwing: None }
    }
}

impl HeldKey {
    pub(crate) fn new(key: KeyPair, seat: SeatId, seq: Option<u64>) -> Self {
        Self {
            key,
            seat,
            seq,
            above: None,
            opens: None,
            superseded: None,
            xwing_since: None,
            xwing_after: None,
        }
    }
}

pub(crate) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// When the wait for the horizon began: `since`, or `now` if the wait has not begun yet.
///
/// A `since` in the future came from a clock that was ahead and would delay erasure, so it is
/// brought back to `now`. The exception is a `now` before 2026. That clock must have been reset, so
/// `since` is left as it is.
pub(crate) fn start_of_wait(since: Option<u64>, now: u64) -> u64 {
    const YEAR_2026: u64 = 1_767_225_600;
    since.map_or(now, |since| if now < YEAR_2026 { since } else { since.min(now) })
}

/// Whether `period` seconds have passed since `since`. If the clock was set back to before `since`,
/// no time counts as passed.
pub(crate) fn is_over(since: Option<u64>, period: u64, now: u64) -> bool {
    since.is_some_and(|since| now.saturating_sub(since) >= period)
}

mod seed {
    use ampoule_journal::{Secret, SigningKey};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(key: &SigningKey, out: S) -> Result<S::Ok, S::Error> {
        key.seed().serialize(out)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<SigningKey, D::Error> {
        Secret::deserialize(input).map(|seed| SigningKey::from_seed(&seed))
    }
}
