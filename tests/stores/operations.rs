//! Setting a database up, moving to it and back, and keeping it.

use std::process::Stdio;

use ampoule_jose::PrivateKey;
use serde::de::IgnoredAny;

use crate::cluster::{Cluster, PASSWORD};
use crate::relays::Fleet;
use crate::site::{Site, eventually};

const LISTEN: [&str; 3] = ["relay", "--listen", "127.0.0.1:0"];

fn relay(url: &str) -> Vec<&str> {
    [&LISTEN[..], &["--store", url]].concat()
}

#[test]
fn relays_that_start_together_on_an_empty_database_make_one_organisation() {
    let (cluster, site) = (Cluster::new(), Site::empty());
    let relays = [(); 5].map(|()| site.spawn("relay", &relay(&cluster.url())));
    let urls = relays.each_ref().map(|relay| format!("wss://{}", relay.address()));
    assert_eq!(cluster.sql("SELECT count(*) FROM ampoule_logs"), "2");
    site.join("ana");
    for url in urls {
        site.ok("ana", &["relays", &url]);
        site.ok("ana", &["sync"]);
    }
    site.fails("stranger", &relay(&cluster.url()), "copy `ampoule.store` here");
    assert!(!site.path("stranger").exists());
}

#[test]
fn the_url_may_come_from_the_environment_and_its_password_is_never_shown() {
    let (cluster, site) = (Cluster::new(), Site::empty());
    let mut first = site
        .command("relay", &LISTEN)
        .env("AMPOULE_STORE", cluster.url())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    eventually(|| site.run("relay", &["invite", "ana"]).status.success());
    first.kill().and_then(|()| first.wait()).unwrap();
    let shown = site.ok("relay", &["store", "show"]);
    assert!(shown.starts_with("postgres://localhost:") && shown.ends_with("/ampoule\n"), "{shown}");

    for (url, cause) in [
        (cluster.url().replace("ampoule:", "nobody:"), "password authentication failed"),
        (cluster.url() + "x", "does not exist"),
        (cluster.url() + "?colour=red", "cannot be used"),
        (cluster.url() + "?sslmode=maybe", "`sslmode`"),
        (cluster.url().replace("postgres:", "mysql:"), "has the form"),
    ] {
        site.fails("relay", &relay(&url), cause);
        assert!(
            !String::from_utf8(site.run("relay", &relay(&url)).stderr).unwrap().contains(PASSWORD)
        );
    }
    assert_eq!(site.ok("relay", &["store", "show"]), shown);
}

#[test]
fn tls_to_the_database_verifies_its_certificate_and_name() {
    let (cluster, site) = (Cluster::new(), Site::empty());
    let trusting = format!(
        "{}?sslmode=verify-full&sslrootcert={}",
        cluster.url(),
        cluster.certificate().display()
    );
    site.fails("relay", &relay(&(cluster.url() + "?sslmode=require")), "certificate");
    site.fails("relay", &relay(&trusting.replace("localhost", "127.0.0.1")), "certificate");
    let relay = site.spawn("relay", &relay(&trusting));
    relay.address();
    let connections = "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'ampoule'";
    eventually(|| cluster.sql(connections) == "t\nt");
}

#[test]
fn a_dump_has_no_private_key_and_no_text_and_a_backup_needs_no_database() {
    let mut fleet = Fleet::with_team(&["ana", "bo"]);
    let site = &mut fleet.site;
    site.ok("ana", &["send", "team", "a very private line"]);
    site.ok("relay", &["backup", "copy"]);
    let (keys, dump) = (
        std::fs::read(site.path("copy/ampoule.keys")).unwrap(),
        fleet.cluster.run("pg_dump", &["ampoule"]),
    );
    // The root's and the session's keys come first in the key file, after its heading.
    let (root, session, _, _): (PrivateKey, PrivateKey, IgnoredAny, IgnoredAny) =
        rmp_serde::from_slice(&keys[15..]).unwrap();
    for secret in [&root.expose()[..], &session.expose(), b"a very private line"] {
        let text = ampoule_jose::base64url::encode(secret);
        for form in [hex::encode(secret), hex::encode(&text), text] {
            assert!(!dump.contains(&form));
        }
    }
    // What is no secret is found in this way.
    assert!(dump.contains(&hex::encode("urn:ampoule:relay")));
    fleet.cluster.crash();
    let copy = site.spawn("copy", &LISTEN);
    site.ok("bo", &["relays", &format!("wss://{}", copy.address())]);
    assert_eq!(site.texts("bo", "team"), ["a very private line"]);
    assert_eq!(site.json("copy", &["check"])["ok"], true);
}

#[test]
fn a_relay_moves_to_a_database_and_back_and_its_devices_notice_nothing() {
    let (cluster, mut site) = (Cluster::new(), Site::with_team(&["ana", "bo"]));
    let (invite, second) = (site.invite("cy"), cluster.create("second"));
    site.fails("relay", &relay(&cluster.url()), "store move");
    let mut expected = Vec::new();
    for store in [&cluster.url(), &second, "redb", &cluster.url()] {
        let lines: Vec<_> =
            (0..100).map(|number| format!("line {}", expected.len() + number)).collect();
        site.pipe(
            "ana",
            &["send", "team", "--lines", "-", "--one-by-one"],
            lines.join("\n").as_bytes(),
        );
        expected.extend(lines);
        let moved = site.json("relay", &["store", "move", store]);
        assert!(
            moved["logs"] == 3 && moved["entries"].as_u64() > Some(expected.len() as u64),
            "{moved}"
        );
        site.fails("relay", &["store", "move", store], "uses that store already");
        // The relay that still runs on the old store takes nothing that would be lost.
        assert!(!site.run("ana", &["sync"]).status.success());
        site.start_relay();
        let traffic = site.json("ana", &["sync"]);
        assert!(
            traffic["entries_sent"] == 0 && traffic["bytes_received"].as_u64() < Some(8000),
            "{traffic}"
        );
        assert_eq!(site.texts("bo", "team"), expected);
        assert_eq!(site.json("relay", &["check"])["ok"], true);
    }
    site.ok("cy", &["join", &invite, "--kit", "cy.kit"]);
}

#[test]
fn a_move_replaces_no_other_relay_and_one_that_fails_changes_nothing() {
    let (fleet, site) = (Fleet::new(1), Site::with_team(&["ana"]));
    site.fails("relay", &["store", "move", &fleet.cluster.url()], "in use by a relay");
    fleet.site.join("bo");

    // This database alters what it is given.
    let lossy = fleet.cluster.create("lossy");
    site.fails("relay", &["store", "move", "postgres://"], "database");
    crate::suite::news(&mut crate::suite::shared(&lossy, &ampoule::postgres::StoreKey::generate()));
    let flip = "CREATE FUNCTION flip() RETURNS trigger LANGUAGE plpgsql AS
                    'BEGIN new.body = set_byte(new.body, 99, get_byte(new.body, 99) # 1); RETURN new; END';
                CREATE TRIGGER flip BEFORE INSERT ON ampoule_segments FOR EACH ROW EXECUTE FUNCTION flip()";
    fleet.cluster.run("psql", &["-d", "lossy", "-c", flip]);
    site.fails("relay", &["store", "move", &lossy], "the copy differs");
    assert_eq!(site.json("ana", &["send", "team", "still here"])["sent"], 1);
    fleet.cluster.run("psql", &["-d", "lossy", "-c", "DROP FUNCTION flip CASCADE"]);

    // As if the move had been killed just before it wrote the home's file.
    let before = std::fs::read(site.path("relay/ampoule.store")).unwrap();
    let moved = site.json("relay", &["store", "move", &lossy]);
    site.write("relay/ampoule.store", before);
    site.fails("relay", &LISTEN, "run that again");
    assert_eq!(site.json("relay", &["store", "move", &lossy]), moved);
}

#[test]
fn check_finds_damage_in_the_database_and_repairs_it_beside_running_relays() {
    let fleet = Fleet::with_team(&["ana", "bo"]);
    let site = &fleet.site;
    site.ok("ana", &["send", "team", "damaged"]);
    fleet.cluster.sql(
        "UPDATE ampoule_segments SET body = set_byte(body, length(body) - 1, get_byte(body, length(body) - 1) # 1)
         WHERE (log, last_place) IN (SELECT log, place FROM ampoule_logs WHERE regranted > 0)",
    );
    assert_eq!(site.run("relay", &["check"]).status.code(), Some(1));
    site.run("relay1", &["check", "--repair"]);
    assert_eq!(site.json("relay", &["check"])["ok"], true);
    site.ok("ana", &["sync"]);
    assert_eq!(site.texts("bo", "team"), ["damaged"]);
}
