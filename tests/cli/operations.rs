//! Running a relay: certificates, monitoring, limits, stopping and backups.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::site::{PASSPHRASE, Running, Site, eventually};

pub fn get(address: &str, path: &str) -> String {
    let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    write!(socket, "GET {path} HTTP/1.1\r\nHost: relay\r\n\r\n").unwrap();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn a_certificate_is_accepted_by_its_pin_or_by_the_systems_roots_and_not_otherwise() {
    let mut site = Site::new(&["early"]);
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, "a test's root");
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    site.write("roots.pem", authority.pem());
    let serve_as = |site: &mut Site, host: &str| {
        let (key, params) =
            (KeyPair::generate().unwrap(), CertificateParams::new([host.to_owned()]));
        site.write("chain.pem", params.unwrap().signed_by(&key, &authority).unwrap().pem());
        site.write("key.pem", key.serialize_pem());
        site.start_relay_with(&["--tls-cert", "chain.pem", "--tls-key", "key.pem"]);
    };
    let syncs_with_roots = |site: &Site, home| {
        let mut sync = site.command(home, &["sync"]);
        sync.env("SSL_CERT_FILE", "roots.pem").output().unwrap().status.success()
    };
    serve_as(&mut site, "127.0.0.1");
    site.join("late");
    site.fails("early", &["sync"], "neither the pinned one nor");
    assert!(syncs_with_roots(&site, "early"));

    serve_as(&mut site, "127.0.0.1");
    site.fails("late", &["sync"], "neither the pinned one nor");
    assert!(syncs_with_roots(&site, "late"));
    serve_as(&mut site, "another.invalid");
    assert!(!syncs_with_roots(&site, "late"));
}

/// Restarts the relay with metrics, and returns the address that they are served on.
pub fn serve_metrics(site: &mut Site) -> String {
    site.start_relay_with(&["--metrics", "127.0.0.1:0"]);
    let line = site.relay.as_ref().unwrap().line();
    line.strip_prefix("metrics on http://").unwrap().strip_suffix("/metrics").unwrap().to_owned()
}

#[test]
fn metrics_count_what_the_relay_does_and_name_nobody() {
    let mut site = Site::with_team(&["ana", "bo"]);
    let address = &serve_metrics(&mut site);
    let value = |name: &str| {
        let (page, prefix) = (get(address, "/metrics"), format!("ampoule_{name} "));
        assert!(!page.contains("ana") && !page.contains("team"));
        page.lines()
            .find_map(|line| line.strip_prefix(&prefix))
            .map(|it| it.parse::<u64>().unwrap())
    };
    assert!(get(address, "/health").starts_with("HTTP/1.1 200"));
    assert_eq!(
        [value("groups"), value("sessions"), value("entries_stored_total")],
        [1, 0, 0].map(Some)
    );

    site.ok("bo", &["sync"]);
    let before = value("entries_stored_total").unwrap();
    site.ok("ana", &["send", "team", "hello", "--offline"]);
    let sent = site.json("ana", &["sync"])["entries_sent"].as_u64().unwrap();
    assert!(sent > 0 && value("entries_stored_total") == Some(before + sent));
    let _follower = site.spawn("bo", &["read", "team", "--follow"]);
    eventually(|| value("sessions") == Some(1));
    site.ok("ana", &["group", "remove", "team", "bo"]);
    eventually(|| value(r#"refusals_total{code="re-auth-required"}"#) == Some(1));
}

#[test]
fn a_full_log_is_still_read_keeps_messages_queued_and_lets_an_admin_act() {
    let mut site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("cy", &["group", "create", "other"]);
    site.start_relay_with(&["--max-log-size", "200KB"]);
    let text = "x".repeat(5000);
    let sent =
        (0..50).take_while(|_| site.json("bo", &["send", "team", &text])["sent"] == 1).count();
    assert!((25..40).contains(&sent), "{sent}");
    assert!(site.warnings("bo", &["sync"]).contains("log is full"));
    site.ok("cy", &["send", "team", &text]);
    assert_eq!(site.json("cy", &["send", "other", "fine"])["sent"], 1);
    site.ok("ana", &["group", "remove", "team", "bo"]);
    assert_eq!(site.texts("ana", "team").len(), sent);
    assert_eq!(site.json("cy", &["status", "team"])["members"].as_array().unwrap().len(), 2);

    site.start_relay();
    site.ok("cy", &["sync"]);
    assert_eq!(site.texts("ana", "team").len(), sent + 1);
}

#[test]
fn an_identity_adds_only_so_much_in_a_day_and_others_go_on() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.start_relay_with(&["--max-daily-upload", "50KB"]);
    site.write("large", vec![7; 100_000]);
    assert!(site.warnings("bo", &["send", "team", "--file", "large"]).contains("in a day"));
    assert_eq!(site.json("ana", &["send", "team", "small"])["sent"], 1);
}

#[test]
fn sessions_that_a_device_holds_do_not_lock_out_the_kit() {
    let mut site = Site::with_team(&["ana"]);
    site.ok("ana", &["send", "team", "hello"]);
    site.start_relay_with(&["--max-sessions", "1"]);
    let thief = site.spawn("ana", &["read", "team", "--follow"]);
    thief.line();
    site.fails("ana", &["sync"], "too many sessions");
    assert_eq!(site.json("new", &["recover", "--kit", "ana.kit"])["messages"], 1);
    site.ok("new", &["sync"]);
}

#[test]
fn connections_beyond_the_limit_of_an_address_are_dropped() {
    let mut site = Site::new(&["ana"]);
    site.start_relay_with(&["--max-per-address", "2"]);
    let held = [(); 2].map(|()| TcpStream::connect(&site.address).unwrap());
    site.fails("ana", &["sync"], "cannot reach");
    drop(held);
    eventually(|| site.run("ana", &["sync"]).status.success());
}

#[test]
fn connections_beyond_the_relays_limit_wait_for_a_place() {
    let mut site = Site::new(&["ana"]);
    site.start_relay_with(&["--max-connections", "2"]);
    let held = [(); 2].map(|()| TcpStream::connect(&site.address).unwrap());
    let mut sync = site.spawn("ana", &["sync"]);
    std::thread::sleep(Duration::from_secs(1));
    assert!(sync.child.try_wait().unwrap().is_none());
    drop(held);
    assert!(sync.child.wait().unwrap().success());
}

#[test]
fn the_fullest_logs_hold_no_content_no_name_of_a_group_and_no_secret() {
    let mut site = Site::empty();
    let logged = |site: &Site, home: &str, args: &[&str]| {
        let log = File::options().create(true).append(true).open(site.path("log")).unwrap();
        let mut command = site.command(home, args);
        command.env("AMPOULE_LOG", "debug").stderr(log);
        command
    };
    let relay = Running::start(logged(&site, "relay", &["relay", "--listen", "127.0.0.1:0"]));
    (site.address, site.relay) = (relay.address(), Some(relay));
    let run = |home, args: &[&str]| {
        let output = logged(&site, home, args).output().unwrap();
        assert!(output.status.success(), "{args:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let invite = run("relay", &["invite", "ana"]);
    run("ana", &["join", &invite, "--kit", "ana.kit"]);
    run("ana", &["group", "create", "conspiracy"]);
    let link = run("ana", &["device", "link"]);
    run("tablet", &["join", &link]);
    run("ana", &["send", "conspiracy", "attack at dawn"]);
    assert!(run("tablet", &["read", "conspiracy"]).contains("attack at dawn"));
    run("new", &["recover", "--kit", "ana.kit"]);

    let [log, kit] = ["log", "ana.kit"].map(|it| fs::read_to_string(site.path(it)).unwrap());
    assert!(log.contains("Created a new organisation in relay."));
    assert!(log.contains("debug: ") && log.contains("info: "), "{log}");
    for text in ["attack at dawn", "conspiracy", PASSPHRASE] {
        let listed = format!("{:?}", text.as_bytes());
        for spelling in [text, &hex::encode(text), listed.trim_matches(['[', ']'])] {
            assert!(!log.contains(spelling), "{spelling} is in {log}");
        }
    }
    for secret in [invite, link, kit] {
        let mut pieces = secret.as_bytes().windows(32).map(String::from_utf8_lossy);
        assert_eq!(pieces.find(|piece| log.contains(&**piece)), None);
    }
}

#[cfg(unix)]
#[test]
fn sigterm_stops_the_relay_cleanly_and_its_followers_come_back() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "before"]);
    let follower = site.spawn("bo", &["read", "team", "--follow"]);
    assert!(follower.line().contains("before"));
    let _half_open = TcpStream::connect(&site.address).unwrap();
    let relay = &mut site.relay.as_mut().unwrap().child;
    let kill = format!("kill -TERM {}", relay.id());
    assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    assert_eq!(relay.wait().unwrap().code(), Some(0));

    site.start_relay();
    site.ok("ana", &["send", "team", "after"]);
    assert!(follower.line().contains("after"));
}

/// Makes a run look as if one step had been far quicker and the others far slower, and compares a new run with it.
fn compare_benches(site: &Site, flags: &[&str], mut earlier: serde_json::Value) {
    for step in earlier["steps"].as_array_mut().unwrap() {
        step["seconds"] = if step["step"] == "write a root" { 1e-12 } else { 1e3 }.into();
    }
    // The first release stated no spread, and had fewer steps.
    earlier["steps"][0].as_object_mut().unwrap().remove("spread").unwrap();
    earlier["steps"].as_array_mut().unwrap().pop();
    // PowerShell redirects output so.
    let utf16 = format!("\u{feff}{earlier}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect::<Vec<_>>();
    site.write("earlier.json", utf16);
    let output = site.run(
        "nowhere",
        &[flags, &["--json", "--compare", "earlier.json", "--fail-above", "10%"]].concat(),
    );
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        complaint.trim_end().ends_with("slower by more than 10% and the spread: write a root"),
        "{complaint}"
    );
    let now: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let (last, compared) = now["steps"].as_array().unwrap().split_last().unwrap();
    for step in compared {
        let [seconds, earlier, change, spread] =
            ["seconds", "earlier_seconds", "change", "change_spread"]
                .map(|it| step[it].as_f64().unwrap());
        assert!(((1.0 + change) * earlier / seconds - 1.0).abs() < 1e-3 && spread >= 0.0, "{step}");
    }
    assert!(last.get("change").is_none());

    site.fails(
        "nowhere",
        &["bench", "--compare", "earlier.json", "--fail-above", "10"],
        "give `--size 20000 --members 3 --window 16",
    );
    earlier["size"] = 19_000.into();
    site.write("other.json", earlier.to_string());
    let warned = site.warnings("nowhere", &[flags, &["--compare", "other.json"]].concat());
    assert!(warned.contains("had other settings: `--size 19000 --members 3"), "{warned}");
    site.fails("nowhere", &["bench", "--compare", "absent.json"], "cannot read absent.json");
    earlier["steps"][0]["seconds"] = 0.into();
    for (bad, why) in [
        ("", "the JSON breaks at line 1, column 0"),
        ("{\n\"steps\": \"secret\"}", "a field is missing or wrong at line 2, column 17"),
        ("[]", "a field is missing or wrong at line 1"),
        ("each  in a second", "the JSON breaks at line 1, column 1"),
        (&earlier.to_string(), "step 1 has a `seconds` or `spread` out of range"),
    ] {
        site.write("bad.json", bad);
        site.fails(
            "nowhere",
            &[flags, &["--compare", "bad.json"]].concat(),
            &format!("not what `ampoule bench --json` prints: {why}"),
        );
    }
}

#[test]
fn bench_times_every_step_and_draws_them() {
    let site = Site::new(&[]);
    let flags = [
        "bench",
        "--size",
        "20KB",
        "--members",
        "3",
        "--window",
        "16",
        "--suite",
        "chacha20",
        "--report",
    ];
    let outcome = site.json("nowhere", &[&flags[..], &["bench.html"]].concat());
    let (steps, page) = (
        outcome["steps"].as_array().unwrap(),
        std::fs::read_to_string(site.path("bench.html")).unwrap(),
    );
    assert_eq!(outcome["size"], 20_000);
    assert_eq!(outcome["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!((steps.len(), page.matches("<svg").count()), (14, 2));
    for step in steps {
        assert!(step["seconds"].as_f64().unwrap() > 0.0);
        assert_eq!(page.matches(step["step"].as_str().unwrap()).count(), 2, "{step}");
    }
    compare_benches(&site, &flags[..flags.len() - 1], outcome.clone());
    site.write("kit", "precious");
    site.fails("nowhere", &[&flags[..], &["kit"]].concat(), "not a report");
    site.fails("nowhere", &["bench", "--report", "absent/page"], "a folder that exists");
    site.fails("nowhere", &["bench", "--threads", "60000"], "ask for no more");
}

#[test]
fn pages_connect_from_allowed_origins_and_without_tls_only_if_that_is_asked_for() {
    let status = |site: &Site, origin: &str| {
        let mut socket = std::net::TcpStream::connect(&site.address).unwrap();
        let request = format!(
            "GET / HTTP/1.1\r\nHost: relay\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n{origin}\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        );
        socket.write_all(request.as_bytes()).unwrap();
        let mut line = [0; 12];
        socket.read_exact(&mut line).ok()?;
        line.strip_prefix(b"HTTP/1.1 ").map(|code| String::from_utf8_lossy(code).into_owned())
    };
    let mut site = Site::new(&["ana"]);
    assert_eq!(status(&site, ""), None);

    site.start_relay_with(&["--plain-loopback", "--allow-origin", "https://Chat.example.org:443/"]);
    for (origin, expected) in [
        ("Origin: https://chat.example.org\r\n", "101"),
        ("", "101"),
        ("Origin: https://chat.example.org.example.com\r\n", "403"),
        ("Origin: null\r\n", "403"),
    ] {
        assert_eq!(status(&site, origin).as_deref(), Some(expected), "{origin}");
    }
    site.ok("ana", &["sync"]);
    for origin in ["chat.example.org", "https://chat.example.org/app", "*"] {
        let start = ["relay", "--listen", "127.0.0.1:0", "--allow-origin", origin];
        site.fails("other", &start, "is not an origin");
    }
}
