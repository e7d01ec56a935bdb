//! Windows, checkpoints, spacing and quorums, at their edges.

use ampoule_journal::Verdict::{Effective, Rejected};
use ampoule_journal::*;

use crate::script::{Script, W};

/// Not 0, so that a window measured from the wrong place shows.
const G: u64 = 21;

/// A group of `members` under one root, with a checkpoint at G.
fn anchored(members: usize) -> (Script, FactId, FactId) {
    let mut script = Script::new(1);
    for name in 1..members {
        script.grant(0, &format!("m{name}"), Role::Writer, &[]);
    }
    let root = script.root(0, None, 0, &Vec::from_iter(0..members));
    let first = script.write(0, Body::Checkpoint(script.first_checkpoint(root)));
    let second = Checkpoint {
        predecessor: Some(first),
        base_gen: Generation(G),
        ..script.first_checkpoint(root)
    };
    let checkpoint = script.write(0, Body::Checkpoint(second));
    (script, root, checkpoint)
}

fn propose(script: &mut Script, by: usize, checkpoint: FactId, at: u64, cause: Cause) -> FactId {
    script.write(
        by,
        Body::Proposal(Proposal { checkpoint, generation: Generation(at), cause, commit: None }),
    )
}

#[test]
fn a_message_is_valid_from_g_to_g_plus_2w() {
    let outside = Rejected(Reason::OutOfWindow);
    let edges = [(G - 1, outside), (G, Effective), (G + W, Effective), (G + W + 1, Effective)];
    for (generation, verdict) in
        edges.into_iter().chain([(G + 2 * W, Effective), (G + 2 * W + 1, outside)])
    {
        let (mut script, _, checkpoint) = anchored(1);
        let message = script.message(0, checkpoint, generation, 1);
        assert_eq!(script.verdict(message), verdict, "at {generation}");
        let current = if verdict == Effective { generation + 1 } else { G };
        assert_eq!(script.state().channels[0].1.current_gen, Generation(current));
    }
}

#[test]
fn window_a_ends_at_g_plus_w() {
    let window = Window::new(W as u32).unwrap();
    let in_a = [G - 1, G, G + W, G + W + 1].map(|at| window.in_a(Generation(G), Generation(at)));
    assert_eq!(in_a, [false, true, true, false]);
}

#[test]
fn a_fact_of_several_messages_must_end_inside_the_window() {
    let (mut script, _, checkpoint) = anchored(1);
    let fitting = script.message(0, checkpoint, G + 2 * W - 2, 3);
    let overhanging = script.message(0, checkpoint, G + 2 * W - 1, 3);
    assert_eq!(
        [fitting, overhanging].map(|id| script.verdict(id)),
        [Effective, Rejected(Reason::OutOfWindow)]
    );
}

#[test]
fn a_checkpoint_advances_at_most_2w_plus_1() {
    let outside = Rejected(Reason::OutOfWindow);
    for (base, verdict) in [
        (G - 1, outside),
        (G + 2 * W + 1, Effective),
        (G + 2 * W + 2, outside),
        (u64::MAX, outside),
    ] {
        let (mut script, root, checkpoint) = anchored(1);
        let next = Checkpoint {
            predecessor: Some(checkpoint),
            base_gen: Generation(base),
            ..script.first_checkpoint(root)
        };
        let next = script.write(0, Body::Checkpoint(next));
        assert_eq!(script.verdict(next), verdict, "at {base}");
    }
}

#[test]
fn a_routine_bump_needs_half_a_window_and_an_emergency_does_not() {
    for (at, cause, verdict) in [
        (G + W / 2 - 1, Cause::Routine, Rejected(Reason::TooSoon)),
        (G + W / 2, Cause::Routine, Effective),
        (G, Cause::Suspicious, Effective),
        (G, Cause::Compromised, Effective),
    ] {
        let (mut script, _, checkpoint) = anchored(1);
        let proposal = propose(&mut script, 0, checkpoint, at, cause);
        assert_eq!(script.verdict(proposal), verdict, "at {at}");
        assert_eq!(script.state().channels[0].1.pending_bump.is_some(), verdict == Effective);
    }
}

#[test]
fn a_commit_needs_2f_plus_1_distinct_witnesses() {
    // Of nine members the first seven are witnesses, so f is 2.
    let cases: [(&[usize], _); 5] = [
        (&[0, 1, 2, 3, 4], Effective),
        (&[2, 3, 4, 5, 6], Effective),
        (&[0, 1, 2, 3], Rejected(Reason::NoQuorum)),
        (&[0, 1, 2, 3, 7, 8], Rejected(Reason::NoQuorum)),
        (&[0, 1, 2, 3, 3], Rejected(Reason::OutOfRange)),
    ];
    for (voters, verdict) in cases {
        let (mut script, root, checkpoint) = anchored(9);
        let proposal = propose(&mut script, 8, checkpoint, G + W, Cause::Routine);
        let votes = voters
            .iter()
            .map(|voter| script.write(*voter, Body::Vote(Vote { proposal })))
            .collect();
        let commit = script.write(8, Body::Commit(Commit { proposal, root, votes }));
        assert_eq!(script.verdict(commit), verdict, "{voters:?}");
        assert_eq!(script.state().channels[0].1.chan_epoch, Epoch((verdict == Effective).into()));
    }
}

#[test]
fn votes_for_concurrent_proposals_count_together() {
    let (mut script, root, checkpoint) = anchored(4);
    let proposals =
        [0, 1].map(|by| propose(&mut script, by, checkpoint, G + W + by as u64, Cause::Routine));
    let vote =
        |voter: usize| script.write(voter, Body::Vote(Vote { proposal: proposals[voter % 2] }));
    let votes = (0..3).map(vote).collect();
    script.write(3, Body::Commit(Commit { proposal: proposals[0], root, votes }));
    let channel = script.state().channels[0].1;
    assert_eq!((channel.chan_epoch, channel.pending_bump), (Epoch(1), None));
}

#[test]
fn the_next_bump_waits_for_a_commit_but_messages_do_not() {
    let (mut script, root, checkpoint) = anchored(4);
    let proposal = Some(propose(&mut script, 0, checkpoint, G + W, Cause::Routine));
    let (chan_epoch, predecessor, base_gen) = (Epoch(1), Some(checkpoint), Generation(G + W));
    let next =
        Checkpoint { chan_epoch, proposal, predecessor, base_gen, ..script.first_checkpoint(root) };
    let next = script.write(0, Body::Checkpoint(next));
    let (new, late) = (script.message(1, next, G + W, 1), script.message(2, checkpoint, G + 1, 1));
    let second = propose(&mut script, 0, next, G + 2 * W, Cause::Routine);
    assert_eq!(
        [new, late, second].map(|id| script.verdict(id)),
        [Effective, Effective, Rejected(Reason::EpochMismatch)]
    );
}

#[test]
fn only_writers_that_are_recipients_send() {
    let (mut script, root, checkpoint) = anchored(1);
    let (reader, late) =
        (script.grant(0, "r", Role::Reader, &[]), script.grant(0, "w", Role::Writer, &[]));
    let next = script.root(0, Some(root), 1, &[0, reader]);
    let under_next = script.write(0, Body::Checkpoint(script.first_checkpoint(next)));
    let messages =
        [script.message(reader, under_next, 0, 1), script.message(late, checkpoint, G, 1)];
    assert_eq!(
        messages.map(|id| script.verdict(id)),
        [Rejected(Reason::NotPermitted), Rejected(Reason::NotARecipient)]
    );
}

#[test]
fn epochs_cannot_be_skipped() {
    let (mut script, root, _) = anchored(1);
    let before = script.state();
    let leap = script.root(0, Some(root), u64::MAX, &[0]);
    let point = Checkpoint { chan_epoch: Epoch(u64::MAX), ..script.first_checkpoint(root) };
    let point = script.write(0, Body::Checkpoint(point));
    assert_eq!([leap, point].map(|id| script.verdict(id)), [Rejected(Reason::EpochMismatch); 2]);
    assert_eq!(script.state(), before);
}

#[test]
fn the_skip_window_is_the_override_then_the_policy_then_the_default() {
    let (mut script, root, checkpoint) = anchored(2);
    let window = |script: &Script| script.state().channels[0].1.skip_window.get();
    assert_eq!(window(&script), 1024);

    let mut policy = Policy::default();
    policy.skip_window = Window::new(64);
    script.write(0, Body::Policy(PolicyChange { after: script.group.genesis(), policy }));
    assert_eq!(window(&script), 64);

    let (predecessor, base_gen) = (Some(checkpoint), Generation(G + 1));
    let overriding =
        Checkpoint { predecessor, base_gen, overrides: true, ..script.first_checkpoint(root) };
    let by_writer = script.write(1, Body::Checkpoint(overriding.clone()));
    assert_eq!((script.verdict(by_writer), window(&script)), (Rejected(Reason::NotPermitted), 64));
    script.write(0, Body::Checkpoint(overriding));
    assert_eq!(window(&script), W as u32);
}
