//! What one more of each thing costs at a usual size, and at ten times that. Devices stop at their limit.

use std::fmt::Write;
use std::time::Instant;

use ampoule::{Policy, Role};
use ampoule_journal::Cause;

use crate::Run;
use crate::chart::{digits, time};
use crate::memory::{crowd, remove_one};
use crate::site::{Site, block_on};
use crate::workload::{keyring, timed};

pub fn run(run: &mut Run) {
    let (usual, table) = (run.size(1_000, 20), &mut String::new());
    *table += "| of | usual | ten times | cost | at the usual size | at ten times | ratio |\n|---|---|---|---|---|---|---|\n";
    let mut row = |of: &str, sizes: [usize; 2], cost: &str, figures: [f64; 2]| {
        let show = |it: f64| {
            if cost.contains("memory") { format!("{} MiB", digits(it)) } else { time(it) }
        };
        let ([few, many], ratio) = (figures.map(show), digits(figures[1] / figures[0]));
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
    for (of, sizes) in
        [("devices", [2, 16]), ("channels", sizes), ("groups in a home", sizes), ("roots", sizes)]
    {
        let costs = sizes.map(|size| block_on(in_a_home(of, size, run.rounds())));
        for (at, cost) in ["make one more", "`send`", "its memory"].into_iter().enumerate() {
            row(of, sizes, cost, costs.map(|it| it[at]));
        }
    }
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

/// The time to make one more, and the time and memory of the command `send`, with its syncs.
async fn in_a_home(of: &str, count: usize, rounds: usize) -> [f64; 3] {
    let site = Site::new();
    let (ana, _) = (site.join("ana").await, site.join("bo").await);
    ana.sync().await.unwrap();
    let (team, mut times) =
        (ana.create_group("team", Policy::default()).await.unwrap(), Vec::new());
    team.add(["bo"], Role::Writer).await.unwrap();
    for name in (1..count).map(|number| format!("n{number}")) {
        let start = Instant::now();
        match of {
            "devices" => drop(ana.link_device().await.unwrap()),
            "channels" => drop(team.create_channel(&name).await.unwrap()),
            "roots" => team.rekey().await.unwrap(),
            _ => drop(ana.create_group(&name, Policy::default()).await.unwrap()),
        }
        times.push(start.elapsed().as_secs_f64());
    }
    ana.sync().await.unwrap();
    ana.close().await.unwrap();
    let cost = site.best(rounds, "ana", &["send", "team", "hello"]);
    [last_tenth(&times), cost.seconds, cost.mebibytes]
}

fn last_tenth(times: &[f64]) -> f64 {
    let last = &times[times.len() * 9 / 10..];
    last.iter().sum::<f64>() / last.len() as f64
}
