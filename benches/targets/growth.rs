//! What each thing that a home holds costs at a usual number, and at ten times that. Devices stop at their limit.

use std::fmt::Write;
use std::time::Instant;

use ampoule::{AttachmentDraft, Group, KitFile, MessageRef, Node, Policy, Role};

use crate::Run;
use crate::chart::{digits, time};
use crate::load::Plan;
use crate::scale::last_tenth;
use crate::site::{PASSPHRASE, Site, Store, block_on, text};

#[derive(Clone, Copy, PartialEq)]
enum Thing {
    Devices,
    Channels,
    Roots,
    Conversations,
    Reactions,
    ReactionsToOne,
    Edits,
    Deletions,
    Attachments,
    Renewals,
    People,
}

const THINGS: [(Thing, &str, [usize; 2]); 11] = [
    (Thing::Devices, "devices", [2, 16]),
    (Thing::Channels, "channels", [100, 1000]),
    (Thing::Roots, "roots", [100, 1000]),
    (Thing::Conversations, "conversations", [100, 1000]),
    (Thing::Reactions, "posts with a reaction", [200, 2000]),
    (Thing::ReactionsToOne, "reactions to one post", [200, 2000]),
    (Thing::Edits, "edits of one post", [200, 2000]),
    (Thing::Deletions, "deleted posts", [200, 2000]),
    (Thing::Attachments, "attachments", [100, 1000]),
    (Thing::Renewals, "renewals of one group", [3, 30]),
    (Thing::People, "people", [200, 2000]),
];

/// The member who makes the things, and what she makes them of.
struct Maker<'a> {
    site: &'a Site,
    ana: Node,
    team: Group,
    post: MessageRef,
}

pub fn run(run: &mut Run) {
    let mut table = "\n| of | number | making one more | another member's `sync`, for each | its memory, MiB | then its `read --last 20` | and its `send` |\n".to_owned();
    table += "|---|---|---|---|---|---|---|\n";
    for (thing, name, sizes) in THINGS {
        let sizes = if run.is_full { sizes } else { [2, 3] };
        let [few, many] = sizes.map(|count| costs(thing, count, run.rounds()));
        write!(table, "| {name} | {} → {} |", sizes[0], sizes[1]).unwrap();
        for (at, show) in [time, time, digits, time, time].into_iter().enumerate() {
            write!(table, " {} → {} |", show(few[at]), show(many[at])).unwrap();
        }
        table += "\n";
    }
    run.table.appendix += &table;
}

/// The figures of one row, in the order of its columns.
fn costs(thing: Thing, count: usize, rounds: usize) -> [f64; 5] {
    let (site, links) =
        Site::inviting(Store::Redb, if thing == Thing::People { count } else { 0 }, &[]);
    let maker = block_on(Maker::found(&site));
    let making = if thing == Thing::People {
        let plan = Plan { devices: 1, group: 1, messages: 0, period: None };
        let join = |link| {
            let start = Instant::now();
            plan.carry_out_at(&site, link);
            start.elapsed().as_secs_f64()
        };
        links.chunks(1).map(join).collect()
    } else {
        block_on(maker.make_all(thing, count))
    };
    let sync = site.run("bo", &["sync"]);
    let [read, send] = [&["read", "team", "--last", "20"][..], &["send", "team", "hello"]]
        .map(|args| site.best(rounds, "bo", args).seconds);
    [last_tenth(&making), sync.seconds / count as f64, sync.mebibytes, read, send]
}

impl<'a> Maker<'a> {
    /// Leaves `ana` and `bo` in the group `team`, with one post, and both offline.
    async fn found(site: &'a Site) -> Self {
        let [ana, bo] = crate::homes::team(site, &["ana", "bo"]).await.try_into().ok().unwrap();
        let team = ana.group("team").await.unwrap();
        let post = team.general().post(text(0)).await.unwrap();
        for node in [&ana, &bo, &ana] {
            node.sync().await.unwrap();
        }
        bo.close().await.unwrap();
        ana.disconnect().await;
        Self { site, ana, team, post }
    }

    /// Returns the seconds that each took, with its sync.
    async fn make_all(self, thing: Thing, count: usize) -> Vec<f64> {
        let mut times = Vec::new();
        for number in 1..count {
            let start = Instant::now();
            self.make(thing, number).await.unwrap();
            self.ana.sync().await.unwrap();
            times.push(start.elapsed().as_secs_f64());
        }
        self.ana.close().await.unwrap();
        times
    }

    async fn make(&self, thing: Thing, number: usize) -> ampoule::Result<()> {
        let (channel, name) = (self.team.general(), format!("n{number}"));
        match thing {
            Thing::Devices => self.ana.link_device().await.map(drop),
            Thing::Channels => self.team.create_channel(&name).await.map(drop),
            Thing::Roots => self.team.rekey().await,
            Thing::Conversations => {
                let group = self.ana.create_group(&name, Policy::default()).await?;
                group.add(["bo"], Role::Writer).await?;
                group.general().send(text(number)).await.map(drop)
            }
            Thing::Reactions => channel.react(channel.post(text(number)).await?, "👍").await,
            Thing::ReactionsToOne if number % 2 == 1 => channel.react(self.post, "👍").await,
            Thing::ReactionsToOne => channel.remove_reaction(self.post, "👍").await,
            Thing::Edits => channel.edit(self.post, text(number)).await,
            Thing::Deletions => {
                let post = channel.post(text(number)).await?;
                self.ana.sync().await?;
                channel.delete(post).await
            }
            Thing::Attachments => {
                let data = std::io::Cursor::new(vec![7; 10_000]);
                channel.attach(AttachmentDraft::new(name), data).await.map(drop)
            }
            Thing::Renewals => {
                channel.send(text(number)).await?;
                let kit = KitFile::new(self.site.path("ana.kit"), PASSPHRASE);
                self.ana.sync().await?;
                self.team.renew(&kit, false).await.map(drop)
            }
            Thing::People => unreachable!("they join by themselves"),
        }
    }
}
