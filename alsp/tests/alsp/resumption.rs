//! Going on from where two logs were, and finding that they differ when they should not.

use ampoule_alsp::{Closed, Code, Event, Input};

use crate::pair::{LOG, Pair, payloads};

const HOUR: u64 = 60 * 60;

#[test]
fn resuming_costs_the_difference_and_finds_old_lamport_times() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[1].write(payloads("common", 20_000));
    pair.sync(false);
    for (thorough, most_bytes) in [(false, 6_000), (true, 50_000)] {
        pair.connect([None; 2], thorough);
        for number in 0..10 {
            pair.sides[number as usize % 2].slip_in(1 + 1999 * number, &[thorough.into()]);
        }
        pair.request();
        pair.pump();
        assert!(pair.sides[0].entries() == pair.sides[1].entries());
        let cost = (pair.bytes(), pair.round_trips);
        assert!(cost.0 < most_bytes && cost.1 <= 5, "{cost:?}");
    }
    assert_eq!(pair.sides[0].entries().len(), 20_020);
}

#[test]
fn with_a_plain_peer_late_entries_with_old_times_arrive_by_pull_and_by_push() {
    for extensions in [[true, false], [false, true]] {
        let mut pair = Pair::new(extensions);
        pair.sides[1].write(payloads("common", 100));
        pair.sync(false);
        pair.connect([None; 2], false);
        (0..2).for_each(|side| pair.sides[side].slip_in(3, &[side as u8]));
        pair.request();
        pair.pump();
        (0..2).for_each(|side| pair.sides[side].slip_in(2, &[side as u8]));
        pair.sides.iter_mut().for_each(|side| side.with(|endpoint, _| endpoint.touch(LOG)));
        pair.pump();
        assert!(pair.sides.iter_mut().all(|side| side.entries().len() == 104));
    }
}

/// A WebSocket delivers whole frames, so a cut at any byte is one between two of them.
#[test]
fn a_sync_that_is_cut_after_any_frame_sends_no_stored_entry_again() {
    for (frames, common) in (0..).flat_map(|frames| [(frames, 0), (frames, 1000)]) {
        let mut pair = Pair::new([true; 2]);
        // Without a bookmark for what they have in common, the two have to compare.
        for side in &mut pair.sides {
            (0..common / 50).for_each(|time| side.slip_in(50 * time, b"common"));
        }
        pair.sides[0].write(payloads("up", if common == 0 { 10 } else { 1000 }));
        pair.sides[1].write(payloads("down", 1000));
        pair.connect([None; 2], false);
        pair.request();
        let mut left = frames;
        for from in [0, 1].into_iter().cycle().take(20) {
            for frame in pair.take(from).into_iter().take(left) {
                pair.feed(1 - from, Input::Frame(frame));
                left -= 1;
            }
        }
        let held = [0, 1].map(|side| pair.sides[side].entries());
        let (lacking, all) = (held[0].symmetric_difference(&held[1]).count(), &held[0] | &held[1]);
        pair.sync(false);
        assert!(pair.sides.iter_mut().all(|side| side.entries() == all), "after {frames}");
        let sent =
            pair.sides.iter().map(|side| side.endpoint.traffic(pair.id).unwrap().entries_sent);
        // Only the last frame up, whose acknowledgement was lost, may come twice.
        assert!(sent.sum::<u64>() <= lacking as u64 + 10, "after {frames} with {common}");
        if left > 0 && common > 0 {
            return assert!(frames > 10);
        }
    }
}

#[test]
fn a_health_check_of_equal_logs_moves_no_entry_but_those_of_one_time() {
    for extensions in [[true, true], [true, false]] {
        let mut pair = Pair::new(extensions);
        pair.sides[1].write(payloads("common", 1000));
        pair.sync(false);
        pair.sync(false);
        pair.frames.clear();
        pair.wait(6 * HOUR - 1);
        assert!(pair.frames.is_empty());
        pair.wait(1);
        assert!(pair.frames.len() >= 2 && pair.bytes() < 3000 && pair.sides[0].closed().is_none());
    }
}

#[test]
fn a_digest_that_differs_has_a_plain_peer_exchange_the_log_from_the_start() {
    let mut pair = Pair::new([true, false]);
    pair.sides[1].write(payloads("common", 100));
    pair.sync(false);
    pair.sync(false);
    // Each side pushes an entry in a frame that is lost.
    for side in [0, 1] {
        pair.sides[side].slip_in(7 + side as u64, b"lost");
        pair.sides[side].with(|endpoint, _| endpoint.touch(LOG));
        pair.take(side);
    }
    pair.wait(6 * HOUR);
    let mismatch =
        |it: &Event| matches!(it, Event::Reported(fault) if fault.code == Code::HashMismatch);
    assert!(pair.sides[0].events.iter().any(mismatch) && pair.sides[0].closed().is_none());
    assert!(pair.sides.iter_mut().all(|side| side.entries().len() == 102));
}

#[test]
fn a_digest_that_differs_has_the_next_session_compare() {
    let mut pair = Pair::new([true; 2]);
    pair.sides[1].write(payloads("common", 1000));
    pair.sync(false);
    pair.sync(false);
    // The frame with one entry is lost, and the next moves the bookmark past it.
    pair.sides[1].slip_in(7, b"lost");
    pair.sides[1].with(|endpoint, _| endpoint.touch(LOG));
    pair.take(1);
    pair.sides[1].write(payloads("next", 1));
    pair.pump();
    pair.sync(false);
    assert_eq!(pair.sides[0].entries().len(), 1001);

    pair.wait(6 * HOUR);
    assert!(pair.sides[0].closed().is_some_and(Closed::invites_retry));
    pair.sync(false);
    assert!(pair.sides[0].entries().len() == 1002 && pair.bytes() < 10_000);
}
