//! Attachments in a real S3 server: SeaweedFS on loopback, whose `weed` must be on the path.

use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::cluster::{Cluster, free_port};
use crate::rough_ride::ride;
use crate::site::{Site, eventually};

const LOCATION: &str = "s3://ampoule/blobs";

struct Server {
    child: Child,
    port: u16,
    filer: u16,
    _folder: TempDir,
}

impl Server {
    fn start() -> Self {
        let (folder, port, filer) = (tempfile::tempdir().unwrap(), free_port(), free_port());
        let identity = r#"{"name": "relay", "credentials": [{"accessKey": "relay", "secretKey": "horse"}], "actions": ["Admin"]}"#;
        std::fs::write(folder.path().join("s3.json"), format!(r#"{{"identities": [{identity}]}}"#))
            .unwrap();
        let mut command = Command::new("weed");
        command.current_dir(folder.path()).args([
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
        ]);
        command.args([
            "-s3",
            "-s3.config=s3.json",
            "-volume.max=64",
            "-master.volumeSizeLimitMB=512",
        ]);
        command.args(["-master.telemetry=false", "-s3.port.iceberg=0"]);
        for (part, port) in
            [("master", free_port()), ("volume", free_port()), ("filer", filer), ("s3", port)]
        {
            command.args([
                format!("-{part}.port={port}"),
                format!("-{part}.port.grpc={}", free_port()),
            ]);
        }
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let server = Self { child, port, filer, _folder: folder };
        eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
        server.ask_filer("POST", "/buckets/ampoule/");
        server
    }

    fn lend_to(&self, site: &mut Site, secret: &str) {
        site.variables = vec![
            ("AWS_ENDPOINT", format!("http://127.0.0.1:{}", self.port)),
            ("AWS_ACCESS_KEY_ID", "relay".to_owned()),
            ("AWS_SECRET_ACCESS_KEY", secret.to_owned()),
        ];
    }

    /// Whether the bucket has the first piece of a blob.
    fn has(&self, blob: &str) -> bool {
        self.ask_filer("HEAD", &format!("/buckets/ampoule/blobs/{blob}/0")).contains(" 200 ")
    }

    /// The status line of the answer.
    fn ask_filer(&self, method: &str, path: &str) -> String {
        use std::io::{BufRead, BufReader, Write};
        let mut stream = TcpStream::connect(("127.0.0.1", self.filer)).unwrap();
        write!(stream, "{method} {path} HTTP/1.1\r\nHost: filer\r\nContent-Length: 0\r\n\r\n")
            .unwrap();
        BufReader::new(stream).lines().next().unwrap().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn ride_on_s3(len: u64) -> (Server, Site) {
    let (server, mut site) = (Server::start(), Site::with_team(&["ana", "bo"]));
    server.lend_to(&mut site, "horse");
    site.start_relay_with(&["--blobs", LOCATION]);
    ride(&mut site, len);
    assert_eq!(site.size("relay/blobs"), 0);
    (server, site)
}

#[test]
fn an_attachment_arrives_through_cuts_and_kills_and_is_deleted_with_its_message() {
    let (server, site) = ride_on_s3(40 << 20);
    let blob = site.tree("bo/attachments")[0].file_name().unwrap().to_str().unwrap().to_owned();
    assert!(server.has(&blob));
    site.ok("ana", &["delete", "team", &site.column("ana", &["read", "team"], "id")[0]]);
    eventually(|| !server.has(&blob));
}

#[test]
#[ignore = "it writes 5 GiB; .ci/release runs it"]
fn a_gibibyte_arrives_through_cuts_and_kills() {
    ride_on_s3(1 << 30);
}

#[test]
fn a_relay_moves_its_attachments_to_s3_where_those_on_its_database_and_its_backup_find_them() {
    let (server, cluster, mut site) =
        (Server::start(), Cluster::new(), Site::with_team(&["ana", "bo", "cy"]));
    site.write_noise("data", 3 << 20);
    let id = site.attach("ana", "data", &[]);
    site.relay = None;
    site.ok("relay", &["store", "move", &cluster.url()]);
    server.lend_to(&mut site, "wrong");
    site.fails(
        "relay",
        &["relay", "--listen", &site.address, "--blobs", LOCATION],
        "cannot keep attachments",
    );
    server.lend_to(&mut site, "horse");
    site.start_relay_with(&["--blobs", LOCATION]);
    std::fs::remove_dir_all(site.path("relay/blobs")).unwrap();

    std::fs::create_dir(site.path("second")).unwrap();
    std::fs::copy(site.path("relay/ampoule.store"), site.path("second/ampoule.store")).unwrap();
    let second = site.spawn("second", &["relay", "--listen", "127.0.0.1:0"]);
    site.ok("bo", &["relays", &format!("wss://{}", second.address())]);
    site.downloads("bo", &id, "data", &[]);
    site.downloads("ana", &site.attach("bo", "data", &[]), "data", &[]);

    site.ok("relay", &["backup", "backup"]);
    (site.relay, site.variables) = (None, Vec::new());
    drop((server, second));
    let restored = site.spawn("backup", &["relay", "--listen", &site.address]);
    restored.address();
    site.downloads("cy", &id, "data", &[]);
}
