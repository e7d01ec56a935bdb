//! A throw-away PostgreSQL on loopback.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

pub const PASSWORD: &str = "horse-battery";

pub struct Cluster {
    folder: TempDir,
    pub port: u16,
    /// PostgreSQL does not run as root.
    as_root: bool,
}

impl Cluster {
    /// It has the database `ampoule`, whose owner of that name is no superuser, and takes TLS as `localhost`.
    pub fn new() -> Self {
        let cluster = Self::empty();
        let tls = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        fs::write(cluster.certificate(), tls.cert.pem()).unwrap();
        fs::write(cluster.path("key.pem"), tls.signing_key.serialize_pem()).unwrap();
        fs::set_permissions(cluster.path("key.pem"), fs::Permissions::from_mode(0o600)).unwrap();
        cluster.hand_over();
        cluster.run(
            "initdb",
            &["-D", "data", "--no-sync", "--auth-host=scram-sha-256", "--auth-local=trust"],
        );
        let settings = format!(
            "port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = '{}'\n\
             ssl = on\nssl_cert_file = '../cert.pem'\nssl_key_file = '../key.pem'\n",
            cluster.port,
            cluster.path("").display()
        );
        fs::write(cluster.path("data/postgresql.auto.conf"), settings).unwrap();
        cluster.start();
        cluster.sql_in("postgres", &format!("CREATE ROLE ampoule LOGIN PASSWORD '{PASSWORD}'"));
        cluster.create("ampoule");
        cluster
    }

    /// A standby of this one, which has the name `standby` there. It speaks no TLS.
    pub fn standby(&self) -> Self {
        let (standby, from) = (Self::empty(), self.path("").display().to_string());
        standby.hand_over();
        standby.run(
            "pg_basebackup",
            &["-D", "data", "-h", &from, "-p", &self.port.to_string(), "-c", "fast", "-N"],
        );
        let settings = format!(
            "port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = '{}'\n\
             primary_conninfo = 'host={from} port={} application_name=standby'\n",
            standby.port,
            standby.path("").display(),
            self.port
        );
        fs::write(standby.path("data/postgresql.auto.conf"), settings).unwrap();
        fs::write(standby.path("data/standby.signal"), "").unwrap();
        standby.start();
        standby
    }

    /// Makes a further database, and returns its URL.
    pub fn create(&self, name: &str) -> String {
        self.sql_in("postgres", &format!("CREATE DATABASE {name} OWNER ampoule"));
        format!("postgres://ampoule:{PASSWORD}@localhost:{}/{name}", self.port)
    }

    pub fn url(&self) -> String {
        format!("postgres://ampoule:{PASSWORD}@localhost:{}/ampoule", self.port)
    }

    pub fn certificate(&self) -> PathBuf {
        self.path("cert.pem")
    }

    pub fn start(&self) {
        self.run("pg_ctl", &["-D", "data", "-l", "log", "-w", "start"]);
    }

    /// Stops it with no checkpoint, so that its next start is a recovery.
    pub fn crash(&self) {
        self.run("pg_ctl", &["-D", "data", "-m", "immediate", "-w", "stop"]);
    }

    /// Loads what `pg_dump` wrote.
    pub fn restore(&self, dump: &[u8]) {
        fs::write(self.path("dump.sql"), dump).unwrap();
        self.run("psql", &["-Xq", "-v", "ON_ERROR_STOP=1", "-d", "ampoule", "-f", "dump.sql"]);
    }

    /// What a statement prints, as the superuser.
    pub fn sql(&self, sql: &str) -> String {
        self.sql_in("ampoule", sql)
    }

    #[track_caller]
    pub fn run(&self, program: &str, args: &[&str]) -> String {
        let output = self.command(program).args(args).output().unwrap();
        assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    fn empty() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let as_root = folder.path().metadata().unwrap().uid() == 0;
        Self { folder, port: free_port(), as_root }
    }

    /// Gives the folder to the user that the server runs as.
    fn hand_over(&self) {
        if self.as_root {
            assert!(
                Command::new("chown")
                    .args(["-R", "postgres"])
                    .arg(self.path(""))
                    .status()
                    .unwrap()
                    .success()
            );
        }
    }

    fn sql_in(&self, database: &str, sql: &str) -> String {
        self.run("psql", &["-XAtq", "-v", "ON_ERROR_STOP=1", "-d", database, "-c", sql])
    }

    /// Debian keeps the server's programs off the path.
    fn command(&self, program: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let servers =
            versions.map(|it| it.path().join("bin")).filter(|it| it.join("initdb").exists());
        let program = servers.max().unwrap_or_default().join(program);
        let mut command =
            Command::new(if self.as_root { "/usr/sbin/runuser".into() } else { program.clone() });
        if self.as_root {
            command.args(["-u", "postgres", "--"]).arg(program);
        }
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        command
            .env("PGHOST", self.folder.path())
            .env("PGPORT", self.port.to_string())
            .env("LC_ALL", "C");
        command
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.command("pg_ctl").args(["-D", "data", "-m", "immediate", "stop"]).output();
    }
}

/// A port below those that the system hands out, so that nothing takes it while its server is down.
pub fn free_port() -> u16 {
    static NEXT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(0);
    let first = 10_000 + (std::process::id() % 100) as u16 * 200;
    let ports =
        std::iter::repeat_with(|| first + NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
    ports.take(1000).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}
