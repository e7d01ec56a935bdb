//! Measuring this machine.

mod chart;
mod compare;
mod steps;
mod workload;

use std::path::PathBuf;
use std::sync::Barrier;

use ampoule::{Policy, Suite, Window};
use chart::{Bar, digits, time};
use clap::{Args, value_parser};
use compare::{Change, Earlier, Flags};
use serde::Serialize;
use steps::{ROUNDS, Timing};

use crate::output::{Failure, Outcome, Output, check_report};
use crate::values::{self, count};

/// The most messages in a step, which is a multiple of 512. Together they have at most `MAX_BYTES`.
const MAX_MESSAGES: usize = 10_240;
const MAX_BYTES: usize = 16 * 1024 * 1024;

#[derive(Args)]
pub struct BenchArgs {
    /// The bytes of each message, up to 24000
    #[arg(long, value_name = "BYTES", default_value_t = 256, value_parser = values::message_size)]
    size: usize,
    /// The members of the group, 2 to 1000; up to 10 of them send
    #[arg(long, value_name = "N", default_value_t = 11, value_parser = value_parser!(u16).range(2..=1000))]
    members: u16,
    /// The ratchet's skip window, 16 to 65536
    #[arg(long, value_name = "N", default_value = "1024", value_parser = values::window)]
    window: Window,
    /// aes256 or chacha20
    #[arg(long, default_value = "aes256", value_parser = values::suite)]
    suite: Suite,
    /// How many threads work side by side, each in a group of its own; at most one for each core
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    threads: u16,
    /// Also write the outcome as an HTML page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Show how each time has changed since the run whose `--json` is in this file
    #[arg(long, value_name = "FILE")]
    compare: Option<PathBuf>,
    /// Fail if a step is slower than in that run by more than this, on top of the two runs' spread. Both need the same settings
    #[arg(long, value_name = "PERCENT", requires = "compare", value_parser = percent)]
    fail_above: Option<u32>,
}

struct Setup {
    size: usize,
    members: usize,
    policy: Policy,
    messages: usize,
}

/// What `--json` prints.
#[derive(Serialize)]
struct Run {
    version: &'static str,
    arch: &'static str,
    cores: usize,
    #[serde(flatten)]
    flags: Flags,
    steps: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    step: &'static str,
    unit: &'static str,
    seconds: f64,
    per_second: f64,
    spread: f64,
    #[serde(flatten)]
    change: Option<Change>,
}

pub async fn run(out: &mut Output, args: BenchArgs) -> Outcome {
    args.report.as_deref().map(check_report).transpose()?;
    let (cores, threads) =
        (std::thread::available_parallelism().map_or(1, usize::from), args.threads.into());
    if threads > cores {
        return Err(Failure::new(format!(
            "this machine runs {} at a time; ask for no more",
            count(cores, "thread")
        )));
    }
    let (size, members, mut policy) = (args.size, usize::from(args.members), Policy::default());
    (policy.skip_window, policy.suite) = (Some(args.window), args.suite);
    let messages = MAX_MESSAGES.min(MAX_BYTES / size / 512 * 512);
    let (window, suite) = (args.window.get(), values::suite_name(args.suite).to_owned());
    let flags = Flags { size, members, window, suite, threads };
    let earlier = args
        .compare
        .map(|path| Earlier::read(&path, &flags, args.fail_above.is_some()))
        .transpose()?;

    let setup = Setup { size, members, policy, messages };
    let mut timings = tokio::task::block_in_place(|| side_by_side(&setup, threads))?;
    timings.push(steps::replay(&setup).await?);
    let steps = timings.iter().map(|timing @ &Timing { step, unit, seconds, spread }| {
        let change = earlier.as_ref().and_then(|earlier| earlier.change(timing));
        Row { step, unit, seconds, per_second: 1.0 / seconds, spread, change }
    });
    let (version, arch) = (env!("CARGO_PKG_VERSION"), std::env::consts::ARCH);
    let run = Run { version, arch, cores, flags, steps: steps.collect() };
    out.result(&run, format_args!("{}\n\n{}", run.about(), run.table()))?;
    if let Some(path) = args.report {
        std::fs::write(&path, run.page()).map_err(|why| Failure::file("write", &path, why))?;
    }
    args.fail_above.map_or(Ok(()), |percent| run.refuse_regressions(percent))
}

fn percent(text: &str) -> Result<u32, &'static str> {
    text.trim().trim_end_matches('%').parse().map_err(|_| "give a whole number, such as 10")
}

/// Runs the steps on `threads` threads at once, and adds up their rates. The parallel wrapping of large
/// roots uses the same pool of threads.
fn side_by_side(setup: &Setup, threads: usize) -> Outcome<Vec<Timing>> {
    let failed = |why: &dyn std::fmt::Display| Failure::new(format!("the benchmark failed: {why}"));
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(|why| failed(&why))?;
    let barrier = Barrier::new(threads);
    let runs = pool.broadcast(|_| steps::in_memory(setup, &barrier)).into_iter();
    let runs = runs.collect::<Result<Vec<_>, _>>().map_err(|why| failed(&why))?;
    let sum = |step: usize| {
        let timings = || runs.iter().map(|run| run[step]);
        let seconds = 1.0 / timings().map(|it| 1.0 / it.seconds).sum::<f64>();
        Timing {
            seconds,
            spread: timings().map(|it| it.spread).fold(0.0, f64::max),
            ..runs[0][step]
        }
    };
    Ok((0..runs[0].len()).map(sum).collect())
}

impl Run {
    fn about(&self) -> String {
        let Flags { size, members, window, suite, threads } = &self.flags;
        format!(
            "Ampoule {} on {}, with {}. Messages of {}, {members} members, window {window}, {suite}, {}.",
            self.version,
            self.arch,
            count(self.cores, "core"),
            count(*size, "byte"),
            count(*threads, "thread")
        )
    }

    /// Whether any step was also in an earlier run.
    fn is_compared(&self) -> bool {
        self.steps.iter().any(|row| row.change.is_some())
    }

    fn table(&self) -> String {
        let mut table = format!("{:<34}{:>10}{:>20}", "", "each", "in a second");
        if self.is_compared() {
            table += &format!("{:>15}", "time");
        }
        for row in &self.steps {
            table += &format!("\n{:<34}{:>10}{:>20}", row.step, time(row.seconds), row.rate());
            table.extend(row.change.map(|change| format!("{change:>15}")));
        }
        table
    }

    fn page(&self) -> String {
        let bar = |row: &Row| Bar {
            label: row.step.to_owned(),
            value: row.seconds,
            text: time(row.seconds),
            other: false,
        };
        let (messages, rest): (Vec<&Row>, _) =
            self.steps.iter().partition(|row| row.unit == "message");
        let charts =
            [("Time for a message", messages), ("Time for a key, a root and a bump", rest)]
                .map(|(title, rows)| {
                    chart::draw(title, &rows.into_iter().map(bar).collect::<Vec<_>>(), time)
                })
                .concat();
        let line = |row: &Row| {
            let change = row.change.map(|change| format!("<td>{change}")).unwrap_or_default();
            format!("<tr><th>{}<td>{}<td>{}{change}\n", row.step, time(row.seconds), row.rate())
        };
        let (about, rows) = (self.about(), self.steps.iter().map(line).collect::<String>());
        let change = if self.is_compared() { "<td><b>change of time</b>" } else { "" };
        format!(
            "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\n\
             <title>Ampoule on this machine</title>\n\
             <style>body{{font:16px/1.5 system-ui,sans-serif;max-width:56rem;margin:2rem auto;padding:0 1rem}}\
             svg{{margin:1rem 0}}th{{text-align:left}}td{{text-align:right;padding-left:2rem}}</style>\n\
             <h1>Ampoule on this machine</h1>\n<p>{about} Each time is the best of {ROUNDS} rounds. The charts' scales are logarithmic.</p>\n{charts}\
             <table>\n<tr><th>step<td><b>each</b><td><b>in a second</b>{change}\n{rows}</table>\n"
        )
    }

    fn refuse_regressions(&self, percent: u32) -> Outcome {
        if !self.is_compared() {
            return Err(Failure::new("the earlier run has none of these steps; make it again"));
        }
        let slower =
            self.steps.iter().filter(|row| row.change.is_some_and(|it| it.exceeds(percent)));
        match &slower.map(|row| row.step).collect::<Vec<_>>()[..] {
            [] => Ok(()),
            steps => Err(Failure::new(format!(
                "slower by more than {percent}% and the spread: {}",
                steps.join("; ")
            ))),
        }
    }
}

impl Row {
    fn rate(&self) -> String {
        format!("{} {}s", digits(self.per_second), self.unit)
    }
}
