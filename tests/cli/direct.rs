//! Direct conversations.

use crate::site::Site;

fn direct(site: &Site, home: &str, args: &[&str]) -> String {
    site.json(home, args)["id"].as_str().unwrap().to_owned()
}

#[test]
fn two_that_were_founded_offline_show_as_one_under_either_id() {
    let site = Site::new(&["ana", "bo"]);
    site.ok("ana", &["sync"]);
    let ids = [("ana", "bo"), ("bo", "ana")].map(|(home, other)| {
        let id = direct(&site, home, &["--offline", "dm", other]);
        site.ok(home, &["--offline", "send", &id, &format!("from {home}")]);
        site.ok(home, &["--offline", "export", &format!("{home}.bundle")]);
        id
    });
    site.ok("ana", &["sync"]);
    site.ok("bo", &["sync"]);
    for (home, other) in [("ana", "bo"), ("bo", "ana")] {
        let listed = site.json(home, &["conversations"]);
        assert_eq!(
            (&listed["title"], &listed["direct"], &listed["unread"]),
            (&other.into(), &true.into(), &1.into())
        );
        assert_eq!(&direct(&site, home, &["dm", other]), ids.iter().min().unwrap());
    }
    let messages = site.column("ana", &["read", &ids[0]], "id");
    for (id, message) in ids.iter().zip(&messages) {
        site.ok("ana", &["send", id, "an answer", "--reply-to", message]);
        site.ok("bo", &["react", id, message, "👍"]);
    }
    let read = |home, id| {
        let lines = site.lines(home, &["read", id]).into_iter();
        lines
            .map(|it| (it["text"].clone(), it["reactions"].as_array().unwrap().len()))
            .collect::<Vec<_>>()
    };
    let shown = read("ana", &ids[0]);
    assert_eq!(shown.iter().map(|(_, reactions)| *reactions).collect::<Vec<_>>(), [1, 1, 0, 0]);
    for (home, id) in [("ana", &ids[1]), ("bo", &ids[0]), ("bo", &ids[1])] {
        assert_eq!(read(home, id), shown);
    }
    assert_eq!(site.lines("bo", &["read", &ids[0], "--last", "4"]).len(), 4);
    assert_eq!(site.lines("bo", &["search", "from", "--in", &ids[0]]).len(), 2);
    site.ok("bo", &["mark-read", &ids[1]]);
    assert_eq!(site.json("bo", &["conversations"])["unread"], 0);
}

#[test]
fn with_a_third_member_it_is_an_ordinary_group_for_good() {
    let site = Site::new(&["ana", "bo", "cy"]);
    let first = direct(&site, "ana", &["dm", "bo"]);
    assert_eq!(direct(&site, "bo", &["dm", "ana"]), first);
    site.ok("bo", &["group", "add", &first, "cy"]);
    site.ok("bo", &["group", "remove", &first, "cy"]);
    let second = direct(&site, "ana", &["dm", "bo"]);
    site.ok("ana", &["send", &second, "between us"]);
    let listed = site.lines("bo", &["conversations"]);
    let listed: Vec<_> =
        listed.iter().map(|it| (it["id"].as_str().unwrap(), it["direct"] == true)).collect();
    assert_eq!(listed, [(&second[..], true), (&first[..], false)]);
    assert!(site.texts("bo", &first).is_empty());
    site.fails("ana", &["dm", "ana"], "another member");
    site.fails("ana", &["dm", "nobody"], "nobody");
}
