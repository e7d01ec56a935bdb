//! Authentication, access and exchange.

use std::time::Duration;

use ampoule_alsp::{Closed, Code, Event, Input, Logs, MAX_FRAME_LEN};
use ampoule_jose::PrivateKey;

use crate::pair::{LOG, Pair, payloads};

fn synced() -> Pair {
    let mut pair = Pair::new([true; 2]);
    pair.sync(false);
    pair
}

#[test]
fn both_sides_end_with_the_union_with_or_without_extensions_and_then_push() {
    for extensions in [[true, true], [true, false], [false, true], [false, false]] {
        let mut pair = Pair::new(extensions);
        pair.sides[0].write(payloads("dialler", 3000));
        pair.sides[1].write(payloads("listener", 500));
        pair.sync(false);
        pair.sides[1].write(payloads("pushed", 1));
        pair.pump();
        let entries = pair.sides[0].entries();
        assert!(entries.len() == 3501 && entries == pair.sides[1].entries(), "{extensions:?}");
        let (lamport, _, payload) = entries.last().unwrap();
        assert!(*lamport == 3001 && payload.starts_with(b"pushed"));
        assert!(pair.sides[0].endpoint.is_settled(pair.id));
    }
}

#[test]
fn an_entry_counts_as_stored_only_once_the_peer_says_so() {
    let mut pair = synced();
    pair.sides[0].write(payloads("new", 1));
    let stored =
        |pair: &Pair| pair.sides[0].events.iter().any(|it| matches!(it, Event::Stored(LOG, 1)));
    assert!(!stored(&pair) && !pair.sides[0].endpoint.is_settled(pair.id));
    pair.pump();
    assert!(stored(&pair) && pair.sides[0].endpoint.is_settled(pair.id));
}

#[test]
fn an_unknown_key_gets_no_session_on_either_side() {
    for (suspicious, closed) in [(0, None), (1, Some(Closed::Unknown))] {
        let mut pair = Pair::new([true; 2]);
        pair.sides[suspicious].rules.members.clear();
        pair.connect([None; 2], false);
        assert!(pair.sides.iter().all(|side| side.endpoint.peer(pair.id).is_none()));
        match closed {
            Some(closed) => assert_eq!(pair.sides[0].closed(), Some(&closed)),
            None => assert_eq!(pair.sides[0].refusal(), Some(Code::InvalidAuth)),
        }
    }
}

#[test]
fn without_a_listed_access_key_nothing_is_read_or_supplied() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[0].rules.access_key = PrivateKey::ed25519(&[9; 32]);
    pair.sides.iter_mut().for_each(|side| side.write(payloads("own", 1)));
    pair.sync(false);
    assert!(pair.sides[0].events.iter().any(|event| matches!(event, Event::Denied(LOG))));
    assert!(pair.sides.iter_mut().all(|side| side.entries().len() == 1));
}

#[test]
fn a_key_that_leaves_the_manifest_gets_nothing_more() {
    let mut pair = synced();
    pair.sides[1].rules.manifest.clear();
    pair.sides[1].write(payloads("secret", 1));
    pair.pump();
    assert_eq!(
        (pair.sides[1].refusal(), pair.sides[0].entries().len()),
        (Some(Code::ReAuthRequired), 0)
    );
}

#[test]
fn a_frame_with_any_byte_altered_stores_nothing_else_and_never_panics() {
    let mut pair = synced();
    pair.sides[0].write(["genuine".to_owned()]);
    let (len, expected) = (pair.take(0)[0].len(), pair.sides[0].entries());
    for at in 0..len {
        pair.connect([None; 2], false);
        pair.request();
        for from in [0, 1] {
            pair.take(from).into_iter().for_each(|frame| pair.feed(1 - from, Input::Frame(frame)));
        }
        let mut frame = pair.take(0).into_iter().max_by_key(|frame| frame.len()).unwrap().to_vec();
        assert!(frame.ends_with(b"genuine"));
        let at = frame.len() - 1 - at;
        frame[at] ^= 0x04;
        pair.feed(1, Input::Frame(frame.into()));
        assert!(pair.sides[1].closed().is_some() && pair.sides[1].entries().is_empty(), "at {at}");
    }
    pair.sync(false);
    assert!(pair.sides[1].entries() == expected);
}

#[test]
fn a_frame_of_an_earlier_session_is_refused() {
    let mut pair = synced();
    let (_, old) = pair.frames.iter().find(|(from, _)| *from == 0).cloned().unwrap();
    pair.connect([None; 2], false);
    pair.feed(1, Input::Frame(old));
    assert_eq!(pair.sides[1].refusal(), Some(Code::ProtocolViolation));
}

#[test]
fn clocks_may_differ_by_a_minute_and_no_more() {
    for (seconds, refusal) in [(60, None), (61, Some(Code::StaleTimestamp))] {
        let mut pair = Pair::new([true; 2]);
        pair.sides[0].rules.now += Duration::from_secs(seconds);
        pair.connect([None; 2], false);
        assert_eq!(pair.sides[1].refusal(), refusal);
    }
}

#[test]
fn a_dialler_follows_only_the_clock_of_a_verified_listener_that_answers_this_session() {
    let dial = |pair: &mut Pair, binding, verified| {
        pair.id.0 += 1;
        pair.feed(1, Input::Accepted { binding });
        pair.feed(0, Input::Dialled { binding, verified, thorough: false });
    };
    let late_pair = |follows: bool| {
        let mut pair = Pair::new([true; 2]);
        pair.sides[0].rules.now -= Duration::from_secs(600);
        if follows {
            pair.sides[0].endpoint.follow_listeners_clock();
        }
        pair
    };
    let has_learnt = |pair: &Pair| {
        let mut events = pair.sides[0].events.iter();
        events.any(|it| matches!(it, Event::Closed(Closed::ClockDiffers(-600), _)))
    };
    for (follows, binding, verified, learns) in [
        (true, None, true, true),
        (false, None, true, false),
        (true, None, false, false),
        (true, Some([7; 32]), true, false),
    ] {
        let mut pair = late_pair(follows);
        for _ in 0..2 {
            dial(&mut pair, binding, verified);
            pair.pump();
        }
        let is_open = pair.sides[0].endpoint.peer(pair.id).is_some();
        assert_eq!((has_learnt(&pair), is_open), (learns, learns));
    }

    let (mut earlier, mut pair) = (late_pair(true), late_pair(true));
    for _ in 0..2 {
        dial(&mut earlier, None, true);
    }
    let request = earlier.take(0).pop().unwrap();
    earlier.feed(1, Input::Frame(request));
    dial(&mut pair, None, true);
    pair.feed(0, Input::Frame(earlier.take(1).pop().unwrap()));
    pair.pump();
    assert!(!has_learnt(&pair));
}

#[test]
fn a_dialler_also_follows_a_listener_that_has_only_just_accepted_its_time() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[0].endpoint.follow_listeners_clock();
    pair.sides[0].rules.now += Duration::from_secs(60);
    pair.id.0 += 1;
    pair.feed(1, Input::Accepted { binding: None });
    pair.feed(0, Input::Dialled { binding: None, verified: true, thorough: false });
    pair.sides[0].rules.now += Duration::from_secs(2);
    pair.pump();
    let mut events = pair.sides[0].events.iter();
    assert!(events.any(|it| matches!(it, Event::Closed(Closed::ClockDiffers(62), _))));
}

#[test]
fn a_proof_that_expires_on_its_way_closes_the_log_on_both_sides() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[0].write(payloads("mine", 100));
    pair.sides[1].write(payloads("theirs", 100));
    pair.connect([None; 2], false);
    pair.request();
    for frame in pair.take(0) {
        pair.feed(1, Input::Frame(frame));
    }
    // The listener has asked in return, with a proof of its own.
    let delayed = pair.take(1);
    pair.sides.iter_mut().for_each(|side| side.rules.now += Duration::from_secs(61));
    for frame in delayed {
        pair.feed(0, Input::Frame(frame));
    }
    pair.pump();
    for side in &pair.sides {
        assert!(side.events.iter().any(|event| matches!(event, Event::Denied(LOG))));
        assert!(!side.endpoint.is_catching_up(LOG));
    }
    pair.request();
    pair.pump();
    assert_eq!(pair.sides[0].entries().len(), 200);
    assert_eq!(pair.sides[0].entries(), pair.sides[1].entries());
}

#[test]
fn a_dialler_notices_when_its_tls_does_not_end_at_the_peer() {
    for (theirs, refusal) in [
        (Some([1; 32]), None),
        (Some([2; 32]), Some(Code::InvalidAuth)),
        (None, Some(Code::InvalidAuth)),
    ] {
        let mut pair = Pair::new([true; 2]);
        pair.connect([Some([1; 32]), theirs], false);
        assert_eq!(pair.sides[0].refusal(), refusal);
    }
}

#[test]
fn oversized_and_deeply_nested_frames_are_refused() {
    let nested = [&b"\x81\xa1x"[..], &[0x91; 1_000_000]].concat();
    for (frame, code) in
        [(vec![0; MAX_FRAME_LEN + 1], Code::PayloadTooLarge), (nested, Code::ProtocolViolation)]
    {
        let mut pair = synced();
        pair.feed(1, Input::Frame(frame.into()));
        assert_eq!(pair.sides[1].refusal(), Some(code));
    }
}

#[test]
fn a_peer_cannot_exhaust_the_lamport_counter() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[0].with(|_, visit| visit.logs.raise_clock(u64::MAX - 1));
    pair.sides[0].write(payloads("at the end of time", 1));
    pair.sync(false);
    assert_eq!(
        (pair.sides[1].entries().len(), pair.sides[1].with(|_, visit| visit.logs.clock())),
        (1, 1 << 32)
    );
}

#[test]
fn in_pull_mode_nothing_is_pushed_and_both_sides_poll() {
    for puller in [0, 1] {
        let mut pair = Pair::with(|side, local| local.push = side != puller);
        pair.sync(false);
        pair.sides.iter_mut().for_each(|side| side.write(payloads("later", 1)));
        pair.wait(29);
        assert!(pair.sides.iter_mut().all(|side| side.entries().len() == 1));
        pair.wait(1);
        assert!(pair.sides.iter_mut().all(|side| side.entries().len() == 2));
    }
}

#[test]
fn a_side_whose_storage_fails_says_so_and_sends_nothing_that_it_had_ready() {
    let mut pair = synced();
    pair.sides[1].write(payloads("not committed", 1));
    let now = pair.sides[1].rules.now;
    pair.sides[1].endpoint.abort(now);
    pair.pump();
    let fault = pair.sides[0].closed().and_then(Closed::fault).cloned().unwrap();
    assert_eq!(
        (fault.code, fault.advice.as_deref()),
        (Code::InternalError, Some("try again later"))
    );
    assert!(pair.sides[0].entries().is_empty());
}

#[test]
fn a_proof_holds_though_the_hosts_clock_runs_while_it_is_made() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[0].rules.gained = Some(0.into());
    pair.sides[1].write(payloads("entry", 1));
    pair.sync(false);
    assert_eq!(pair.sides[0].entries().len(), 1);
}

#[test]
fn a_frame_for_the_clock_alone_goes_only_to_a_plain_peer() {
    for (extensions, frames) in [([true, true], 0), ([false, true], 1), ([true, false], 1)] {
        let mut pair = Pair::new(extensions);
        pair.connect([None; 2], false);
        pair.sides[1].with(|_, visit| visit.logs.raise_clock(77));
        pair.wait(2);
        let heard = pair.sides[0].with(|_, visit| visit.logs.clock());
        assert_eq!((pair.frames.len(), heard), (frames, 77 * frames as u64), "{extensions:?}");
    }
}

#[test]
fn only_the_answer_to_an_upload_counts_as_an_acknowledgement() {
    let mut pair = synced();
    pair.frames.clear();
    for side in [0, 1] {
        pair.sides[side].write(payloads("short", 1));
        pair.pump();
    }
    let is_ack = |(side, frame): &(usize, bytes::Bytes)| {
        (*side, Input::Frame(frame.clone()).is_acknowledgement())
    };
    let kinds: Vec<_> = pair.frames.iter().map(is_ack).collect();
    assert_eq!(kinds[..3], [(0, false), (1, true), (1, false)]);
    assert!(!Input::Frame("junk".into()).is_acknowledgement());
}
