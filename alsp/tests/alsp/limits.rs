//! What one peer can use up, and when it may come back.

use std::time::Duration;

use ampoule_alsp::{Backoff, Closed, Code, ConnectionId, Event, Input, LogId, Standing};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::pair::{LOG, Pair, payloads};

/// A further session, beside those that there are.
fn connect_again(pair: &mut Pair) {
    pair.id = ConnectionId(pair.id.0 + 1);
    pair.feed(1, Input::Accepted { binding: None });
    pair.feed(0, Input::Dialled { binding: None, verified: false, thorough: false });
    pair.pump();
}

#[test]
fn a_full_log_is_still_served_acknowledges_nothing_and_takes_the_rest_later() {
    let mut pair = Pair::new([true; 2]);
    pair.sync(false);
    pair.connect([None; 2], false);
    pair.sides[0].write(payloads("up", 3000));
    pair.sides[1].write(payloads("down", 3000));
    pair.sides[1].rules.has_room = false;
    pair.request();
    pair.pump();
    pair.sides[1].write(payloads("pushed", 1));
    pair.pump();
    let dialler = &mut pair.sides[0];
    let refusals = dialler.events.iter().filter(|it| matches!(it, Event::Reported(_)));
    assert_eq!(refusals.count(), 1);
    assert!(!dialler.events.iter().any(|it| matches!(it, Event::Stored(..))));
    assert!(dialler.endpoint.is_settled(pair.id) && !dialler.endpoint.has_taker(LOG));
    assert_eq!(pair.sides.each_mut().map(|side| side.entries().len()), [6001, 3001]);

    pair.wait(599);
    assert!(pair.sides[0].closed().is_none());
    pair.wait(1);
    assert!(pair.sides[0].closed().is_some_and(Closed::invites_retry));
    pair.sides[1].rules.has_room = true;
    pair.sync(false);
    assert_eq!(pair.sides[1].entries().len(), 6001);
}

#[test]
fn an_identity_has_only_so_many_sessions_at_a_time() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[1].endpoint.limit_sessions(2);
    (0..3).for_each(|_| connect_again(&mut pair));
    assert_eq!(pair.sides[1].refusal(), Some(Code::LimitExceeded));
    assert_eq!(pair.sides[1].endpoint.totals().established, 2);
    pair.sides[1]
        .with(|endpoint, visit| endpoint.handle(visit, ConnectionId(1), Input::Lost))
        .unwrap();
    connect_again(&mut pair);
    assert!(pair.sides[1].endpoint.peer(pair.id).is_some());
}

#[test]
fn connecting_again_buys_no_more_work() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[1].rules.manifest.clear();
    pair.sides[1].rules.serves_the_ousted = true;
    // Each such request is charged as a thousandth of what an identity may ask for at once.
    let ask = |pair: &mut Pair, times| {
        pair.connect([None; 2], false);
        let answered = |_: &usize| {
            pair.request();
            pair.pump();
            pair.sides[1].closed().is_none()
        };
        (0..times).take_while(answered).count()
    };
    assert_eq!(ask(&mut pair, 600), 600);
    assert!((390..400).contains(&ask(&mut pair, 600)));
    assert_eq!(pair.sides[1].refusal(), Some(Code::LimitExceeded));
    pair.wait(10);
    assert_eq!(ask(&mut pair, 90), 90);
}

#[test]
fn a_peer_that_nobody_vouches_for_can_add_only_so_much() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[0].rules.members.clear();
    pair.sides[0].rules.strangers = Standing::Provisional;
    pair.sides[1].write((0..20).map(|number| format!("{number}{}", " ".repeat(1_000_000))));
    pair.sync(false);
    assert_eq!(
        (pair.sides[0].refusal(), pair.sides[0].entries().len()),
        (Some(Code::LimitExceeded), 9)
    );
}

#[test]
fn a_peer_that_does_not_read_is_sent_a_window_and_no_more() {
    let mut pair = Pair::new([true; 2]);
    pair.sync(false);
    pair.sides[1].write((0..200).map(|number| format!("{number}{}", " ".repeat(100_000))));
    let waiting: usize = pair.take(1).iter().map(|frame| frame.len()).sum();
    assert!((4 << 20..5 << 20).contains(&waiting), "{waiting}");
    pair.feed(1, Input::Sent(waiting));
    assert!(!pair.take(1).is_empty());
}

#[test]
fn requests_wait_for_a_peer_that_does_not_read_and_then_go_on() {
    let mut pair = Pair::new([true; 2]);
    pair.connect([None; 2], false);
    let mut logs = (0..1500).map(LogId::from_u128);
    pair.sides[0]
        .with(|endpoint, visit| logs.try_for_each(|log| endpoint.request(visit, pair.id, log)))
        .unwrap();
    let first = pair.take(0);
    let waiting: usize = first.iter().map(|frame| frame.len()).sum();
    assert!(waiting < (1 << 20) + 4096, "{waiting}");
    pair.feed(0, Input::Sent(waiting));
    assert_eq!(first.len() + pair.take(0).len(), 1500);
}

#[test]
fn pauses_double_from_a_second_to_five_minutes_with_jitter() {
    let (mut backoff, rng) = (Backoff::default(), &mut StdRng::seed_from_u64(1));
    let pauses: Vec<_> = (0..40).map(|_| backoff.pause(None, Duration::ZERO, rng)).collect();
    for (number, pause) in (0..).zip(&pauses) {
        let longest = 2f64.powi(number).min(300.0);
        assert!((longest / 2.0..=longest).contains(&pause.as_secs_f64()), "{number}: {pause:?}");
    }
    assert!(pauses[38] != pauses[39]);
    assert!(backoff.pause(Some(&Closed::Lost), Duration::from_secs(10), rng).as_secs_f64() <= 1.0);
}

#[test]
fn a_demand_to_authenticate_again_is_met_at_once_but_not_in_a_loop() {
    let (mut backoff, rng) = (Backoff::default(), &mut StdRng::seed_from_u64(1));
    let closed = Closed::Refused(Code::ReAuthRequired.fatal("again"));
    let pauses = [(); 2].map(|()| backoff.pause(Some(&closed), Duration::ZERO, rng));
    assert!(pauses[0].is_zero() && pauses[1] >= Duration::from_secs(1));
}
