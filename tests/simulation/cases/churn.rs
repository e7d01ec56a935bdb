//! Members who try to make the relay, or the rest of their group, work without end.

use ampoule::Role;
use ampoule_journal::{Body, DeviceLink, Fact, Kind, PublicKey, Removal, Target};

use crate::mallory::Mallory;
use crate::team::Team;
use crate::world::{DAY, MINUTE};

/// Writes links and removals, each of which has to be tried against each of the others.
fn blow_up_roster(mallory: &mut Mallory, pairs: usize) {
    for _ in 0..pairs {
        mallory.write(Body::Link(DeviceLink { device: mallory.card(), era: 0 }));
        let target = Target::Device { device: PublicKey::from_bytes([1; 32]), kept: Vec::new() };
        mallory.write(Body::Removal(Removal { target, cut: Vec::new() }));
    }
}

fn count(team: &mut Team, phone: usize, kind: Kind) -> usize {
    let log = team.world.log_of(phone, team.group);
    log.iter().filter(|entry| Fact::decode(entry).unwrap().kind == kind).count()
}

#[track_caller]
fn assert_the_rest_talk_and_remove_m1(team: &mut Team) {
    team.say(2, "meanwhile");
    assert!(team.world.sync(0));
    assert_eq!(team.texts(0), ["meanwhile"]);
    team.remove(0, "m1");
    team.say(0, "without m1");
    assert!(team.world.sync(2));
    assert_eq!(team.members(2), ["m0", "m2"]);
    assert_eq!(team.texts(2), ["meanwhile", "without m1"]);
}

#[test]
fn a_roster_that_is_blown_up_stops_neither_messages_nor_an_admins_removal() {
    let mut team = Team::writers(2);
    team.forge(1, |mallory| blow_up_roster(mallory, 1100));
    assert!(team.world.sync(0));
    assert_the_rest_talk_and_remove_m1(&mut team);
}

#[test]
fn one_page_cannot_take_a_roster_far_past_its_bound_and_the_rest_comes_day_by_day() {
    let mut team = Team::writers(2);
    team.forge_into(1, 1, |mallory| blow_up_roster(mallory, 1300));
    let [first, second] = [0, DAY].map(|wait| {
        team.world.wait(wait);
        assert!(team.world.sync(1) && team.world.sync(0));
        count(&mut team, 0, Kind::LINK) + count(&mut team, 0, Kind::REMOVAL)
    });
    assert!(first <= 2048 + 256 + 64 && second == first + 64, "{first}, {second}");
    assert_the_rest_talk_and_remove_m1(&mut team);
}

#[test]
fn a_member_who_holds_back_a_prerequisite_gets_only_so_many_facts_past_the_relay() {
    let (mut team, mut held_back) = (Team::writers(2), Vec::new());
    team.forge_into(1, 1, |mallory| {
        blow_up_roster(mallory, 4000);
        held_back.push(mallory.written.remove(0));
    });
    for _ in 0..3 {
        assert!(team.world.sync(1));
    }
    let bundle = team.world.export(0).unwrap().with_only(team.group, held_back);
    team.world.import(0, &bundle, 1).unwrap();
    assert!(team.world.sync(0));
    // What may wait, one more step, and a day's allowance.
    let taken = count(&mut team, 0, Kind::LINK) + count(&mut team, 0, Kind::REMOVAL);
    assert!((1024..=1024 + 256 + 64).contains(&taken), "{taken}");
    assert_the_rest_talk_and_remove_m1(&mut team);
}

#[test]
fn a_reader_can_make_its_group_write_only_so_many_roots_and_acknowledgements_in_a_day() {
    let mut team = Team::new(&[Role::Reader, Role::Writer], |_| ());
    let before = [Kind::ROOT, Kind::ACK].map(|kind| count(&mut team, 2, kind));
    for _ in 0..100 {
        team.rekey(1, false);
        assert!(team.world.sync(0) && team.world.sync(2));
        team.world.wait(MINUTE);
    }
    let [roots, acks] = [Kind::ROOT, Kind::ACK].map(|kind| count(&mut team, 2, kind));
    assert_eq!(roots - before[0], 64);
    assert!(acks - before[1] <= 3 * 32 + 3, "{acks}");

    // The reader goes on reading, and the next day the relay takes the rest.
    team.say(2, "all the same");
    assert!(team.world.sync(1));
    assert_eq!(team.texts(1), ["all the same"]);
    team.world.wait(DAY);
    team.converge();
    assert_eq!(team.status(1).state_hash, team.status(2).state_hash);
}
