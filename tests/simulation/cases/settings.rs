//! The settings that a member's devices share, where they cross and where a device is stolen.

use std::sync::atomic::Ordering;

use ampoule::Role;

use crate::team::Team;

impl Team {
    fn set_display_name(&mut self, phone: usize, name: &str) {
        let name = Some(name.to_owned());
        let changed = self
            .world
            .command(phone, |tx| tx.settings().change_profile(|it| it.display_name = name));
        changed.unwrap();
    }

    fn display_name(&mut self, phone: usize) -> String {
        self.world.command(phone, |tx| tx.settings().profile()).unwrap().display_name.unwrap()
    }
}

/// A member whose first device and tablet agree on a display name, and the tablet.
fn with_tablet() -> (Team, usize) {
    let mut team = Team::writers(0);
    let tablet = team.link(0);
    team.set_display_name(0, "owner");
    team.converge();
    assert_eq!(team.display_name(tablet), "owner");
    (team, tablet)
}

#[test]
fn a_device_that_has_been_removed_changes_no_setting() {
    for (is_removed, shown) in [(false, "thief"), (true, "owner")] {
        let (mut team, tablet) = with_tablet();
        if is_removed {
            let id = format!("{:.16}", team.world.phones[tablet].key);
            team.world.command(0, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
            assert!(team.world.sync(0));
        }
        team.set_display_name(tablet, "thief");
        team.carry(tablet, 0);
        assert_eq!(team.display_name(0), shown);
    }
}

#[test]
fn a_setting_whose_version_lies_beyond_any_clock_is_ignored() {
    for (lead, shown) in [(1 << 40, "thief"), (1 << 62 | 1 << 40, "owner")] {
        let (mut team, tablet) = with_tablet();
        let skew = team.world.phones[tablet].skew.clone();
        skew.store(lead, Ordering::Relaxed);
        team.set_display_name(tablet, "thief");
        skew.store(0, Ordering::Relaxed);
        team.carry(tablet, 0);
        assert_eq!(team.display_name(0), shown);

        team.set_display_name(0, "owner again");
        team.converge();
        assert_eq!(team.display_name(0), "owner again");
    }
}

#[test]
fn of_two_profiles_with_one_version_a_group_shows_the_one_that_the_devices_settle_on() {
    for names in [["one", "two"], ["two", "one"]] {
        let (mut team, tablet) = with_tablet();
        for (phone, name) in [0, tablet].into_iter().zip(names) {
            team.set_display_name(phone, name);
        }
        let (group, other) = (team.group, team.world.join("other"));
        team.converge();
        team.add(0, "other", Role::Reader);
        team.converge();
        let shown = team.world.command(other, |tx| tx.details().profiles(group)).unwrap();
        let shown: Vec<_> = shown.into_iter().filter_map(|it| it.profile.display_name).collect();
        assert_eq!(shown, ["two"]);
        assert_eq!([0, tablet].map(|phone| team.display_name(phone)), ["two"; 2]);
    }
}

#[test]
fn a_profile_comes_back_when_a_cut_voids_the_one_that_had_replaced_it() {
    let mut team = Team::writers(1);
    let (group, tablet) = (team.group, team.link(0));
    team.set_display_name(0, "owner");
    team.converge();
    team.rekey(0, false);
    team.converge();
    let shown = |team: &mut Team| {
        let profiles = team.world.command(1, |tx| tx.details().profiles(group)).unwrap();
        Vec::from_iter(profiles.into_iter().filter_map(|it| it.profile.display_name))
    };
    team.world.disconnect(0);
    let id = format!("{:.16}", team.world.phones[tablet].key);
    team.world.command(0, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    team.set_display_name(tablet, "thief");
    assert!(team.world.sync(tablet) && team.world.sync(1));
    assert_eq!(shown(&mut team), ["thief"]);
    team.converge();
    assert_eq!(shown(&mut team), ["owner"]);
}
