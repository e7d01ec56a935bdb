//! How the kinds of fact are spread over a group's log, for a drill's report.

use ampoule_journal::Kind;

const LANES: [(&str, &[Kind]); 5] = [
    ("members", &[Kind::GENESIS, Kind::GRANT, Kind::LINK, Kind::REMOVAL, Kind::LEAVE]),
    ("roots", &[Kind::ROOT]),
    ("bumps", &[Kind::COMMIT]),
    ("checkpoints", &[Kind::CHECKPOINT]),
    ("message facts", &[Kind::MESSAGE]),
];

/// How many facts of each sort fall in each of [`COLUMNS`](Self::COLUMNS) equal stretches of a log.
#[derive(Clone, Debug)]
pub struct FactHistogram(Box<[[u32; FactHistogram::COLUMNS]; LANES.len()]>);

impl FactHistogram {
    /// How many stretches there are.
    pub const COLUMNS: usize = 120;

    /// Each sort of fact, with its name and its count in each stretch.
    pub fn lanes(&self) -> impl ExactSizeIterator<Item = (&'static str, &[u32; Self::COLUMNS])> {
        LANES.iter().map(|(name, _)| *name).zip(self.0.iter())
    }

    /// Counts the fact at `index` of a log of `len`.
    pub(crate) fn count(&mut self, kind: Kind, index: u64, len: u64) {
        let column = (index * Self::COLUMNS as u64 / len.max(index + 1)) as usize;
        if let Some(lane) = LANES.iter().position(|(_, kinds)| kinds.contains(&kind)) {
            self.0[lane][column] += 1;
        }
    }
}

impl Default for FactHistogram {
    fn default() -> Self {
        Self(Box::new([[0; Self::COLUMNS]; LANES.len()]))
    }
}
