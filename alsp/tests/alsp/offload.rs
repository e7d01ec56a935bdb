//! Signatures that the transport makes and checks.

use ampoule_alsp::{Code, Input};
use bytes::Bytes;

use crate::pair::{Pair, payloads};

fn offloading() -> Pair {
    let mut pair = Pair::new([true; 2]);
    pair.sides.iter_mut().for_each(|side| side.endpoint.offload_signatures());
    pair.sync(false);
    pair
}

/// The frame with which a side pushes a new entry.
fn push(pair: &mut Pair, side: usize) -> Bytes {
    pair.sides[side].write(payloads("pushed", 1));
    pair.take(side).remove(0)
}

#[test]
fn frames_and_their_count_of_bytes_are_the_same_whoever_signs_them() {
    let [inline, offloaded] = [false, true].map(|offloads| {
        let mut pair = Pair::new([true; 2]);
        for side in &mut pair.sides {
            side.write(payloads("held", 300));
            offloads.then(|| side.endpoint.offload_signatures());
        }
        pair.sync(false);
        assert_eq!(pair.sides[0].entries().len(), 600);
        let [sent, received] =
            pair.sides.each_ref().map(|it| it.endpoint.traffic(pair.id).unwrap());
        assert_eq!(
            (sent.bytes_sent, sent.bytes_received),
            (received.bytes_received, received.bytes_sent)
        );
        pair.frames
    });
    assert!(inline == offloaded);
}

#[test]
fn a_verified_frame_is_taken_and_one_with_a_bad_signature_ends_the_session() {
    let mut pair = offloading();
    let (frame, verifier) = (push(&mut pair, 0), pair.sides[1].verifier.clone().unwrap());
    let input = verifier.verify(frame);
    assert!(matches!(input, Input::Verified(_)));
    pair.feed(1, input);
    assert_eq!(pair.sides[1].entries().len(), 1);

    let mut forged = push(&mut pair, 0).to_vec();
    let end = forged.windows(12).position(|it| it == b"alsp_payload").unwrap();
    forged[end - 20] = if forged[end - 20] == b'A' { b'B' } else { b'A' };
    pair.feed(1, verifier.verify(forged.into()));
    assert_eq!(
        (pair.sides[1].refusal(), pair.sides[1].entries().len()),
        (Some(Code::InvalidAuth), 1)
    );
}

#[test]
fn a_frame_that_was_verified_under_another_key_is_checked_again() {
    let mut pair = offloading();
    let own = push(&mut pair, 1);
    let reflected = pair.sides[0].verifier.as_ref().unwrap().verify(own);
    assert!(matches!(reflected, Input::Verified(_)));
    pair.feed(1, reflected);
    assert_eq!(pair.sides[1].refusal(), Some(Code::InvalidAuth));
}

#[test]
fn a_verified_frame_of_an_earlier_session_is_refused() {
    let mut pair = offloading();
    let stale = push(&mut pair, 0);
    pair.connect([None; 2], false);
    let replayed = pair.sides[1].verifier.as_ref().unwrap().verify(stale);
    assert!(matches!(replayed, Input::Verified(_)));
    pair.feed(1, replayed);
    assert_eq!(pair.sides[1].refusal(), Some(Code::ProtocolViolation));
}
