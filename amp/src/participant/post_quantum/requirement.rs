//! Whether a group requires post-quantum roots or only prefers them.
//!
//! Admins say so in numbered statements. Of the effective ones the highest number holds, and `required` wins a tie.
//!
//! A cut can void `required`, and a relay can bring such a cut about by showing a recovering admin a short journal. So a
//! device that has seen `required` hold keeps to it until an admin states `preferred`, and an admin's device states it again.

use std::collections::BTreeMap;

use ampoule_journal::{Cause, ChainKind, Kind, NoteKey, Role, SeatId, Store, Tip, Verdict};
use serde::{Deserialize, Serialize};

use super::{Env, Participant};
use crate::Error;

const STATEMENTS: NoteKey = NoteKey(b'Q', [0; 32]);

/// A seat's further statements say nothing. The first are kept, so that a thief cannot push out those of the owner.
const MAX_PER_SEAT: usize = 256;

type Statements = BTreeMap<SeatId, Vec<(Tip, Statement)>>;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Statement {
    number: u64,
    is_required: bool,
}

impl Participant {
    /// Whether devices with X-Wing keys seal under no classical root, and leave out the seats and kits that have no such key.
    pub fn requires_post_quantum(&self, store: &impl Store) -> Result<bool, Error> {
        Ok(self.local.keeps_requirement || self.requirement(store, |_| true)?.is_required)
    }

    /// Has this device treat post-quantum roots as required, as in the successor of a group that required them. It does
    /// nothing if an admin has stated `required` or `preferred` in this journal.
    #[doc(hidden)]
    pub fn assume_requirement(&mut self, store: &impl Store) -> Result<(), Error> {
        self.local.keeps_requirement |= store.note(STATEMENTS)?.is_none();
        (self.fitting, self.needs_upkeep) = (None, true);
        Ok(())
    }

    /// Requires post-quantum roots, or goes back to preferring them, as an admin may. A root follows, so that whoever has
    /// that root or one built on it also has the statement.
    pub fn require_post_quantum<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        is_required: bool,
    ) -> Result<(), Error> {
        let (seat, before) = (self.seat_as(Role::Admin)?, self.requirement(env.store, |_| true)?);
        // Other devices may keep to a void statement.
        let statements = env.store.load::<Statements>(STATEMENTS)?.unwrap_or_default();
        let is_disputed =
            statements.values().flatten().any(|(_, it)| it.is_required && *it > before);
        if before.is_required == is_required
            && (is_required || !(is_disputed || self.local.keeps_requirement))
        {
            return Ok(());
        }
        self.write_statement(
            env,
            seat,
            Statement { number: before.number.saturating_add(1), is_required },
        )?;
        if self.requires_post_quantum(env.store)? != is_required {
            return Err(Error::Invalid(ampoule_journal::Reason::OutOfRange));
        }
        self.rekey(env, Cause::Routine)
    }

    /// Repeats a requirement in the chain of an admin's seat that is about to add members, so that no relay can give them
    /// their grants without it.
    pub(in crate::participant) fn restate_requirement<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
    ) -> Result<(), Error> {
        self.reissue_requirement(env)?;
        let statement = self.requirement(env.store, |_| true)?;
        if statement.is_required
            && self.requirement(env.store, |author| author == seat)? != statement
        {
            self.write_statement(env, seat, statement)?;
        }
        Ok(())
    }

    /// Has an admin's device state a requirement that it keeps to, if no effective statement says it.
    pub(in crate::participant) fn reissue_requirement<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
    ) -> Result<(), Error> {
        let Some(seat) = self.seat_as(Role::Admin).ok().filter(|_| self.local.keeps_requirement)
        else {
            return Ok(());
        };
        let before = self.requirement(env.store, |_| true)?;
        let has_room =
            env.store.load::<Statements>(STATEMENTS)?.and_then(|it| it.get(&seat).map(Vec::len))
                < Some(MAX_PER_SEAT);
        if !before.is_required && has_room {
            self.write_statement(
                env,
                seat,
                Statement { number: before.number.saturating_add(1), is_required: true },
            )?;
        }
        Ok(())
    }

    /// Takes the body of an admin's statement.
    pub(super) fn index_requirement(
        &mut self,
        store: &mut impl Store,
        (seat, tip): (SeatId, Tip),
        body: &[u8],
    ) -> Result<(), Error> {
        let Some((number, &[flag @ (0 | 1)])) = body.split_first_chunk() else { return Ok(()) };
        let statement = Statement { number: u64::from_be_bytes(*number), is_required: flag == 1 };
        let mut all: Statements = store.load(STATEMENTS)?.unwrap_or_default();
        let own = all.entry(seat).or_default();
        own.push((tip, statement));
        own.sort_unstable();
        own.truncate(MAX_PER_SEAT);
        store.save(STATEMENTS, &all)?;
        if self.requirement(store, |author| author == seat)? == statement
            && self.requirement(store, |_| true)? == statement
        {
            self.local.keeps_requirement = statement.is_required;
        }
        Ok(())
    }

    /// The statement that holds among those of the seats that `counts` picks.
    fn requirement(
        &self,
        store: &impl Store,
        counts: impl Fn(SeatId) -> bool,
    ) -> Result<Statement, Error> {
        let (roster, mut best) = (self.reducer.roster(), Statement::default());
        for (seat, statements) in store.load::<Statements>(STATEMENTS)?.unwrap_or_default() {
            if !counts(seat) {
                continue;
            }
            for (tip, statement) in statements {
                let link = || store.link(seat, ChainKind::Control, tip);
                if statement > best
                    && (roster.is_uncut(seat)
                        || link()?.is_some_and(|it| it.verdict == Verdict::Effective))
                {
                    best = statement;
                }
            }
        }
        Ok(best)
    }

    fn write_statement<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        it: Statement,
    ) -> Result<(), Error> {
        let body = [&it.number.to_be_bytes()[..], &[it.is_required.into()]].concat();
        self.write_post_quantum(env, seat, Kind::POST_QUANTUM, &body)
    }
}
