//! Trust reports, endorsements between members, and escrow.

use serde_json::json;

use crate::site::Site;

#[test]
fn a_report_shows_the_invite_and_who_has_vouched() {
    let site = Site::new(&["ana", "bo", "cy"]);
    for (by, file) in [("bo", "by-bo"), ("relay", "by-root")] {
        site.write(file, site.ok(by, &["ascp", "vouch", "ana"]));
        site.fails("cy", &["ascp", "endorse", "jws-kid", "--jws", file], "signs another key");
        site.ok("ana", &["ascp", "endorse", "jws-kid", "--jws", file]);
    }
    for (home, binding) in [("ana", "verified"), ("cy", "directory"), ("relay", "directory")] {
        let report = site.json(home, &["ascp", "trust", "ANA"]);
        assert_eq!((&report["trusted"], &report["binding"]), (&json!(true), &json!(binding)));
        let mut issuers: Vec<_> = report["endorsements"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["issuer"].as_str().unwrap())
            .collect();
        issuers.sort_unstable();
        assert_eq!(
            issuers,
            [
                "bo",
                "the organisation's root",
                "urn:ampoule:invite, by the key that the root recorded"
            ]
        );
    }
    site.write("own", site.ok("ana", &["ascp", "vouch", "ana"]));
    site.fails(
        "ana",
        &["ascp", "endorse", "jws-kid", "--jws", "own"],
        "the identity that it is about",
    );
    site.fails("ana", &["ascp", "trust", "nobody"], "not in the directory");
}

#[test]
fn escrow_takes_both_sides_and_the_member_sees_each_step() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["send", "team", "hello"]);
    let escrow = |home| site.json(home, &["whoami"])["escrow"].clone();
    assert_eq!(escrow("ana"), json!({"offered": null, "deposited": false, "opened": []}));
    site.fails("ana", &["escrow", "deposit", "--kit", "ana.kit"], "takes no keys");

    let offered =
        site.json("relay", &["escrow", "enable", "--key", "escrow.key"])["fingerprint"].clone();
    site.fails("relay", &["escrow", "enable", "--key", "escrow.key"], "cannot write");
    assert!(site.warnings("ana", &["sync"]).contains("asks its members to escrow"));
    assert_eq!(escrow("ana"), json!({"offered": offered, "deposited": false, "opened": []}));
    let open = ["escrow", "open", "ana", "--key", "escrow.key", "--kit", "new.kit"];
    site.fails("relay", &open, "has put no key in escrow");
    site.fails(
        "ana",
        &["escrow", "deposit", "--kit", "ana.kit", "--to", "sha256:00"],
        "fingerprint",
    );
    site.ok("ana", &["escrow", "deposit", "--kit", "ana.kit", "--to", offered.as_str().unwrap()]);
    site.ok("relay", &["escrow", "disable"]);

    site.write("passphrase", "the operator's choice");
    site.ok("relay", &[&open[..], &["--passphrase-file", "passphrase"]].concat());
    assert!(site.warnings("ana", &["sync"]).contains("has opened the escrowed key of ana"));
    assert_eq!(
        (escrow("ana")["opened"].as_array().unwrap().len(), &escrow("ana")["offered"]),
        (1, &json!(null))
    );
    site.ok("new", &["recover", "--kit", "new.kit", "--passphrase-file", "passphrase"]);
    assert_eq!(site.texts("new", "team"), ["hello"]);
}

#[test]
fn a_deposit_with_a_passphrase_takes_that_and_the_key_it_was_made_to() {
    let site = Site::new(&["ana"]);
    site.ok("relay", &["escrow", "enable", "--key", "first.key"]);
    site.ok("ana", &["escrow", "deposit", "--kit", "ana.kit", "--with-passphrase"]);
    site.ok("relay", &["escrow", "enable", "--key", "second.key"]);
    let open = |key| ["escrow", "open", "ana", "--kit", "new.kit", "--key", key];
    site.write("guess", "a guess");
    site.fails(
        "relay",
        &[&open("first.key")[..], &["--passphrase-file", "guess"]].concat(),
        "passphrase",
    );
    site.fails("relay", &open("second.key"), "does not open");
    site.fails("relay", &open("guess"), "not an escrow key");
    site.ok("relay", &open("first.key"));
    site.ok("ana", &["drill", "--kit", "new.kit"]);
}
