//! Relay processes on one database, and devices that each use another.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::cluster::{Cluster, free_port};
use crate::push_service::PushService;
use crate::site::{Running, Site, eventually};

/// Relays in the homes `relay`, `relay1` and so on.
pub struct Fleet {
    pub relays: Vec<Option<Running>>,
    pub site: Site,
    ports: Vec<(u16, u16)>,
    pub cluster: Cluster,
}

impl Fleet {
    pub fn new(count: usize) -> Self {
        let (relays, ports) = (0..count).map(|_| (None, (free_port(), free_port()))).unzip();
        let mut fleet = Self { relays, site: Site::empty(), ports, cluster: Cluster::new() };
        let (url, all) = (fleet.cluster.url(), fleet.urls(0).join(","));
        fleet.start_with(0, &["--store", &url, "--public-url", &all]);
        for number in 1..count {
            let home = fleet.site.path(&home(number));
            std::fs::create_dir(&home).unwrap();
            std::fs::copy(fleet.site.path("relay/ampoule.store"), home.join("ampoule.store"))
                .unwrap();
            fleet.start(number);
        }
        fleet
    }

    /// With these identities in the group `team`, each using only the relay of its position.
    pub fn with_team(identities: &[&str]) -> Self {
        let fleet = Self::new(identities.len());
        identities.iter().enumerate().for_each(|(number, identity)| fleet.join(identity, number));
        fleet.site.ok(identities[0], &["group", "create", "team"]);
        fleet.site.ok(identities[0], &[&["group", "add", "team"], &identities[1..]].concat());
        fleet
    }

    pub fn start(&mut self, number: usize) {
        self.start_with(number, &[]);
    }

    /// The addresses of all, starting with one.
    pub fn urls(&self, first: usize) -> Vec<String> {
        let ports = self.ports.iter().cycle().skip(first).take(self.ports.len());
        ports.map(|(port, _)| format!("wss://127.0.0.1:{port}")).collect()
    }

    fn start_with(&mut self, number: usize, flags: &[&str]) {
        let [listen, metrics] =
            <[_; 2]>::from(self.ports[number]).map(|port| format!("127.0.0.1:{port}"));
        let args =
            [&["relay", "--listen", &listen, "--metrics", &metrics, "--push-allow-private"], flags]
                .concat();
        let relay = self.site.spawn(&home(number), &args);
        assert_eq!(relay.address(), listen);
        self.relays[number] = Some(relay);
    }

    fn join(&self, identity: &str, relay: usize) {
        self.site.join(identity);
        self.site.ok(identity, &["relays", &self.urls(relay)[0]]);
    }

    fn page(&self, relay: usize, path: &str) -> String {
        let (mut stream, mut page) =
            (TcpStream::connect(("127.0.0.1", self.ports[relay].1)).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: relay\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).map(|_| page).unwrap()
    }

    fn metric(&self, relay: usize, name: &str) -> u64 {
        let (page, start) = (self.page(relay, "/metrics"), format!("ampoule_{name} "));
        page.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
    }

    /// Keeps a device connected, and waits until it is.
    fn stay(&self, home: &str, relay: usize) -> Running {
        let running = self.site.spawn(home, &["serve", "--listen", "127.0.0.1:0"]);
        eventually(|| self.page(relay, "/metrics").contains("ampoule_sessions 1"));
        running
    }

    fn has_read(&self, home: &str, target: &str, text: &str) -> bool {
        String::from_utf8(self.site.run(home, &["read", target, "--offline"]).stdout)
            .unwrap()
            .contains(text)
    }
}

fn home(number: usize) -> String {
    if number == 0 { "relay".to_owned() } else { format!("relay{number}") }
}

#[test]
fn groups_and_messages_are_pushed_across_relays_even_if_no_notification_arrives() {
    for is_deaf in [false, true] {
        let mut fleet = Fleet::with_team(&["ana", "bo"]);
        if is_deaf {
            fleet.cluster.sql(
                "CREATE FUNCTION public.pg_notify(text, text) RETURNS void LANGUAGE sql AS '';
                 ALTER DATABASE ampoule SET search_path = public, pg_catalog",
            );
            fleet.relays[0] = None;
            fleet.start(0);
        }
        let (site, _bo) = (&fleet.site, fleet.stay("bo", 1));
        site.ok("ana", &["send", "team", "across"]);
        eventually(|| fleet.has_read("bo", "team", "across"));
        site.ok("ana", &["group", "create", "later"]);
        site.ok("ana", &["group", "add", "later", "bo"]);
        site.ok("ana", &["send", "later", "offered"]);
        eventually(|| fleet.has_read("bo", "later", "offered"));
        assert!(
            [0, 1].iter().all(|relay| fleet.page(*relay, "/metrics").contains("ampoule_groups 2"))
        );
    }
}

#[test]
fn a_device_is_woken_once_whichever_relays_take_the_messages_and_not_while_it_is_at_another() {
    let (fleet, service) = (Fleet::with_team(&["ana", "bo", "cy"]), PushService::start());
    let site = &fleet.site;
    service.register(site, "bo");
    let keys = ["ana", "bo"].map(|home| site.ok(home, &["push", "key"]));
    assert_eq!(keys[0], keys[1]);
    site.ok("ana", &["send", "team", "one"]);
    site.ok("cy", &["send", "team", "two"]);
    service.expect("bo");
    service.expect_none(4);

    let _bo = fleet.stay("bo", 1);
    site.ok("ana", &["send", "team", "three"]);
    eventually(|| fleet.has_read("bo", "team", "three"));
    service.expect_none(12);
}

#[test]
fn a_removal_from_a_group_holds_on_every_relay() {
    let fleet = Fleet::with_team(&["ana", "bo"]);
    let (site, _bo) = (&fleet.site, fleet.stay("bo", 1));
    site.ok("ana", &["send", "team", "before"]);
    eventually(|| fleet.has_read("bo", "team", "before"));
    site.ok("ana", &["group", "remove", "team", "bo"]);
    site.ok("ana", &["send", "team", "after"]);
    eventually(|| site.lines("bo", &["group", "list", "--offline"]).is_empty());
    let messages = |home| {
        site.column(home, &["journal", "team"], "kind").iter().filter(|it| *it == "message").count()
    };
    assert_eq!((messages("ana"), messages("bo")), (2, 1));
}

#[test]
fn a_device_is_linked_through_one_relay_and_loses_its_session_there_when_another_hears_of_its_removal()
 {
    let fleet = Fleet::with_team(&["ana", "bo"]);
    let (site, link) = (&fleet.site, fleet.site.ok("bo", &["device", "link"]));
    let device = site.json("bo2", &["join", &link])["device"].as_str().unwrap().to_owned();
    site.fails("bo3", &["join", &link], "link");
    site.ok("bo2", &["relays", &fleet.urls(0)[0]]);
    let _bo2 = fleet.stay("bo2", 0);
    site.ok("bo", &["device", "remove", &device]);
    eventually(|| fleet.page(0, "/metrics").contains("ampoule_sessions 0"));
    site.fails("bo2", &["sync"], "does not know this device");
}

#[test]
fn an_invite_works_once_however_many_relays_are_asked_at_a_time() {
    let fleet = Fleet::new(3);
    for round in 0..3 {
        let link = fleet.site.invite(&format!("ana{round}"));
        let join = |relay: usize| {
            let name = format!("home{round}{relay}");
            let link = aimed(&link, &fleet.urls(relay)[0]);
            fleet
                .site
                .command(&name, &["join", &link, "--kit", &format!("{name}.kit")])
                .output()
                .unwrap()
        };
        let outputs = std::thread::scope(|threads| {
            [0, 1, 2].map(|relay| threads.spawn(move || join(relay))).map(|it| it.join().unwrap())
        });
        let refusals: Vec<_> = outputs.iter().filter(|it| !it.status.success()).collect();
        assert_eq!(refusals.len(), 2);
        assert!(
            refusals.iter().all(|it| String::from_utf8_lossy(&it.stderr).contains("has been used"))
        );
    }
}

/// The same invite with one address.
fn aimed(link: &str, url: &str) -> String {
    use ampoule_jose::base64url;
    let (start, body) = link.rsplit_once('/').unwrap();
    let mut invite = rmpv::decode::read_value(&mut &base64url::decode(body).unwrap()[..]).unwrap();
    let rmpv::Value::Array(fields) = &mut invite else { panic!() };
    let rmpv::Value::Array(route) = &mut fields[1] else { panic!() };
    route[0] = rmpv::Value::Array(vec![url.into()]);
    let mut body = vec![1];
    rmpv::encode::write_value(&mut body, &invite).unwrap();
    body.extend(blake3::hash(&body).as_bytes()[..4].to_vec());
    format!("{start}/{}", base64url::encode(&body[1..]))
}

#[test]
fn while_the_database_is_down_relays_say_so_and_then_carry_on() {
    let fleet = Fleet::with_team(&["ana", "bo"]);
    let (site, _bo) = (&fleet.site, fleet.stay("bo", 1));
    fleet.cluster.crash();
    eventually(|| {
        [0, 1].iter().all(|relay| fleet.page(*relay, "/health").starts_with("HTTP/1.1 503"))
    });
    site.fails("ana", &["sync"], "storage is down");
    site.fails("relay", &["invite", "cy"], "cannot reach the database");
    assert_eq!(site.json("ana", &["send", "team", "meanwhile"])["queued"], 1);
    fleet.cluster.start();
    eventually(|| {
        [0, 1].iter().all(|relay| fleet.page(*relay, "/health").starts_with("HTTP/1.1 200"))
    });
    site.ok("ana", &["sync"]);
    eventually(|| fleet.has_read("bo", "team", "meanwhile"));
}

#[test]
fn an_entry_whose_commit_fails_is_not_acknowledged() {
    let fleet = Fleet::with_team(&["ana", "bo"]);
    let site = &fleet.site;
    site.ok("ana", &["send", "team", "kept", "--offline"]);
    fleet.cluster.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END';
         CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON ampoule_segments
             INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION refuse()",
    );
    site.fails("ana", &["sync"], "storage has failed");
    let outbox = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let node = ampoule::Node::open(site.path("ana")).await?;
        let outbox = node.group("team").await?.outbox().await?;
        node.close().await.map(|()| outbox)
    });
    assert_eq!(outbox.unwrap().len(), 1);
    fleet.cluster.sql("DROP TRIGGER at_commit ON ampoule_segments");
    site.ok("ana", &["sync"]);
    assert_eq!(site.texts("bo", "team"), ["kept"]);
}

#[test]
fn a_device_fails_over_and_resumes_where_it_was() {
    let mut fleet = Fleet::new(2);
    fleet.site.join("ana");
    assert_eq!(fleet.site.column("ana", &["relays"], "url"), fleet.urls(0));
    fleet.site.ok("ana", &["group", "create", "team"]);
    fleet.site.pipe(
        "ana",
        &["send", "team", "--lines", "-", "--one-by-one"],
        "line\n".repeat(200).as_bytes(),
    );
    fleet.relays[0] = None;
    let traffic = fleet.site.json("ana", &["sync"]);
    assert!(
        traffic["entries_sent"] == 0 && traffic["bytes_received"].as_u64() < Some(8000),
        "{traffic}"
    );
    fleet.relays[1] = None;
    fleet.site.fails("ana", &["sync"], "none of 2 addresses");
}

#[test]
fn a_suspension_ends_sessions_on_every_relay_and_a_predecessor_is_dropped_from_all() {
    let mut fleet = Fleet::with_team(&["ana", "bo"]);
    let site = &fleet.site;
    site.ok("ana", &["send", "team", "hello"]);
    let follower = site.spawn("bo", &["read", "team", "--follow"]);
    follower.line();
    eventually(|| fleet.metric(1, "sessions") == 1);
    site.ok("relay", &["people", "suspend", "bo"]);
    eventually(|| fleet.metric(1, "sessions") == 0);
    site.fails("bo", &["sync"], "suspended");
    site.ok("relay1", &["people", "resume", "bo"]);
    drop(follower);

    site.ok("ana", &["group", "policy", "team", "--keep-messages", "1s", "--horizon", "1s"]);
    site.ok("ana", &["group", "renew", "team", "--kit", "ana.kit"]);
    site.ok("bo", &["sync"]);
    assert_eq!(fleet.metric(1, "groups"), 2);
    // A relay looks for what has expired when it starts: once to see that all have moved, and once to drop it.
    for _ in 0..2 {
        fleet.relays[0] = None;
        std::thread::sleep(std::time::Duration::from_secs(1));
        fleet.start(0);
    }
    eventually(|| fleet.metric(1, "groups") == 1);
    fleet.site.ok("bo", &["group", "policy", "team"]);
    assert_eq!(fleet.site.json("bo", &["send", "team", "after"])["sent"], 1);
    assert_eq!(fleet.site.json("relay", &["check"])["ok"], true);
}
