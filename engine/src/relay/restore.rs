//! Getting a lost relay back: backups, bundles, the promotion of a mirror, and a drill of a backup.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use ampoule_alsp::LogId;

use super::RelayEngine;
use super::context::UNPUBLISHED;
use crate::bundle::Chunk;
use crate::directory::RELAY;
use crate::import::{self, CHUNKS_PER_TURN};
use crate::index::{is_of_group, page};
use crate::store::{Direction, Reach};
use crate::{ErrorKind, Imported, Platform, Result};

/// What a relay that is restored from a backup would lack. Its devices supply all of it but the attachments.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupDrill {
    /// What is wrong with the backup itself, for people. A sound one has none.
    pub problems: Vec<String>,
    /// Those who have joined since.
    pub unknown_people: Vec<String>,
    /// Those who have since been suspended, resumed, removed or given new keys. Their earlier state holds until a
    /// device that knows better has synced.
    pub outdated_people: Vec<String>,
    /// How many groups have been founded since.
    pub groups: u64,
    /// How many entries have been added since.
    pub entries: u64,
    /// How many attachments it lacks, or has damaged.
    pub attachments: u64,
}

impl RelayEngine {
    /// Copies the home as of now to a vacant one. Call [`void_links`](Self::void_links) on the copy.
    pub fn back_up(&mut self, to: Platform) -> Result<()> {
        self.home.copy_to(to)
    }

    /// Voids all invites and device links. In a backup they would work a second time.
    pub fn void_links(&mut self) -> Result<()> {
        self.command(|tx| {
            tx.enrolment().void_invites_until(None).and_then(|()| tx.deposits().delete_all())
        })
    }

    /// Merges all that is intact of a bundle's logs. [`restore`](crate::blob::restore) takes its attachments.
    pub fn import(&mut self, input: &mut dyn Read) -> Result<Imported> {
        let (mut reader, _) = import::start(input, self.state.profile.root)?;
        let (mut entries_received, mut more) = (0, true);
        while more {
            self.command_in(Reach::Everything, |tx| {
                for _ in 0..CHUNKS_PER_TURN {
                    match reader.next_chunk()? {
                        Some(Chunk::Entries(log, stored)) => {
                            let (new, is_sound) = import::merge_chunk(tx, log, &stored)?;
                            entries_received += new;
                            if !is_sound {
                                reader.note_damage();
                            }
                        }
                        Some(Chunk::Piece(..)) => {}
                        Some(_) => reader.note_damage(),
                        None => more = false,
                    }
                }
                tx.groups().unload_groups();
                if more { Ok(()) } else { tx.cx().review_sessions() }
            })?;
        }
        Ok(Imported { entries_received, attachments: 0, damage: reader.flaw() })
    }

    /// Makes this mirror the organisation's relay, with the keys of a backup of that. It keeps its own logs and attachments.
    pub fn promote(&mut self, backup: &mut Self) -> Result<()> {
        if self.upstream().is_none() {
            return Err(ErrorKind::WrongHome
                .because("this home is not a mirror's; only a mirror is promoted"));
        }
        self.check_backup(backup)?;
        backup.command(|from| {
            self.command_in(Reach::Everything, |to| {
                // The rows of the published directory start with capital letters.
                for start in b'A'..=b'Z' {
                    from.tables.meta.scan(&[start], (Direction::Forward, None), |key, value| {
                        to.tables.meta.put([&[start], key].concat(), value).map(|()| true)
                    })?;
                }
                for identity in to.cx().view().0.identities()? {
                    to.tables.meta.save(&[UNPUBLISHED, identity.id.as_bytes()].concat(), &())?;
                }
                to.tables.save_keys(&from.state.secrets)?;
                to.state.secrets = to.tables.load_keys()?;
                let (own, theirs) = (&mut to.state.profile, &from.state.profile);
                (own.address, own.provider) = (theirs.address.clone(), theirs.provider.clone());
                (own.upstream, to.state.changes.unpublished) = (None, true);
                let former = std::mem::replace(&mut own.identity, RELAY.to_owned());
                let former = former.split_once(&format!("{RELAY}:")).map_or("", |(_, name)| name);
                if to.directory().mirrors()?.iter().any(|(name, _)| name == former) {
                    to.directory().dismiss(former)?;
                }
                to.cx().save_profile()
            })
        })
    }

    /// What `restored` lacks of this relay's people and logs. Attachments are left to the shell.
    pub fn compare(&mut self, restored: &mut Self) -> Result<BackupDrill> {
        self.check_backup(restored)?;
        let mut drill =
            BackupDrill { problems: restored.check(false)?.problems, ..BackupDrill::default() };
        let known: BTreeMap<_, _> = restored
            .people()?
            .into_iter()
            .map(|it| (it.identity, (it.state, it.fingerprint)))
            .collect();
        for person in self.people()? {
            match known.get(&person.identity) {
                None => drill.unknown_people.push(person.identity),
                Some(then) if *then != (person.state, person.fingerprint) => {
                    drill.outdated_people.push(person.identity)
                }
                Some(_) => {}
            }
        }
        for log in self.command_in(Reach::Logs, |tx| Ok(tx.tables.logs.list()?))? {
            let mut held = BTreeSet::new();
            restored.visit_hashes(log, |hash| held.extend([hash]))?;
            drill.groups += u64::from(held.is_empty() && is_of_group(log));
            self.visit_hashes(log, |hash| drill.entries += u64::from(!held.contains(&hash)))?;
        }
        Ok(drill)
    }

    fn check_backup(&self, backup: &Self) -> Result<()> {
        let message = match backup.state.secrets.root {
            _ if backup.state.profile.root != self.state.profile.root => {
                "that backup is of another organisation"
            }
            None => "that backup is a mirror's, and has no root key; give one of the relay",
            Some(_) => return Ok(()),
        };
        Err(ErrorKind::InvalidInput.because(message))
    }

    /// Visits a hash of each payload of a log. Each page has a transaction of its own, so that no session waits long.
    fn visit_hashes(&mut self, log: LogId, mut visit: impl FnMut([u8; 16])) -> Result<()> {
        let mut after = 0;
        loop {
            let entries = self.command_in(Reach::Logs, |tx| page(tx.tables.logs, log, after))?;
            let Some((last, _)) = entries.last() else { return Ok(()) };
            after = *last;
            for hash in entries.iter().map(|(_, payload)| blake3::hash(payload)) {
                visit(std::array::from_fn(|at| hash.as_bytes()[at]));
            }
        }
    }
}
