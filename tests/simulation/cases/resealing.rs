//! Messages that meet keys which their recipients no longer have.

use ampoule::{Policy, Role, Status};

use crate::team::{Team, numbered};
use crate::world::{DAY, Host, MINUTE};

/// Device 1 is restored and seals under a root that device 2 has erased. Device 2 is removed before
/// the second sealing, and m3 is added after it.
fn miss_both_copies(change: impl FnOnce(&mut Policy)) -> Team {
    let mut team = Team::new(&[Role::Writer, Role::Writer], change);
    team.rekey(0, false);
    team.converge();
    let copy = team.world.phones[1].disk.copy();
    team.rekey(0, false);
    team.converge();
    team.world.call(2, |device| device.collect()).unwrap();
    team.world.restore(1, copy);
    team.queue(1, &["late".to_owned()]);
    team.world.export(1).unwrap();
    team.remove(0, "m2");
    team.world.sync(0);
    team.converge();
    team.world.join("m3");
    team.world.sync(0);
    team.add(0, "m3", Role::Writer);
    team.converge();
    assert_eq!((team.texts(0), team.status(1).outbox), (vec!["late".to_owned()], 0));
    team
}

#[test]
fn a_device_that_comes_back_reads_what_was_sealed_again_without_it_and_a_newcomer_does_not() {
    let mut team = miss_both_copies(|_| ());
    team.world.wait(13 * DAY);
    team.add(0, "m2", Role::Writer);
    team.converge();
    for phone in 0..3 {
        assert_eq!(team.texts(phone), ["late"]);
    }
    let recovered = team.world.recover("m3", None, false);
    for newcomer in [3, recovered] {
        assert_eq!(team.statuses(newcomer), [Status::BeforeJoin]);
    }
    assert_eq!((team.ledger(0).sealings.len(), team.status(1).outbox), (3, 0));
}

#[test]
fn nothing_is_held_for_an_absent_device_past_the_horizon_or_the_expiry_of_text() {
    for (keep, wait) in [(None, 14 * DAY), (Some(DAY), DAY)] {
        let mut team = miss_both_copies(|policy| policy.keep_messages = keep);
        team.world.wait(wait);
        team.add(0, "m2", Role::Writer);
        team.converge();
        assert_eq!((team.statuses(2), team.ledger(0).sealings.len()), (vec![Status::Expired], 2));
    }
}

#[test]
fn a_message_under_the_senders_own_top_root_is_sealed_again_if_that_was_wrapped_to_an_erased_key() {
    let mut team = Team::writers(1);
    team.rekey(1, false);
    team.world.sync(0);
    team.world.wait(2 * MINUTE);
    team.world.wait(15 * DAY);
    team.queue(1, &["fresh".to_owned()]);
    team.carry(1, 0);
    assert_eq!(team.statuses(0), [Status::Expired]);
    team.converge();
    assert_eq!(team.texts(0), ["fresh"]);
}

#[test]
fn a_device_that_only_imports_keeps_the_key_that_the_others_know() {
    let mut team = Team::writers(1);
    team.world.wait(15 * DAY);
    for text in numbered("by hand", 3) {
        team.rekey(0, false);
        team.say(0, &text);
        team.carry(0, 1);
        team.world.wait(2 * MINUTE);
        team.world.wait(15 * DAY);
    }
    assert_eq!(team.texts(1), numbered("by hand", 3));
}

#[test]
fn sealing_again_that_is_cut_short_does_not_make_the_next_time_miss_later_messages() {
    let mut team = Team::writers(1);
    team.queue(1, &vec!["x".repeat(20_000); 100]);
    team.world.export(1).unwrap();
    team.rekey(0, false);
    team.carry(0, 1);
    team.queue(1, &["last".to_owned()]);
    team.world.export(1).unwrap();

    team.world.dial(Host::Phone(1), Host::Relay);
    let sealed = |team: &mut Team| team.status(1).channels[0].current_gen;
    let before = sealed(&mut team);
    while sealed(&mut team) == before {
        assert!(team.world.step());
    }
    team.world.reboot(1);
    assert!(sealed(&mut team) < before + 100);
    team.world.settle();
    team.world.sync(0);
    team.rekey(0, true);
    team.world.wait(2 * MINUTE);
    team.converge();
    assert_eq!(team.texts(0).len(), 101);
}

#[test]
fn the_wait_for_an_absent_device_counts_from_the_first_sealing() {
    let mut team = Team::new(&[Role::Writer; 2], |policy| policy.keep_messages = Some(DAY));
    team.queue(1, &["short-lived".to_owned()]);
    team.world.export(1).unwrap();
    team.remove(0, "m2");
    team.rekey(0, false);
    team.world.wait(DAY - 10 * MINUTE);
    team.converge();
    team.world.wait(10 * MINUTE);
    team.add(0, "m2", Role::Writer);
    team.converge();
    assert_eq!(team.ledger(0).sealings.len(), 2);
}

#[test]
fn a_device_that_comes_back_gets_just_the_part_that_was_first_sealed_for_it() {
    let mut team = Team::new(&[Role::Writer; 2], |policy| policy.flow_budget = Some(10));
    team.queue(1, &["for all".to_owned(), "not for 2".to_owned()]);
    team.world.export(1).unwrap();
    team.remove(0, "m2");
    team.rekey(0, false);
    team.carry(0, 1);
    team.world.wait(60 * MINUTE);
    team.world.export(1).unwrap();
    for hour in 0..6 {
        if hour == 3 {
            team.add(0, "m2", Role::Writer);
        }
        team.world.wait(60 * MINUTE);
        team.converge();
    }
    assert_eq!((team.texts(2), team.ledger(0).sealings.len()), (vec!["for all".to_owned()], 5));
}

#[test]
fn a_leaver_seals_again_what_others_can_no_longer_open() {
    let mut team = Team::writers(1);
    team.queue(1, &["in a lost bundle".to_owned()]);
    team.world.export(1).unwrap();
    team.rekey(0, true);
    team.world.wait(2 * MINUTE);
    team.carry(0, 1);
    team.world.command(1, |tx| tx.membership().leave(team.group)).unwrap();
    team.carry(1, 0);
    assert_eq!(team.texts(0), ["in a lost bundle"]);
}
