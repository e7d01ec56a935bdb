//! Members who have lost every device.

use ampoule::{ChannelId, NoticeKind, Role, Status};

use crate::team::{Team, numbered, small_window};
use crate::world::{DAY, Host};

#[test]
fn the_founder_recovers_from_a_bundle_older_than_its_removal_and_that_stands() {
    let mut team = Team::new(&[Role::Writer, Role::Writer], small_window);
    team.queue(1, &numbered("old", 100));
    team.converge();
    let stale = team.world.export(1).unwrap();
    team.remove(0, "m2");
    team.say(0, "after the bundle");
    team.converge();

    let new = team.world.recover("m0", Some(&stale), true);
    assert_eq!((team.members(new).len(), team.texts(new)), (3, numbered("old", 100)));
    team.say(new, "from the new device");
    team.queue(0, &["from the thief".to_owned()]);
    let thief = team.world.export(0).unwrap();
    team.world.import(1, &thief, 100).unwrap();
    team.converge();

    assert_eq!(team.members(1), ["m0", "m1"]);
    assert_eq!(team.texts(1)[100..], ["after the bundle", "from the new device"]);
    assert!(team.statuses(1).contains(&Status::Withdrawn) && !team.world.sync(0));
    let ledger = team.ledger(1);
    for phone in [0, 2] {
        let opened = ledger.opened(&ledger.plunder(&team.world.phones[phone].disk.keyrings()));
        assert!(opened.iter().all(|it| it.ciphertext.len() != 1 + "from the new device".len()));
    }

    // What was sealed between the bundle and the first sync opens only with the kit again.
    assert_eq!(team.statuses(new)[100], Status::BeforeJoin);
    let kit = team.world.authorities["m0"].clone();
    assert_eq!(team.world.command(new, |tx| tx.recovery().backfill(&kit)).unwrap(), 1);
    assert_eq!(team.texts(new), team.texts(1));
    team.remove(new, "m1");
}

#[test]
fn history_comes_back_long_after_every_device_has_erased_its_keys() {
    let mut team = Team::new(&[Role::Reader], small_window);
    team.queue(0, &numbered("text", 300));
    team.converge();
    team.rekey(0, true);
    team.converge();
    team.world.wait(100 * DAY);
    let new = team.world.recover("m1", None, true);
    assert_eq!(team.texts(new), numbered("text", 300));

    // The recovery key went with the kit, and the new device erases like any other.
    team.converge();
    team.world.wait(15 * DAY);
    let ledger = team.ledger(new);
    assert!(ledger.opened(&ledger.plunder(&[team.world.phones[new].disk.keyring()])).is_empty());
    let (files, kit) = (team.world.phones[new].disk.files(), &team.world.authorities["m1"]);
    let secrets = [*kit.seed().expose(), *ampoule_journal::AgreementSecret::recovery(kit).expose()];
    let mut everything =
        files.keys.iter().chain([&files.database]).flat_map(|file| file.array_windows());
    assert!(!everything.any(|window| secrets.contains(window)));
}

#[test]
fn devices_that_are_kept_go_on_beside_the_new_one() {
    let mut team = Team::writers(1);
    let bundle = team.world.export(0).unwrap();
    let new = [None, Some(&bundle)].map(|bundle| team.world.recover("m1", bundle, false));
    team.converge();
    [1, new[0], new[1]].into_iter().for_each(|phone| team.say(phone, "here"));
    team.converge();
    assert!([0, 1, new[0], new[1]].into_iter().all(|phone| team.texts(phone) == ["here"; 3]));
}

#[test]
fn of_two_recoveries_the_later_one_retires_the_earlier() {
    let mut team = Team::writers(1);
    let [first, second] = [(); 2].map(|()| team.world.recover("m1", None, true));
    assert!(!team.world.sync(first));
    team.say(second, "the last word");
    team.converge();
    assert_eq!((team.texts(0).len(), team.ledger(0).reducer.roster().live_seats().count()), (1, 2));
}

#[test]
fn a_device_that_took_its_seat_offline_hears_that_its_member_was_removed_meanwhile() {
    let mut team = Team::writers(1);
    let bundle = team.world.export(0).unwrap();
    team.remove(0, "m1");
    team.converge();
    let new = team.world.recover("m1", Some(&bundle), true);
    team.queue(new, &["anyone there?".to_owned()]);
    team.converge();
    assert!(team.notices(new).contains(&NoticeKind::Removed));
    assert_eq!(team.statuses(new), [Status::Failed]);
}

#[test]
fn a_recovered_device_warns_if_an_admin_seats_a_retired_one_again() {
    let mut team = Team::writers(1);
    let new = team.world.recover("m1", None, true);
    assert!(team.world.sync(new) && !team.notices(new).contains(&NoticeKind::StraySeat));
    team.add(0, "m1", Role::Admin);
    team.converge();
    assert!(team.notices(new).contains(&NoticeKind::StraySeat));

    let (old, kit) = (team.world.phones[1].key, team.world.authorities["m1"].clone());
    team.world
        .command(new, |tx| tx.devices().remove_device(&format!("{old:.16}"), &[], Some(&kit)))
        .unwrap();
    team.converge();
    let ledger = team.ledger(0);
    let roster = ledger.reducer.roster();
    assert!(roster.seats().filter(|seat| seat.key == old).all(|seat| !roster.is_uncut(seat.id)));
}

#[test]
fn a_recovery_from_the_bundle_of_a_recovery_that_never_synced_gets_in_at_the_relay() {
    let mut team = Team::writers(1);
    let bundle = team.world.export(0).unwrap();
    let lost_again = team.world.recover("m1", Some(&bundle), true);
    let bundle = team.world.export(lost_again).unwrap();
    let new = team.world.recover("m1", Some(&bundle), true);
    team.say(new, "second time lucky");
    assert!(team.world.sync(0));
    assert_eq!(team.texts(0), ["second time lucky"]);
}

#[test]
fn a_recovery_brings_no_expired_text_back_and_the_rest_expires_on_time() {
    let mut team = Team::new(&[Role::Writer], |it| it.keep_messages = Some(2 * DAY));
    for text in ["old", "new"] {
        team.say(0, text);
        team.converge();
        team.world.wait(DAY + DAY / 4);
    }
    let recovered = team.world.recover("m1", None, false);
    assert_eq!([team.texts(1), team.texts(recovered)], [["new"]; 2]);
    team.world.wait(DAY);
    assert_eq!(team.statuses(recovered), [Status::Expired; 2]);
    assert_eq!(team.world.problems(Host::Phone(recovered)), [""; 0]);
}

#[test]
fn a_drill_does_not_miss_a_late_message_that_a_recovery_counts_as_expired() {
    let mut team = Team::new(&[Role::Writer], |it| it.keep_messages = Some(DAY));
    team.queue(0, &["late".to_owned()]);
    team.world.wait(2 * DAY);
    team.converge();
    let recovered = team.world.recover("m1", None, false);
    assert_eq!([team.statuses(1), team.statuses(recovered)], [[Status::Read], [Status::Expired]]);

    let (group, channel) = (team.group, ChannelId::general(team.group));
    let shown = team.world.history(1, group, channel).unwrap();
    let found =
        team.world.command(recovered, |tx| tx.recovery().counterparts(group, channel, &shown));
    assert_eq!(found.unwrap(), [Some(shown[0].clone())]);
}

#[test]
fn a_rehearsal_that_is_finished_online_or_connects_afterwards_removes_nobody() {
    let mut team = Team::writers(1);
    let (route, authority) =
        (team.world.phones[0].device.route().clone(), team.world.authorities["m1"].clone());
    let scratch = team.world.add_phone("m1", |it| {
        ampoule::engine::Device::rehearse(it, "m1", &route, authority).unwrap()
    });
    team.world.dial(Host::Phone(scratch), Host::Relay);
    team.world.settle();
    let finish =
        |team: &mut Team| team.world.command(scratch, |tx| tx.recovery().finish_recovery(false));
    assert_eq!(finish(&mut team).unwrap_err().kind(), ampoule::ErrorKind::NotPermitted);

    finish(&mut team).unwrap();
    let dialled = ampoule_alsp::Input::Dialled { binding: None, verified: true, thorough: false };
    let connect = |device: &mut ampoule::engine::Device| {
        ampoule::engine::Engine::handle(
            device,
            vec![(ampoule_alsp::ConnectionId(u64::MAX >> 2), dialled)],
        )
    };
    assert!(team.world.call(scratch, connect).is_err());
    team.say(1, "still here");
    assert!(team.world.sync(1) && team.world.sync(0));
    assert_eq!(team.texts(0), ["still here"]);
}
