//! Measuring this machine.

mod chart;
mod steps;
mod workload;

use std::path::PathBuf;
use std::sync::Barrier;

use ampoule::{Policy, Suite, Window};
use chart::{Bar, digits, time};
use clap::{Args, value_parser};
use serde_json::json;
use steps::Timing;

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
}

struct Setup {
    size: usize,
    members: usize,
    policy: Policy,
    messages: usize,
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
    let setup = Setup { size, members, policy, messages };
    let mut timings = tokio::task::block_in_place(|| side_by_side(&setup, threads))?;
    timings.push(steps::replay(&setup).await?);

    let (window, suite) = (args.window.get(), values::suite_name(args.suite));
    let (version, arch) = (env!("CARGO_PKG_VERSION"), std::env::consts::ARCH);
    let about = format!(
        "Ampoule {version} on {arch}, with {}. Messages of {}, {members} members, window {window}, {suite}, {}.",
        count(cores, "core"),
        count(size, "byte"),
        count(threads, "thread")
    );
    let rows = timings.iter().map(|(name, unit, seconds)| {
        [name.to_string(), time(*seconds), format!("{} {unit}s", digits(1.0 / seconds))]
    });
    let rows: Vec<_> = rows.collect();
    let steps = timings.iter().map(|(name, unit, seconds)| json!({"step": name, "unit": unit, "seconds": seconds, "per_second": 1.0 / seconds}));
    let table: String =
        rows.iter().map(|[name, each, rate]| format!("\n{name:<34}{each:>10}{rate:>20}")).collect();
    out.result(
        json!({"version": version, "arch": arch, "cores": cores, "size": size, "members": members, "window": window, "suite": suite, "threads": threads, "steps": steps.collect::<Vec<_>>()}),
        format_args!("{about}\n\n{:<34}{:>10}{:>20}{table}", "", "each", "in a second"),
    )?;
    args.report.map_or(Ok(()), |path| {
        std::fs::write(&path, page(&about, &timings, &rows))
            .map_err(|why| Failure::file("write", &path, why))
    })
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
    let rate = |step: usize| runs.iter().map(|run| 1.0 / run[step].2).sum::<f64>();
    Ok(runs[0]
        .iter()
        .enumerate()
        .map(|(step, (name, unit, _))| (*name, *unit, 1.0 / rate(step)))
        .collect())
}

fn page(about: &str, timings: &[Timing], rows: &[[String; 3]]) -> String {
    let bar = |(name, _, seconds): &Timing| Bar {
        label: name.to_string(),
        value: *seconds,
        text: time(*seconds),
        other: false,
    };
    let (messages, rest): (Vec<&Timing>, _) =
        timings.iter().partition(|(_, unit, _)| *unit == "message");
    let charts = [("Time for a message", messages), ("Time for a key, a root and a bump", rest)]
        .map(|(title, timings)| {
            chart::draw(title, &timings.into_iter().map(bar).collect::<Vec<_>>(), time)
        })
        .concat();
    let rows: String = rows
        .iter()
        .map(|[name, each, rate]| format!("<tr><th>{name}<td>{each}<td>{rate}\n"))
        .collect();
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\n\
         <title>Ampoule on this machine</title>\n\
         <style>body{{font:16px/1.5 system-ui,sans-serif;max-width:56rem;margin:2rem auto;padding:0 1rem}}\
         svg{{margin:1rem 0}}th{{text-align:left}}td{{text-align:right;padding-left:2rem}}</style>\n\
         <h1>Ampoule on this machine</h1>\n<p>{about} Each time is the best of three rounds. The charts' scales are logarithmic.</p>\n{charts}\
         <table>\n<tr><th>step<td><b>each</b><td><b>in a second</b>\n{rows}</table>\n"
    )
}
