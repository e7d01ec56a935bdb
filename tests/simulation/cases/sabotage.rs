//! Members who try to make another device keep a secret too long, or lose one too soon.

use ampoule::Status;

use crate::mallory::Mallory;
use crate::team::Team;
use crate::world::{DAY, Host, MINUTE};

#[test]
fn a_device_that_is_left_out_of_the_top_root_erases_all_the_same() {
    for catches_up_first in [false, true] {
        let mut team = Team::writers(2);
        team.rekey(0, false);
        team.converge();
        team.world.wait(15 * DAY);
        team.say(0, "secret");
        if catches_up_first {
            team.converge();
            team.world.wait(15 * DAY);
        }
        team.world.sync(2);
        team.forge(2, |mallory| {
            mallory.junk_root(mallory.ledger.reducer.top_root(), &[]);
        });
        assert!(team.world.sync(0) && team.world.sync(1));
        assert!(team.texts(1) == ["secret"] && team.is_exposed(1));
        team.world.wait(2 * MINUTE);
        team.world.wait(14 * DAY + 1);
        assert!(!team.is_exposed(1), "{catches_up_first}");
    }
}

/// Has device 2 start a long upload to device 1, and stop in the middle of it.
fn stall_a_catch_up(team: &mut Team) -> usize {
    team.queue(2, &vec!["x".repeat(20_000); 150]);
    team.world.export(2).unwrap();
    let held = |team: &mut Team| team.status(1).channels[0].current_gen;
    let (before, wire) = (held(team), team.world.dial(Host::Phone(2), Host::Phone(1)));
    while held(team) == before {
        assert!(team.world.step());
    }
    team.world.stall(wire);
    wire
}

#[test]
fn a_peer_that_never_ends_its_catch_up_does_not_stop_acknowledgements() {
    let mut team = Team::writers(2);
    stall_a_catch_up(&mut team);
    team.rekey(0, false);
    let (seat, before) = (team.seat(1), team.ledger(0));
    let mut replaced = Vec::new();
    for _ in 0..2 {
        assert!(team.world.sync(1) && team.world.sync(0));
        let key = team.ledger(0).reducer.agreement_key(seat);
        replaced.push(key != before.reducer.agreement_key(seat));
        (0..30).for_each(|_| team.world.wait(21));
    }
    assert_eq!(replaced, [false, true]);
}

#[test]
fn one_catch_up_after_another_puts_erasure_off_only_for_a_while() {
    let mut team = Team::writers(2);
    team.say(0, "secret");
    team.converge();
    team.rekey(0, true);
    team.world.sync(2);
    let (old, mut held) = (team.ledger(0).sealings[0].anchor.root, Vec::new());
    for _ in 0..4 {
        assert!(team.world.sync(1));
        let wire = stall_a_catch_up(&mut team);
        team.world.wait(4 * MINUTE);
        team.world.call(1, |device| device.collect()).unwrap();
        held.push(team.world.phones[1].disk.keyring().roots(team.group).any(|(it, _)| it == old));
        team.world.cut(wire);
        team.world.settle();
    }
    assert_eq!(held, [true, true, true, false]);
}

#[test]
fn a_removed_members_flood_of_roots_does_not_push_out_the_groups() {
    let mut team = Team::writers(2);
    team.remove(0, "m2");
    team.say(0, "before");
    team.converge();
    let (seat, log) = (team.seat(0), team.world.log_of(0, team.group));
    let mut mallory = Mallory::new(&mut team.world, 2, team.group, &log).unwrap();
    let mut top = mallory.ledger.reducer.top_root();
    (0..4100).for_each(|_| top = Some(mallory.junk_root(top, &[seat])));
    let bundle = team.world.export(0).unwrap().with_only(team.group, mallory.written);
    team.world.import(0, &bundle, 1000).unwrap();
    team.world.call(0, |device| device.collect()).unwrap();
    team.say(1, "after");
    team.world.sync(0);
    assert_eq!(team.texts(0), ["before", "after"]);
}

#[test]
fn a_backdated_root_does_not_have_a_key_erased_for_an_old_compromise() {
    let mut team = Team::writers(2);
    team.rekey(0, true);
    team.converge();
    team.world.command(1, |tx| tx.membership().rekey(team.group, false)).unwrap();
    team.queue(1, &["concurrent".to_owned()]);
    let (in_the_post, seat) = (team.world.export(1).unwrap(), team.seat(0));
    team.forge(2, |mallory| {
        mallory.junk_root(None, &[seat]);
    });
    team.rekey(0, false);
    team.world.call(0, |device| device.collect()).unwrap();
    team.world.import(0, &in_the_post, 100).unwrap();
    assert_eq!(team.statuses(0), [Status::Read]);
}
