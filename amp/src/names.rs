//! Names of groups and channels, which travel encrypted under roots.
//!
//! A channel's id is a keyed hash of its name, and the first fact commits to the key and to the
//! group's name. So two members who create one name create one channel, and a false name is
//! recognised by whoever hears it.

use std::collections::BTreeMap;

use ampoule_journal::{ChannelId, Commitment, GroupId, Malformed, Secret};
use ampoule_reduce::{Reducer, RootRank};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};

use crate::{Error, RootSecret};

/// The name of the channel that every group starts with.
pub const GENERAL: &str = "general";

/// The longest name of a group or channel, in bytes.
pub const MAX_NAME_LEN: usize = 128;

/// The most bytes of channel names in one fact. Senders restate those that a root leaves out.
const MAX_STATED_LEN: usize = 16 * 1024;

/// How far the number of names kept may exceed the number of channels. Some excess is needed,
/// because a root can state a name before its channel fact arrives. It is limited, because a member
/// can state any number of names that have no channel.
const MAX_SPARE_NAMES: usize = 4096;

/// The names that a device has learnt.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Names {
    key: Secret,
    pub(crate) group: String,
    /// Each with the highest root that has stated it.
    channels: BTreeMap<ChannelId, (String, Option<RootRank>)>,
}

/// The plaintext in a root or channel fact: the naming key, the group's name and channel names.
type Statement = (Secret, String, Vec<String>);

impl Names {
    pub(crate) fn new(group: &str, rng: &mut dyn CryptoRng) -> Result<Self, Error> {
        let group = checked(group)?.to_owned();
        Ok(Self { key: Secret::generate(rng), group, channels: BTreeMap::new() })
    }

    pub(crate) fn commitment(&self) -> Commitment {
        Commitment::from_bytes(self.hash(b'g', &self.group))
    }

    pub(crate) fn id_of(&self, group: GroupId, name: &str) -> ChannelId {
        match name {
            GENERAL => ChannelId::general(group),
            _ => ChannelId::from_bytes(self.hash(b'c', name)),
        }
    }

    pub(crate) fn name_of(&self, channel: ChannelId) -> Option<&str> {
        self.channels.get(&channel).map(|(name, _)| name.as_str())
    }

    /// Whether the name of `channel` is known here and has not been stated under `root`.
    pub(crate) fn is_unstated(&self, channel: ChannelId, root: RootRank) -> bool {
        self.channels.get(&channel).is_some_and(|(_, stated)| *stated < Some(root))
    }

    pub(crate) fn seal<'a>(
        &self,
        group: GroupId,
        channels: impl IntoIterator<Item = &'a str>,
        root: &RootSecret,
        rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>, Malformed> {
        let mut used = 0;
        let channels = channels.into_iter().take_while(|name| {
            used += name.len() + 2;
            used <= MAX_STATED_LEN
        });
        let statement = (&self.key, &self.group, channels.collect::<Vec<_>>());
        let plaintext = rmp_serde::to_vec(&statement).map_err(|_| Malformed::Encoding)?;
        root.names_cipher().seal_boxed(group.as_bytes(), &plaintext, rng)
    }

    /// Learns from a statement, unless it contradicts the group's first fact.
    pub(crate) fn learn(
        known: &mut Option<Self>,
        (reducer, commitment): (&Reducer, Commitment),
        (rank, root): (RootRank, &RootSecret),
        sealed: &[u8],
    ) -> Option<()> {
        let group = reducer.group();
        let plaintext = root.names_cipher().open_boxed(group.as_bytes(), sealed)?;
        let (key, name, channels): Statement = rmp_serde::from_slice(&plaintext).ok()?;
        let heard = Self { key, group: name, channels: BTreeMap::new() };
        (heard.commitment() == commitment && checked(&heard.group).is_ok()).then_some(())?;
        let names = known.get_or_insert(heard);
        for name in channels.into_iter().chain([GENERAL.to_owned()]) {
            if checked(&name).is_ok() {
                let id = names.id_of(group, &name);
                let (_, stated) = names.channels.entry(id).or_insert((name, None));
                *stated = (*stated).max(Some(rank));
            }
        }
        let spare = names.channels.len().saturating_sub(MAX_SPARE_NAMES);
        if spare > 0 && spare > reducer.channels().count() {
            names.channels.retain(|id, _| reducer.channel(*id).is_some());
        }
        Some(())
    }

    fn hash(&self, sort: u8, name: &str) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new_keyed(self.key.expose());
        hasher.update(&[sort]).update(name.as_bytes()).finalize().into()
    }
}

/// The name of a group, for a device that has fetched only its first fact, one root, and that root's wrap to this device.
/// `founded` has reduced that first fact, which holds the `commitment`. A post-quantum root also takes
/// `secret_wraps`, the body of the fact that wraps its group secret to this device.
#[doc(hidden)]
pub fn peek_name(
    keys: &crate::Keyring,
    (founded, commitment): (&Reducer, Commitment),
    root: &ampoule_journal::Root,
    wrap: &ampoule_journal::Wrap,
    secret_wraps: Option<&[u8]>,
) -> Option<String> {
    let group_secret =
        secret_wraps.and_then(|body| crate::participant::peek_secret(keys, founded.group(), body));
    let binding = crate::wrap::Binding::new(root.commitment, group_secret.as_ref());
    let mut own = keys.agreement_secrets(founded.group());
    let secret = own.find_map(|key| crate::wrap::open(wrap, &binding, key))?;
    let (mut names, rank) = (None, RootRank { epoch: root.epoch, id: founded.group().genesis() });
    Names::learn(&mut names, (founded, commitment), (rank, &secret), &root.names)?;
    names.map(|names| names.group)
}

pub(crate) fn checked(name: &str) -> Result<&str, Error> {
    if (1..=MAX_NAME_LEN).contains(&name.len()) { Ok(name) } else { Err(Error::BadName) }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn names_without_a_channel_do_not_pile_up() {
        let rng = &mut rand::rngs::StdRng::seed_from_u64(1);
        let (names, root) = (Names::new("g", rng).unwrap(), RootSecret(Secret::generate(rng)));
        let (group, mut known) = (GroupId::UNBORN, None);
        let rank = RootRank { epoch: Default::default(), id: group.genesis() };
        let sizes = [0, 1, 2, 3, 4].map(|fact| {
            let stated: Vec<_> = (0..1500).map(|number| format!("{fact}{number}")).collect();
            let sealed = names.seal(group, stated.iter().map(String::as_str), &root, rng).unwrap();
            Names::learn(
                &mut known,
                (&Reducer::new(group), names.commitment()),
                (rank, &root),
                &sealed,
            );
            known.as_ref().unwrap().channels.len()
        });
        assert_eq!(sizes, [1501, 3001, 0, 1501, 3001]);
    }
}
