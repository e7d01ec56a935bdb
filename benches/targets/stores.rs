//! Entries per second on PostgreSQL, beside redb.

use std::fmt::Write;
use std::time::Instant;

use ampoule::{Batching, Event, Policy, Role};

use crate::Run;
use crate::chart::{digits, time};
use crate::load::Plan;
use crate::site::{Site, Store, block_on, text};

pub fn run(run: &mut Run) {
    let mut rows = [
        "60 devices each write to a group of their own, and wait for each acknowledgement: entries/s",
        "the relays' CPU for each of those entries",
        "the same in groups of 3, whose members are on different relays: entries/s",
        "one device uploads a backlog: entries/s",
        "from `send` to the event on a device at the last relay, median",
    ]
    .map(|work| format!("| {work} |"));
    for store in [Store::Redb, Store::Postgres { relays: 1 }, Store::Postgres { relays: 3 }] {
        let [alone, together] = [1, 3].map(|group| {
            let plan =
                Plan { devices: run.size(60, 3), group, messages: run.size(300, 3), period: None };
            let outcome = plan.carry_out(store);
            assert_eq!(outcome.lost, 0);
            outcome
        });
        let (upload, latency) =
            block_on(pair(&Site::on(store), run.size(50_000, 100), run.size(201, 3)));
        let cells = [
            digits(alone.entries as f64 / alone.seconds),
            time(alone.busy / alone.entries as f64),
            digits(together.entries as f64 / together.seconds),
            digits(upload),
            time(latency),
        ];
        rows.iter_mut().zip(cells).for_each(|(row, cell)| write!(row, " {cell} |").unwrap());
    }
    let heading = "| work | redb | PostgreSQL | PostgreSQL, 3 relays |\n|---|---|---|---|";
    writeln!(run.table.appendix, "{heading}\n{}\n", rows.join("\n")).unwrap();
}

/// Between two whole devices: entries uploaded in a second, and the seconds that one message takes.
async fn pair(site: &Site, backlog: usize, rounds: usize) -> (f64, f64) {
    let (ana, bo) = (site.join("ana").await, site.join("bo").await);
    bo.set_relays(site.urls.last()).await.unwrap();
    ana.sync().await.unwrap();
    let group = ana.create_group("team", Policy::default()).await.unwrap();
    group.add(["bo"], Role::Writer).await.unwrap();
    ana.sync().await.unwrap();
    bo.sync().await.unwrap();

    let (mut events, mut times) = (bo.events().await.unwrap(), Vec::new());
    for number in 0..rounds {
        let start = Instant::now();
        group.general().send(text(number)).await.unwrap();
        while !matches!(events.next().await.unwrap(), Event::Message { message, .. } if message.text() == Some(&text(number)))
        {
        }
        times.push(start.elapsed().as_secs_f64());
    }
    times.sort_by(f64::total_cmp);

    // Sealing is the device's work, so an export does that first.
    bo.disconnect().await;
    ana.disconnect().await;
    group.general().send_all((0..backlog).map(text), Batching::OneByOne).await.unwrap();
    ana.export(site.path("sealed")).await.unwrap();
    let start = Instant::now();
    let sent = ana.sync().await.unwrap().entries_sent;
    assert!(sent >= backlog as u64);
    (sent as f64 / start.elapsed().as_secs_f64(), times[rounds / 2])
}
