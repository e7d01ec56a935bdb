//! When a sender uses a root that is wrapped to a key which its recipient has replaced.

use crate::team::Team;
use crate::world::{DAY, Host, MINUTE};

/// Device 0 writes two roots. The acknowledgement of the first by device 1 crosses the second, and then device 1
/// is away. Device 2 was caught up just before, and hears of it all `later` seconds after.
fn cross(team: &mut Team, compromised: bool, later: u64) {
    team.world.wait(120 * MINUTE);
    // A sync that finds a log unchanged does not load its group, and so notes no catch-up.
    team.world.command(2, |tx| tx.membership().create_channel(team.group, "side")).unwrap();
    assert!(team.world.sync(2));
    team.rekey(0, false);
    assert!(team.world.sync(1));
    team.world.command(0, |tx| tx.membership().rekey(team.group, compromised)).unwrap();
    assert!(team.world.sync(0));
    team.world.wait(later);
}

/// Whether device 2 writes a root in order to send. Device 1 reads the message either way.
fn writes_a_root(team: &mut Team) -> bool {
    let before = team.status(0).context_epoch;
    team.say(2, "hello");
    team.converge();
    assert_eq!(team.texts(1), ["hello"]);
    team.status(0).context_epoch > before
}

#[test]
fn a_root_fits_for_an_hour_after_its_sender_saw_its_keys_as_current() {
    for (minutes, is_replaced) in [(0, false), (59, false), (61, true)] {
        let mut team = Team::writers(2);
        cross(&mut team, false, minutes * MINUTE);
        assert_eq!(writes_a_root(&mut team), is_replaced, "after {minutes} minutes");
    }
}

#[test]
fn a_short_horizon_shortens_that_hour() {
    for (minutes, is_replaced) in [(4, false), (6, true)] {
        let mut team = Team::new(&[ampoule::Role::Writer; 2], |it| it.horizon = 20 * MINUTE);
        cross(&mut team, false, minutes * MINUTE);
        assert_eq!(writes_a_root(&mut team), is_replaced, "after {minutes} minutes");
    }
}

#[test]
fn no_replaced_key_is_relied_on_after_a_compromise() {
    let mut team = Team::writers(2);
    cross(&mut team, true, 0);
    assert!(writes_a_root(&mut team));
}

#[test]
fn neither_an_export_nor_a_peer_that_is_as_far_behind_counts_as_being_caught_up() {
    let mut team = Team::writers(3);
    cross(&mut team, false, 15 * DAY);
    team.world.export(2).unwrap();
    assert!(team.world.sync_with(2, Host::Phone(3)));
    assert!(writes_a_root(&mut team));
}
