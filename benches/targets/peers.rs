//! The peers, which are a program of their own so that Ampoule's build does not have them.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::process::Command;

use crate::chart::time;

pub struct Peers {
    optimised: bool,
    program: OnceCell<PathBuf>,
    /// Each one's best time to seal and to open, and the bytes that it adds.
    best: BTreeMap<String, [f64; 3]>,
}

impl Peers {
    pub fn new(optimised: bool) -> Self {
        Self { optimised, program: OnceCell::new(), best: BTreeMap::new() }
    }

    /// One round of sealing and opening.
    pub fn exchange(&mut self, count: usize) {
        for (name, figures) in self.ask("messages", count) {
            let best = self.best.entry(name).or_insert([f64::MAX; 3]);
            best.iter_mut().zip(figures).for_each(|(best, figure)| *best = best.min(figure));
        }
    }

    /// The name and time of the fastest to seal, and of the fastest to open.
    pub fn fastest(&self) -> [(&str, f64); 2] {
        [0, 1].map(|at| {
            self.best
                .iter()
                .map(|(name, it)| (name.as_str(), it[at]))
                .min_by(|a, b| a.1.total_cmp(&b.1))
                .unwrap()
        })
    }

    /// The time that mls-rs takes to write a removal, and to read it.
    pub fn removal(&self, members: usize) -> [f64; 2] {
        self.ask("removal", members).remove(0).1.try_into().unwrap()
    }

    /// The time that mls-rs takes to open a message of a backlog, and to store it in SQLite.
    pub fn durable(&self, count: usize) -> f64 {
        self.ask("durable", count)[0].1[0]
    }

    fn ask(&self, work: &str, count: usize) -> Vec<(String, Vec<f64>)> {
        ask(Command::new(self.program.get_or_init(|| build("peers", self.optimised)))
            .current_dir(env!("CARGO_TARGET_TMPDIR"))
            .args([work, &count.to_string()]))
    }
}

/// Builds the package in a folder of `benches/`, and returns its program.
pub fn build(folder: &str, optimised: bool) -> PathBuf {
    let (target, mut cargo) =
        (PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(folder), Command::new(env!("CARGO")));
    cargo.args([
        "build",
        "--quiet",
        "--locked",
        "--examples",
        "--manifest-path",
        &format!("benches/{folder}/Cargo.toml"),
        "--target-dir",
    ]);
    assert!(cargo.arg(&target).args(optimised.then_some("--release")).status().unwrap().success());
    target.join(if optimised { "release" } else { "debug" }).join("examples").join(folder)
}

/// Runs a program that prints lines of a name and figures, with tabs between them.
pub fn ask(program: &mut Command) -> Vec<(String, Vec<f64>)> {
    let output = program.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let parse = |(name, rest): (&str, &str)| {
        (name.to_owned(), rest.split('\t').map(|it| it.parse().unwrap()).collect())
    };
    str::from_utf8(&output.stdout)
        .unwrap()
        .lines()
        .map(|line| parse(line.split_once('\t').unwrap()))
        .collect()
}

impl fmt::Display for Peers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| peer | seal | open | bytes added |\n|---|---|---|---|")?;
        self.best.iter().try_for_each(|(name, [seal, open, bytes])| {
            writeln!(f, "| {name} | {} | {} | {bytes} |", time(*seal), time(*open))
        })
    }
}
