//! The room that an attachment takes, and its speed beside a plain copy over TLS.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Instant;

use ampoule::{Node, Page};
use rustls::pki_types::PrivateKeyDer;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use crate::Run;
use crate::homes::{general, team};
use crate::site::{Cost, Site, block_on};
use crate::table::Goal::Within;

const MIB: usize = 1 << 20;

pub fn run(run: &mut Run) {
    let site = Site::new();
    block_on(async {
        for node in team(&site, &["ana", "bo", "cy"]).await {
            node.close().await.unwrap();
        }
    });
    room(run, &site);
    speed(run, &site);
}

fn room(run: &mut Run, site: &Site) {
    let len = run.size(100, 2) * MIB;
    site.write_noise("file", len);
    // A home's first message makes its file grow, whatever it is.
    site.run("ana", &["send", "team", "first"]);
    ["bo", "cy"].iter().for_each(|home| _ = site.run(home, &["sync"]));
    let rooms = || ["relay", "bo", "cy"].map(|home| site.room(home));
    let before = rooms();
    send_and_fetch(site);
    site.run("cy", &["sync"]);
    let [relay, with, without] = [0, 1, 2].map(|at| rooms()[at] - before[at]);
    run.table.limit(
        (19, "disk for an attachment of 100 MiB, on the relay"),
        100.0 * relay / len as f64,
        105.0,
        "%",
    );
    run.table.limit((19, "on a device that has fetched it"), 100.0 * with / len as f64, 105.0, "%");
    run.table.limit((19, "on one that has not"), without / 1e3, 50.0, "KB");
}

fn speed(run: &mut Run, site: &Site) {
    site.write_noise("file", run.size(1024, 2) * MIB);
    let rounds: Vec<_> =
        (0..run.size(3, 1)).map(|_| (copy_over_tls(site), send_and_fetch(site))).collect();
    let copy = rounds.iter().map(|(copy, _)| *copy).fold(f64::MAX, f64::min);
    for (way, work) in
        ["send an attachment of 1 GiB", "fetch it into a file"].into_iter().enumerate()
    {
        let seconds = rounds.iter().map(|(_, costs)| costs[way].seconds).fold(f64::MAX, f64::min);
        run.table.compare((20, work), seconds, ("a copy over TLS", copy), None, Within(2.0));
    }
    let peak =
        rounds.iter().flat_map(|(_, costs)| costs).map(|cost| cost.mebibytes).fold(0.0, f64::max);
    run.table.limit((20, "peak memory of either"), peak, 64.0, "MiB");
}

/// Has ana attach `file`, and bo download it.
fn send_and_fetch(site: &Site) -> [Cost; 2] {
    let sending = site.run("ana", &["send", "team", "--attach", "file"]);
    let id = block_on(async {
        let node = Node::open(site.path("ana")).await.unwrap();
        let last = general(&node).await.history(Page::last(1)).await.unwrap();
        node.close().await.map(|()| last[0].id.to_string()).unwrap()
    });
    let fetching = site.run("bo", &["download", "team", &id, "--to", "copy"]);
    compare_and_remove_copy(site);
    [sending, fetching]
}

/// The seconds that `file` takes over loopback into `copy`, until that is on the disk.
fn copy_over_tls(site: &Site) -> f64 {
    let own = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![own.cert.der().clone()], key)
        .unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(own.cert.der().clone()).unwrap();
    let client = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let (listener, start) = (TcpListener::bind("127.0.0.1:0").unwrap(), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut out = StreamOwned::new(
                ServerConnection::new(Arc::new(server)).unwrap(),
                listener.accept().unwrap().0,
            );
            io::copy(
                &mut BufReader::with_capacity(MIB, File::open(site.path("file")).unwrap()),
                &mut out,
            )
            .unwrap();
            out.conn.send_close_notify();
            out.flush().unwrap();
        });
        let connection =
            ClientConnection::new(Arc::new(client), "localhost".try_into().unwrap()).unwrap();
        let mut from = StreamOwned::new(
            connection,
            TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
        );
        let mut copy = BufWriter::with_capacity(MIB, File::create(site.path("copy")).unwrap());
        io::copy(&mut from, &mut copy).unwrap();
        copy.into_inner().unwrap().sync_all().unwrap();
    });
    let seconds = start.elapsed().as_secs_f64();
    compare_and_remove_copy(site);
    seconds
}

fn compare_and_remove_copy(site: &Site) {
    let hash = |name| {
        blake3::Hasher::new()
            .update_reader(File::open(site.path(name)).unwrap())
            .unwrap()
            .finalize()
    };
    assert_eq!(hash("copy"), hash("file"));
    fs::remove_file(site.path("copy")).unwrap();
}
