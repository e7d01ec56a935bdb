//! A clock that jumps ahead hides what seems due, and erases it only once the time is confirmed.

use std::sync::atomic::Ordering;

use ampoule::{Role, Status};

use crate::team::Team;
use crate::world::{DAY, HOUR};

const YEAR: u64 = 365 * DAY;

/// Device 1 holds a message that is kept for 30 days, under a root that is kept for the absent device 2.
fn team() -> Team {
    let mut team = Team::new(&[Role::Writer; 2], |policy| policy.keep_messages = Some(30 * DAY));
    team.say(0, "today");
    team.rekey(0, false);
    assert!(team.world.sync(1));
    team.world.wait(2);
    team
}

impl Team {
    /// Sets the clock of device 1 ahead, and lets it run.
    fn set_ahead(&mut self, seconds: u64) {
        self.world.phones[1].skew.store(1000 * seconds as i64, Ordering::Relaxed);
        self.world.reboot(1);
        self.world.skip(61);
    }

    /// Whether device 1 still has the text and the root, when its clock is put back to the start.
    fn holds(&mut self, since: i64) -> (bool, bool) {
        let has_root = self.is_exposed(1);
        self.world.phones[1].skew.store(since - self.world.now(), Ordering::Relaxed);
        self.world.reboot(1);
        (self.texts(1) == ["today"], has_root)
    }
}

#[test]
fn a_jump_hides_text_and_erases_neither_text_nor_keys_although_the_device_reaches_its_relay() {
    let mut team = team();
    let start = team.world.now();
    team.set_ahead(YEAR);
    assert_eq!(team.statuses(1), [Status::Expired]);
    team.world.sync(1);
    team.world.wait(23 * HOUR);
    assert_eq!(team.holds(start), (true, true));
}

#[test]
fn a_further_day_confirms_a_jump_and_so_does_a_collection() {
    for collects in [false, true] {
        let mut team = team();
        let start = team.world.now();
        team.set_ahead(YEAR);
        match collects {
            true => drop(team.world.call(1, |device| device.collect()).unwrap()),
            false => team.world.wait(DAY + HOUR),
        }
        assert_eq!(team.holds(start), (false, false));
    }
}

#[test]
fn the_relays_clock_confirms_the_time_of_a_device_that_was_switched_off() {
    for syncs in [false, true] {
        let mut team = team();
        let start = team.world.now();
        team.world.skip(YEAR);
        if syncs {
            assert!(team.world.sync(1));
        }
        team.world.skip(61);
        assert_eq!(team.holds(start), (!syncs, !syncs));
    }
}

#[test]
fn a_relay_that_is_ahead_erases_nothing_early() {
    let mut team = Team::new(&[Role::Writer], |policy| policy.keep_messages = Some(HOUR));
    team.world.phones[1].skew.store(-1000 * DAY as i64, Ordering::Relaxed);
    team.say(0, "today");
    for _ in 0..2 {
        assert!(team.world.sync(1));
        team.world.skip(61);
    }
    assert_eq!(team.texts(1), ["today"]);
}
