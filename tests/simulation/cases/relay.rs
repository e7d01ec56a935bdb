//! A relay that misbehaves shows nobody anything false, and hides nothing once there is an honest path.

use ampoule::NoticeKind;

use crate::rogue::{Rogue, Vice};
use crate::team::{Team, numbered};
use crate::world::{DAY, Host, MINUTE};

/// Device 0 has said 40 things, which the relay has acknowledged, and device 1 has synced.
fn cheated(vice: Vice) -> (Team, Vec<String>) {
    let (mut team, texts) = (Team::writers(2), numbered("text", 40));
    team.say(0, &texts[0]);
    team.converge();
    team.queue(0, &texts[1..]);
    team.world.sync(0);
    assert_eq!(team.status(0).outbox, 0);
    team.world.rogue =
        Some(Rogue { key: team.world.relay_disk.relay_key(), group: team.group, vice });
    assert!(team.world.sync(1));
    (team, texts)
}

#[track_caller]
fn assert_whole(team: &mut Team, texts: &[String]) {
    assert_eq!(team.texts(1), texts);
    let status = team.status(1);
    assert!(status.state_hash == team.status(0).state_hash && status.missing.is_empty());
}

#[test]
fn entries_that_are_reordered_or_repeated_are_read_once_in_order() {
    for vice in [Vice::Reorders, Vice::Repeats] {
        let (mut team, texts) = cheated(vice);
        assert_whole(&mut team, &texts);
        assert_eq!(team.notices(1), []);
    }
}

#[test]
fn entries_that_are_dropped_or_altered_are_reported_and_hold_up_no_other() {
    for vice in [Vice::Drops, Vice::Alters] {
        let (mut team, texts) = cheated(vice);
        let (shown, mut truth) = (team.texts(1), texts.iter());
        assert!((34..=35).contains(&shown.len()), "{vice:?}: {shown:?}");
        assert!(shown.iter().all(|text| truth.any(|it| it == text)));
        assert_eq!(team.status(1).missing, ["m0"]);
        let notices = team.notices(1);
        assert!(notices.contains(&NoticeKind::Missing));
        assert_eq!(notices.contains(&NoticeKind::Refused), vice == Vice::Alters);
    }
}

#[test]
fn what_a_relay_keeps_back_comes_by_a_third_device() {
    for vice in [Vice::Drops, Vice::Alters, Vice::Withholds] {
        let (mut team, texts) = cheated(vice);
        assert!(team.texts(1).len() < texts.len());
        assert!(team.world.sync_with(2, Host::Phone(0)) && team.world.sync_with(1, Host::Phone(2)));
        assert_whole(&mut team, &texts);
    }
}

#[test]
fn a_relay_that_has_turned_honest_is_asked_again_within_an_hour_or_if_nothing_shows_a_week() {
    for (vice, wait) in [(Vice::Drops, 60 * MINUTE), (Vice::Withholds, 7 * DAY)] {
        let (mut team, texts) = cheated(vice);
        team.world.rogue = None;
        team.world.sync(1);
        assert!(team.texts(1).len() < texts.len(), "its bookmark says that it has all");
        team.world.wait(wait);
        team.world.sync(1);
        assert_whole(&mut team, &texts);
    }
}

#[test]
fn an_acknowledgement_gives_away_the_end_of_a_chain_that_is_withheld() {
    let (mut team, _) = cheated(Vice::Withholds);
    assert_eq!(team.status(1).missing, [""; 0]);
    team.rekey(0, false);
    team.world.sync(0);
    team.world.rogue.as_mut().unwrap().vice = Vice::Reorders;
    team.world.sync(1);
    assert_eq!(team.texts(1).len(), 40);
}

#[test]
fn what_a_relay_acknowledges_and_forgets_is_given_to_it_again() {
    let (mut team, texts) = (Team::writers(2), numbered("text", 40));
    let before = team.world.relay_disk.copy();
    team.queue(0, &texts[..39]);
    team.world.sync(0);
    assert_eq!(team.status(0).outbox, 0);
    team.world.relay_disk = before;
    team.world.crash(Host::Relay);
    // Its log grows past the place that the sender remembers, with other entries.
    team.queue(2, &numbered("other", 60));
    team.world.sync(2);
    team.say(0, &texts[39]);
    team.converge();
    let mut shown = team.texts(1);
    assert_eq!(shown.len(), 100);
    shown.retain(|text| text.starts_with("text"));
    assert_eq!(shown, texts);
}

#[test]
fn a_relay_that_rewrites_its_history_while_the_directory_is_still_is_caught_within_an_hour() {
    let mut team = Team::writers(0);
    let before = team.world.relay_disk.copy();
    team.world.join("late");
    team.world.sync(0);
    team.world.relay_disk = before;
    team.world.crash(Host::Relay);
    for (wait, is_caught) in [(0, false), (58 * MINUTE, false), (2 * MINUTE, true)] {
        team.world.wait(wait);
        assert!(team.world.sync(0));
        assert_eq!(team.notices(0).contains(&NoticeKind::Transparency), is_caught);
    }
}
