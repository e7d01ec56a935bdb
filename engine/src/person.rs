//! The organisation's people, as its operator sees them.

use std::fmt;

use ampoule_ascp::Ruling;
use serde::{Deserialize, Serialize};

/// An identity of the organisation.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Person {
    /// Its name.
    pub identity: String,
    /// Whether it may connect.
    pub state: PersonState,
    /// How many devices it has.
    pub devices: usize,
    /// That of its present key, as in [`Identity`](crate::Identity).
    pub fingerprint: String,
    /// An earlier identity's name that this one could be taken for.
    pub looks_like: Option<String>,
}

/// What the operator has last decided of a [`Person`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PersonState {
    /// It is a member.
    Active,
    /// Its devices and its kit are turned away until it is resumed. It keeps its seats.
    Suspended,
    /// Its keys have ended for good. Only new keys bring the name back.
    Removed,
}

impl PersonState {
    pub(crate) fn of(ruling: Option<Ruling>) -> Self {
        match ruling {
            None => Self::Active,
            Some(Ruling::Suspended) => Self::Suspended,
            Some(_) => Self::Removed,
        }
    }
}

impl fmt::Display for PersonState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Suspended => "suspended",
            Self::Removed => "removed",
        })
    }
}
