//! SIGKILL at random moments: 200 in messaging, and 40 in attachments, compaction and repair.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::site::Site;

const KILLS: usize = 200;

struct Killer {
    site: Site,
    rng: StdRng,
    /// How long each command took when it last ran to its end.
    durations: BTreeMap<String, Duration>,
    kills: BTreeMap<String, usize>,
    /// The texts whose `send` has returned.
    sent: Vec<String>,
    /// The home that is bo's device now.
    bo: String,
}

impl Killer {
    /// Starts a command, and kills it, or else the relay, at some moment of its run. Returns whether
    /// the command succeeded all the same.
    fn interrupt(&mut self, sort: &str, home: &str, args: &[&str]) -> bool {
        let start = Instant::now();
        let mut child = self
            .site
            .command(home, args)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let moment =
            self.durations.get(sort).map(|whole| whole.mul_f64(self.rng.random_range(0.0..1.1)));
        while child.try_wait().unwrap().is_none()
            && moment.is_none_or(|moment| start.elapsed() < moment)
        {
            std::thread::sleep(Duration::from_micros(300));
        }
        if let Some(status) = child.try_wait().unwrap() {
            assert!(status.success(), "{args:?}");
            self.durations.insert(sort.to_owned(), start.elapsed());
            return true;
        }
        *self.kills.entry(sort.to_owned()).or_default() += 1;
        if sort.starts_with("relay") {
            self.site.relay = None;
            let succeeded = child.wait().unwrap().success();
            assert_eq!(self.site.json("relay", &["check"])["ok"], true);
            self.site.start_relay();
            return succeeded;
        }
        child.kill().unwrap();
        let succeeded = child.wait().unwrap().success();
        if !matches!(sort, "recover" | "repair") {
            assert_eq!(self.site.json(home, &["check"])["ok"], true, "after {args:?}");
        }
        succeeded
    }

    fn round(&mut self, round: usize) {
        let bo = self.bo.clone();
        for (sort, home) in [("send", "ana"), ("relay", &bo), ("send", &bo)] {
            let texts: Vec<_> =
                (0..3).map(|line| format!("{sort} {round} {home} {line}")).collect();
            self.site.write("lines", texts.join("\n"));
            if self.interrupt(sort, home, &["send", "team", "--one-by-one", "--lines", "lines"]) {
                self.sent.extend(texts);
            }
        }
        self.sent.push(format!("queued {round}"));
        self.site.ok("ana", &["send", "team", "--offline", &format!("queued {round}")]);
        self.interrupt("sync", "ana", &["sync"]);
        self.interrupt("gc", &bo, &["gc"]);
        self.site.ok("ana", &["group", "add", "team", "cy"]);
        self.interrupt("remove", "ana", &["group", "remove", "team", "cy"]);
        if round.is_multiple_of(4) {
            self.recover(format!("bo{round}"));
        }
    }

    fn recover(&mut self, home: String) {
        self.site.ok(&self.bo, &["sync"]);
        if !self.interrupt("recover", &home, &["recover", "--kit", "bo.kit"]) {
            // It may have been killed between its last commit and its exit.
            let again = self.site.run(&home, &["recover", "--kit", "bo.kit"]);
            let said = String::from_utf8(again.stderr).unwrap();
            assert!(again.status.success() || said.contains("a device already"), "{said}");
        }
        assert_eq!(self.site.json(&home, &["check"])["ok"], true);
        self.bo = home;
    }

    fn check_that_all_is_read_once(&self) {
        self.site.ok(&self.bo, &["sync"]);
        let texts = self.site.column("ana", &["read", "team", "--all"], "text");
        assert!(texts == self.site.column(&self.bo, &["read", "team", "--all"], "text"));
        let distinct: std::collections::BTreeSet<_> = texts.iter().collect();
        assert!(distinct.len() == texts.len() && !texts.contains(&"null".to_owned()));
        assert!(self.sent.iter().all(|text| distinct.contains(text)));
    }
}

#[test]
fn after_any_kill_the_home_checks_and_every_sent_message_is_read_once() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("ana", &["group", "policy", "team", "--skip-window", "16"]);
    let (durations, kills, sent) = Default::default();
    let mut killer =
        Killer { site, rng: StdRng::seed_from_u64(1), durations, kills, sent, bo: "bo".to_owned() };
    for round in 0.. {
        killer.round(round);
        killer.check_that_all_is_read_once();
        if killer.kills.values().sum::<usize>() >= KILLS && killer.kills.len() == 6 {
            break;
        }
    }
}

#[test]
fn attachments_compaction_and_repair_survive_any_kill() {
    let site = Site::with_team(&["ana", "bo"]);
    let (durations, kills, sent) = Default::default();
    let mut killer =
        Killer { site, rng: StdRng::seed_from_u64(2), durations, kills, sent, bo: "bo".to_owned() };
    for round in 0.. {
        assert!(round < 30, "{:?}", killer.kills);
        killer.site.write_noise("file", (2 << 20) + round);
        for sort in ["attach", "relay, in an upload"] {
            let caption = format!("{sort} {round}");
            if killer.interrupt(sort, "ana", &["send", "team", &caption, "--attach", "file"]) {
                killer.sent.push(caption);
            }
        }
        killer.site.ok("ana", &["sync"]);
        let messages = killer.site.lines("bo", &["read", "team", "--all"]);
        for caption in &killer.sent {
            assert_eq!(
                messages.iter().filter(|it| it["text"] == caption[..]).count(),
                1,
                "{caption}"
            );
        }
        for message in messages.iter().filter(|it| it["attachment"]["size"] == (2 << 20) + round) {
            let id = message["id"].as_str().unwrap();
            killer.interrupt("download", "bo", &["download", "team", id, "--to", "-"]);
            killer.site.downloads("bo", id, "file", &[]);
        }

        // The file of a group that is then forgotten gives the compaction pages to move.
        let group = format!("old{round}");
        killer.site.ok("ana", &["group", "create", &group]);
        killer.site.ok("ana", &["group", "add", &group, "bo"]);
        killer.site.ok("ana", &["send", &group, "--file", "file"]);
        killer.site.ok("bo", &["group", "leave", &group]);
        if !killer.interrupt("forget", "bo", &["group", "forget", &group]) {
            let again = killer.site.run("bo", &["group", "forget", &group]);
            let said = String::from_utf8(again.stderr).unwrap();
            assert!(again.status.success() || said.contains("no group"), "{said}");
        }
        killer.interrupt("gc", "bo", &["gc"]);

        crate::bad_pages::zero_page(&killer.site.path("bo/ampoule.redb"), 0);
        killer.interrupt("repair", "bo", &["check", "--repair"]);
        assert_eq!(killer.site.json("bo", &["check", "--repair"])["ok"], true);
        assert!(killer.site.lines("bo", &["read", "team", "--all"]) == messages);
        if killer.kills.values().sum::<usize>() >= 40 && killer.kills.len() == 6 {
            break;
        }
    }
}
