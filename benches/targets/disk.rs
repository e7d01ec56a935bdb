//! A home's size after `gc`, and the cost of a commit in a very large one.

use std::time::Instant;

use ampoule::{Node, Policy, Role};
use redb::{Database, TableDefinition};

use crate::homes::{general, send, team};
use crate::site::{Site, block_on, text};
use crate::table::Goal::Within;
use crate::{LEN, Run};

const MIB: usize = 1 << 20;

pub fn run(run: &mut Run) {
    block_on(async {
        let (file_len, messages) = (run.size(50, 1) * MIB, run.size(100_000, 200));
        after_collecting(
            run,
            "a home of files after `gc`, against its logs and content",
            (file_len, 3),
            0,
        )
        .await;
        after_collecting(run, "a home of 100,000 texts", (file_len, 0), messages).await;
        commit(run).await;
    });
}

/// bo keeps `files` and `messages`, and has forgotten a group with one more file. A bundle has just the logs.
async fn after_collecting(
    run: &mut Run,
    work: &str,
    (file_len, files): (usize, usize),
    messages: usize,
) {
    let site = Site::new();
    let nodes = team(&site, &["ana", "bo"]).await;
    let old = nodes[0].create_group("old", Policy::default()).await.unwrap();
    old.add(["bo"], Role::Writer).await.unwrap();
    if messages > 0 {
        send(&nodes[0], 0..messages).await;
    }
    for node in nodes {
        node.close().await.unwrap();
    }
    site.write_noise("file", file_len);
    for group in std::iter::repeat_n("team", files).chain(["old"]) {
        site.run("ana", &["send", group, "--file", "file"]);
    }
    for command in ["group leave old", "group forget old", "gc", "export bundle"] {
        site.run("bo", &command.split(' ').collect::<Vec<_>>());
    }
    let held =
        site.path("bundle").metadata().unwrap().len() as usize + files * file_len + messages * LEN;
    run.table.limit((21, work), 100.0 * site.room("bo") / held as f64, 150.0, "%");
}

async fn commit(run: &mut Run) {
    let site = Site::new();
    for node in team(&site, &["small", "large"]).await {
        node.close().await.unwrap();
    }
    add_ballast(&site, "large", run.size(10 * 1024, 4));
    let mut homes = Vec::new();
    for home in ["small", "large"] {
        homes.push((general(&Node::open(site.path(home)).await.unwrap()).await, Vec::new()));
    }
    for number in 0..run.size(200, 3) {
        for (channel, times) in &mut homes {
            let start = Instant::now();
            channel.send(text(number)).await.unwrap();
            times.push(start.elapsed());
        }
    }
    let [small, large] = [0, 1].map(|at| {
        let times = &mut homes[at].1;
        times.sort();
        times[times.len() / 2].as_secs_f64()
    });
    run.table.compare(
        (21, "a commit in a home of 10 GiB, median"),
        large,
        ("in a new one", small),
        None,
        Within(2.0),
    );
}

/// Grows a home's database by rows of 1 MiB that nothing reads. They stand in for years of history.
fn add_ballast(site: &Site, home: &str, rows: usize) {
    let database = Database::open(site.path(home).join("ampoule.redb")).unwrap();
    let value = vec![1; MIB - 64];
    for first in (0..rows).step_by(256) {
        let transaction = database.begin_write().unwrap();
        let mut table =
            transaction.open_table(TableDefinition::<u64, &[u8]>::new("ballast")).unwrap();
        (first..rows.min(first + 256))
            .for_each(|row| drop(table.insert(row as u64, &value[..]).unwrap()));
        drop(table);
        transaction.commit().unwrap();
    }
}
