//! What a member and a removal cost in memory at a usual size, and at ten times that.

use std::fmt::Write;
use std::time::Instant;

use ampoule::Role;
use ampoule_journal::Cause;

use crate::Run;
use crate::chart::{digits, time};
use crate::memory::{crowd, remove_one};
use crate::workload::{keyring, timed};

pub fn run(run: &mut Run) {
    let (usual, table) = (run.size(1_000, 20), &mut String::new());
    *table += "| of | usual | ten times | cost | at the usual size | at ten times | ratio |\n|---|---|---|---|---|---|---|\n";
    let mut row = |of: &str, sizes: [usize; 2], cost: &str, figures: [f64; 2]| {
        let ([few, many], ratio) = (figures.map(time), digits(figures[1] / figures[0]));
        writeln!(
            table,
            "| {of} | {} | {} | {cost} | {few} | {many} | {ratio}× |",
            sizes[0], sizes[1]
        )
        .unwrap();
    };
    let sizes = [usual, 10 * usual];
    let members = sizes.map(members);
    for (at, cost) in [
        "fill the group, for each",
        "join it, for each",
        "remove one and rekey, for each",
        "seal a message",
    ]
    .into_iter()
    .enumerate()
    {
        row("members", sizes, cost, members.map(|it| it[at]));
    }
    let sizes = [usual / 10, usual];
    row("removals", sizes, "add and remove one more", sizes.map(removals));
    run.table.appendix += table;
}

fn members(count: usize) -> [f64; 4] {
    let start = Instant::now();
    let (mut crowd, each) = (crowd(count), |seconds: f64| seconds / count as f64);
    let (filled, mut reader) = (start.elapsed().as_secs_f64(), crowd.reader().unwrap());
    let joined = timed(|| reader.receive(&crowd.log)).unwrap().as_secs_f64();
    let sealed = crowd.exchange(&mut reader, 2048, 1).unwrap()[0].as_secs_f64() / 2048.0;
    [each(filled), each(joined), each(remove_one(&mut crowd)[0]), sealed]
}

/// The mean of the last tenth.
fn removals(count: usize) -> f64 {
    let (mut crowd, mut times) = (crowd(11), Vec::new());
    for number in 0..count {
        let (cards, passing) = keyring(&format!("p{number}"));
        let time = timed(|| {
            crowd.senders[0].act(|it, env| {
                it.state_xwing_cards(env, &cards)?;
                it.add(env, &[(passing.member().clone(), vec![passing.card()])], Role::Writer)?;
                it.remove(env, passing.member().authority)
                    .and_then(|()| it.rekey(env, Cause::Routine))
            })
        });
        times.push(time.unwrap().as_secs_f64());
    }
    assert_eq!(crowd.senders[0].participant.reducer().roster().live_seats().count(), 11);
    last_tenth(&times)
}

pub fn last_tenth(times: &[f64]) -> f64 {
    let last = &times[times.len() * 9 / 10..];
    last.iter().sum::<f64>() / last.len() as f64
}
