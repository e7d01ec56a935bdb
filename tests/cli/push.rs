//! Web Push: whom a relay wakes, how it takes a push service's answers, and what a device shows then.

use std::time::Duration;

use crate::push_service::PushService;
use crate::site::{Site, eventually};

fn start() -> (Site, PushService) {
    let (mut site, service) = (Site::with_team(&["ana", "bo"]), PushService::start());
    site.start_relay_with(&["--push-allow-private"]);
    service.register(&site, "bo");
    (site, service)
}

fn received(site: &Site) -> Vec<String> {
    let line = |it: &serde_json::Value| {
        format!("{} {} {}", it["title"], it["message"]["sender"], it["message"]["text"])
            .replace('"', "")
    };
    site.lines("bo", &["push", "receive"]).iter().map(line).collect()
}

#[test]
fn messages_wake_a_device_once_and_receipts_upkeep_and_muted_ones_do_not() {
    let (site, service) = start();
    site.ok("ana", &["group", "set", "team", "--title", "Crew"]);
    site.ok("bo", &["send", "team", "my own"]);
    site.link("bo", "tablet");
    site.ok("tablet", &["send", "team", "from my other device"]);
    site.ok("ana", &["receipts", "on"]);
    site.ok("ana", &["mark-read", "team"]);
    site.ok("ana", &["group", "rekey", "team"]);
    site.ok("bo", &["mute", "team"]);
    site.ok("ana", &["send", "team", "muted"]);
    service.expect_none(3);
    assert_eq!(site.json("tablet", &["conversations"])["muted"], true);
    assert_eq!(received(&site), [""; 0]);

    site.ok("bo", &["unmute", "team"]);
    for text in ["one", "two", "three"] {
        site.ok("ana", &["send", "team", text]);
    }
    service.expect("bo");
    service.expect_none(3);
    assert_eq!(received(&site), ["Crew ana one", "Crew ana two", "Crew ana three"]);
    assert_eq!(received(&site), [""; 0]);

    site.ok("ana", &["send", "team", "read elsewhere"]);
    service.expect("bo");
    site.ok("tablet", &["read", "team"]);
    site.ok("tablet", &["mark-read", "team"]);
    assert_eq!(received(&site), [""; 0]);
    site.ok("bo", &["push", "unregister"]);
    site.ok("ana", &["send", "team", "nobody is woken"]);
    service.expect_none(3);
}

#[cfg(unix)]
#[test]
fn a_connected_device_is_woken_only_if_it_is_frozen() {
    let (site, service) = start();
    site.ok("bo", &["send", "team", "listening"]);
    let app = site.spawn("bo", &["read", "team", "--follow"]);
    app.line();
    site.ok("ana", &["send", "team", "seen at once"]);
    assert!(app.line().contains("seen at once"));
    // The app beside it has fetched the message, and nobody has read it.
    assert_eq!(received(&site), ["team ana seen at once"]);
    service.expect_none(12);

    let stop =
        std::process::Command::new("kill").args(["-STOP", &app.child.id().to_string()]).status();
    assert!(stop.unwrap().success());
    site.ok("ana", &["send", "team", "wake up"]);
    service.expect("bo");
    drop(app);
    assert_eq!(received(&site), ["team ana wake up"]);
}

#[test]
fn a_relay_waits_as_long_as_it_is_told_follows_no_redirect_and_drops_what_is_gone() {
    let (site, service) = start();
    service.answers.lock().unwrap().push_back("429 Slow Down\r\nRetry-After: 5".to_owned());
    site.ok("ana", &["send", "team", "one"]);
    let refused = service.expect("bo");
    assert!(service.expect("bo") - refused >= Duration::from_secs(5));

    for answer in [
        &format!("307 Elsewhere\r\nLocation: {}/elsewhere", service.url),
        "404 Not Found",
        "410 Gone",
    ] {
        service.register(&site, "bo");
        service.answers.lock().unwrap().push_back(answer.to_owned());
        site.ok("ana", &["send", "team", "two"]);
        service.expect("bo");
        if answer.starts_with('4') {
            eventually(|| {
                site.run("bo", &["sync"])
                    .stderr
                    .starts_with(b"warning: the push subscription has expired")
            });
        }
    }
    site.ok("ana", &["send", "team", "three"]);
    service.expect_none(3);
}

#[test]
fn by_default_no_push_goes_to_a_private_address_and_a_malformed_subscription_is_refused() {
    let (site, service) = (Site::with_team(&["ana", "bo"]), PushService::start());
    service.register(&site, "bo");
    site.ok("ana", &["send", "team", "hello"]);
    service.expect_none(3);
    eventually(|| {
        site.run("bo", &["sync"]).stderr.starts_with(b"warning: the push subscription has expired")
    });

    let key = site.json("bo", &["push", "key"])["key"].as_str().unwrap().to_owned();
    let auth = "BTBZMqHH6r4Tts7J_aSIgg";
    for (url, key, auth, cause) in [
        ("file:///etc/passwd", &*key, auth, "endpoint"),
        (&service.url, &key[1..], auth, "p256dh"),
        (&service.url, &key, "short", "auth"),
    ] {
        site.fails("bo", &["push", "register", url, "--p256dh", key, "--auth", auth], cause);
    }
}
