//! Comparing a run of `bench` with an earlier one.

use std::fmt::Display;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::steps::Timing;
use crate::input;
use crate::output::{Failure, Outcome, warn};

/// A run's JSON has about 3 KiB.
const MAX_LEN: usize = 1024 * 1024;

/// The flags of a run that bear on its times.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Flags {
    pub size: usize,
    pub members: usize,
    pub window: u32,
    pub suite: String,
    pub threads: usize,
}

/// What `bench --json` has printed.
#[derive(Deserialize)]
pub struct Earlier {
    #[serde(flatten)]
    flags: Flags,
    steps: Vec<EarlierStep>,
}

#[derive(Deserialize)]
struct EarlierStep {
    step: String,
    seconds: f64,
    /// The first release did not state it.
    #[serde(default)]
    spread: f64,
}

/// How a step's time has changed. Shares are of the earlier time.
#[derive(Clone, Copy, Serialize)]
pub struct Change {
    pub earlier_seconds: f64,
    /// Above 0 if the step has become slower.
    pub change: f64,
    /// The spreads of the two runs, added. A smaller change may be chance.
    pub change_spread: f64,
}

impl Earlier {
    /// Reads a run. If its flags are not `flags`, that is a warning or, with `must_match`, a failure.
    pub fn read(path: &Path, flags: &Flags, must_match: bool) -> Outcome<Self> {
        let refuse = |why: &str| Failure::file("compare with", input::shown(path), why);
        let malformed = |why: &dyn Display| {
            refuse(&format!("it is not what `ampoule bench --json` prints: {why}"))
        };
        let earlier = serde_json::from_str::<Self>(&input::text(path, MAX_LEN)?)
            .map_err(|why| malformed(&describe(&why)))?;
        earlier.check().map_err(|why| malformed(&why))?;
        if earlier.flags != *flags {
            let Flags { size, members, window, suite, threads } = &earlier.flags;
            let settings = format!(
                "`--size {size} --members {members} --window {window} --suite {suite} --threads {threads}`"
            );
            if must_match {
                return Err(refuse(&format!("that run had other settings; give {settings}")));
            }
            warn(format!("the earlier run had other settings: {settings}"));
        }
        Ok(earlier)
    }

    /// None for a step that the earlier run did not have.
    pub fn change(&self, now: &Timing) -> Option<Change> {
        let earlier = self.steps.iter().find(|it| it.step == now.step)?;
        let (change, change_spread) =
            (now.seconds / earlier.seconds - 1.0, now.spread + earlier.spread);
        Some(Change { earlier_seconds: earlier.seconds, change, change_spread })
    }

    fn check(&self) -> Result<(), String> {
        crate::values::suite(&self.flags.suite).map_err(|_| "its `suite` is unknown")?;
        match self.steps.iter().position(|it| it.seconds <= 0.0 || it.spread < 0.0) {
            Some(at) => Err(format!("step {} has a `seconds` or `spread` out of range", at + 1)),
            None if self.steps.is_empty() => Err("its `steps` are empty".to_owned()),
            None => Ok(()),
        }
    }
}

impl Change {
    /// Whether the step is slower by more than `percent` on top of the spread.
    pub fn exceeds(&self, percent: u32) -> bool {
        self.change > f64::from(percent) / 100.0 + self.change_spread
    }
}

impl Display for Change {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{:+.0}% ± {:.0}%", 100.0 * self.change, 100.0 * self.change_spread))
    }
}

/// Says where the JSON is wrong. It quotes none of it, since the wrong file may hold a secret.
fn describe(error: &serde_json::Error) -> String {
    let problem = if error.is_data() { "a field is missing or wrong" } else { "the JSON breaks" };
    format!("{problem} at line {}, column {}", error.line(), error.column())
}
