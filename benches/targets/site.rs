//! A folder on the build's disk with relay processes, and the homes in it.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use ampoule::{KitFile, Link, Node, Relay, RelayConfig, RelayHome};
use tempfile::TempDir;

use crate::LEN;
use crate::cluster::Cluster;

pub const PASSPHRASE: &str = "benchmark";

pub struct Site {
    pub relays: Vec<Child>,
    pub urls: Vec<String>,
    folder: TempDir,
    cluster: Option<Cluster>,
}

#[derive(Clone, Copy)]
pub enum Store {
    /// With one relay.
    Redb,
    /// With relays that share it.
    Postgres { relays: usize },
}

/// What a command took.
pub struct Cost {
    pub seconds: f64,
    pub mebibytes: f64,
}

impl Site {
    /// With one relay on redb.
    pub fn new() -> Self {
        Self::on(Store::Redb)
    }

    pub fn on(store: Store) -> Self {
        Self::vacant(store).start(store, &[])
    }

    /// With so many invites, for the names `d0`, `d1` and so on. Their address is not that of the site's relays,
    /// which get `flags`.
    pub fn inviting(store: Store, count: usize, flags: &[&str]) -> (Self, Vec<Link>) {
        let (site, mut config) = (Self::vacant(store), RelayConfig::new("127.0.0.1:0"));
        config.store = site.cluster.as_ref().map(|cluster| cluster.url().parse().unwrap());
        // Unlike a `RelayHome`, a relay does not open its home anew for each.
        let links = block_on(async {
            let (relay, mut links) =
                (Relay::start(site.path("relay"), config).await.unwrap(), Vec::new());
            for number in 0..count {
                links.push(relay.invite(&format!("d{number}")).await.unwrap());
            }
            relay.close().await.map(|()| links).unwrap()
        });
        (site.start(store, &[&["--max-per-address", "16384"], flags].concat()), links)
    }

    fn vacant(store: Store) -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let cluster = matches!(store, Store::Postgres { .. }).then(Cluster::new);
        Self { relays: Vec::new(), urls: Vec::new(), folder, cluster }
    }

    fn start(mut self, store: Store, flags: &[&str]) -> Self {
        let count = if let Store::Postgres { relays } = store { relays } else { 1 };
        for _ in 0..count {
            let mut relay = command(
                &self.folder,
                "relay",
                &["relay", "--listen", "127.0.0.1:0", "--push-allow-private"],
            );
            relay
                .args(flags)
                .envs(self.cluster.as_ref().map(|cluster| ("AMPOULE_STORE", cluster.url())));
            self.relays.push(relay.stdout(Stdio::piped()).spawn().unwrap());
            let output = self.relays.last_mut().and_then(|relay| relay.stdout.as_mut()).unwrap();
            let ready = BufReader::new(output).lines().next().unwrap().unwrap();
            self.urls.push(ready.strip_prefix("listening on ").unwrap().to_owned());
        }
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub async fn invite(&self, name: &str) -> Link {
        RelayHome::at(self.path("relay"))
            .unwrap()
            .invite(name, Duration::from_secs(3600))
            .await
            .unwrap()
    }

    /// Its kit is `NAME.kit`.
    pub async fn join(&self, name: &str) -> Node {
        let kit = KitFile::new(self.path(&format!("{name}.kit")), PASSPHRASE);
        Node::join(self.path(name), &self.invite(name).await, Some(&kit)).await.unwrap()
    }

    /// Starts the real command, and drops its output.
    pub fn spawn(&self, home: &str, args: &[&str]) -> Child {
        command(&self.folder, home, args).stdout(Stdio::null()).spawn().unwrap()
    }

    /// Runs the real command. Its memory is the last peak that Linux showed before it ended.
    pub fn run(&self, home: &str, args: &[&str]) -> Cost {
        let start = Instant::now();
        let mut child = self.spawn(home, args);
        let id = child.id();
        std::thread::scope(|scope| {
            let peaks = std::iter::from_fn(move || {
                peak_memory(id).inspect(|_| std::thread::sleep(Duration::from_millis(5)))
            });
            let watcher = scope.spawn(|| peaks.fold(0.0, f64::max));
            assert!(child.wait().unwrap().success(), "{home} {args:?}");
            Cost { seconds: start.elapsed().as_secs_f64(), mebibytes: watcher.join().unwrap() }
        })
    }

    /// The room that the files of a home take on the disk.
    pub fn room(&self, home: &str) -> f64 {
        fn below(path: &Path) -> u64 {
            let children = std::fs::read_dir(path).into_iter().flatten();
            512 * path.metadata().unwrap().blocks()
                + children.map(|it| below(&it.unwrap().path())).sum::<u64>()
        }
        below(&self.path(home)) as f64
    }

    /// Writes a file that no disk can compress.
    pub fn write_noise(&self, name: &str, len: usize) {
        let noise = blake3::Hasher::new().update(name.as_bytes()).finalize_xof();
        let mut file = BufWriter::with_capacity(1 << 20, File::create(self.path(name)).unwrap());
        std::io::copy(&mut noise.take(len as u64), &mut file).unwrap();
        file.into_inner().unwrap().sync_all().unwrap();
    }

    /// The best of some runs.
    pub fn best(&self, rounds: usize, home: &str, args: &[&str]) -> Cost {
        (0..rounds)
            .map(|_| self.run(home, args))
            .min_by(|a, b| a.seconds.total_cmp(&b.seconds))
            .unwrap()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.relays.iter_mut().for_each(|relay| _ = (relay.kill(), relay.wait()));
    }
}

/// The seconds of CPU that a running process has had.
pub fn cpu_time(process: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let ticks = status.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

/// A running process's peak resident size, in MiB.
pub fn peak_memory(process: u32) -> Option<f64> {
    peak_in(&std::fs::read_to_string(format!("/proc/{process}/status")).ok()?)
}

/// The peak of resident memory in MiB, from a process's `status` file.
pub fn peak_in(status: &str) -> Option<f64> {
    Some(status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
}

/// The message with this number.
pub fn text(number: usize) -> String {
    format!("{number:.<LEN$}")
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(work)
}

fn command(folder: &TempDir, home: &str, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ampoule"));
    command
        .current_dir(folder)
        .env("AMPOULE_PASSPHRASE", PASSPHRASE)
        .env_remove("AMPOULE_STORE")
        .args(["--home", home])
        .args(args);
    command
}
