//! The commits that the relay has shown this device, each of which names the one before.

use ampoule_atsync::{Commit, PublicKey, Tid};
use serde_bytes::ByteBuf;

use super::{TransparencyCheck, signed};
use crate::table::Direction;
use crate::{DiscrepancyKind, Result};

/// A revision's text to its commit.
const COMMIT: &[u8] = b"h";

const TWO_HISTORIES: &str = "has shown this device two histories of its directory";
const ROLLED_BACK: &str = "has rolled its directory back, as a restored backup also does";

/// How far an answer's commits carry the chain.
pub(super) enum Joined {
    /// To the relay's head.
    Whole,
    UpTo(Tid),
    /// The answer's commits do not follow the commit that the question named in `since`.
    Not,
}

impl TransparencyCheck<'_, '_> {
    pub(super) fn last_commit(&self) -> Result<Option<Commit>> {
        self.commit_past(Direction::Backward, None)
    }

    pub(super) fn commit_at(&self, rev: Tid) -> Result<Option<Commit>> {
        Ok(self
            .groups
            .cx
            .tables
            .meta
            .get(&row(rev))?
            .map(|block| Commit::from_bytes(&block))
            .transpose()?)
    }

    pub(super) fn commit_past(
        &self,
        direction: Direction,
        rev: Option<Tid>,
    ) -> Result<Option<Commit>> {
        let (from, mut found) = (rev.map(|rev| rev.to_string()), None);
        self.groups.cx.tables.meta.scan(
            COMMIT,
            (direction, from.as_deref().map(str::as_bytes)),
            |_, block| {
                found = Some(Commit::from_bytes(block)?);
                Ok(false)
            },
        )?;
        Ok(found)
    }

    /// Takes the commits that follow `since`. Where they part from those held, or end before them, that is
    /// reported, and the relay's are kept from then on.
    pub(super) fn join_commits(
        &mut self,
        since: Option<Tid>,
        blocks: &[ByteBuf],
        head: &Commit,
        key: &PublicKey,
    ) -> Result<Joined> {
        let mut last = since.map(|rev| self.commit_at(rev)).transpose()?.flatten();
        let mut commits = Vec::new();
        for block in blocks {
            let follows = |it: &Commit| {
                it.prev() == last.as_ref().map(Commit::cid)
                    && Some(it.rev()) > last.as_ref().map(Commit::rev)
            };
            let Some(commit) = Commit::from_bytes(block).ok().filter(follows) else {
                return Ok(Joined::Not);
            };
            commits.push(last.insert(commit).clone());
        }
        // One signature vouches for all that its commit names.
        let is_sound = |last: &Commit| {
            last == head || (!blocks.is_empty() && signed(last.as_bytes(), key).is_some())
        };
        let Some(last) = last.filter(is_sound) else { return Ok(Joined::Not) };

        let (mut before, mut held) = (since, self.commit_past(Direction::Forward, since)?);
        for commit in commits {
            if held.as_ref() == Some(&commit) {
                held = self.commit_past(Direction::Forward, Some(commit.rev()))?;
            } else {
                if let Some(other) = held.take() {
                    let evidence = [other.as_bytes(), commit.as_bytes()].map(<[u8]>::to_vec).into();
                    self.report_discrepancy(
                        DiscrepancyKind::TwoHistories,
                        TWO_HISTORIES,
                        evidence,
                    )?;
                    self.drop_commits_after(before)?;
                }
                self.groups.cx.tables.meta.put(row(commit.rev()), commit.as_bytes())?;
            }
            before = Some(commit.rev());
        }
        if last != *head {
            return Ok(Joined::UpTo(last.rev()));
        } else if let Some(newest) = self.last_commit()?.filter(|_| held.is_some()) {
            let evidence = [newest.as_bytes(), head.as_bytes()].map(<[u8]>::to_vec).into();
            self.report_discrepancy(DiscrepancyKind::Rollback, ROLLED_BACK, evidence)?;
            self.drop_commits_after(before)?;
        }
        Ok(Joined::Whole)
    }

    /// Starts the chain at the relay's head. A device that fetches the directory on demand needs no earlier commit.
    pub(super) fn start_chain(&mut self, head: &Commit) -> Result<Joined> {
        self.groups.cx.tables.meta.put(row(head.rev()), head.as_bytes()).map(|()| Joined::Whole)
    }

    /// Whether the chain starts later than the repository does.
    pub(super) fn is_chain_partial(&self) -> Result<bool> {
        Ok(self.commit_past(Direction::Forward, None)?.is_some_and(|first| first.prev().is_some()))
    }

    /// Reports that the relay's commits do not follow those of a partial chain, and drops that. Returns false, and does
    /// neither, if the root has not signed what would show it.
    pub(super) fn abandon_chain(
        &mut self,
        blocks: &[ByteBuf],
        head: &Commit,
        key: &PublicKey,
    ) -> Result<bool> {
        let next = blocks.first().map_or(Some(head.clone()), |block| signed(block, key));
        let Some((last, next)) = self.last_commit()?.zip(next) else { return Ok(false) };
        let evidence = [last.as_bytes(), next.as_bytes()].map(<[u8]>::to_vec).into();
        if next.prev() == Some(last.cid()) || (blocks.is_empty() && next.rev() > last.rev()) {
            return Ok(false);
        } else if next.rev() < last.rev() {
            self.report_discrepancy(DiscrepancyKind::Rollback, ROLLED_BACK, evidence)?;
        } else {
            self.report_discrepancy(DiscrepancyKind::TwoHistories, TWO_HISTORIES, evidence)?;
        }
        self.drop_commits_after(None).map(|()| true)
    }

    fn drop_commits_after(&mut self, rev: Option<Tid>) -> Result<()> {
        let rev = rev.map(|rev| rev.to_string()).unwrap_or_default();
        self.groups.cx.tables.meta.clear(COMMIT, |key| key > rev.as_bytes())
    }
}

fn row(rev: Tid) -> Vec<u8> {
    [COMMIT, rev.to_string().as_bytes()].concat()
}

/// A revision that no commit follows. A question with it gets the head and the proofs alone.
pub(super) fn past_all() -> Option<Tid> {
    "bzzzzzzzzzzzz".parse().ok()
}
