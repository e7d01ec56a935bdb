//! The people whom a device that fetches the directory on demand has met, and has yet to fetch.

use ampoule_ascp::fold;

use super::Directory;
use crate::on_demand::MAX_NAMES;
use crate::table::Direction;
use crate::{ErrorKind, Remedy, Result};

/// Each folded name that is to be fetched.
const WANTED: &[u8] = b"~W";

/// No identity has a longer name, in bytes.
const MAX_NAME_LEN: usize = 512;

impl Directory<'_, '_> {
    /// Whether this device fetches only the people that it meets.
    pub fn is_on_demand(&self) -> bool {
        self.cx.profile.is_on_demand
    }

    /// Chooses whether this device fetches the directory on demand. Turn it on only in a home that has not synced yet,
    /// and end all sessions after a change.
    pub fn set_on_demand(&mut self, is_on_demand: bool) -> Result<()> {
        self.cx.profile.is_on_demand = is_on_demand;
        self.cx.save_profile()
    }

    /// Those of `names` that only a sync could tell anything about.
    pub fn unfetched(&mut self, names: &[String]) -> Result<Vec<String>> {
        let mut unknown = Vec::new();
        for name in names.iter().filter(|name| name.len() <= MAX_NAME_LEN) {
            if self.is_on_demand() && self.view().0.find(name)?.is_none() {
                unknown.push(name.clone());
            }
        }
        Ok(unknown)
    }

    /// Has the next sync fetch those of `names` that are not here.
    pub fn want(&mut self, names: &[String]) -> Result<()> {
        self.unfetched(names)?.iter().try_for_each(|name| self.cx.tables.meta.save(&row(name), &()))
    }

    /// As many wanted names as one call takes.
    pub(crate) fn wanted(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        self.cx.tables.meta.scan(WANTED, (Direction::Forward, None), |name, _| {
            names.push(String::from_utf8_lossy(name).into_owned());
            Ok(names.len() < MAX_NAMES)
        })?;
        Ok(names)
    }

    pub(crate) fn note_fetched(&mut self, names: &[String]) -> Result<()> {
        names
            .iter()
            .try_for_each(|name| self.cx.tables.meta.remove(&[WANTED, name.as_bytes()].concat()))
    }

    /// Fails unless this device has the whole directory, which `what` needs.
    pub(crate) fn check_whole(&self, what: &str) -> Result<()> {
        if !self.is_on_demand() {
            return Ok(());
        }
        let error = ErrorKind::NotPermitted.because(format!(
            "{what} need the whole directory, and this device fetches it on demand"
        ));
        Err(error.with_remedy(Remedy::FetchDirectory))
    }
}

fn row(name: &str) -> Vec<u8> {
    [WANTED, fold(name).as_bytes()].concat()
}
