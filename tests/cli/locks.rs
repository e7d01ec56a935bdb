//! Homes that are encrypted at rest.

use std::fs;

use ampoule::{ErrorKind, Home, HomeKey, KitFile, Node, Page, Policy};

use crate::site::Site;

const VARIABLE: &str = "AMPOULE_HOME_PASSPHRASE";

fn with_passphrase(site: &mut Site, passphrase: &str) {
    site.variables = vec![(VARIABLE, passphrase.to_owned())];
}

fn shows(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

fn copy(site: &Site, from: &str, to: &str) {
    fs::create_dir_all(site.path(to).parent().unwrap()).unwrap();
    fs::copy(site.path(from), site.path(to)).unwrap();
}

#[test]
fn a_locked_home_shows_no_text_name_or_key_and_works_as_before() {
    let mut site = Site::with_team(&["anastasia", "bonifacio"]);
    site.ok("anastasia", &["group", "set", "team", "--title", "the quiet committee"]);
    site.ok("anastasia", &["send", "team", "the eagle has landed"]);
    site.write("plans.txt", "dig under the old oak");
    let id = site.attach("anastasia", "plans.txt", &[]);
    // A key is long and random, so some of any 32 bytes in the key file are part of one.
    let keys = fs::read(site.path("anastasia/ampoule.keys")).unwrap();
    let texts = [
        "anastasia",
        "bonifacio",
        "general",
        "committee",
        "eagle has",
        "plans.txt",
        "old oak",
        "wss://",
    ];
    let secrets: Vec<_> = texts
        .map(str::as_bytes)
        .into_iter()
        .chain(keys[32..].chunks_exact(32).step_by(4))
        .collect();
    let shown = |site: &Site| {
        let bytes = site.files("anastasia");
        secrets.iter().filter(|secret| shows(&bytes, secret)).count()
    };
    assert!(shown(&site) > secrets.len() / 2);

    with_passphrase(&mut site, "correct horse");
    assert_eq!(site.json("anastasia", &["home", "lock"])["locked"], true);
    site.ok("bonifacio", &["send", "team", "the eagle has left"]);
    site.downloads("anastasia", &id, "plans.txt", &[]);
    site.ok("anastasia", &["gc"]);
    assert_eq!(site.json("anastasia", &["check"])["ok"], true);
    site.ok("anastasia", &["drill", "--kit", "anastasia.kit"]);
    assert!(site.path("anastasia/ampoule.spare").exists());
    assert_eq!(shown(&site), 0);

    site.ok("anastasia", &["home", "unlock"]);
    site.variables.clear();
    assert!(site.ok("anastasia", &["read", "team"]).contains("the eagle has left"));
}

#[test]
fn a_wrong_or_missing_passphrase_says_so_and_changes_nothing() {
    let mut site = Site::new(&[]);
    with_passphrase(&mut site, "correct horse");
    site.ok("ana", &["join", &site.invite("ana"), "--kit", "ana.kit", "--lock"]);
    let before = site.files("ana");
    assert!(!shows(&before, b"wss://"));
    with_passphrase(&mut site, "wrong horse");
    for args in [
        &["whoami"][..],
        &["home", "unlock"],
        &["home", "lock"],
        &["check", "--repair"],
        &["logout"],
    ] {
        site.fails("ana", args, "that is not the home's passphrase");
    }
    site.variables.clear();
    site.fails("ana", &["whoami"], VARIABLE);
    site.fails("ana", &["invite", "bo"], "this is a device's home");
    assert!(site.files("ana") == before);

    site.write("old", "correct horse\r\n");
    site.write("new", "battery staple\n");
    site.ok(
        "ana",
        &[
            "home",
            "passphrase",
            "--home-passphrase-file",
            "old",
            "--new-home-passphrase-file",
            "new",
        ],
    );
    site.fails("ana", &["whoami", "--home-passphrase-file", "old"], "not the home's passphrase");
    site.ok("ana", &["whoami", "--home-passphrase-file", "new"]);
    site.fails("relay", &["home", "lock", "--home-passphrase-file", "new"], "relay's home");
}

#[test]
fn a_change_of_the_lock_that_is_cut_short_leaves_one_whole_home() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "still here"]);
    for file in ["keys", "redb"] {
        copy(&site, &format!("ana/ampoule.{file}"), &format!("plain/{file}"));
    }
    with_passphrase(&mut site, "correct horse");
    site.ok("ana", &["home", "lock"]);
    let (plain, locked) = (["plain/keys", "plain/redb"], ["ana/ampoule.keys", "ana/ampoule.redb"]);
    for (name, [old_keys, old_database], [keys, database]) in
        [("lock", plain, locked), ("unlock", locked, plain)]
    {
        let steps = [
            (false, vec![(old_keys, "keys"), (keys, "keys.next")]),
            (false, vec![(old_keys, "keys"), (keys, "keys.next"), (database, "redb.next")]),
            (true, vec![(keys, "keys"), (database, "redb.next")]),
        ];
        for (number, (is_decided, files)) in steps.into_iter().enumerate() {
            let home = format!("{name}{number}");
            for (from, to) in files.into_iter().chain([(old_database, "redb")]) {
                copy(&site, from, &format!("{home}/ampoule.{to}"));
            }
            assert!(site.ok(&home, &["--offline", "read", "team"]).contains("still here"));
            assert_eq!(
                shows(&site.files(&home), b"wss://"),
                is_decided == (name == "unlock"),
                "{home}"
            );
            assert!(site.tree(&home).iter().all(|path| path.extension().unwrap() != "next"));
        }
    }

    // The same with real kills, each as soon as the next key file is there.
    for command in ["unlock", "unlock", "lock", "lock"] {
        let mut running = site.spawn("ana", &["home", command]);
        while !site.path("ana/ampoule.keys.next").exists()
            && running.child.try_wait().unwrap().is_none()
        {
            std::thread::yield_now();
        }
        drop(running);
        assert!(site.ok("ana", &["--offline", "read", "team"]).contains("still here"));
    }
}

#[test]
fn two_commands_that_lock_a_home_at_once_encrypt_it_once() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "hello"]);
    with_passphrase(&mut site, "correct horse");
    std::thread::scope(|scope| {
        let commands = [(); 2].map(|()| site.command("ana", &["home", "lock"]));
        commands.into_iter().for_each(|mut it| drop(scope.spawn(move || it.output().unwrap())));
    });
    assert_eq!(site.texts("ana", "team"), ["hello"]);
    site.variables.clear();
    site.fails("ana", &["whoami"], "needs a passphrase");
}

#[test]
fn a_damaged_page_of_a_locked_home_is_repaired() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "still here"]);
    with_passphrase(&mut site, "correct horse");
    site.ok("ana", &["home", "lock"]);
    site.ok("ana", &["gc"]);
    let mut database = fs::read(site.path("ana/ampoule.redb")).unwrap();
    database[..16].fill(7);
    site.write("ana/ampoule.redb", database);
    assert!(!site.run("ana", &["whoami"]).status.success());
    assert!(site.run("ana", &["check", "--repair"]).status.success());
    assert_eq!(site.texts("ana", "team"), ["still here"]);
    assert!(!shows(&site.files("ana"), b"wss://"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_app_locks_its_home_with_a_key_from_its_keychain() {
    let (site, key) = (Site::new(&[]), |byte| HomeKey::from_bytes(&[byte; 32]));
    let (bare, kit) =
        (Home::at(site.path("ana")), KitFile::new(site.path("ana.kit"), "a passphrase"));
    let home = bare.clone().key(key(1));
    let node = Node::join(&home, &site.invite("ana").parse().unwrap(), Some(&kit)).await.unwrap();
    node.create_group("notes", Policy::default())
        .await
        .unwrap()
        .general()
        .send("milk")
        .await
        .unwrap();
    let impatient = home.clone().patience(std::time::Duration::ZERO);
    assert_eq!(impatient.lock(key(2)).await.unwrap_err().kind(), ErrorKind::Busy);

    // A suspended node has let go of the home, and finds that its key no longer fits.
    node.suspend().await.unwrap();
    let relocked = home.lock(key(2)).await.unwrap();
    assert_eq!(node.resume().await.unwrap_err().kind(), ErrorKind::WrongKey);
    assert_eq!(Node::open(&home).await.unwrap_err().kind(), ErrorKind::WrongKey);
    assert_eq!(Node::open(&bare).await.unwrap_err().kind(), ErrorKind::Locked);

    let node = Node::open(relocked.unlock().await.unwrap()).await.unwrap();
    let messages =
        node.group("notes").await.unwrap().general().history(Page::last(1)).await.unwrap();
    assert_eq!(messages[0].text(), Some("milk"));
    assert_eq!(Node::open(&relocked).await.unwrap_err().kind(), ErrorKind::WrongKey);
}
