//! Many devices that send at a time, such as 10,000 that each send every ten seconds.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ampoule::{Batching, Link, Policy};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep_until, timeout};

use crate::load_device::{Connected, Device};
use crate::site::{Site, Store, block_on, cpu_time, peak_memory};
use crate::workload::{self, Crowd, Member};
use crate::{LEN, Run};

/// How long after the last send a message counts as lost.
const PATIENCE: Duration = Duration::from_secs(120);

/// How many groups are joining at a time.
const JOINING: usize = 20;

/// Who sends how much.
#[derive(Clone, Copy)]
pub struct Plan {
    pub devices: usize,
    /// How many of them are in each group.
    pub group: usize,
    pub messages: usize,
    /// The time from one of a device's messages to its next. Without one, each follows the acknowledgement of the last.
    pub period: Option<Duration>,
}

/// What came of a plan, from the first send on.
pub struct Outcome {
    pub lost: usize,
    /// How many entries the relays stored.
    pub entries: u64,
    pub seconds: f64,
    /// The relays' own CPU time, without the database's.
    pub busy: f64,
    /// The first relay's peak, in MiB.
    pub memory: f64,
    /// The milliseconds from when a send was due to its arrival on each other device of the group, in ascending order.
    pub delays: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Joining,
    Sending { start: Instant },
    Over,
}

/// What all devices share.
struct Course {
    plan: Plan,
    stage: watch::Sender<Stage>,
    /// Each device adds a permit once it has read and sent all.
    done: Semaphore,
}

pub fn run(run: &mut Run) {
    let plan = Plan {
        devices: run.size(10_000, 20),
        group: 10,
        messages: run.size(6, 2),
        period: Some(Duration::from_secs(run.size(10, 1) as u64)),
    };
    // Each device is a socket in this process, and another in the relay's.
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let most = rustix::process::Rlimit { current: files.maximum, ..files };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, most).unwrap();
    for (store, kind) in [("redb", Store::Redb), ("PostgreSQL", Store::Postgres { relays: 1 })] {
        let Outcome { lost, seconds, busy, memory, delays, .. } = plan.carry_out(kind);
        assert!(run.is_full || lost == 0);
        let share = 100.0 * busy / seconds;
        let work = format!(
            "{store}: 10,000 devices send for a minute, and the relay takes {share:.0}% of a core"
        );
        run.table.limit((12, &work), lost as f64, 0.0, "lost");
        let [median, most] = [50, 99].map(|percent| {
            delays.get(delays.len() * percent / 100).map_or(f64::INFINITY, |it| *it as f64)
        });
        let work =
            format!("{store}: 99% arrive within this of being due, and half within {median} ms");
        run.table.limit((12, &work), most, 250.0, "ms");
        run.table.limit((12, &format!("{store}: the relay's peak memory")), memory, 1024.0, "MiB");
    }
}

impl Plan {
    /// Devices take the site's relays in turn, so a group's are spread over all.
    pub fn carry_out(self, store: Store) -> Outcome {
        let (site, links) = Site::inviting(store, self.devices, &[]);
        self.carry_out_at(&site, &links)
    }

    /// The same at a site that has given out one of `links` for each device.
    pub fn carry_out_at(self, site: &Site, links: &[Link]) -> Outcome {
        let busy = || site.relays.iter().map(|relay| cpu_time(relay.id())).sum::<f64>();
        let (stage, done) = (watch::Sender::new(Stage::Joining), Semaphore::new(0));
        let course = Arc::new(Course { plan: self, stage, done });
        block_on(async {
            let devices = self.join_all(site, links, &course).await;
            let (start, before) = (Instant::now(), busy());
            course.stage.send_replace(Stage::Sending { start });
            let longest = self.period.unwrap_or_default() * self.messages as u32 + PATIENCE;
            let _ = timeout(longest, course.done.acquire_many(self.devices as u32)).await;
            let (seconds, busy) = (start.elapsed().as_secs_f64(), busy() - before);
            course.stage.send_replace(Stage::Over);
            let (mut entries, mut delays) = (0, Vec::new());
            for device in devices {
                let device = device.await.unwrap();
                entries += device.written;
                delays.extend(device.open_all());
            }
            delays.sort_unstable();
            let lost = self.devices * self.expected() - delays.len();
            let memory = peak_memory(site.relays[0].id()).unwrap();
            Outcome { lost, entries, seconds, busy, memory, delays }
        })
    }

    async fn join_all(
        self,
        site: &Site,
        links: &[Link],
        course: &Arc<Course>,
    ) -> Vec<tokio::task::JoinHandle<Device>> {
        let (mut devices, mut joining) = (Vec::new(), tokio::task::JoinSet::new());
        for (first, links) in (0..).step_by(self.group).zip(links.chunks(self.group)) {
            let senders = self.settled_group();
            let members: Vec<_> = (first..).zip(senders).zip(links.to_vec()).collect();
            let (urls, course) = (site.urls.clone(), course.clone());
            // The first brings the log, without which the relay would give the others no seat.
            joining.spawn(async move {
                let mut devices = Vec::new();
                for ((number, member), link) in members {
                    let url = &urls[number % urls.len()];
                    let mut device = Connected::dial(member, (&link, url), number == first).await;
                    while !device.is_level() {
                        let input = device.inputs.recv().await.unwrap();
                        device.handle(input);
                    }
                    device.device.put_off_opening();
                    devices.push(tokio::spawn(live(device, number, course.clone())));
                }
                devices
            });
            if joining.len() == JOINING {
                devices.extend(joining.join_next().await.unwrap().unwrap());
            }
        }
        devices.extend(joining.join_all().await.into_iter().flatten());
        devices
    }

    /// The members of a group who have each checked its root, acknowledged it and sent once. That is their own work, and
    /// would take the cores that the relay needs.
    fn settled_group(self) -> Vec<Member> {
        let mut crowd = Crowd::new(self.group + 1, Policy::default(), LEN).unwrap();
        let steps: [fn(&mut Member) -> workload::Result; 3] = [
            |member| {
                member.act(|it, env| {
                    it.note_catch_up(env.now);
                    Ok(())
                })
            },
            |member| {
                member
                    .act(|it, env| it.upkeep(env))
                    .and_then(|()| member.seal(1, Batching::Together))
            },
            |_| Ok(()),
        ];
        for step in if self.messages == 0 { &[][..] } else { &steps } {
            (0..self.group).for_each(|member| crowd.turn(member, step).unwrap());
        }
        crowd.senders.iter_mut().for_each(|member| member.opened.clear());
        crowd.senders
    }

    /// How many messages a device gets from the others.
    fn expected(self) -> usize {
        (self.group - 1) * self.messages
    }
}

/// Takes what comes, and sends when it is due, until all is over.
async fn live(mut connected: Connected, number: usize, course: Arc<Course>) -> Device {
    let (plan, mut stage) = (course.plan, course.stage.subscribe());
    // Steps of a large prime spread the devices of one group over the period.
    let phase = plan.period.unwrap_or_default() * (number * 7919 % plan.devices) as u32
        / plan.devices as u32;
    let (mut start, mut sent, mut is_done) = (None, 0, false);
    stage.mark_changed();
    loop {
        let is_due = sent < plan.messages && (plan.period.is_some() || connected.is_level());
        let due = start
            .filter(|_| is_due)
            .map(|start: Instant| start + phase + plan.period.unwrap_or_default() * sent as u32);
        tokio::select! {
            Some(input) = connected.inputs.recv() => connected.handle(input),
            _ = stage.changed() => match *stage.borrow() {
                Stage::Joining => {}
                Stage::Sending { start: at } => {
                    start = Some(at);
                }
                Stage::Over => return connected.device,
            },
            () = async { sleep_until(due.unwrap()).await }, if due.is_some() => {
                connected.send(SystemTime::now() - due.unwrap().elapsed());
                sent += 1;
            }
        }
        let has_all = sent == plan.messages && connected.device.arrived() == plan.expected();
        if !is_done && has_all && connected.is_level() {
            is_done = true;
            course.done.add_permits(1);
        }
    }
}
