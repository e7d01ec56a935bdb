//! What a phone pays for: a sync with nothing new, a push, lying idle, and joining a large organisation.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ampoule::{Home, HomeKey, Node, Policy, PushSubscription, Role};
use ampoule_jose::{Curve, PrivateKey, base64url};

use crate::Run;
use crate::homes::{general, send, team};
use crate::load::Plan;
use crate::site::{Site, Store, block_on, peak_in, text};
use crate::table::Goal::Within;

/// The key that `take_push.rs` expects.
const KEYCHAIN: [u8; 32] = [7; 32];

/// A proxy before a site's relay. It counts the bytes both ways, those of TLS included.
struct Meter(Arc<AtomicU64>);

pub fn run(run: &mut Run) {
    let (site, _, meter) = Meter::with_site(0);
    block_on(async {
        let ana = quiet_sync(run, &site, &meter).await;
        idle(run, &site);
        push(run, &site, &meter, ana).await;
    });
    join(run);
}

/// Builds `take_push.rs` as this program was built, so that cargo has the libraries already, and returns its path.
fn build_extension(run: &Run) -> PathBuf {
    let profile = if run.is_full { "bench" } else { "test" };
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--locked", "--example", "take_push", "--profile", profile]);
    assert!(cargo.status().unwrap().success());
    PathBuf::from(env!("CARGO_BIN_EXE_ampoule")).with_file_name("examples").join("take_push")
}

/// Leaves `bo` in many groups, and returns the node that has founded them.
async fn quiet_sync(run: &mut Run, site: &Site, meter: &Meter) -> Node {
    let [ana, bo, cy] = team(site, &["ana", "bo", "cy"]).await.try_into().ok().unwrap();
    for number in 1..run.size(1_000, 40) {
        let group = ana.create_group(&format!("g{number}"), Policy::default()).await.unwrap();
        group.add(["bo"], Role::Writer).await.unwrap();
        group.general().send(text(number)).await.unwrap();
    }
    for node in [&ana, &bo, &ana, &bo, &cy] {
        node.sync().await.unwrap();
    }
    ana.disconnect().await;
    bo.close().await.unwrap();
    cy.close().await.unwrap();
    let [one, many] = ["cy", "bo"].map(|home| site.best(2 * run.rounds(), home, &["sync"]).seconds);
    let (_, bytes) = meter.kilobytes(|| site.run("bo", &["sync"]));
    run.table.limit((14, "a `sync` with nothing new, in 1,000 groups"), bytes, 20.0, "KB");
    run.table.compare((14, "its time"), many, ("in one group", one), None, Within(2.0));
    ana
}

/// A wake-up is a second in which any thread of the process has run.
fn idle(run: &mut Run, site: &Site) {
    let mut app = site.spawn("bo", &["read", "team", "--follow"]);
    let switches = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", app.id())).unwrap().flatten();
        let statuses = threads.flat_map(|it| std::fs::read_to_string(it.path().join("status")));
        let counts = |status: String| status.split_once("voluntary_ctxt").map(|it| it.1.to_owned());
        statuses.filter_map(counts).collect::<Vec<_>>()
    };
    std::thread::sleep(Duration::from_secs(run.size(30, 1) as u64));
    let (seconds, mut last, mut wake_ups) = (run.size(180, 2), switches(), 0);
    for _ in 0..seconds {
        std::thread::sleep(Duration::from_secs(1));
        wake_ups += usize::from(std::mem::replace(&mut last, switches()) != last);
    }
    assert!(app.try_wait().unwrap().is_none());
    app.kill().and_then(|()| app.wait()).unwrap();
    let rate = 60.0 * wake_ups as f64 / seconds as f64;
    run.table.limit((14, "wake-ups of that device, connected and idle"), rate, 4.0, "a minute");
}

async fn push(run: &mut Run, site: &Site, meter: &Meter, ana: Node) {
    let count = run.size(1_000_000, 2_000);
    for start in (0..count).step_by(50_000) {
        send(&ana, start..count.min(start + 50_000)).await;
    }
    let home = Home::at(site.path("bo")).lock(HomeKey::from_bytes(&KEYCHAIN)).await.unwrap();
    let (bo, service) =
        (Node::open(&home).await.unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let key = PrivateKey::generate(Curve::P256, &mut rand::rng()).public().to_bytes();
    let (url, auth) =
        (format!("http://{}/", service.local_addr().unwrap()), base64url::encode([1; 16]));
    let subscription = PushSubscription::new(&url, &base64url::encode(key), &auth).unwrap();
    bo.sync().await.unwrap();
    bo.set_push_subscription(Some(subscription)).await.unwrap();
    for node in [&bo, &ana, &bo] {
        node.sync().await.unwrap();
    }
    bo.close().await.unwrap();

    general(&ana).await.send("wake up").await.unwrap();
    ana.sync().await.unwrap();
    ana.close().await.unwrap();
    service.accept().unwrap().0.write_all(b"HTTP/1.1 201 Created\r\n\r\n").unwrap();
    let (mut woken, start) = (Command::new(build_extension(run)), Instant::now());
    let (output, bytes) = meter.kilobytes(|| woken.arg(home.path()).output().unwrap());
    let (millis, output) = (start.elapsed().as_millis(), String::from_utf8(output.stdout).unwrap());
    let (status, texts) = output.split_once("\n\n").unwrap();
    assert_eq!(texts, "wake up\n");
    let work = format!(
        "from a push to the text, in {millis} ms, in that home with a million messages, locked"
    );
    run.table.limit((14, &work), peak_in(status).unwrap(), 24.0, "MiB");
    run.table.limit((14, "its traffic"), bytes, 30.0, "KB");
}

fn join(run: &mut Run) {
    let crowd = Plan { devices: run.size(500, 10), group: 10, messages: 0, period: None };
    let (site, links, meter) = Meter::with_site(run.size(10_000, 10));
    links.chunks(crowd.devices).for_each(|links| _ = crowd.carry_out_at(&site, links));
    let [whole, on_demand] =
        [("ana", &[][..]), ("bo", &["--directory-on-demand"])].map(|(name, flags)| {
            let (link, kit) = (block_on(site.invite(name)).to_string(), format!("{name}.kit"));
            meter.kilobytes(|| site.run(name, &[&["join", &link, "--kit", &kit], flags].concat())).1
        });
    site.run("bo", &["audit"]);
    let work = format!(
        "join 10,000 identities on demand, where the whole directory takes {:.1} MB",
        whole / 1000.0
    );
    run.table.limit((14, &work), on_demand, 200.0, "KB");
}

impl Meter {
    /// Also returns so many invites.
    fn with_site(invites: usize) -> (Site, Vec<ampoule::Link>, Self) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("wss://{}", listener.local_addr().unwrap());
        let (site, links) = Site::inviting(Store::Redb, invites, &["--public-url", &url]);
        let (relay, count) = (site.urls[0].replace("wss://", ""), Arc::<AtomicU64>::default());
        let meter = Self(count.clone());
        std::thread::spawn(move || {
            for device in listener.incoming().flatten() {
                let relay = TcpStream::connect(&relay).unwrap();
                for (from, to) in [(&device, &relay), (&relay, &device)] {
                    let (from, to, count) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), count.clone());
                    std::thread::spawn(move || pass_on(from, to, &count));
                }
            }
        });
        (site, links, meter)
    }

    fn kilobytes<T>(&self, work: impl FnOnce() -> T) -> (T, f64) {
        let before = self.0.load(Ordering::Relaxed);
        let (value, bytes) = (work(), self.0.load(Ordering::Relaxed) - before);
        assert!(bytes > 0, "the device has gone round the proxy");
        (value, bytes as f64 / 1000.0)
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, count: &AtomicU64) {
    let mut buffer = vec![0; 1 << 16];
    to.set_nodelay(true).unwrap();
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        count.fetch_add(len as u64, Ordering::Relaxed);
        if to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}
