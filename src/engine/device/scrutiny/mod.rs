//! A device's checks of the published directory: when it asks its relay, and what it makes of the answer.

mod chain;
mod sightings;

use std::collections::BTreeMap;

use ampoule_alsp::{ConnectionId, Endpoint};
use ampoule_ascp::fold;
use ampoule_atsync::{Commit, Curve, Proof, PublicKey, Tid};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Turn;
use super::directory::unsynced;
use super::turn::Stage;
use crate::engine::PROVE;
use crate::engine::inquiry::{Answer, MAX_COMMITS, MAX_NAMES, Question};
use crate::engine::table::encode;
use crate::{Discrepancy, DiscrepancyKind, Listing, NoticeKind, Result, Transparency, name};
use chain::Joined;

const AGENDA: &[u8] = b"!agenda";
const FINDING: &[u8] = b"f";

/// How often a directory that has not changed is checked, in seconds.
const INTERVAL: u64 = 60 * 60;

/// For how long a relay that gave no usable answer is not asked again on that connection.
const PAUSE: u64 = 10 * 60;

/// A record may differ because the directory has just changed. So many times in a row is no accident.
const MAX_MISMATCHES: u8 = 3;

const MAX_FINDINGS: usize = 64;

/// What is to be checked.
#[derive(Default, Serialize, Deserialize)]
struct Agenda {
    /// When the own record was last put on it, and how many entries the directory had then.
    renewed: Option<(u64, u64)>,
    /// Folded names, each with how often its record has differed.
    names: BTreeMap<String, u8>,
    /// Commits that members have seen, and that are past this device's last.
    sightings: Vec<ByteBuf>,
}

/// The checks on one connection.
#[derive(Debug, Default)]
pub(super) struct Inquiry {
    /// The question that is out, and the sightings that had come before it.
    asked: Option<(Question, Vec<ByteBuf>)>,
    /// While the relay's commits are read from the start, to find where they part from ours: how far.
    retraced: Option<Option<Tid>>,
    paused_until: u64,
}

impl Inquiry {
    /// Asks the relay if there is reason to, once both have the same directory. Returns whether it has.
    pub(super) fn ask(
        &mut self,
        turn: &mut Turn<'_, '_>,
        endpoint: &mut Endpoint,
        id: ConnectionId,
    ) -> Result<bool> {
        let now = turn.seconds();
        if turn.state.profile.stage != Stage::Ready
            || turn.lent.is_some()
            || !endpoint.is_settled(id)
        {
            return Ok(false);
        } else if self.asked.is_some() {
            // The barrier after the question has been reached.
            return self.take(turn, None).map(|()| false);
        } else if now < self.paused_until
            || !turn.state.directory_logs().all(|log| endpoint.is_level(id, log))
        {
            return Ok(false);
        }
        let lengths = turn.state.directory_logs().map(|log| Ok(turn.tables.logs.head(log)?.place));
        let len = lengths.sum::<Result<u64>>()?;
        let is_fresh = |(at, then): (u64, u64)| at.abs_diff(now) < INTERVAL && then == len;
        let mut agenda = turn.agenda()?;
        if !agenda.renewed.is_some_and(is_fresh) {
            agenda.renewed = Some((now, len));
            agenda.names.entry(fold(turn.state.identity())).or_default();
            turn.tables.meta.save(AGENDA, &agenda)?;
        }
        if agenda.names.is_empty() && agenda.sightings.is_empty() {
            return Ok(false);
        }
        let since = self.retraced.unwrap_or(turn.last_commit()?.map(|head| head.rev()));
        let question =
            Question { since, names: agenda.names.into_keys().take(MAX_NAMES).collect() };
        endpoint.call(turn, id, PROVE, &encode(&question)?)?;
        endpoint.barrier(turn, id)?;
        self.asked = Some((question, agenda.sightings));
        Ok(true)
    }

    pub(super) fn take(&mut self, turn: &mut Turn<'_, '_>, answer: Option<&[u8]>) -> Result<()> {
        let Some((question, sightings)) = self.asked.take() else { return Ok(()) };
        let is_sound = match answer.map(rmp_serde::from_slice) {
            Some(Ok(answer)) => self.judge(turn, &question, &answer, &sightings)?,
            _ => false,
        };
        if !is_sound {
            (self.retraced, self.paused_until) = (None, turn.seconds() + PAUSE);
            let known = turn.last_commit()?.map(|head| head.as_bytes().to_vec());
            match known.or(sightings.first().map(|it| it.to_vec())) {
                Some(commit) => turn.find(
                    DiscrepancyKind::Unproved,
                    "gives no valid proof of its directory",
                    vec![commit],
                )?,
                // It has never published, so it may be built without that.
                None if answer.is_none() => turn.change_agenda(|agenda| agenda.names.clear())?,
                None => turn.find(
                    DiscrepancyKind::Unproved,
                    "gives a false proof of its directory",
                    Vec::new(),
                )?,
            }
        }
        Ok(())
    }

    /// Returns whether the answer holds together.
    fn judge(
        &mut self,
        turn: &mut Turn<'_, '_>,
        question: &Question,
        answer: &Answer,
        sightings: &[ByteBuf],
    ) -> Result<bool> {
        let key = turn.root_key()?;
        let Some(head) = signed(&answer.head, &key).filter(|_| answer.commits.len() <= MAX_COMMITS)
        else {
            return Ok(false);
        };
        let was_retracing = self.retraced.take().is_some();
        match turn.join_commits(question.since, &answer.commits, &head, &key)? {
            Joined::Whole => {}
            Joined::UpTo(rev) => {
                self.retraced = was_retracing.then_some(Some(rev));
                return Ok(true);
            }
            Joined::Not => {
                self.retraced = Some(None);
                return Ok(!was_retracing);
            }
        }
        turn.settle_sightings(sightings, &head)?;
        for (name, car) in question.names.iter().zip(&answer.proofs) {
            match Proof::read(car, &Listing::parsed_path(name)?) {
                Ok(proof) if proof.commit == head => turn.compare_record(name, proof, car)?,
                _ => return Ok(false),
            }
        }
        Ok(question.names.is_empty() || !answer.proofs.is_empty())
    }
}

impl Turn<'_, '_> {
    /// What this device knows of the published directory.
    pub fn transparency(&mut self) -> Result<Transparency> {
        let mut discrepancies: Vec<Discrepancy> =
            self.tables.meta.list(FINDING)?.into_iter().map(|(_, it)| it).collect();
        discrepancies.sort_by_key(|it| it.found);
        let head = self.last_commit()?.map(|head| (head.rev().to_string(), head.cid().to_string()));
        Ok(Transparency { did: self.root_key()?.to_string(), head, discrepancies })
    }

    /// Has the next sync check the own record, and these.
    pub fn doubt_records(&mut self, names: &[String]) -> Result<()> {
        self.change_agenda(|agenda| {
            agenda.renewed = None;
            names.iter().for_each(|name| _ = agenda.names.entry(fold(name)).or_default());
        })
    }

    /// Forgets what has been found.
    pub fn dismiss_discrepancies(&mut self) -> Result<()> {
        self.tables.meta.clear(FINDING, |_| true)
    }

    fn compare_record(&mut self, name: &str, proof: Proof, car: &[u8]) -> Result<()> {
        let people = self.people();
        let own = people.0.find(name)?.map(|identity| people.listing(&identity)).transpose()?;
        let is_same = proof.record.map(|block| Listing::from_record(&block).ok()) == own.map(Some);
        let mut is_due = false;
        self.change_agenda(|agenda| {
            let mismatches = agenda.names.remove(name).unwrap_or(0) + 1;
            is_due = mismatches >= MAX_MISMATCHES;
            agenda.names.extend((!is_same && !is_due).then(|| (name.to_owned(), mismatches)));
        })?;
        if is_due && !is_same {
            let what = format!(
                "publishes other keys for {} than it has given this device",
                name::tamed(name)
            );
            self.find(DiscrepancyKind::WrongKeys, &what, vec![car.to_vec()])?;
        }
        Ok(())
    }

    /// Keeps a finding and reports it, unless it has one with the same words and the same first evidence.
    fn find(&mut self, kind: DiscrepancyKind, what: &str, evidence: Vec<Vec<u8>>) -> Result<()> {
        let first = evidence.first().filter(|_| kind != DiscrepancyKind::WrongKeys);
        let hash = blake3::hash(&encode(&(what, first))?);
        let (row, held) =
            ([FINDING, hash.as_bytes()].concat(), self.tables.meta.list::<Discrepancy>(FINDING)?);
        if held.len() >= MAX_FINDINGS || self.tables.meta.get(&row)?.is_some() {
            return Ok(());
        }
        let text = format!("the relay {what}");
        self.notify(
            NoticeKind::Transparency,
            None,
            format!("{text}; run `audit` for the evidence, and compare fingerprints"),
        )?;
        self.tables.meta.save(&row, &Discrepancy { kind, found: self.tables.now, evidence, text })
    }

    fn root_key(&self) -> Result<PublicKey> {
        let root = &self.state.organisation.as_ref().ok_or_else(unsynced)?.root_key;
        Ok(PublicKey::from_bytes(Curve::P256, &root.to_bytes())?)
    }

    fn agenda(&self) -> Result<Agenda> {
        Ok(self.tables.meta.load(AGENDA)?.unwrap_or_default())
    }

    fn change_agenda(&mut self, change: impl FnOnce(&mut Agenda)) -> Result<()> {
        let mut agenda = self.agenda()?;
        change(&mut agenda);
        self.tables.meta.save(AGENDA, &agenda)
    }
}

/// The commit in a block, if it is of the root's repository and the root has signed it.
fn signed(block: &[u8], key: &PublicKey) -> Option<Commit> {
    Commit::from_bytes(block)
        .ok()
        .filter(|commit| *commit.did() == key.did() && commit.verify(key).is_ok())
}
