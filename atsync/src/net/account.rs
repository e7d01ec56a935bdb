//! What a consumer knows of an account, and what it makes of each message (§4.5, steps 5 and 6).

use std::fs::File;

use serde::{Deserialize, Serialize};

use crate::{Body, Cid, Commit, Error, Label, Message, Tid, Tree};

/// One message of a stream, and what came of it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Event {
    /// Which message it was.
    pub label: Label,
    /// What came of it.
    pub outcome: Outcome,
    /// The message, if it passed the checks that need no state.
    pub message: Option<Box<Message>>,
    /// The account's new commit, if it has one now.
    pub commit: Option<Box<Commit>>,
}

/// What has come of a message.
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// It is valid, and has been applied.
    Accepted,
    /// It has changed nothing.
    Ignored(Ignored),
    /// It is not valid, or the export that it called for is not.
    Rejected(Error),
    /// It showed a gap, and the account's state is now that of this verified export.
    Resynced(File),
}

/// Why a message is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Ignored {
    /// Its revision is not past the account's. It may be an attempt at a rewind (§5.2).
    #[error("its revision is not newer")]
    Old,
    /// Its sequence number is not past the last.
    #[error("its sequence number is not newer")]
    Replayed,
    /// The host has said that the account is not active.
    #[error("the account is not active")]
    Inactive,
    /// The account is over a [limit](super::Limits).
    #[error("the account is over a rate limit")]
    Throttled,
    /// Its type is not known to this release.
    #[error("its type is not known")]
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Known {
    /// The revision of the account's last commit, and the root of its tree.
    pub(super) head: Option<(Tid, Cid)>,
    pub(super) is_inactive: bool,
}

pub(super) enum Verdict {
    Follows,
    Gap,
    Ignore(Ignored),
}

impl Known {
    /// Unless `backfill` is set, an account's first `#commit` is taken as it comes.
    pub(super) fn judge(&self, body: &Body, commit: &Commit, backfill: bool) -> Verdict {
        let follows = match (body, self.head) {
            (_, Some((rev, _))) if commit.rev() <= rev => return Verdict::Ignore(Ignored::Old),
            _ if self.is_inactive => return Verdict::Ignore(Ignored::Inactive),
            (Body::Commit(diff), Some((rev, data))) => diff.follows(rev, data),
            (Body::Commit(diff), None) => !backfill || diff.prev_data == Tree::empty(),
            (_, head) => head.is_some_and(|(_, data)| data == commit.data()),
        };
        if follows { Verdict::Follows } else { Verdict::Gap }
    }
}

impl Outcome {
    /// `accepted`, `ignored`, `rejected` or `resynced`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Ignored(_) => "ignored",
            Self::Rejected(_) => "rejected",
            Self::Resynced(_) => "resynced",
        }
    }
}
