//! An attachment's way from one process to another, through connections that are cut and a relay that is killed.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::site::Site;

/// A proxy on loopback that cuts each connection once it has carried so many bytes.
pub struct Cutter {
    pub url: String,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    carried: AtomicU64,
    cuts: AtomicU64,
    /// Bytes wait while `carried` is above this.
    gate: AtomicU64,
    /// How many microseconds each KiB takes.
    pace: AtomicU64,
}

impl Cutter {
    pub fn start(relay: &str, cut_after: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (url, relay) = (format!("wss://{}", listener.local_addr().unwrap()), relay.to_owned());
        let counts = Arc::new(Counts { gate: u64::MAX.into(), ..Counts::default() });
        let shared = counts.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&relay) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to, counts) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
                    std::thread::spawn(move || counts.carry(from, to, cut_after));
                }
            }
        });
        Self { url, counts }
    }

    pub fn carried(&self) -> u64 {
        self.counts.carried.load(Relaxed)
    }

    /// Lets so many more bytes pass, and then stalls the connections that have carried more than 256 KiB.
    pub fn allow(&self, bytes: u64) {
        self.counts.gate.store(self.carried().saturating_add(bytes), Relaxed);
    }

    /// Limits each connection to about 16 MiB a second, or lifts that limit.
    pub fn throttle(&self, is_throttled: bool) {
        self.counts.pace.store(if is_throttled { 60 } else { 0 }, Relaxed);
    }

    /// Waits until it stalls. It fails if nothing passes for a minute before that.
    pub fn until_stalled(&self) {
        while self.carried() < self.counts.gate.load(Relaxed) {
            let before = self.carried();
            crate::site::eventually(|| {
                self.carried() > before || before >= self.counts.gate.load(Relaxed)
            });
        }
    }
}

impl Counts {
    fn carry(&self, mut from: TcpStream, mut to: TcpStream, cut_after: u64) {
        let (mut buffer, mut passed) = (vec![0; 64 * 1024], 0);
        let _ = to.set_nodelay(true);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            while passed > 256 * 1024 && self.carried.load(Relaxed) >= self.gate.load(Relaxed) {
                std::thread::sleep(Duration::from_millis(5));
            }
            std::thread::sleep(Duration::from_micros(self.pace.load(Relaxed) * len as u64 / 1024));
            passed += len as u64;
            self.carried.fetch_add(len as u64, Relaxed);
            self.cuts.fetch_add(u64::from(passed > cut_after), Relaxed);
            if passed > cut_after || to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }
}

/// Sends `len` bytes from ana to bo, who are in `team`. Each connection is cut after a fifth of that. On each way the
/// relay is killed once, and the device too.
pub fn ride(site: &mut Site, len: u64) {
    let cutter = Cutter::start(&site.address, len / 5);
    site.write_noise("large", len);
    let id = site.attach("ana", "large", &["--offline"]);
    for (home, args) in
        [("ana", &["sync"][..]), ("bo", &["download", "team", &id, "--to", "large.copy"])]
    {
        site.ok(home, &["relays", &cutter.url]);
        let start = |site: &Site| site.command(home, args).stdout(Stdio::null()).spawn().unwrap();
        let before = cutter.carried();
        cutter.allow(len / 3);
        let mut first = start(site);
        cutter.until_stalled();
        first.kill().unwrap();
        assert!(!first.wait().unwrap().success());

        cutter.allow(len / 3);
        let mut second = start(site);
        cutter.until_stalled();
        site.relay = None;
        cutter.allow(u64::MAX);
        site.start_relay();
        assert!(second.wait().unwrap().success(), "{args:?}");
        let carried = cutter.carried() - before;
        assert!(
            len < carried && carried < len + (len / 4).max(16 << 20),
            "{args:?} has moved {carried} bytes"
        );
    }
    assert!(cutter.counts.cuts.load(Relaxed) >= 4);
    assert_eq!(site.hash("large.copy"), site.hash("large"));
    assert_eq!(site.column("bo", &["read", "team", "--all"], "id"), [id]);
    assert!(["ana", "bo", "relay"].iter().all(|home| site.json(home, &["check"])["ok"] == true));
}
