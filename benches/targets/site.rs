//! A folder on the build's disk with a relay process, and the homes in it.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use ampoule::{KitFile, Link, Node, RelayHome};
use tempfile::TempDir;

use crate::LEN;

const PASSPHRASE: &str = "benchmark";

pub struct Site {
    pub relay: Child,
    folder: TempDir,
}

/// What a command took.
pub struct Cost {
    pub seconds: f64,
    pub mebibytes: f64,
}

impl Site {
    pub fn new() -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut relay = command(&folder, "relay", &["relay", "--listen", "127.0.0.1:0"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        assert!(
            BufReader::new(relay.stdout.as_mut().unwrap())
                .lines()
                .next()
                .unwrap()
                .unwrap()
                .starts_with("listening")
        );
        Self { relay, folder }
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

    /// Runs the real command. Its memory is the last peak that Linux showed before it ended.
    pub fn run(&self, home: &str, args: &[&str]) -> Cost {
        let start = Instant::now();
        let mut child = command(&self.folder, home, args).stdout(Stdio::null()).spawn().unwrap();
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
        let _ = (self.relay.kill(), self.relay.wait());
    }
}

/// A running process's peak resident size, in MiB.
pub fn peak_memory(process: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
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
        .args(["--home", home])
        .args(args);
    command
}
