//! Members and devices that come and go.

use std::collections::BTreeSet;

use ampoule::{ErrorKind, NoticeKind, Role, Status};
use ampoule_amp::Keyring;
use ampoule_journal::{
    Body, Fact, Generation, Grant, Kind, Leave, MessagesBuilder, Removal, SigningKey, Target,
};

use crate::ledger::Ledger;
use crate::mallory::{Mallory, Trick};
use crate::team::Team;
use crate::world::{DAY, Host};

#[test]
fn two_admins_add_and_remove_at_once_and_all_agree_in_every_order() {
    let mut team = Team::new(&[Role::Admin, Role::Admin, Role::Writer, Role::Writer], |_| ());
    for member in ["x", "y"] {
        team.world.join(member);
    }
    team.converge();
    team.add(1, "x", Role::Writer);
    team.remove(1, "m3");
    team.add(2, "y", Role::Writer);
    team.remove(2, "m4");
    team.add(2, "m3", Role::Writer);

    // Every interleaving of the two admins' facts, forwards and backwards, on copies of one device.
    let (group, base) = (team.group, team.world.export(0).unwrap());
    // The facts that reduction ignores for X-Wing travel with the next one.
    let is_reduced = |entry: &Vec<u8>| {
        ![Kind::XWING_CARDS, Kind::GROUP_SECRET].contains(&Fact::decode(entry).unwrap().kind)
    };
    let logs =
        [1, 2].map(|admin| team.world.log_of(admin, group).split_off(base.payloads(group).len()));
    let [left, right] = logs.each_ref().map(|log| Vec::from_iter(log.split_inclusive(is_reduced)));
    let (pristine, total, mut hashes) =
        (team.world.phones[0].disk.copy(), left.len() + right.len(), BTreeSet::new());
    for mask in (0u32..1 << total).filter(|mask| mask.count_ones() as usize == left.len()) {
        let (mut left, mut right) = (left.iter(), right.iter());
        let pick = |bit| if mask >> bit & 1 == 1 { left.next() } else { right.next() };
        let forwards: Vec<_> = (0..total).filter_map(pick).copied().flatten().cloned().collect();
        for order in [forwards.iter().rev().cloned().collect(), forwards] {
            team.world.restore(0, pristine.copy());
            team.world.import(0, &base.with_only(group, order), 1).unwrap();
            hashes.insert(team.status(0).state_hash);
        }
    }
    assert_eq!(hashes.len(), 1);

    team.converge();
    let left = [0, 1, 2, 5, 6];
    left.into_iter().for_each(|phone| team.say(phone, &format!("from {phone}")));
    team.converge();
    for phone in left {
        assert_eq!(team.members(phone), ["m0", "m1", "m2", "x", "y"]);
        assert_eq!(team.texts(phone), left.map(|phone| format!("from {phone}")));
        assert_eq!(team.status(phone).state_hash, team.status(0).state_hash);
    }
}

#[test]
fn a_removed_member_with_its_old_files_reads_nothing_later_and_writes_nothing_that_counts() {
    let mut team = Team::writers(2);
    team.say(2, "before");
    team.converge();
    let old_files = team.world.phones[2].disk.copy();
    team.remove(0, "m2");
    team.say(0, "after, from the admin");
    team.say(1, "after, from a writer");

    let ledger = team.ledger(1);
    let opened = ledger.opened(&ledger.plunder(&old_files.keyrings()));
    assert_eq!((opened.len(), ledger.sealings.len(), opened[0].generation), (1, 3, Generation(0)));

    team.converge();
    let state = team.status(0).state_hash;
    team.world.restore(2, old_files);
    team.queue(2, &["continued".to_owned()]);
    let continued = team.world.export(2).unwrap();
    team.world.import(0, &continued, 100).unwrap();
    team.forge(2, |mallory| mallory.play(Trick::Backdate).unwrap());
    let whole = team.world.export(0).unwrap();
    team.world.import(2, &whole, 100).unwrap();
    team.converge();

    assert_eq!(team.texts(2), ["before"]);
    for phone in [0, 1] {
        assert_eq!(team.texts(phone), ["before", "after, from the admin", "after, from a writer"]);
        assert_eq!(team.statuses(phone).iter().filter(|it| **it == Status::Withdrawn).count(), 2);
        assert_eq!(team.status(phone).state_hash, state);
    }
    assert!(team.notices(2).contains(&NoticeKind::Removed));
}

#[test]
fn the_relay_serves_a_removed_device_its_removal_and_no_message() {
    let mut team = Team::writers(1);
    team.say(0, "before, but not fetched");
    team.remove(0, "m1");
    team.say(0, "after");
    assert!(team.world.sync(1));
    assert_eq!((team.members(1), team.statuses(1)), (vec!["m0".to_owned()], vec![]));
    let refusal = team.world.command(1, |tx| tx.membership().rekey(team.group, false)).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NotPermitted);

    team.add(0, "m1", Role::Writer);
    team.say(0, "welcome back");
    team.converge();
    assert_eq!(team.statuses(1), [Status::Read, Status::BeforeJoin, Status::Read]);
}

#[test]
fn a_voided_removal_is_reported_and_issued_again() {
    let mut team = Team::new(&[Role::Admin, Role::Admin, Role::Writer], |_| ());
    team.remove(1, "m3");
    team.world.sync_with(1, Host::Phone(2));
    assert_eq!(team.members(2), ["m0", "m1", "m2"]);
    team.remove(0, "m1");
    team.world.sync(0);
    team.converge();
    assert!(team.notices(2).contains(&NoticeKind::RemovalVoided));
    assert_eq!(team.members(0), ["m0", "m2"]);
}

#[test]
fn a_leaver_keeps_what_it_sent_and_an_admin_cuts_it_off() {
    let mut team = Team::writers(1);
    team.queue(1, &["goodbye".to_owned()]);
    let unsealed = team.world.command(1, |tx| tx.membership().leave(team.group));
    assert_eq!(unsealed.unwrap_err().kind(), ErrorKind::NotYet);
    team.world.export(1).unwrap();
    team.world.command(1, |tx| tx.membership().leave(team.group)).unwrap();
    team.converge();
    team.forge(1, |mallory| {
        let ((at, next), id) = (mallory.position().unwrap(), mallory.id());
        let mut body = MessagesBuilder::new(at.id, Generation(next), 1, 0);
        body.push(id, &[0; 12], b"", |_| Ok::<_, ()>([0; 16])).unwrap();
        mallory.write_messages(&body.finish());
    });
    assert_eq!(
        (team.members(0), team.statuses(0)),
        (vec!["m0".to_owned()], vec![Status::Read, Status::Withdrawn])
    );
    assert!(!team.notices(1).contains(&NoticeKind::Removed));
}

#[test]
fn a_clone_notices_and_takes_a_fresh_seat_and_both_sides_of_the_fork_stand() {
    let mut team = Team::writers(1);
    team.say(1, "common");
    let clone = team.world.copy_home(1);
    team.say(1, "from the original");
    team.queue(clone, &["from the clone".to_owned()]);
    team.world.export(clone).unwrap();
    team.converge();
    [1, clone, 0].into_iter().for_each(|phone| team.say(phone, "afterwards"));
    team.converge();

    let ledger = team.ledger(0);
    assert_eq!(
        (ledger.reducer.roster().live_seats().count(), ledger.reducer.roster().seats().count()),
        (3, 6)
    );
    for phone in [1, clone] {
        assert!(team.notices(phone).contains(&NoticeKind::Cloned));
        assert_eq!((team.texts(phone).len(), team.texts(phone)), (6, team.texts(0)));
    }
}

#[test]
fn a_name_that_an_admin_has_made_up_is_marked() {
    let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
    let rng = &mut team.world.rng;
    let impostor =
        ampoule_amp::Keyring::first_device("m2", &ampoule_journal::SigningKey::generate(rng), rng);
    let (member, devices) = (impostor.member().clone(), vec![impostor.card()]);
    let grant = ampoule_journal::Grant { member, devices, role: Role::Writer, after: Vec::new() };
    team.forge(1, |mallory| {
        mallory.write(Body::Grant(grant));
    });
    let members = team.members(0);
    assert!(members[..3] == ["m0", "m1", "m2"] && members[3].starts_with("m2#"), "{members:?}");
    team.remove(0, &members[3]);
    assert_eq!(team.members(0), ["m0", "m1", "m2"]);
}

#[test]
fn a_device_linked_while_its_member_was_being_added_gets_a_seat() {
    let mut team = Team::writers(0);
    let first = team.world.join("late");
    team.converge();
    let link = team.world.command(first, |tx| tx.devices().link_device()).unwrap();
    team.world.sync(first);
    let second = team.world.collect(&link).unwrap();
    team.add(0, "late", Role::Writer);
    team.converge();
    team.say(second, "from the second device");
    team.converge();
    assert_eq!(team.texts(0), ["from the second device"]);
    assert_eq!(team.world.collect(&link).err().map(|error| error.kind()), Some(ErrorKind::BadLink));
}

#[test]
fn an_unused_device_link_expires_and_its_seats_are_removed() {
    let mut team = Team::writers(1);
    let link = team.world.command(1, |tx| tx.devices().link_device()).unwrap();
    team.converge();
    assert_eq!(team.ledger(0).reducer.roster().live_seats().count(), 3);
    team.world.wait(DAY + 1);
    assert_eq!(team.world.collect(&link).err().map(|error| error.kind()), Some(ErrorKind::BadLink));
    team.world.wait(DAY);
    team.converge();
    assert_eq!(team.ledger(0).reducer.roster().live_seats().count(), 2);
    assert_eq!(team.world.command(1, |tx| tx.devices().list()).unwrap().len(), 1);
}

#[test]
fn a_device_removed_with_the_kit_and_seated_again_elsewhere_is_reported_and_can_be_removed() {
    let mut team = Team::writers(0);
    let phone = team.world.join("ana");
    let link = team.world.command(phone, |tx| tx.devices().link_device()).unwrap();
    team.converge();
    let laptop = team.world.collect(&link).unwrap();
    team.converge();
    let (id, kit) = (
        team.world.command(phone, |tx| Ok(tx.devices().device_id())).unwrap(),
        team.world.authorities["ana"].clone(),
    );
    team.world.command(laptop, |tx| tx.devices().remove_device(&id, &[], Some(&kit))).unwrap();
    team.add(0, "ana", Role::Writer);
    team.converge();
    let stolen = team.world.phones[phone].disk.keyring().device().public();
    assert!(team.ledger(0).is_live(stolen) && team.notices(laptop) == [NoticeKind::StraySeat]);

    team.world.command(laptop, |tx| tx.devices().remove_device(&id, &[], Some(&kit))).unwrap();
    team.converge();
    assert!(!team.ledger(0).is_live(stolen));
    team.say(laptop, "still here");
}

#[test]
fn a_removal_that_was_issued_again_and_voided_again_is_issued_a_third_time() {
    let mut team = Team::new(&[Role::Admin, Role::Admin, Role::Writer], |_| ());
    let seat = team.seat(3);
    let grant = team.ledger(0).reducer.roster().seat(seat).unwrap().grant;
    let bundle = team.world.export(1).unwrap();
    let mut admin =
        Mallory::new(&mut team.world, 1, team.group, &bundle.payloads(team.group)).unwrap();
    admin.write(Body::Removal(Removal { target: Target::Grant(grant), cut: Vec::new() }));
    team.world.import(2, &bundle.with_only(team.group, admin.written), 100).unwrap();
    team.remove(0, "m1");
    team.world.sync(0);
    team.converge();
    assert_eq!(team.members(0), ["m0", "m2"]);
}

#[test]
fn removing_a_stolen_device_also_removes_the_grant_that_it_gave_itself() {
    let mut team = Team::writers(0);
    let link = team.world.command(0, |tx| tx.devices().link_device()).unwrap();
    team.converge();
    let stolen = team.world.collect(&link).unwrap();
    team.converge();
    let (keys, rng) = (team.world.phones[stolen].disk.keyring(), &mut team.world.rng);
    let (member, key) = (keys.member().clone(), SigningKey::generate(rng));
    let devices = vec![Keyring::new(member.clone(), keys.certify(key.public()), key, rng).card()];
    team.forge(stolen, |thief| {
        thief.write(Body::Grant(Grant { member, devices, role: Role::Admin, after: Vec::new() }));
    });
    team.converge();
    let id = team.world.command(stolen, |tx| Ok(tx.devices().device_id())).unwrap();
    team.world.command(0, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    let ledger = team.ledger(0);
    let roster = ledger.reducer.roster();
    let uncut = roster.seats().filter(|seat| !seat.is_authority() && roster.is_uncut(seat.id));
    assert_eq!(Vec::from_iter(uncut.map(|seat| seat.id)), [team.seat(0)]);
}

#[test]
fn a_member_with_a_senior_grant_and_no_device_under_it_is_not_called_removed() {
    let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
    team.add(0, "m2", Role::Admin);
    team.converge();
    team.forge(2, |mallory| {
        let Ledger { reducer, facts, .. } = &mut mallory.ledger;
        let member = reducer.roster().seat(mallory.seat).unwrap().member;
        let senior =
            reducer.roster().live_seats().find(|it| (it.member, it.role) == (member, Role::Admin));
        mallory.seat = senior.unwrap().id;
        mallory.control = reducer.tips(facts, mallory.seat).unwrap().control.pop();
        mallory.write(Body::Leave(Leave { whole_grant: false, tip: None }));
    });
    assert!(team.world.sync(0) && team.world.sync(1));
    let removal =
        team.world.command(1, |tx| tx.membership().remove(team.group, &["m2".to_owned()]));
    assert_eq!(removal.unwrap_err().kind(), ErrorKind::NotPermitted);
}
