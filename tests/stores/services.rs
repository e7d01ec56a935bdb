//! A relay among the services around it: a standby, a pooler and a load balancer.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use crate::cluster::{Cluster, PASSWORD, free_port};
use crate::site::{Running, Site, eventually};

fn url_of(ports: &[u16], query: &str) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://ampoule:{PASSWORD}@{}/ampoule?{query}", hosts.join(","))
}

/// The answer to a request that starts with `line`. It is empty if nothing listens.
fn ask(port: u16, line: &str) -> String {
    let mut page = String::new();
    if let Ok(mut stream) = TcpStream::connect(("127.0.0.1", port)) {
        let _ = stream
            .write_all(format!("{line}\r\n\r\n").as_bytes())
            .and_then(|()| stream.read_to_string(&mut page));
    }
    page
}

fn has_health(port: u16, status: &str) -> bool {
    ask(port, "GET /health HTTP/1.0").split(' ').nth(1) == Some(status)
}

fn refuses(site: &Site, url: &str, cause: &str) {
    site.fails("refused", &["relay", "--listen", "127.0.0.1:0", "--store", url], cause);
}

#[test]
fn a_relay_follows_a_failover_past_a_silent_host_and_a_standby() {
    let (primary, mut site, metrics) = (Cluster::new(), Site::empty(), free_port());
    let (standby, silent) = (primary.standby(), TcpListener::bind("127.0.0.1:0").unwrap());
    set(&primary, "synchronous_standby_names", "standby");
    refuses(&site, &url_of(&[standby.port], ""), "does not allow writes");
    refuses(
        &site,
        &url_of(&[primary.port], "target_session_attrs=standby"),
        "can only be `primary`",
    );

    let ports = [silent.local_addr().unwrap().port(), standby.port, primary.port];
    let url = url_of(&ports, "target_session_attrs=primary");
    site.start_relay_with(&["--store", &url, "--metrics", &format!("127.0.0.1:{metrics}")]);
    site.join("ana");
    site.ok("ana", &["group", "create", "team"]);
    site.ok("ana", &["send", "team", "before"]);

    primary.crash();
    eventually(|| has_health(metrics, "503"));
    standby.run("pg_ctl", &["-D", "data", "-w", "promote"]);
    eventually(|| has_health(metrics, "200"));
    assert_eq!(site.json("ana", &["drill", "--kit", "ana.kit"])["messages"], 1);
    assert_eq!(site.json("ana", &["send", "team", "after"])["queued"], 0);
}

#[test]
fn an_idle_relay_is_unhealthy_for_as_long_as_its_synchronous_standby_is_lost() {
    let (cluster, mut site, metrics) = (Cluster::new(), Site::empty(), free_port());
    site.start_relay_with(&[
        "--store",
        &cluster.url(),
        "--metrics",
        &format!("127.0.0.1:{metrics}"),
    ]);
    assert!(has_health(metrics, "200"));
    set(&cluster, "synchronous_standby_names", "lost");
    eventually(|| has_health(metrics, "503"));
    // Each takes five seconds, so these outlast the first commit that the relay gives up on.
    assert!((0..2).all(|_| has_health(metrics, "503")));
    assert_eq!(
        cluster.sql("SELECT count(*) <= 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'"),
        "t"
    );
    set(&cluster, "synchronous_standby_names", "");
    eventually(|| has_health(metrics, "200"));
}

#[test]
fn verify_ca_ignores_only_the_name_and_a_client_certificate_logs_in() {
    let (cluster, mut site) = (Cluster::new(), Site::empty());
    let mut params = rcgen::CertificateParams::default();
    params.distinguished_name.push(rcgen::DnType::CommonName, "ampoule");
    let key = rcgen::KeyPair::generate().unwrap();
    let own = params.self_signed(&key).unwrap().pem();
    site.write("own.pem", &own);
    site.write("own.key", key.serialize_pem());
    std::fs::write(cluster.path("clients.pem"), own).unwrap();
    std::fs::write(
        cluster.path("data/pg_hba.conf"),
        "local all all trust\nhostssl all all 127.0.0.1/32 cert\n",
    )
    .unwrap();
    set(&cluster, "ssl_ca_file", &cluster.path("clients.pem").display().to_string());

    let roots = cluster.certificate().display().to_string();
    let url = |mode: &str, roots: &str, rest: &str| {
        url_of(&[cluster.port], &format!("sslmode={mode}&sslrootcert={roots}{rest}"))
    };
    let client = "&sslcert=own.pem&sslkey=own.key";
    refuses(&site, &url("verify-full", &roots, client), "certificate");
    refuses(&site, &url("verify-ca", "own.pem", client), "certificate");
    refuses(&site, &url("verify-ca", "system", client), "needs a private authority");
    refuses(&site, &url("verify-ca", &roots, ""), "client certificate");
    refuses(&site, &url("verify-ca", &roots, "&sslcert=own.pem"), "go together");
    site.start_relay_with(&["--store", &url("verify-ca", &roots, client)]);
    site.join("ana");
}

#[test]
fn a_pooler_serves_in_session_mode_and_is_refused_in_transaction_mode() {
    let (cluster, mut site, port) = (Cluster::new(), Site::empty(), free_port());
    let is_root = std::os::unix::fs::MetadataExt::uid(&site.path("").metadata().unwrap()) == 0;
    let pool = |name: &str, mode: &str| {
        format!(
            "{name} = host=127.0.0.1 port={} dbname=ampoule user=ampoule password={PASSWORD} pool_mode={mode}\n",
            cluster.port
        )
    };
    let own = format!(
        "[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
    );
    let config = format!(
        "[databases]\n{}{}{own}",
        pool("ampoule", "session"),
        pool("shared", "transaction")
    );
    std::fs::write(cluster.path("pgbouncer.ini"), config).unwrap();
    let mut pooler = Command::new("pgbouncer");
    pooler
        .args(if is_root { &["-u", "postgres"][..] } else { &[] })
        .arg(cluster.path("pgbouncer.ini"))
        .stderr(Stdio::null());
    let _pooler = Running::start(pooler);
    eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok());

    refuses(&site, &url_of(&[port], "").replace("/ampoule?", "/shared?"), "put it in session mode");
    site.start_relay_with(&["--store", &url_of(&[port], "")]);
    site.join("ana");
}

#[test]
fn haproxy_finds_a_relay_healthy_by_each_of_its_checks_and_carries_its_devices() {
    let (mut site, [front, stats, metrics]) = (Site::empty(), [(); 3].map(|()| free_port()));
    site.start_relay_with(&[
        "--public-url",
        &format!("wss://127.0.0.1:{front}"),
        "--metrics",
        &format!("127.0.0.1:{metrics}"),
    ]);
    let mut config =
        "defaults\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n".to_owned();
    config += &format!(
        "listen stats\n mode http\n bind 127.0.0.1:{stats}\n stats enable\n stats uri /\n"
    );
    config += &format!("frontend devices\n bind 127.0.0.1:{front}\n default_backend get\n");
    for (name, method) in [("get", "GET"), ("head", "HEAD"), ("default", "")] {
        config += &format!("backend {name}\n option httpchk {method} /health\n");
        config += &format!(" server relay {} check check-ssl verify none inter 1s\n", site.address);
    }
    site.write("haproxy.cfg", config);
    let mut haproxy = Command::new("haproxy");
    haproxy.arg("-db").arg("-f").arg(site.path("haproxy.cfg")).stderr(Stdio::null());
    let _haproxy = Running::start(haproxy);
    eventually(|| ask(stats, "GET /;csv HTTP/1.0").matches(",L7OK,200,").count() == 3);
    site.join("ana");

    assert!(
        ask(metrics, "HEAD /health HTTP/1.1\r\nHost: relay").ends_with("Content-Length: 3\r\n\r\n")
    );
    assert!(ask(metrics, "DELETE /health HTTP/1.0").starts_with("HTTP/1.1 501"));
}

/// Changes a setting of a running server.
fn set(cluster: &Cluster, name: &str, value: &str) {
    cluster.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
    cluster.sql("SELECT pg_reload_conf()");
    crate::site::eventually(|| cluster.sql(&format!("SHOW {name}")) == value);
}
