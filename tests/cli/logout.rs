//! Logging out, and learning of one's own removal.

use ampoule::{ErrorKind, Event, Node};

use crate::site::Site;

fn devices(site: &Site, home: &str) -> Vec<String> {
    site.column(home, &["device", "list"], "device")
}

#[test]
fn the_device_that_linked_it_completes_a_logout_and_keeps_its_messages_and_its_own_links() {
    let site = Site::with_team(&["ana", "bo"]);
    let first = devices(&site, "ana").remove(0);
    let (phone, watch) = (site.link("ana", "phone"), site.link("phone", "watch"));
    site.ok("phone", &["--offline", "send", "team", "last words"]);
    std::fs::create_dir(site.path("copy")).unwrap();
    for file in ["ampoule.keys", "ampoule.redb"] {
        std::fs::copy(site.path("phone").join(file), site.path("copy").join(file)).unwrap();
    }

    let logout = site.json("phone", &["logout"]);
    assert_eq!(
        (&logout["device"], &logout["completed_by"], &logout["needs_kit"]),
        (&phone.into(), &first.clone().into(), &false.into())
    );
    assert!(!site.path("phone").exists());
    site.fails("copy", &["sync"], "this device has been removed");
    assert_eq!(site.seats("bo", "team"), 4);

    assert_eq!(devices(&site, "ana"), [first, watch]);
    assert_eq!(site.seats("bo", "team"), 3);
    site.ok("watch", &["send", "team", "still on"]);
    assert_eq!(site.texts("bo", "team"), ["last words", "still on"]);
}

#[test]
fn the_logout_of_a_device_under_the_kit_says_that_it_takes_the_kit() {
    let site = Site::with_team(&["ana", "bo"]);
    let first = devices(&site, "ana").remove(0);
    let phone = site.link("ana", "phone");
    assert!(site.ok("ana", &["logout"]).contains(&format!("`device remove {first} --kit FILE`")));
    assert!(
        site.warnings("phone", &["sync"]).contains(&format!("`device remove {first} --kit FILE`"))
    );

    // It gets no seat in a new group meanwhile.
    site.ok("bo", &["group", "create", "new"]);
    site.ok("bo", &["group", "add", "new", "ana"]);
    assert_eq!(site.seats("bo", "new"), 2);
    site.ok("phone", &["device", "remove", &first, "--kit", "ana.kit"]);
    assert_eq!((devices(&site, "phone"), site.seats("bo", "team")), (vec![phone], 2));
}

#[test]
fn without_the_relay_a_logout_wipes_nothing_unless_it_is_forced() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.relay = None;
    site.write("ana/notes.txt", "not ours");
    site.fails("ana", &["logout"], "`logout --force`");
    site.fails("relay", &["logout", "--force"], "relay's home");
    site.ok("ana", &["whoami"]);
    site.ok("ana", &["logout", "--force"]);
    assert_eq!(site.tree("ana"), [site.path("ana/notes.txt")]);
    std::fs::remove_file(site.path("bo/ampoule.redb")).unwrap();
    site.ok("bo", &["logout", "--force"]);
    assert!(!site.path("bo").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_device_gets_an_event_and_cannot_send_and_a_suspended_one_gets_none() {
    let site = Site::with_team(&["ana", "bo"]);
    let phone = site.link("ana", "phone");
    let node = Node::open(site.path("phone")).await.unwrap();
    let (channel, mut events) =
        (node.group("team").await.unwrap().general(), node.events().await.unwrap());
    site.ok("relay", &["people", "suspend", "ana"]);
    assert_eq!(node.sync().await.unwrap_err().kind(), ErrorKind::UnknownDevice);
    assert!(!node.is_removed().await.unwrap());
    site.fails("ana", &["logout"], "suspended");
    site.ok("relay", &["people", "resume", "ana"]);

    node.connect();
    node.sync().await.unwrap();
    site.ok("ana", &["device", "remove", &phone]);
    let removal = async { while !matches!(events.next().await.unwrap(), Event::DeviceRemoved) {} };
    tokio::time::timeout(std::time::Duration::from_secs(60), removal).await.unwrap();
    assert_eq!(channel.send("anyone?").await.unwrap_err().kind(), ErrorKind::UnknownDevice);
    assert!(
        site.column("phone", &["--offline", "events"], "type")
            .contains(&"device-removed".to_owned())
    );
    assert_eq!(node.log_out().await.unwrap().completed_by, None);
    assert!(!site.path("phone").exists());
}
