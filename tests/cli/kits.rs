//! Kits in shares, in memory, and after mail programs and word processors.

use std::fs;

use ampoule::{ErrorKind, KitFile, KitShare, Node, Policy, Recovery, Relay, RelayConfig};

use crate::site::{PASSPHRASE, Site};

/// A text as programs pass it on.
fn mangled(text: &str) -> Vec<Vec<u8>> {
    let typeset = text.replace("--", "\u{2014}").replace('-', "\u{2011}").replace(' ', "\u{a0}");
    let printable = text
        .replace(' ', "=20")
        .lines()
        .map(|line| {
            let (start, end) = line.split_at(if line.contains('=') { 0 } else { line.len() / 2 });
            format!("{start}=\r\n{end}\r\n")
        })
        .collect::<String>();
    vec![
        format!("On Monday you wrote:\r\n> > {}", text.replace('\n', "\r\n> > ")).into_bytes(),
        text.replace('\n', " ").replace("e", "e\u{200b}\u{ad}").into_bytes(),
        typeset.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(&text.replace("--", "\u{2013}")).0.into_owned(),
        printable.into_bytes(),
    ]
}

#[test]
fn any_two_of_three_guardians_give_a_lost_kit_back() {
    let site = Site::with_team(&["ana"]);
    site.ok("ana", &["send", "team", "hello"]);
    let split =
        |to| ["kit", "split", "--kit", "ana.kit", "--shares", "3", "--needed", "2", "--to", to];
    assert_eq!(site.json("ana", &split("a"))["shares"].as_array().unwrap().len(), 3);
    site.ok("ana", &split("b"));
    site.fails("ana", &split("a"), "overwrites nothing");
    for (shares, needed) in [("3", "1"), ("2", "3"), ("17", "2")] {
        let args = [
            "kit", "split", "--kit", "ana.kit", "--shares", shares, "--needed", needed, "--to", "c",
        ];
        site.fails("ana", &args, "2 to 16 shares");
    }
    fs::remove_file(site.path("ana.kit")).unwrap();

    let refuses = |shares: &[&str], cause| {
        site.fails("new", &[&["kit", "combine", "--to", "new.kit"], shares].concat(), cause);
        assert!(!site.path("new.kit").exists());
    };
    let text = fs::read_to_string(site.path("a/share-2.txt")).unwrap();
    site.write("cut", &text[..text.len() - 60]);
    site.write("mistyped", text.replace("e", "c").replace("Thc", "The"));
    refuses(
        &["a/share-1.txt", "a/share-1.txt"],
        "it takes 2 different ones, and these are only number 1",
    );
    refuses(
        &["a/share-1.txt", "b/share-2.txt", "a/share-3.txt"],
        "a/share-1.txt, a/share-3.txt and b/share-2.txt are of different",
    );
    refuses(&["a/share-1.txt", "cut"], "cut: the share is damaged");
    refuses(&["mistyped", "a/share-1.txt"], "mistyped: the share is damaged");
    site.fails("new", &["recover", "--kit", "a/share-1.txt"], "one share of a kit");

    site.write("shouted", text.to_uppercase());
    let mut combine =
        site.command("new", &["kit", "combine", "a/share-3.txt", "shouted", "--to", "new.kit"]);
    let warned = combine.env("AMPOULE_PASSPHRASE", "abc").output().unwrap().stderr;
    assert!(String::from_utf8(warned).unwrap().contains("passphrase is weak"));
    site.write("weak", "abc");
    assert_eq!(
        site.json("new", &["recover", "--kit", "new.kit", "--passphrase-file", "weak"])["messages"],
        1
    );
}

#[tokio::test]
async fn kits_and_shares_survive_mail_and_word_processors_and_a_forged_share_is_named() {
    let site = Site::new(&["ana"]);
    let kit = KitFile::new(site.path("ana.kit"), PASSPHRASE);
    let shares = kit.split(5, 3).await.unwrap();
    for bytes in mangled(&fs::read_to_string(site.path("ana.kit")).unwrap()) {
        assert_eq!(
            KitFile::from_bytes(bytes, PASSPHRASE).split(2, 2).await.unwrap()[0].identity(),
            "ana"
        );
    }
    let text = shares[0].to_string();
    for bytes in mangled(&text) {
        assert_eq!(KitShare::from_bytes(&bytes).unwrap().to_string(), text);
    }

    // A guardian changes the share's value, and makes the checksum fit.
    let lines: Vec<_> = text.lines().collect();
    let mut body = hex::decode(lines[5..lines.len() - 1].concat().replace(' ', "")).unwrap();
    body.truncate(body.len() - 8);
    let sealed = |body: &[u8]| {
        let hash = blake3::hash(body);
        format!(
            "{}{}{}{}",
            lines[4],
            hex::encode(body),
            hex::encode(&hash.as_bytes()[..8]),
            lines[lines.len() - 1]
        )
    };
    assert!(KitShare::from_bytes(sealed(&body).as_bytes()).is_ok());
    *body.last_mut().unwrap() ^= 1;
    assert_eq!(
        KitShare::from_bytes(sealed(&body).as_bytes()).unwrap_err().kind(),
        ErrorKind::BadKit
    );
}

#[tokio::test]
async fn an_app_holds_its_kit_as_bytes_under_a_generated_key() {
    let site = Site::empty();
    let relay = Relay::start(site.path("relay"), RelayConfig::new("127.0.0.1:0")).await.unwrap();
    let (link, key) = (relay.invite("ana").await.unwrap(), KitFile::generate_key());
    assert_ne!(key, KitFile::generate_key());
    assert_eq!(KitFile::generate(&link, "bo", &key).await.unwrap_err().kind(), ErrorKind::BadLink);
    let kit = KitFile::generate(&link, "ana", &key).await.unwrap();
    assert!(!kit.has_weak_passphrase());
    let other = relay.invite("bo").await.unwrap();
    assert_eq!(
        Node::join(site.path("bo"), &other, Some(&kit)).await.unwrap_err().kind(),
        ErrorKind::BadKit
    );

    let node = Node::join(site.path("ana"), &link, Some(&kit)).await.unwrap();
    node.create_group("notes", Policy::default())
        .await
        .unwrap()
        .general()
        .send("hello")
        .await
        .unwrap();
    node.sync().await.unwrap();
    let bytes = kit.with_passphrase(PASSPHRASE).await.unwrap().to_bytes().await.unwrap();
    let recovery = Recovery::new(KitFile::from_bytes(bytes, PASSPHRASE));
    assert_eq!(Node::recover(site.path("new"), &recovery).await.unwrap().1.messages, 1);
}
