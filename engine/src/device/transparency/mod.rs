//! A device's checks of the published directory: when it asks its relay, and what it makes of the answer.

mod chain;
mod sightings;

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::{ConnectionId, Endpoint};
use ampoule_ascp::fold;
use ampoule_atsync::{Commit, Curve, Proof, PublicKey, Tid};
use ampoule_journal::GroupId;
use chain::Joined;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::DeviceTransaction;
use super::directory::unsynced;
use crate::device::context::Stage;
use crate::device::groups::Groups;
use crate::inquiry::{Answer, MAX_COMMITS, MAX_NAMES, Question};
use crate::table::encode;
use crate::{
    Discrepancy, DiscrepancyKind, Listing, Notice, NoticeKind, PROVE, Remedy, Result, Transparency,
    name,
};

const AGENDA: &[u8] = b"!agenda";
const FINDING: &[u8] = b"f";

/// How often a directory that has not changed is checked, in seconds.
const INTERVAL: u64 = 60 * 60;

/// How long a relay that gave no usable answer is not asked again on that connection, in seconds.
const PAUSE: u64 = 10 * 60;

/// The doubt at which a published record that differs from this device's directory is reported. A mismatch adds 1
/// if the directory has changed since the question, since the change may explain it. Otherwise it adds half of this
/// limit.
const MAX_DOUBT: u8 = 32;

/// The most discrepancies that are kept with their evidence. Further ones are neither stored nor reported.
const MAX_FINDINGS: usize = 64;

/// What is to be checked.
#[derive(Default, Serialize, Deserialize)]
struct Agenda {
    /// When this member's own record was last put on the agenda, and how many entries the directory had then.
    renewed: Option<(u64, u64)>,
    /// Folded names, each with the doubt that its record has raised.
    names: BTreeMap<String, u8>,
    /// Commits that members have seen, and that are past this device's last.
    sightings: Vec<ByteBuf>,
    /// Groups that are to hear of the commit under which those names are proved.
    groups: BTreeSet<GroupId>,
}

/// A question that is out.
#[derive(Debug)]
struct Asked {
    question: Question,
    /// The sightings that had arrived before the question was asked.
    sightings: Vec<ByteBuf>,
    directory_len: u64,
    answer: Option<Vec<u8>>,
}

/// The checks on one connection.
#[derive(Debug, Default)]
pub(super) struct Inquiry {
    asked: Option<Asked>,
    /// How many answers in a row have not reached the relay's head.
    pages: u64,
    /// Set while the relay's commits are read from the start, to find where they part from this device's. It holds
    /// the last revision read, if any.
    retraced: Option<Option<Tid>>,
    paused_until: u64,
}

impl Inquiry {
    /// Judges the last answer and asks again if there is reason to. Call it once both have the same directory, or with the length
    /// of the relay's if this device fetches it on demand. Returns whether it has given the session more to do.
    pub(crate) fn ask(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        endpoint: &mut Endpoint,
        id: ConnectionId,
        relays_len: Option<u64>,
    ) -> Result<bool> {
        let now = tx.cx().seconds();
        let is_ready = tx.state.profile.stage == Stage::Ready && tx.kit.is_none();
        if !is_ready || !endpoint.is_settled(id) || now < self.paused_until {
            return Ok(false);
        }
        let lengths = tx.state.directory.logs().map(|log| Ok(tx.tables.logs.head(log)?.place));
        let len = relays_len.map_or_else(|| lengths.sum::<Result<u64>>(), Ok)?;
        // The barrier after the question has been reached, so all that the answer rests on is here.
        if let Some(asked) = self.asked.take() {
            return self.conclude(tx, &asked, len).map(|()| true);
        }
        let is_fresh = |(at, then): (u64, u64)| at.abs_diff(now) < INTERVAL && then == len;
        let mut agenda = tx.transparency().agenda()?;
        if !agenda.renewed.is_some_and(is_fresh) {
            agenda.renewed = Some((now, len));
            agenda.names.entry(fold(tx.state.identity())).or_default();
            tx.tables.meta.save(AGENDA, &agenda)?;
        }
        if agenda.names.is_empty() && agenda.sightings.is_empty() {
            return Ok(false);
        }
        let last = tx.transparency().last_commit()?.map(|head| head.rev());
        let since =
            self.retraced.unwrap_or(last.or(chain::past_all().filter(|_| relays_len.is_some())));
        let question =
            Question { since, names: agenda.names.into_keys().take(MAX_NAMES).collect() };
        endpoint.call(tx, id, PROVE, &encode(&question)?)?;
        endpoint.barrier(tx, id)?;
        self.asked =
            Some(Asked { question, sightings: agenda.sightings, directory_len: len, answer: None });
        Ok(true)
    }

    pub(crate) fn take(&mut self, answer: Option<Vec<u8>>) {
        if let Some(asked) = &mut self.asked {
            asked.answer = answer;
        }
    }

    fn conclude(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        asked: &Asked,
        directory_len: u64,
    ) -> Result<()> {
        let Asked { sightings, answer, .. } = asked;
        let is_sound = match answer.as_deref().map(rmp_serde::from_slice) {
            Some(Ok(answer)) => self.judge(tx, asked, &answer, directory_len)?,
            _ => false,
        };
        if !is_sound {
            (self.retraced, self.pages, self.paused_until) = (None, 0, tx.cx().seconds() + PAUSE);
            let known = tx.transparency().last_commit()?.map(|head| head.as_bytes().to_vec());
            match known.or(sightings.first().map(|it| it.to_vec())) {
                Some(commit) => tx.transparency().report_discrepancy(
                    DiscrepancyKind::Unproved,
                    "gives no valid proof of its directory",
                    vec![commit],
                )?,
                // The relay has never been seen to publish, so it may have been built without the feature `at`.
                None if answer.is_none() => {
                    tx.transparency().change_agenda(|agenda| agenda.names.clear())?
                }
                None => tx.transparency().report_discrepancy(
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
        tx: &mut DeviceTransaction<'_, '_>,
        asked: &Asked,
        answer: &Answer,
        directory_len: u64,
    ) -> Result<bool> {
        let Asked { question, sightings, .. } = asked;
        let key = tx.transparency().root_key()?;
        let Some(head) = signed(&answer.head, &key).filter(|_| answer.commits.len() <= MAX_COMMITS)
        else {
            return Ok(false);
        };
        let was_retracing = self.retraced.take().is_some();
        let joined = match question.since == chain::past_all() {
            true => tx.transparency().start_chain(&head)?,
            false => {
                tx.transparency().join_commits(question.since, &answer.commits, &head, &key)?
            }
        };
        match joined {
            Joined::Whole => self.pages = 0,
            Joined::UpTo(rev) => {
                self.retraced = was_retracing.then_some(Some(rev));
                self.pages += 1;
                // Limit the pages that a relay can make this device read. Each commit needs at least one entry of the
                // directory, and a retrace reads all commits again.
                return Ok(self.pages <= 4 + 4 * directory_len / MAX_COMMITS as u64);
            }
            Joined::Not if tx.transparency().is_chain_partial()? => {
                return tx.transparency().abandon_chain(&answer.commits, &head, &key);
            }
            Joined::Not => {
                self.retraced = Some(None);
                return Ok(!was_retracing);
            }
        }
        tx.transparency().settle_sightings(sightings, &head)?;
        for (name, car) in question.names.iter().zip(&answer.proofs) {
            match Proof::read(car, &Listing::parsed_path(name)?) {
                Ok(proof) if proof.commit == head => tx.transparency().compare_record(
                    name,
                    (proof, car),
                    asked.directory_len == directory_len,
                )?,
                _ => return Ok(false),
            }
        }
        let mut groups = BTreeSet::new();
        tx.transparency().change_agenda(|agenda| {
            if agenda.names.is_empty() {
                groups = std::mem::take(&mut agenda.groups);
            }
        })?;
        groups.into_iter().try_for_each(|group| tx.transparency().announce_commit(group, true))?;
        Ok(question.names.is_empty() || !answer.proofs.is_empty())
    }
}

/// What a device has seen of the published directory, and what it has found there. All of it is in rows of its own.
pub struct TransparencyCheck<'a, 't> {
    groups: Groups<'a, 't>,
}

impl<'a, 't> TransparencyCheck<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// What this device knows of the published directory.
    pub fn report(&mut self) -> Result<Transparency> {
        let mut discrepancies: Vec<Discrepancy> =
            self.groups.cx.tables.meta.list(FINDING)?.into_iter().map(|(_, it)| it).collect();
        discrepancies.sort_by_key(|it| it.found);
        let (revision, commit) = self
            .last_commit()?
            .map(|head| (head.rev().to_string(), head.cid().to_string()))
            .unzip();
        Ok(Transparency { did: self.root_key()?.to_string(), revision, commit, discrepancies })
    }

    /// Has the next sync check the published records of this member and of `names`.
    pub fn doubt_records(&mut self, names: &[String]) -> Result<()> {
        self.change_agenda(|agenda| {
            agenda.renewed = None;
            names.iter().for_each(|name| _ = agenda.names.entry(fold(name)).or_default());
        })
    }

    /// Call it after adding `names` to `group`. It has their published records checked, and writes a sighting to the group
    /// twice: now, of the last commit seen when their keys were taken, and later, of the commit that proves those records.
    pub(crate) fn vouch_for(&mut self, group: GroupId, names: &[String]) -> Result<()> {
        self.doubt_records(names)?;
        self.change_agenda(|agenda| _ = agenda.groups.insert(group))?;
        self.announce_commit(group, true)
    }

    /// Forgets what has been found.
    pub fn dismiss_discrepancies(&mut self) -> Result<()> {
        self.groups.cx.tables.meta.clear(FINDING, |_| true)
    }

    fn compare_record(
        &mut self,
        name: &str,
        (proof, car): (Proof, &[u8]),
        was_still: bool,
    ) -> Result<()> {
        let mut directory = self.groups.directory();
        let directory = directory.view();
        let own =
            directory.0.find(name)?.map(|identity| directory.listing(&identity)).transpose()?;
        let is_same = proof.record.map(|block| Listing::from_record(&block).ok()) == own.map(Some);
        let mut is_due = false;
        self.change_agenda(|agenda| {
            let doubt =
                agenda.names.remove(name).unwrap_or(0) + if was_still { MAX_DOUBT / 2 } else { 1 };
            is_due = doubt >= MAX_DOUBT;
            agenda.names.extend((!is_same && !is_due).then(|| (name.to_owned(), doubt)));
        })?;
        if is_due && !is_same {
            let what = format!(
                "publishes other keys for {} than it has given this device",
                name::sanitised(name)
            );
            self.report_discrepancy(DiscrepancyKind::WrongKeys, &what, vec![car.to_vec()])?;
        }
        Ok(())
    }

    /// Keeps a finding and reports it, unless it has one with the same words and the same first evidence.
    fn report_discrepancy(
        &mut self,
        kind: DiscrepancyKind,
        what: &str,
        evidence: Vec<Vec<u8>>,
    ) -> Result<()> {
        let first = evidence.first().filter(|_| kind != DiscrepancyKind::WrongKeys);
        let hash = blake3::hash(&encode(&(what, first))?);
        let (row, held) = (
            [FINDING, hash.as_bytes()].concat(),
            self.groups.cx.tables.meta.list::<Discrepancy>(FINDING)?,
        );
        if held.len() >= MAX_FINDINGS || self.groups.cx.tables.meta.get(&row)?.is_some() {
            return Ok(());
        }
        let text = format!("the relay {what}");
        let notice = Notice::new(NoticeKind::Transparency, None, &text);
        self.groups.cx.add_notice(notice.with_remedy(Remedy::ShowEvidence))?;
        self.groups
            .cx
            .tables
            .meta
            .save(&row, &Discrepancy { kind, found: self.groups.cx.tables.now, evidence, text })
    }

    fn root_key(&self) -> Result<PublicKey> {
        let root = &self.groups.directory.organisation.as_ref().ok_or_else(unsynced)?.root_key;
        Ok(PublicKey::from_bytes(Curve::P256, &root.to_bytes())?)
    }

    fn agenda(&self) -> Result<Agenda> {
        Ok(self.groups.cx.tables.meta.load(AGENDA)?.unwrap_or_default())
    }

    fn change_agenda(&mut self, change: impl FnOnce(&mut Agenda)) -> Result<()> {
        let mut agenda = self.agenda()?;
        change(&mut agenda);
        self.groups.cx.tables.meta.save(AGENDA, &agenda)
    }
}

/// The commit in a block, if it is of the root's repository and the root has signed it.
fn signed(block: &[u8], key: &PublicKey) -> Option<Commit> {
    Commit::from_bytes(block)
        .ok()
        .filter(|commit| *commit.did() == key.did() && commit.verify(key).is_ok())
}
