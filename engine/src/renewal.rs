//! Renewal: what members state when a group moves to a new journal, and what an app is shown of that.

use ampoule_journal::{GroupId, PublicKey, SeatId, Signature, SigningKey, Tip};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteArray;

use crate::table::encode;
use crate::{Member, Result};

const FORMAT: u8 = 1;
const DOMAIN: &str = "ampoule 1 renewal";

/// A successor that a member has proposed for a group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Renewal {
    /// The id that the group would have.
    pub successor: GroupId,
    /// Who has proposed it. That member is its founder, whom nobody can remove.
    pub proposer: String,
    /// Its members. All admins but the founder are of one rank, so none of them can remove another.
    pub members: Vec<Member>,
    /// The present members that it lacks.
    pub left_out: Vec<String>,
    /// The members who have approved it.
    pub approvals: Vec<String>,
    /// Whether it is post-quantum, and requires that.
    pub post_quantum: crate::PostQuantum,
}

/// The body of a `RENEWAL` fact.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Statement {
    /// In the old journal: the author has founded this successor.
    Proposal(GroupId),
    /// In the old journal: the author's user approves this successor. The founder's kit may have signed too.
    Approval(GroupId, Option<ByteArray<64>>),
    /// In the successor, by its founder and before any grant: the old journal.
    Succession(GroupId),
    /// In the successor, by its founder: the last messages of the old journal's seats. The first such fact comes after
    /// the grants that restate the old roster.
    Tips(Vec<(SeatId, Tip)>),
    /// In the successor: the author's member has followed.
    Followed,
}

impl Statement {
    pub(crate) fn to_body(&self) -> Result<Vec<u8>> {
        encode(&(FORMAT, self))
    }

    pub(crate) fn from_body(body: &[u8]) -> Option<Self> {
        rmp_serde::from_slice(body)
            .ok()
            .and_then(|(format, statement): (u8, _)| (format == FORMAT).then_some(statement))
    }
}

/// A kit's approval of a move from the first group to the second.
pub(crate) fn sign(authority: &SigningKey, (from, to): (GroupId, GroupId)) -> ByteArray<64> {
    ByteArray::new(*authority.sign(DOMAIN, &[from.as_bytes(), to.as_bytes()]).as_bytes())
}

pub(crate) fn verifies(
    authority: PublicKey,
    (from, to): (GroupId, GroupId),
    signature: &ByteArray<64>,
) -> bool {
    authority.verifies(
        DOMAIN,
        &[from.as_bytes(), to.as_bytes()],
        &Signature::from_bytes(**signature),
    )
}
