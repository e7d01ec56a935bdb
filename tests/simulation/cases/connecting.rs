//! Dialling, failover, staying connected, and how often a device needs the time.

use std::sync::atomic::Ordering;

use ampoule::engine::{Engine, SyncRequest};
use ampoule::{ErrorKind, Role};

use crate::dialling::{Outage, RELAY_URLS};
use crate::team::Team;
use crate::world::{Host, World};

const A: &str = RELAY_URLS[0];
const B: &str = RELAY_URLS[1];

/// A relay with two addresses, and one device that has just started.
fn world() -> World {
    let mut world = World::new(1);
    world.join("ana");
    world
}

/// The addresses that the device has dialled since the last call, each with the milliseconds since the first.
fn dials(world: &mut World) -> Vec<(i64, &'static str)> {
    let dials = std::mem::take(&mut world.phones[0].uplink.dials);
    dials.iter().map(|(at, url)| (at - dials[0].0, if url == A { A } else { B })).collect()
}

fn addresses(world: &mut World) -> Vec<&'static str> {
    dials(world).into_iter().map(|(_, url)| url).collect()
}

#[test]
fn a_sync_moves_to_the_next_address_and_then_begins_with_the_one_that_worked() {
    for outage in [Outage::Refuses, Outage::IsSilent, Outage::HangsUp] {
        let mut world = world();
        world.network.outages.insert(A, outage);
        assert!(world.sync(0) && world.sync(0));
        assert_eq!(addresses(&mut world), [A, B, B], "{outage:?}");
    }
}

#[test]
fn a_silent_address_has_300_ms_to_itself_and_one_that_refuses_none() {
    for (outage, head_start) in [(Outage::IsSilent, 300), (Outage::Refuses, 0)] {
        let mut world = world();
        world.network.outages.insert(A, outage);
        assert!(world.sync(0));
        assert_eq!(dials(&mut world), [(0, A), (head_start, B)]);
    }
}

#[test]
fn a_sync_fails_once_it_has_tried_each_address() {
    for outage in [Outage::Refuses, Outage::HangsUp] {
        let mut world = world();
        world.network.outages = [(A, outage), (B, outage)].into();
        let error = world.request_sync(0, SyncRequest::default()).unwrap().unwrap_err();
        assert_eq!((error.kind(), addresses(&mut world)), (ErrorKind::Unreachable, vec![A, B]));
    }
}

#[test]
fn syncs_share_a_connection_and_replace_one_that_has_died_unnoticed() {
    let mut world = world();
    for _ in 0..2 {
        world.request_sync(0, SyncRequest::default()).unwrap().unwrap();
    }
    assert_eq!(addresses(&mut world), [A]);
    world.cut(world.open_wires(Some(Host::Phone(0)))[0]);
    world.request_sync(0, SyncRequest::default()).unwrap().unwrap();
    assert_eq!(addresses(&mut world), [A]);
}

#[test]
fn a_thorough_sync_has_a_connection_of_its_own_and_closes_it() {
    let mut world = world();
    world.request_sync(0, SyncRequest::default()).unwrap().unwrap();
    let uplink = world.open_wires(None);
    world
        .request_sync(0, SyncRequest { thorough: true, ..SyncRequest::default() })
        .unwrap()
        .unwrap();
    assert_eq!((addresses(&mut world), world.open_wires(None)), (vec![A, A], uplink));
}

#[test]
fn a_device_that_stays_connected_backs_off_while_the_relay_is_down_and_then_returns() {
    let mut world = world();
    world.network.outages = [(A, Outage::Refuses), (B, Outage::Refuses)].into();
    world.stay_connected(0);
    while world.phones[0].uplink.dials.len() < 2 * 250 {
        world.sleep_for(0);
    }
    let attempts: Vec<_> = dials(&mut world).into_iter().step_by(2).map(|(at, _)| at).collect();
    for (failures, [before, after]) in attempts.array_windows().enumerate() {
        let longest = (1000 << failures.min(9)).min(300_000).min((before / 30).max(8000));
        assert!((longest / 2..=longest + 1).contains(&(after - before)), "{attempts:?}");
    }
    assert!(attempts[249] - attempts[248] >= 150_000);
    assert!(!world.phones[0].uplink.is_online);

    world.network.outages.clear();
    world.run(301_000);
    assert!(world.phones[0].uplink.is_online);
    world.crash(Host::Relay);
    world.settle();
    assert!(!world.phones[0].uplink.is_online);
    world.run(302_000);
    assert!(world.phones[0].uplink.is_online);
}

#[test]
fn a_device_is_back_within_15_seconds_of_an_outages_end() {
    for outage in [Outage::Refuses, Outage::IsSilent, Outage::HangsUp] {
        for seconds in (150..180).step_by(5) {
            let mut world = world();
            world.stay_connected(0);
            world.settle();
            world.network.outages = [(A, outage), (B, outage)].into();
            world.cut(world.open_wires(Some(Host::Phone(0)))[0]);
            world.run(seconds * 1000);
            assert!(!world.phones[0].uplink.is_online);
            world.network.outages.clear();
            world.run(15_000);
            assert!(world.phones[0].uplink.is_online, "{outage:?} for {seconds} s");
        }
    }
}

#[test]
fn the_attempts_during_an_outage_do_not_lengthen_the_pause_after_a_refusal() {
    let mut world = world();
    world.network.outages = [(A, Outage::Refuses), (B, Outage::Refuses)].into();
    world.stay_connected(0);
    world.run(150_000);
    world.network.outages.clear();
    world.phones[0].skew.store(2 * 86_400_000, Ordering::Relaxed);
    dials(&mut world);
    world.run(10_000);
    let attempts = dials(&mut world);
    assert!(attempts.len() > 1 && attempts[1].0 <= 1001, "{attempts:?}");
    assert!(!world.phones[0].uplink.is_online);
}

#[test]
fn a_change_of_network_ends_a_pause_and_replaces_a_dial_or_a_connection() {
    let change_network = |world: &mut World| {
        dials(world);
        world.phones[0].device.network_changed();
        world.call(0, |_| Ok(())).unwrap();
        world.settle();
        assert!(world.phones[0].uplink.is_online);
        assert_eq!((addresses(world).len(), world.open_wires(None).len()), (1, 1));
    };
    for (outage, millis) in [(Outage::Refuses, 3_600_000), (Outage::IsSilent, 1000)] {
        let mut world = world();
        world.network.outages = [(A, outage), (B, outage)].into();
        world.stay_connected(0);
        world.run(millis);
        world.network.outages.clear();
        change_network(&mut world);
        change_network(&mut world);
    }
}

#[test]
fn a_wrong_clock_costs_one_more_connection_to_the_relay_and_is_not_excused_by_another_device() {
    let mut team = Team::new(&[Role::Writer], |_| ());
    let skew = team.world.phones[0].skew.clone();
    for seconds in [90, -90, 14 * 3600, 0] {
        skew.store(seconds * 1000, Ordering::Relaxed);
        dials(&mut team.world);
        team.queue(0, &[seconds.to_string()]);
        assert!(team.world.sync(0) && team.world.sync(0));
        assert_eq!((dials(&mut team.world).len(), team.status(0).outbox), (3, 0));
        assert_eq!(team.world.sync_with(0, Host::Phone(1)), seconds == 0);
    }
    skew.store(-27 * 3_600_000, Ordering::Relaxed);
    let error = team.world.request_sync(0, SyncRequest::default()).unwrap().unwrap_err();
    assert!(error.to_string().contains("set them right"), "{error}");
}

#[test]
fn disconnecting_ends_the_attempts_and_fails_the_syncs_that_wait() {
    let mut world = world();
    world.network.outages = [(A, Outage::IsSilent), (B, Outage::IsSilent)].into();
    world.stay_connected(0);
    let sync = world.call(0, |device| Ok(device.request_sync(SyncRequest::default()))).unwrap();
    world.disconnect(0);
    world.run(600_000);
    assert!(world.phones[0].uplink.finished[&sync].is_err());
    assert_eq!(addresses(&mut world), [A]);
}

#[test]
fn an_idle_device_needs_the_time_once_a_minute_also_while_connected() {
    let mut world = world();
    let wakeups_in_ten_minutes = |world: &mut World| {
        let (end, mut count) = (world.now() + 600_000, 0);
        while world.now() < end {
            world.sleep_for(0);
            world.settle();
            count += 1;
        }
        count
    };
    wakeups_in_ten_minutes(&mut world);
    assert_eq!(wakeups_in_ten_minutes(&mut world), 10);
    world.stay_connected(0);
    wakeups_in_ten_minutes(&mut world);
    assert!((10..=11).contains(&wakeups_in_ten_minutes(&mut world)));
    assert!(world.phones[0].uplink.is_online);
}

#[test]
fn cancelling_a_sync_ends_its_dials_and_leaves_other_syncs_their_own() {
    for has_company in [false, true] {
        let mut world = world();
        world.network.outages.insert(A, Outage::IsSilent);
        let mut request =
            || world.call(0, |it| Ok(it.request_sync(SyncRequest::default()))).unwrap();
        let (first, second) = (request(), has_company.then(request));
        world.phones[0].device.cancel(first);
        world.call(0, |_| Ok(())).unwrap();
        world.run(5000);
        let finished = &world.phones[0].uplink.finished;
        assert!(finished.keys().eq(&second) && finished.values().all(Result::is_ok));
        assert_eq!(addresses(&mut world), if has_company { &[A, A, B][..] } else { &[A] });
    }
}

#[test]
fn new_addresses_replace_a_dial_that_is_under_way() {
    let mut world = world();
    world.network.outages.insert(A, Outage::IsSilent);
    world.call(0, |device| device.set_relays(&[A.to_owned()])).unwrap();
    world.stay_connected(0);
    world.call(0, |device| device.set_relays(&[B.to_owned()])).unwrap();
    world.settle();
    assert!(world.phones[0].uplink.is_online);
}

#[test]
fn what_the_flow_budget_holds_back_leaves_within_a_second_of_there_being_room() {
    let mut team = Team::new(&[Role::Writer], |policy| policy.flow_budget = Some(32 * 1024));
    team.world.stay_connected(0);
    team.queue(0, &["a".repeat(20_000), "b".repeat(20_000)]);
    team.world.run(5000);
    assert_eq!(team.status(0).outbox, 1);
    assert!(team.world.phones[0].device.poll_timeout().as_millis() <= 1000);
    team.world.wait(60 * 60);
    team.world.run(2000);
    assert_eq!(team.status(0).outbox, 0);
}

#[test]
fn a_sync_that_waits_on_an_unanswered_dial_ends_and_the_next_gets_through() {
    let mut world = world();
    world.network.outages = [(A, Outage::IsSilent)].into();
    world.stay_connected(0);
    world.network.outages = [(B, Outage::Refuses)].into();
    let outcome = world.request_sync(0, SyncRequest::default()).unwrap();
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Unreachable);
    assert!(world.sync(0));
}
