//! A temporary folder with a running relay, and the commands that are run in it.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub const PASSPHRASE: &str = "correct horse";

pub struct Site {
    pub relay: Option<Running>,
    /// The relay's `HOST:PORT`.
    pub address: String,
    /// The homes in which another binary than this checkout's runs.
    pub programs: BTreeMap<String, PathBuf>,
    /// Further variables for every command.
    pub variables: Vec<(&'static str, String)>,
    folder: TempDir,
}

/// A process that runs until this is dropped.
pub struct Running {
    pub child: Child,
    lines: Mutex<Receiver<String>>,
}

impl Site {
    /// With no relay yet.
    pub fn empty() -> Self {
        Self {
            relay: None,
            address: "127.0.0.1:0".to_owned(),
            programs: BTreeMap::new(),
            variables: Vec::new(),
            folder: tempfile::tempdir().unwrap(),
        }
    }

    /// A relay, with these identities joined, each in the home of its name.
    pub fn new(identities: &[&str]) -> Self {
        let mut site = Self::empty();
        site.start_relay();
        identities.iter().for_each(|identity| site.join(identity));
        site
    }

    /// The same, with all of them in the group `team`, which the first has founded.
    pub fn with_team(identities: &[&str]) -> Self {
        let site = Self::new(identities);
        site.ok(identities[0], &["group", "create", "team"]);
        if identities.len() > 1 {
            site.ok(identities[0], &[&["group", "add", "team"], &identities[1..]].concat());
        }
        site
    }

    pub fn start_relay(&mut self) {
        self.start_relay_with(&[]);
    }

    /// Starts the relay again on its port, with these flags.
    pub fn start_relay_with(&mut self, flags: &[&str]) {
        self.relay = None;
        let relay = self.spawn("relay", &[&["relay", "--listen", &self.address], flags].concat());
        self.address = relay.address();
        self.relay = Some(relay);
    }

    /// Starts the relay again with `--publish`, and returns its DID and that URL.
    pub fn publish(&mut self, listen: &str) -> (String, String) {
        self.start_relay_with(&["--publish", listen]);
        let line = self.relay.as_ref().unwrap().line();
        let (did, url) = line.strip_prefix("publishing ").unwrap().split_once(" on ").unwrap();
        (did.to_owned(), url.to_owned())
    }

    pub fn invite(&self, identity: &str) -> String {
        self.ok("relay", &["invite", identity]).trim_end().to_owned()
    }

    pub fn join(&self, identity: &str) {
        let joined = self
            .json(identity, &["join", &self.invite(identity), "--kit", &format!("{identity}.kit")]);
        assert_eq!(joined["identity"], identity);
    }

    /// Makes `home` a further device of the member whose device `from` is, and returns the new device's id.
    pub fn link(&self, from: &str, home: &str) -> String {
        let link = self.ok(from, &["device", "link"]);
        self.json(home, &["join", &link])["device"].as_str().unwrap().to_owned()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn command(&self, home: &str, args: &[&str]) -> Command {
        let mut command = match self.programs.get(home) {
            Some(program) => Command::new(program),
            None => Command::new(env!("CARGO_BIN_EXE_ampoule")),
        };
        command
            .current_dir(self.folder.path())
            .env("AMPOULE_PASSPHRASE", PASSPHRASE)
            .env_remove("AMPOULE_STORE")
            .env_remove("AMPOULE_LOG");
        for name in ["AMPOULE_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"] {
            command.env_remove(name).env_remove(name.to_lowercase());
        }
        // No test may reach the storage of whoever runs it.
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("AWS_"))
        {
            command.env_remove(name);
        }
        command.envs(self.variables.iter().cloned());
        command.args(["--home", home]).args(args).stdin(Stdio::null());
        command
    }

    pub fn run(&self, home: &str, args: &[&str]) -> Output {
        self.command(home, args).output().unwrap()
    }

    pub fn pipe(&self, home: &str, args: &[&str], input: &[u8]) {
        let mut child =
            self.command(home, args).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        assert!(child.wait().unwrap().success());
    }

    /// What a command prints, which must succeed.
    #[track_caller]
    pub fn ok(&self, home: &str, args: &[&str]) -> String {
        let output = self.run(home, args);
        assert!(
            output.status.success(),
            "{home} {args:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// What a command warns of, which must succeed.
    #[track_caller]
    pub fn warnings(&self, home: &str, args: &[&str]) -> String {
        let output = self.run(home, args);
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{home} {args:?}: {said}");
        said
    }

    #[track_caller]
    pub fn lines(&self, home: &str, args: &[&str]) -> Vec<Value> {
        self.ok(home, &[args, &["--json"]].concat())
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    #[track_caller]
    pub fn json(&self, home: &str, args: &[&str]) -> Value {
        let [value] = self.lines(home, args).try_into().unwrap();
        value
    }

    /// One field of each line that a command prints.
    #[track_caller]
    pub fn column(&self, home: &str, args: &[&str], field: &str) -> Vec<String> {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.lines(home, args).iter().map(|line| text(line.get(field).unwrap())).collect()
    }

    #[track_caller]
    pub fn texts(&self, home: &str, target: &str) -> Vec<String> {
        self.column(home, &["read", target], "text")
    }

    /// The identities in a group, in the order of the alphabet.
    #[track_caller]
    pub fn members(&self, home: &str, group: &str) -> Vec<String> {
        let status = self.json(home, &["status", group]);
        let members = status["members"].as_array().unwrap().iter();
        let mut names: Vec<_> =
            members.map(|it| it["identity"].as_str().unwrap().to_owned()).collect();
        names.sort();
        names
    }

    /// Stops the relay, puts the folder `backup` in the place of its home, and starts it again.
    pub fn restore(&mut self, backup: &str) {
        self.relay = None;
        fs::remove_dir_all(self.path("relay")).unwrap();
        fs::rename(self.path(backup), self.path("relay")).unwrap();
        self.start_relay();
    }

    /// How many devices a new root of a group is wrapped to.
    pub fn seats(&self, home: &str, group: &str) -> usize {
        self.ok(home, &["group", "rekey", group]);
        let summaries = self.column(home, &["journal", group], "summary");
        let seats = summaries.iter().rev().find_map(|it| it.strip_prefix("to seats: "));
        seats.and_then(|it| it.split(',').next()).unwrap().parse().unwrap()
    }

    /// A command must exit 1 with nothing but one line of error, which has `cause` in it.
    #[track_caller]
    pub fn fails(&self, home: &str, args: &[&str], cause: &str) {
        let output = self.run(home, args);
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), output.stdout.len(), error.lines().count()),
            (Some(1), 0, 1),
            "{args:?}: {error}"
        );
        assert!(error.starts_with("error: ") && error.contains(cause), "{args:?}: {error}");
    }

    pub fn spawn(&self, home: &str, args: &[&str]) -> Running {
        Running::start(self.command(home, args))
    }

    /// All bytes of a home's files.
    pub fn files(&self, home: &str) -> Vec<u8> {
        self.tree(home).iter().flat_map(|path| fs::read(path).unwrap()).collect()
    }

    /// The files in a folder and below it, in the order of their names. There are none if it is absent.
    pub fn tree(&self, folder: impl AsRef<Path>) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.folder.path().join(folder)).into_iter().flatten().flatten();
        let below = |path: PathBuf| if path.is_dir() { self.tree(path) } else { vec![path] };
        let mut files: Vec<_> = entries.map(|entry| entry.path()).flat_map(below).collect();
        files.sort();
        files
    }

    /// The length of those files together.
    pub fn size(&self, folder: &str) -> u64 {
        self.tree(folder).iter().map(|path| path.metadata().map_or(0, |it| it.len())).sum()
    }

    /// Writes a file of `len` bytes that follow from its name.
    pub fn write_noise(&self, name: &str, len: u64) {
        let noise = blake3::Hasher::new().update(name.as_bytes()).finalize_xof();
        let mut file =
            std::io::BufWriter::with_capacity(1 << 20, fs::File::create(self.path(name)).unwrap());
        std::io::copy(&mut std::io::Read::take(noise, len), &mut file).unwrap();
    }

    pub fn hash(&self, name: &str) -> blake3::Hash {
        blake3::Hasher::new()
            .update_reader(fs::File::open(self.path(name)).unwrap())
            .unwrap()
            .finalize()
    }

    /// Sends a file to `team` as an attachment, and returns the message's id.
    #[track_caller]
    pub fn attach(&self, home: &str, name: &str, flags: &[&str]) -> String {
        self.column(home, &[&["send", "team", "--attach", name], flags].concat(), "id").remove(0)
    }

    /// Downloads an attachment of `team`, which must be the same as the file `name`.
    #[track_caller]
    pub fn downloads(&self, home: &str, id: &str, name: &str, flags: &[&str]) {
        let saved =
            self.json(home, &[&["download", "team", id, "--to", "downloaded"], flags].concat());
        assert_eq!(saved["path"], "downloaded");
        assert_eq!(saved["size"], self.path(name).metadata().unwrap().len());
        assert_eq!(self.hash("downloaded"), self.hash(name));
        fs::remove_file(self.path("downloaded")).unwrap();
    }
}

/// Waits up to a minute for something that another process brings about.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(100));
    }
}

impl Running {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let (stdout, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { child, lines: lines.into() }
    }

    #[track_caller]
    pub fn line(&self) -> String {
        self.lines.lock().unwrap().recv_timeout(Duration::from_secs(60)).unwrap()
    }

    /// Presses Ctrl-C, and returns the exit code.
    #[cfg(unix)]
    pub fn interrupt(&mut self) -> Option<i32> {
        let killed = Command::new("kill").args(["-INT", &self.child.id().to_string()]).status();
        assert!(killed.unwrap().success());
        self.child.wait().unwrap().code()
    }

    /// The `HOST:PORT` in its ready line.
    pub fn address(&self) -> String {
        self.line().strip_prefix("listening on wss://").unwrap().to_owned()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
