//! Messages that are late, out of order or held back.

use ampoule::{NoticeKind, Role, Status};
use ampoule_journal::{Fact, Kind};
use rand::seq::SliceRandom;

use crate::bundle::log_of;
use crate::team::{Team, numbered, small_window};
use crate::world::{DAY, Host, MINUTE};

#[test]
fn a_sender_offline_through_20_bumps_and_3_rekeys_is_read_in_full() {
    let mut team = Team::new(&[Role::Writer, Role::Writer], small_window);
    let (sealed, queued) = (numbered("sealed before leaving", 20), numbered("queued", 300));
    team.queue(2, &sealed);
    team.world.export(2).unwrap();
    team.queue(2, &queued);

    let before = team.status(0).context_epoch;
    for round in 0..24 {
        team.queue(round % 2, &numbered("chatter", 9));
        assert!(team.world.sync(round % 2));
        if round % 8 == 0 {
            team.rekey(0, false);
            team.world.wait(15 * DAY);
        }
    }
    team.world.sync(0);
    let status = team.status(0);
    assert!(status.channels[0].chan_epoch >= 20 && status.context_epoch >= before + 3);

    team.converge();
    for phone in 0..3 {
        let mut texts = team.texts(phone);
        texts.retain(|text| !text.starts_with("chatter"));
        assert_eq!(texts, [&sealed[..], &queued].concat());
        assert!(team.statuses(phone).iter().all(|status| *status == Status::Read));
    }
}

#[test]
fn five_thousand_messages_reversed_or_shuffled_are_read_once_in_the_one_order() {
    let mut team = Team::writers(3);
    let texts = numbered("message", 5000);
    for (tx, texts) in texts.chunks(500).enumerate() {
        team.queue(tx % 2, texts);
        team.world.sync(tx % 2);
    }
    let mut bundle = team.world.export(1).unwrap();
    let start = bundle.entries.iter().position(|(log, _)| *log == log_of(team.group)).unwrap();
    bundle.entries[start..].reverse();
    team.world.import(2, &bundle, 40).unwrap();
    bundle.entries[start..].shuffle(&mut team.world.rng);
    team.world.import(3, &bundle, 40).unwrap();
    for phone in [2, 3] {
        assert!(team.texts(phone) == texts && team.statuses(phone).len() == texts.len());
    }
}

#[test]
fn a_bump_commits_with_f_witnesses_absent_and_senders_never_wait_for_more() {
    let mut team = Team::new(&[Role::Writer; 6], small_window);
    team.queue(0, &numbered("alone", 60));
    for phone in 0..4 {
        team.world.sync(phone);
        let channel = team.status(phone).channels.remove(0);
        assert!(
            channel.chan_epoch == 0
                && channel.pending_bump.is_some()
                && team.texts(phone).len() == 60
        );
    }
    team.world.sync(4);
    let channel = team.status(4).channels.remove(0);
    assert_eq!((channel.chan_epoch, channel.pending_bump), (1, None));
}

#[test]
fn a_flow_budget_holds_the_outbox_back_and_a_receiver_only_reports_a_breach() {
    let mut team = Team::new(&[Role::Writer], |policy| policy.flow_budget = Some(100));
    team.queue(1, &vec!["x".repeat(39); 5]);
    for read in [2, 4, 5] {
        team.converge();
        assert_eq!((team.texts(0).len(), team.status(1).outbox), (read, 5 - read as u64));
        team.world.wait(60 * MINUTE);
    }
    assert_eq!(team.notices(0), []);
    team.forge(1, |mallory| {
        let ((at, next), id) = (mallory.position().unwrap(), mallory.id());
        mallory.say(&at, next, id, &"x".repeat(5000)).unwrap();
    });
    assert_eq!((team.texts(0).len(), team.notices(0)), (6, vec![NoticeKind::OverBudget]));
}

#[test]
fn a_relay_restored_from_a_backup_is_filled_up_again() {
    let mut team = Team::writers(2);
    let backup = team.world.relay_disk.copy();
    team.queue(0, &numbered("lost by the relay", 200));
    team.world.sync(0);
    team.world.relay_disk = backup;
    team.world.crash(Host::Relay);
    team.queue(1, &numbered("meanwhile", 200));
    team.world.sync(1);
    team.converge();
    assert_eq!((team.texts(2).len(), team.texts(2)), (400, team.texts(0)));
}

#[test]
fn a_message_queued_under_a_larger_budget_still_goes() {
    let mut team = Team::writers(1);
    team.queue(1, &["x".repeat(5000), "small".to_owned()]);
    team.world
        .command(0, |tx| tx.membership().change_policy(team.group, |it| it.flow_budget = Some(100)))
        .unwrap();
    team.world.sync(0);
    for read in [1, 2] {
        team.converge();
        assert_eq!(team.texts(0).len(), read);
        team.world.wait(60 * MINUTE);
    }
}

#[test]
fn messages_below_a_missing_tip_of_a_cut_wait_and_are_not_called_withdrawn() {
    let mut team = Team::writers(2);
    team.say(1, "first");
    team.converge();
    team.say(1, "last");
    team.world.sync(0);
    team.remove(0, "m1");
    let whole = team.world.export(0).unwrap();
    let mut lacking = whole.clone();
    let is_message = |payload| Fact::decode(payload).is_ok_and(|fact| fact.kind == Kind::MESSAGE);
    lacking
        .entries
        .remove(whole.entries.iter().rposition(|(_, entry)| is_message(&entry.payload)).unwrap());
    team.world.import(2, &lacking, 100).unwrap();
    assert_eq!(team.statuses(2), [Status::Waiting]);
    team.world.import(2, &whole, 100).unwrap();
    assert_eq!(team.texts(2), ["first", "last"]);
}

#[test]
fn a_message_that_was_queued_before_its_senders_removal_fails_and_never_goes_out() {
    for hears_of_the_removal_first in [true, false] {
        let mut team = Team::writers(1);
        team.queue(1, &["weeks old".to_owned()]);
        team.remove(0, "m1");
        assert!(team.world.sync(0));
        if hears_of_the_removal_first {
            assert!(team.world.sync(1));
            assert_eq!(team.statuses(1), [Status::Failed]);
        }
        team.world.wait(30 * DAY);
        team.add(0, "m1", Role::Writer);
        team.converge();
        team.say(1, "new");
        team.converge();
        assert_eq!(team.texts(0), ["new"]);
        assert!(team.notices(1).contains(&NoticeKind::SendFailed));
        team.world.reboot(1);
        assert_eq!(team.statuses(1), [Status::Read, Status::Failed]);
        assert_eq!(team.texts(1), ["new", "weeks old"]);
        assert_eq!(team.status(1).outbox, 0);
    }
}

/// A team whose second device has sent `text`, and holds the relay's acknowledgement of it back.
fn holding_an_acknowledgement(text: &str) -> Team {
    let mut team = Team::writers(1);
    team.say(1, "first");
    team.world.converge();
    team.queue(1, &[text.to_owned()]);
    while team.world.phones[1].device.ack_timeout().is_none() {
        assert!(team.world.step());
    }
    team
}

#[test]
fn an_acknowledgement_shares_the_commit_of_the_next_message() {
    let mut team = holding_an_acknowledgement("second");
    let syncs = |team: &Team| team.world.phones[1].disk.files().syncs;
    let mut costs = Vec::new();
    for text in ["third", "fourth"] {
        let before = syncs(&team);
        team.queue(1, &[text.to_owned()]);
        while team.world.phones[1].device.ack_timeout().is_none() {
            assert!(team.world.step());
        }
        costs.push(syncs(&team) - before);
    }
    let before = syncs(&team);
    team.world.settle();
    assert_eq!(
        costs,
        [syncs(&team) - before; 2],
        "a message and its acknowledgement take more than one commit"
    );
    assert_eq!(team.status(1).outbox, 0);
}

#[test]
fn closing_stores_an_acknowledgement_unless_it_would_have_to_wait_for_that() {
    for has_other_writer in [false, true] {
        let mut team = holding_an_acknowledgement("second");
        team.world.phones[1].disk.files().has_other_writer = has_other_writer;
        team.world.call(1, ampoule::engine::Engine::close).unwrap();
        team.world.reboot(1);
        assert_eq!(team.status(1).outbox, u64::from(has_other_writer));
    }
}

#[test]
fn a_crash_that_loses_an_acknowledgement_neither_loses_nor_repeats_its_message() {
    let mut team = holding_an_acknowledgement("second");
    team.world.reboot(1);
    assert_eq!(team.status(1).outbox, 1);
    team.converge();
    assert_eq!(team.status(1).outbox, 0);
    assert_eq!([team.texts(0), team.texts(1)], [["first", "second"]; 2]);
}

#[test]
fn a_device_is_sent_nothing_for_the_traffic_of_groups_that_it_is_not_in() {
    let mut team = Team::writers(1);
    let outsider = team.world.join("outsider");
    team.world.converge();
    let wire = team.world.open_wires(Some(Host::Phone(outsider)))[0];
    team.world.stall(wire);
    for _ in 0..3 {
        team.queue(0, &["busy".to_owned()]);
        team.world.run(2000);
    }
    assert_eq!(team.texts(1).len(), 3);
    let now = team.world.now();
    assert!(team.world.network.take((wire, 0), usize::MAX, now).is_empty());
}
