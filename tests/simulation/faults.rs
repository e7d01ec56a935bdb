//! Fails each write, sync and rename of a story in turn, on a device and on the relay.
//!
//! All of them take minutes, so without `AMPOULE_EVERY_STEP` it is every fifth.

use ampoule::engine::Device;
use ampoule::{Batching, ChannelId, ErrorKind, Role};

use crate::disk::VirtualDisk;
use crate::team::{Team, small_window};
use crate::world::{DAY, Host};

fn tolerate<T>(outcome: ampoule::Result<T>) -> bool {
    outcome.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Storage, "{error}")).is_ok()
}

fn steps() -> impl Iterator<Item = u64> {
    (0..).step_by(if std::env::var_os("AMPOULE_EVERY_STEP").is_some() { 1 } else { 5 })
}

fn disk_of(team: &Team, host: Host) -> VirtualDisk {
    if host == Host::Relay {
        team.world.relay_disk.clone()
    } else {
        team.world.phones[0].disk.clone()
    }
}

/// Sends, receives, rekeys, removes and erases. Returns the texts whose `send` has returned.
fn story(team: &mut Team) -> Vec<String> {
    let (group, mut sent) = (team.group, Vec::new());

    for round in 0..2 {
        for phone in [0, 1] {
            let text = format!("{round} from {phone}");
            let send = team.world.command(phone, |tx| {
                tx.messages()
                    .send(
                        group,
                        ChannelId::general(group),
                        vec![text.as_str().into()],
                        Batching::Together,
                    )
                    .map(drop)
            });
            sent.extend(tolerate(send).then_some(text));
            team.world.sync(phone);
        }
        let change = team.world.command(0, |tx| match round {
            0 => tx.membership().remove(group, &["m2".to_owned()]),
            _ => tx.membership().rekey(group, false),
        });
        tolerate(change);
        team.world.sync(0);
        tolerate(team.world.call(0, |device| device.collect().map(drop)));
    }
    sent
}

fn fail_each_step(host: Host, survives_failures: bool) {
    for step in steps() {
        let mut team = Team::new(&[Role::Writer, Role::Writer], small_window);
        disk_of(&team, host).files().fuse = Some(step);
        team.world.survives_failures = survives_failures;
        let sent = story(&mut team);
        if disk_of(&team, host).files().fuse.take().is_some_and(|left| left > 0) {
            return assert!(step > 50, "only {step} steps");
        }

        team.say(0, "works again");
        team.converge();
        team.world.wait(DAY);
        let texts = team.texts(0);
        assert!(
            sent.iter().all(|text| texts.iter().filter(|it| *it == text).count() == 1),
            "at step {step}: {texts:?}"
        );
        assert!(
            texts == team.texts(1) && texts.contains(&"works again".to_owned()),
            "at step {step}"
        );
        assert_eq!(team.status(0).state_hash, team.status(1).state_hash, "at step {step}");
        assert_eq!(
            (team.world.problems(host), team.notices(0)),
            (vec![], vec![]),
            "at step {step}"
        );
    }
}

#[test]
fn a_device_that_loses_power_at_any_step_loses_nothing() {
    fail_each_step(Host::Phone(0), false);
}

#[test]
fn a_device_whose_disk_fills_at_any_step_works_again_once_there_is_room() {
    fail_each_step(Host::Phone(0), true);
}

#[test]
fn a_relay_that_loses_power_at_any_step_loses_nothing() {
    fail_each_step(Host::Relay, false);
}

#[test]
fn a_relay_whose_disk_fills_at_any_step_works_again_once_there_is_room() {
    fail_each_step(Host::Relay, true);
}

fn fail_each_step_of_an_attachment_and_a_compaction(host: Host, survives_failures: bool) {
    for step in steps() {
        let mut team = Team::writers(1);
        team.say(0, "kept");
        disk_of(&team, host).files().fuse = Some(step);
        team.world.survives_failures = survives_failures;
        let attached = team.world.attach(0, team.group, b"data");
        // An upload that fails on either side is made again below.
        let _ = team.world.transfer(0);
        tolerate(team.world.call(0, Device::compact));
        if disk_of(&team, host).files().fuse.take().is_some_and(|left| left > 0) {
            assert!(step > 10, "only {step} steps");
            break;
        }

        team.world.transfer(0).unwrap();
        team.converge();
        assert!(team.texts(0) == ["kept"] && team.statuses(1).len() <= 2, "at step {step}");
        assert_eq!(team.world.problems(host), [""; 0], "at step {step}");
        if tolerate(attached.clone()) {
            let located = team.world.locate(1, attached.unwrap()).unwrap();
            assert_eq!(team.world.download(1, &located).unwrap(), b"data", "at step {step}");
        }
    }
}

#[test]
fn an_attachment_and_a_compaction_survive_a_power_cut_at_any_step() {
    fail_each_step_of_an_attachment_and_a_compaction(Host::Phone(0), false);
    fail_each_step_of_an_attachment_and_a_compaction(Host::Relay, false);
}

#[test]
fn an_attachment_and_a_compaction_survive_a_disk_that_fills_at_any_step() {
    fail_each_step_of_an_attachment_and_a_compaction(Host::Phone(0), true);
}
