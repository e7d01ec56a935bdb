//! Whom the relay wakes, and when.

use std::time::Duration;

use ampoule::engine::{PushOutcome, WakeUp};
use ampoule::{NoticeKind, PushSubscription};
use ampoule_jose::{Curve, PrivateKey, base64url};

use crate::team::Team;
use crate::world::Host;

/// Device 1 has a subscription, and is not connected.
fn team() -> Team {
    let mut team = Team::writers(1);
    let key = PrivateKey::generate(Curve::P256, &mut team.world.rng).public().to_bytes();
    let (key, auth) = (base64url::encode(key), base64url::encode([7; 16]));
    let subscription = PushSubscription::new("https://push.example/1", &key, &auth).unwrap();
    team.world.command(1, |tx| tx.push().subscribe(Some(subscription))).unwrap();
    team.converge();
    team
}

impl Team {
    /// Runs for so many seconds, with a push service that gives this answer. Returns the seconds at which it was called.
    fn pushes(&mut self, seconds: u64, outcome: PushOutcome) -> Vec<u64> {
        let mut times = Vec::new();
        for second in 1..=seconds {
            self.world.run(1000);
            let finish = |relay: &mut ampoule::engine::RelayEngine| {
                let due: Vec<WakeUp> = relay.wake_ups();
                times.extend(due.iter().map(|_| second));
                due.into_iter().for_each(|it| relay.finish_wake_up(it, outcome));
                Ok(())
            };
            self.world.call_relay(finish).unwrap();
        }
        times
    }

    fn push_count(&mut self, seconds: u64) -> usize {
        self.pushes(seconds, PushOutcome::Accepted).len()
    }
}

#[test]
fn messages_wake_an_absent_device_once_a_minute_also_after_a_restart_of_the_relay() {
    let mut team = team();
    team.world.crash(Host::Relay);
    team.say(0, "one");
    assert_eq!(team.push_count(3), 1);
    for text in ["two", "three", "four"] {
        team.say(0, text);
    }
    assert_eq!((team.push_count(50), team.push_count(200)), (0, 1));
}

#[test]
fn upkeep_own_messages_and_muted_conversations_wake_nobody() {
    let mut team = team();
    let (laptop, group) = (team.link(1), team.group);
    team.push_count(120);
    team.rekey(0, false);
    team.say(laptop, "my own");
    assert_eq!(team.push_count(120), 0);
    for (is_muted, count) in [(true, 0), (false, 1)] {
        team.world.command(laptop, |tx| tx.settings().set_muted(group, is_muted)).unwrap();
        team.converge();
        team.say(0, "hello");
        assert_eq!(team.push_count(120), count);
    }
}

#[test]
fn a_connected_device_is_woken_only_if_it_does_not_take_the_message() {
    let mut team = team();
    team.world.stay_connected(1);
    team.world.run(5000);
    team.say(0, "taken");
    assert_eq!(team.push_count(20), 0);
    for wire in team.world.open_wires(Some(Host::Phone(1))) {
        team.world.stall(wire);
    }
    team.say(0, "sent to a frozen phone");
    assert_eq!((team.push_count(8), team.push_count(4)), (0, 1));
}

#[test]
fn a_device_that_freezes_at_any_step_of_its_session_either_has_both_messages_or_is_woken() {
    for steps in (0..60).step_by(3) {
        let mut team = team();
        team.world.stay_connected(0);
        team.world.run(3000);
        team.say(0, "one");
        let wire = team.world.dial(Host::Phone(1), Host::Relay);
        (0..steps).for_each(|_| _ = team.world.step());
        team.queue(0, &["two".to_owned()]);
        (0..4).for_each(|_| _ = team.world.step());
        team.world.stall(wire);
        team.world.settle();
        let has_both = team.texts(1).len() == 2;
        assert!(has_both || team.push_count(15) > 0, "after {steps} steps");
    }
}

#[test]
fn a_busy_service_gets_the_time_that_it_asks_for_and_a_failing_one_ever_more() {
    let mut team = team();
    team.say(0, "hello");
    assert_eq!(team.pushes(25, PushOutcome::Later(Some(Duration::from_secs(30)))).len(), 1);
    let times = team.pushes(5000, PushOutcome::Later(None));
    let pauses: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(times[0] >= 5 && times.len() == 10, "{times:?}");
    assert!(pauses.windows(2).all(|pair| pair[0] < pair[1]), "{pauses:?}");
}

#[test]
fn a_subscription_that_is_gone_is_dropped_and_its_device_is_told() {
    let mut team = team();
    team.say(0, "one");
    assert_eq!(team.pushes(5, PushOutcome::Gone).len(), 1);
    team.say(0, "two");
    assert_eq!(team.push_count(120), 0);
    team.converge();
    assert_eq!(team.notices(1), [NoticeKind::PushEnded]);
    assert!(team.world.command(1, |tx| tx.push().subscription()).unwrap().is_none());
}
