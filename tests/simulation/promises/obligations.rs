//! Counts how often delivery was checked, and how often a documented limit excused it.

use std::collections::BTreeMap;
use std::fmt;

use super::limits::Limit;

/// An obligation is that a message goes out, or that one device reads it.
#[derive(Default)]
pub struct Obligations {
    kept: u64,
    excused: BTreeMap<Limit, u64>,
}

impl Obligations {
    pub(super) fn count(&mut self, excuse: Option<Limit>) {
        match excuse {
            Some(limit) => *self.excused.entry(limit).or_default() += 1,
            None => self.kept += 1,
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.kept += other.kept;
        for (limit, count) in &other.excused {
            *self.excused.entry(*limit).or_default() += count;
        }
    }

    pub fn percent_excused(&self) -> f64 {
        let excused: u64 = self.excused.values().sum();
        100.0 * excused as f64 / (self.kept + excused).max(1) as f64
    }
}

impl fmt::Display for Obligations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (excused, share) = (self.excused.values().sum::<u64>(), self.percent_excused());
        write!(f, "obligations: {} checked and kept, {excused} excused ({share:.3}%)", self.kept)?;
        self.excused.iter().try_for_each(|(limit, count)| write!(f, "\n{count:>9}  {limit:?}"))
    }
}
