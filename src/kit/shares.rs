//! A kit in shares, of which any `k` of `n` give it back: Shamir's scheme over GF(2⁸), on the authority key's seed.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use ampoule_journal::{PublicKey, Secret, SigningKey};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};
use vsss_rs::Gf256;
use zeroize::Zeroizing;

use crate::engine::kit::armour::{self, Flaw};
use crate::engine::kit::{checked, with_checksum};
use crate::link::Route;
use crate::{Error, ErrorKind, Result, printable};

const VERSION: u32 = 1;

/// One guardian's part of a recovery kit. [`KitFile::split`](crate::KitFile::split) makes them.
///
/// Enough shares together are the member, with no passphrase. Fewer say nothing of its key. Only
/// [`Display`](fmt::Display) shows a share, as text that can be mailed or printed.
#[derive(Clone)]
pub struct KitShare {
    split: Split,
    number: u8,
    value: Secret,
    /// The file that it was read from.
    path: Option<PathBuf>,
}

/// What all shares of one split have in common.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Split {
    identity: String,
    route: Route,
    authority: PublicKey,
    needed: u8,
    /// The start of each share's hash, in their order. With these a guardian cannot alter a share unnoticed.
    #[serde(with = "serde_bytes")]
    commitments: Vec<u8>,
}

const COMMITMENT_LEN: usize = 16;

impl KitShare {
    /// The most shares of one split.
    pub const MAX_COUNT: u8 = 16;

    /// Reads a share's text, in UTF-8 or UTF-16. Case, spaces, line breaks and the quoting of mail do not matter.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let damaged = || {
            ErrorKind::BadKit
                .because("the share is damaged or cut short; use another copy, or leave it out")
        };
        let block = armour::find(&super::text_of(bytes), "SHARE").map_err(|flaw| match flaw {
            Flaw::Absent => ErrorKind::BadKit.because("that is not a share of a kit"),
            Flaw::Damaged => damaged(),
        })?;
        if block.version > VERSION {
            return Err(Error::newer("share", block.version));
        }
        let digits = Zeroizing::new(block.body.replace(armour::is_dash, ""));
        let bytes = Zeroizing::new(hex::decode(&*digits).map_err(|_| damaged())?);
        let read = checked(&bytes).and_then(|body| rmp_serde::from_slice(body).ok());
        let (split, number, value) = read.ok_or_else(damaged)?;
        let share = Self { split, number, value, path: None };
        if block.version == VERSION && share.is_committed() { Ok(share) } else { Err(damaged()) }
    }

    /// The same from a file, which errors then name.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let share = Self::from_bytes(&super::read_file("read the share", path)?);
        let share = share.map_err(|error| error.context(path.display()).about(path.display()))?;
        Ok(Self { path: Some(path.to_owned()), ..share })
    }

    /// Writes it to a new private file. Nothing is overwritten.
    pub fn save_as(&self, path: impl AsRef<Path>) -> Result<()> {
        super::write_file("share", path.as_ref(), Zeroizing::new(self.to_string()).as_bytes())
    }

    /// Whose kit it is a part of.
    pub fn identity(&self) -> &str {
        &self.split.identity
    }

    /// Which share it is, from 1.
    pub fn number(&self) -> u8 {
        self.number
    }

    /// How many shares give the kit back.
    pub fn needed(&self) -> u8 {
        self.split.needed
    }

    fn is_committed(&self) -> bool {
        let mut commitments = self.split.commitments.chunks(COMMITMENT_LEN);
        let own = self.number.checked_sub(1).and_then(|at| commitments.nth(at.into()));
        own == Some(&commitment(&self.value)[..])
    }

    fn name(&self) -> String {
        self.path
            .as_ref()
            .map_or_else(|| format!("share {}", self.number), |it| it.display().to_string())
    }
}

pub(crate) fn split(
    (identity, route): (&str, &Route),
    authority: &SigningKey,
    (count, needed): (u8, u8),
    rng: &mut dyn CryptoRng,
) -> Result<Vec<KitShare>> {
    let invalid = || {
        let most = KitShare::MAX_COUNT;
        ErrorKind::InvalidInput.because(format!(
            "a kit is split into 2 to {most} shares, of which from 2 to all are needed"
        ))
    };
    if count > KitShare::MAX_COUNT {
        return Err(invalid());
    }
    let points = Gf256::split_bytes(needed.into(), count.into(), authority.seed().expose(), rng);
    let points = Zeroizing::new(points.map_err(|_| invalid())?);
    let values: Vec<_> = points
        .iter()
        .map(|it| (it[0], Secret::filled(|value| value.copy_from_slice(&it[1..]))))
        .collect();
    let split = Split {
        identity: identity.to_owned(),
        route: route.clone(),
        authority: authority.public(),
        needed,
        commitments: values.iter().flat_map(|(_, value)| commitment(value)).collect(),
    };
    Ok(values
        .into_iter()
        .map(|(number, value)| KitShare { split: split.clone(), number, value, path: None })
        .collect())
}

/// The member's name, the way to its relay, and its authority key.
pub(crate) fn combine(shares: &[KitShare]) -> Result<(String, Route, SigningKey)> {
    let refuse = |message: String| Err(ErrorKind::BadKit.because(message));
    let kin = |share: &KitShare| shares.iter().filter(|it| it.split == share.split).count();
    let Some(KitShare { split, .. }) = shares.iter().rev().max_by_key(|share| kin(share)) else {
        return refuse("no share is given".to_owned());
    };
    let names = |is_kin| {
        let chosen = shares.iter().filter(|it| (it.split == *split) == is_kin);
        chosen.map(KitShare::name).collect::<Vec<_>>().join(", ")
    };
    let distinct: BTreeMap<_, _> = shares.iter().map(|it| (it.number, &it.value)).collect();
    if shares.iter().any(|it| it.split != *split) {
        return refuse(format!(
            "{} and {} are of different splits; give shares of one",
            names(true),
            names(false)
        ));
    } else if distinct.len() < split.needed.into() {
        let (needed, given) =
            (split.needed, distinct.keys().map(u8::to_string).collect::<Vec<_>>());
        return refuse(format!(
            "too few shares: it takes {needed} different ones, and these are only number {}",
            given.join(", ")
        ));
    }
    let points = distinct.iter().map(|(number, value)| [&[*number][..], value.expose()].concat());
    let seed =
        Gf256::combine_bytes(&*Zeroizing::new(points.collect::<Vec<_>>())).map(Zeroizing::new);
    let key =
        seed.map(|seed| SigningKey::from_seed(&Secret::filled(|it| it.copy_from_slice(&seed))));
    match key.ok().filter(|key| key.public() == split.authority) {
        Some(key) => Ok((split.identity.clone(), split.route.clone(), key)),
        None => refuse("the shares do not give the key that they name".to_owned()),
    }
}

/// The body is in hex, since word processors change capitals and dashes, and people retype shares from paper.
impl fmt::Display for KitShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { split, number, value, .. } = self;
        let body = with_checksum(&(split, number, value))?;
        let (count, identity) =
            (split.commitments.len() / COMMITMENT_LEN, printable(&split.identity));
        writeln!(
            f,
            "This is share {number} of {count} of the Ampoule recovery kit of {identity}."
        )?;
        writeln!(f, "Any {} shares give the kit back, with no passphrase.", split.needed)?;
        writeln!(
            f,
            "Hand it over only when you are sure who is asking.\n\n-----BEGIN AMPOULE SHARE {VERSION}-----"
        )?;
        for line in body.chunks(28) {
            for (at, word) in line.chunks(4).enumerate() {
                write!(
                    f,
                    "{}{}",
                    if at == 0 { "" } else { " " },
                    *Zeroizing::new(hex::encode(word))
                )?;
            }
            writeln!(f)?;
        }
        writeln!(f, "-----END AMPOULE SHARE-----")
    }
}

impl fmt::Debug for KitShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KitShare").field("number", &self.number).finish_non_exhaustive()
    }
}

fn commitment(value: &Secret) -> [u8; COMMITMENT_LEN] {
    let hash = blake3::derive_key("ampoule 1 share commitment", value.expose());
    std::array::from_fn(|at| hash[at])
}
