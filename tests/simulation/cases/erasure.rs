//! Secrets and texts that must go.

use std::collections::HashSet;

use ampoule::{Role, Status};
use ampoule_journal::{Fact, Kind, NoteKey, Store};

use crate::bundle::log_of;
use crate::team::{Team, numbered, small_window};
use crate::world::{DAY, MINUTE};

#[test]
fn once_erasure_is_due_no_byte_of_the_files_holds_an_erased_secret() {
    let mut team = Team::new(&[Role::Writer, Role::Writer], small_window);
    for round in 0..4 {
        team.queue(round % 2, &numbered("text", 40));
        team.world.sync(round % 2);
        team.rekey(round % 2, false);
    }
    // Device 2 is away all the while, so only the horizon can make the roots due.
    for phone in [0, 1, 0] {
        team.world.sync(phone);
    }
    team.world.wait(2);
    let ledger = team.ledger(0);
    let (ever, group) = (team.world.phones[0].disk.keyrings(), team.group);
    let in_files = |team: &Team, secrets: &HashSet<[u8; 32]>| {
        let files = team.world.phones[0].disk.files();
        let windows =
            files.database.array_windows().chain(files.keys.last().unwrap().array_windows());
        windows.filter(|window| **window != [0; 32] && secrets.contains(*window)).count()
    };
    let (top, current) = (ledger.reducer.top_root().unwrap().id, ever.last().unwrap());
    let roots = ledger.plunder(&ever);
    let mut secrets: HashSet<_> =
        roots.iter().filter(|(id, _)| **id != top).map(|(_, it)| *it.0.expose()).collect();
    for sealing in &ledger.sealings {
        let key = ledger.base_key(&sealing.anchor, &roots).unwrap();
        secrets.extend([*key.expose(), *key.message_key(sealing.generation, sealing.seat)]);
    }
    let seat = ledger
        .reducer
        .roster()
        .live_seats()
        .find(|seat| seat.key == current.device().public())
        .unwrap();
    let live = [ledger.reducer.agreement_key(seat.id).unwrap().0, current.prekey()];
    let keys = ever.iter().flat_map(|keyring| keyring.agreement_secrets(group));
    secrets.extend(keys.filter(|key| !live.contains(&key.public())).map(|key| *key.expose()));

    team.world.wait(13 * DAY);
    assert!(
        in_files(&team, &secrets) >= 8,
        "they are kept for the absent member, and the search finds them"
    );
    team.world.wait(DAY + 1);
    assert_eq!(in_files(&team, &secrets), 0);
    assert!(ledger.opened(&ledger.plunder(&[team.world.phones[0].disk.keyring()])).is_empty());
    assert_eq!(team.texts(0).len(), 160);
}

#[test]
fn a_message_past_the_horizon_or_an_admins_compromise_says_that_it_expired() {
    for compromised in [false, true] {
        let mut team = Team::writers(1);
        team.queue(1, &["late".to_owned()]);
        let in_the_post = team.world.export(1).unwrap();
        team.rekey(0, compromised);
        team.world.wait(2);
        if !compromised {
            let copy = team.world.phones[0].disk.copy();
            team.world.wait(13 * DAY);
            team.world.import(0, &in_the_post, 100).unwrap();
            assert_eq!(team.statuses(0), [Status::Read]);
            team.world.restore(0, copy);
            // The copy finds that the clock has jumped, and believes that a day later.
            team.world.wait(MINUTE + 1);
            team.world.wait(DAY + 1);
        }
        team.world.import(0, &in_the_post, 100).unwrap();
        assert_eq!(team.statuses(0), [Status::Expired]);

        // Its sender has had no confirmation, and so seals it again.
        team.converge();
        assert_eq!(
            (team.texts(0), team.texts(1)),
            (vec!["late".to_owned()], vec!["late".to_owned()])
        );
    }
}

#[test]
fn expired_text_is_gone_and_no_replay_brings_it_back() {
    let mut team = Team::new(&[Role::Writer], |policy| {
        (policy.keep_messages, policy.horizon) = (Some(DAY), MINUTE)
    });
    team.say(0, "short-lived");
    team.converge();
    team.world.wait(DAY / 2);
    team.say(1, "younger");
    team.converge();
    let earlier = team.world.phones[1].disk.copy();
    team.world.wait(DAY / 2);
    assert_eq!(team.statuses(1), [Status::Expired, Status::Read]);

    // The old database with the new key file, and a clock set back: it is the key that is gone.
    let now = team.world.phones[1].disk.copy();
    earlier.files().keys = now.files().keys.clone();
    team.world.restore(1, earlier);
    team.world.phones[1].skew.store(-1000 * DAY as i64 / 2, std::sync::atomic::Ordering::Relaxed);
    assert_eq!(team.statuses(1), [Status::Expired, Status::Read]);
    team.world.phones[1].skew.store(0, std::sync::atomic::Ordering::Relaxed);
    team.world.restore(1, now);

    let collected = team.world.call(1, |device| device.collect()).unwrap();
    assert_eq!((collected.messages_expired, collected.roots_retired), (1, 1));
    team.converge();
    team.world.wait(2 * MINUTE);
    let ledger = team.ledger(1);
    assert!(ledger.opened(&ledger.plunder(&[team.world.phones[1].disk.keyring()])).is_empty());
}

#[test]
fn an_admins_compromise_also_takes_the_prekey() {
    let mut team = Team::writers(1);
    team.say(0, "under the root that was wrapped to the prekey");
    team.converge();
    assert!(team.is_exposed(1));
    team.rekey(0, true);
    team.converge();
    assert!(!team.is_exposed(0) && !team.is_exposed(1));
}

#[test]
fn one_groups_long_horizon_does_not_hold_the_prekey_of_another() {
    let mut team = Team::writers(0);
    let victim = team.world.join("victim");
    team.converge();
    let mut policy = ampoule::Policy::default();
    policy.horizon = 36_500 * DAY;
    let other =
        team.world.command(0, |tx| tx.membership().create_group("other", policy)).unwrap().id;
    team.world
        .command(0, |tx| tx.membership().add(other, &["victim".to_owned()], Role::Reader))
        .unwrap();
    team.add(0, "victim", Role::Reader);
    team.say(0, "secret");
    team.rekey(0, false);
    team.converge();
    assert!(team.is_exposed(victim));
    team.world.wait(14 * DAY + 1);
    assert!(!team.is_exposed(victim));
}

#[test]
fn a_device_that_only_ever_uses_bundles_erases_too() {
    let mut team = Team::writers(0);
    let courier = team.world.join("courier");
    team.converge();
    team.add(0, "courier", Role::Writer);
    let bundle = team.world.export(0).unwrap();
    team.world.import(courier, &bundle, 100).unwrap();
    for _ in 0..2 {
        team.queue(courier, &["by hand".to_owned()]);
        team.world.export(courier).unwrap();
        team.world.command(courier, |tx| tx.membership().rekey(team.group, false)).unwrap();
    }
    assert!(team.is_exposed(courier));
    team.world.wait(2 * MINUTE);
    team.world.wait(14 * DAY + 1);
    assert!(!team.is_exposed(courier));
}

#[test]
fn the_working_set_does_not_grow_with_bumps_and_pruned_checkpoints_still_serve() {
    let mut team = Team::new(&[Role::Writer], small_window);
    team.say(0, "first");
    team.converge();
    team.queue(1, &["under the first checkpoint".to_owned()]);
    let late = team.world.export(1).unwrap();
    let mut sizes = Vec::new();
    for _ in 0..2 {
        team.queue(0, &numbered("text", 1100));
        team.world.sync(0);
        let mut ledger = team.ledger(0);
        ledger.reducer.save(&mut ledger.facts).unwrap();
        let seats = ledger.reducer.roster().seats();
        let snapshots =
            seats.filter_map(|seat| ledger.facts.note(NoteKey(b's', *seat.id.as_bytes())).unwrap());
        sizes.push(snapshots.map(|snapshot| snapshot.len()).sum::<usize>());
    }
    assert!(
        team.status(0).channels[0].chan_epoch > 250 && sizes[0] > 0 && sizes[1] < sizes[0] + 32,
        "{sizes:?}"
    );
    team.world.import(0, &late, 100).unwrap();
    assert!(team.texts(0)[..3].contains(&"under the first checkpoint".to_owned()));
}

#[test]
fn a_device_that_adds_its_own_member_again_still_replaces_its_prekey() {
    let mut team = Team::new(&[Role::Admin], |_| ());
    let bundle = team.world.export(1).unwrap();
    // Its second device is in the directory before the group knows of it.
    let second = team.world.recover("m1", Some(&bundle), false);
    let mut directory = team.world.export(second).unwrap();
    directory.entries.retain(|(log, _)| *log != log_of(team.group));
    team.world.import(1, &directory, 100).unwrap();
    team.add(1, "m1", Role::Admin);
    assert_eq!(team.ledger(1).reducer.roster().active_grants().count(), 3);

    team.converge();
    team.say(0, "secret");
    team.rekey(0, false);
    team.converge();
    team.world.wait(14 * DAY + 1);
    let ledger = team.ledger(0);
    assert!(ledger.opened(&ledger.plunder(&[team.world.phones[1].disk.keyring()])).is_empty());
}

#[test]
fn no_key_is_erased_while_a_message_that_a_cut_keeps_waits_for_its_root() {
    let mut team = Team::writers(1);
    team.world.command(1, |tx| tx.membership().rekey(team.group, false)).unwrap();
    team.queue(1, &["early".to_owned()]);
    let whole = team.world.export(1).unwrap();
    let is_message = |fact: &Vec<u8>| Fact::decode(fact).unwrap().kind == Kind::MESSAGE;
    let message = whole.payloads(team.group).into_iter().filter(is_message).collect();
    team.world.import(0, &whole.with_only(team.group, message), 100).unwrap();
    team.remove(0, "m1");
    for _ in 0..2 {
        team.rekey(0, false);
        team.world.wait(2);
    }
    team.world.import(0, &whole, 100).unwrap();
    assert_eq!(team.texts(0), ["early"]);
}

#[test]
fn a_seat_that_is_left_because_of_a_copy_is_not_past_its_root() {
    let mut team = Team::writers(1);
    let copy = team.world.phones[1].disk.copy();
    team.say(1, "one");
    team.queue(1, &["late".to_owned()]);
    let in_the_post = team.world.export(1).unwrap();
    team.world.restore(1, copy);
    team.world.sync(1);
    team.rekey(0, false);
    team.converge();
    team.world.import(0, &in_the_post, 100).unwrap();
    assert_eq!(team.texts(0), ["one", "late"]);
}

#[test]
fn a_clock_that_was_once_ahead_does_not_keep_later_text_for_longer() {
    let mut team = Team::new(&[], |policy| policy.keep_messages = Some(DAY));
    team.say(0, "before");
    let skew = team.world.phones[0].skew.clone();
    skew.store(365 * 1000 * DAY as i64, std::sync::atomic::Ordering::Relaxed);
    team.world.call(0, |device| device.collect()).unwrap();
    skew.store(0, std::sync::atomic::Ordering::Relaxed);
    team.world.reboot(0);
    team.world.wait(MINUTE);
    team.say(0, "after");
    assert_eq!(team.texts(0), ["after"]);
    team.world.wait(DAY + 1);
    assert_eq!(team.statuses(0), [Status::Expired; 2]);
}

#[test]
fn in_a_quiet_group_the_root_of_expired_text_is_replaced_and_erased_unasked() {
    let mut team = Team::new(&[Role::Writer; 2], |policy| policy.keep_messages = Some(DAY));
    team.say(1, "the last word");
    team.converge();
    let roots = team.status(0).context_epoch;
    team.world.wait(7 * DAY);
    team.converge();
    assert_eq!(team.status(0).context_epoch, roots + 1);
    team.world.wait(15 * DAY);
    team.converge();
    assert_eq!(team.status(0).context_epoch, roots + 1);
    assert!((0..3).all(|phone| !team.is_exposed(phone)));
}

#[test]
fn a_compromise_also_erases_a_void_root_that_outranks_its_own() {
    let mut team = Team::new(&[Role::Writer, Role::Admin], |_| ());
    let group = team.group;
    team.remove(2, "m1");
    for _ in 0..4 {
        team.world.command(1, |tx| tx.membership().rekey(group, false)).unwrap();
    }
    team.queue(1, &numbered("past the cut", 1));
    team.carry(1, 0);
    team.carry(2, 0);
    team.rekey(0, true);
    let (top, ever) = (team.ledger(0).reducer.top_root(), team.world.phones[0].disk.keyrings());
    assert!(ever.iter().flat_map(|it| it.roots(group)).any(|(rank, _)| Some(rank) > top));
    team.converge();
    assert!(!team.is_exposed(0));
}
