//! Depth, cuts and void facts. Each state here is checked forwards, backwards and from scratch.

use ampoule_journal::Verdict::{Effective, Rejected, Void};
use ampoule_journal::*;

use crate::script::Script;

#[test]
fn two_admins_cannot_remove_each_other() {
    let mut script = Script::new(1);
    let [a, b] = ["a", "b"].map(|name| script.grant(0, name, Role::Admin, &[]));
    script.remove(a, b, Vec::new());
    script.remove(b, a, Vec::new());
    script.remove(a, 0, Vec::new());
    assert_eq!(script.members(), ["a", "b", "founder"]);
}

#[test]
fn only_admins_add_remove_and_set_policy() {
    let mut script = Script::new(1);
    let (writer, reader) =
        (script.grant(0, "w", Role::Writer, &[]), script.grant(0, "r", Role::Reader, &[]));
    let friend = script.grant(writer, "friend", Role::Reader, &[]);
    let change = PolicyChange { after: script.group.genesis(), policy: Policy::default() };
    let facts = [
        script.seats[friend].origin,
        script.remove(writer, reader, Vec::new()),
        script.write(writer, Body::Policy(change)),
    ];
    assert_eq!(facts.map(|id| script.verdict(id)), [Rejected(Reason::NotPermitted); 3]);
    assert_eq!(script.members(), ["founder", "r", "w"]);
}

#[test]
fn what_lies_past_a_cut_is_void_with_all_that_rests_on_it() {
    let mut script = Script::new(1);
    let admin = script.grant(0, "admin", Role::Admin, &[]);
    let kept = script.grant(admin, "kept", Role::Writer, &[]);
    let cut = script.tips(admin);
    let puppet = script.grant(admin, "puppet", Role::Admin, &[]);
    script.grant(puppet, "puppet's friend", Role::Writer, &[]);
    let revenge = script.remove(admin, kept, Vec::new());
    assert_eq!(script.members(), ["admin", "founder", "puppet", "puppet's friend"]);

    script.remove(0, admin, vec![cut]);
    assert_eq!(script.members(), ["founder", "kept"]);
    assert_eq!(script.verdict(revenge), Void);
}

#[test]
fn several_cuts_intersect() {
    let mut script = Script::new(1);
    let (admin, writer) =
        (script.grant(0, "a", Role::Admin, &[]), script.grant(0, "w", Role::Writer, &[]));
    let root = script.root(0, None, 0, &[0, admin, writer]);
    let checkpoint = script.write(0, Body::Checkpoint(script.first_checkpoint(root)));
    let send =
        |script: &mut Script, at| (script.message(writer, checkpoint, at, 1), script.tips(writer));
    let [(first, short), (second, long), (third, _)] = [5, 6, 0].map(|at| send(&mut script, at));
    script.remove(0, writer, vec![long]);
    assert_eq!([first, second, third].map(|id| script.verdict(id)), [Effective, Effective, Void]);
    script.remove(admin, writer, vec![short]);
    assert_eq!([first, second, third].map(|id| script.verdict(id)), [Effective, Void, Void]);
    assert_eq!(script.state().channels[0].1.current_gen, Generation(6));
}

#[test]
fn a_fork_from_before_the_cut_is_void() {
    let mut script = Script::new(1);
    let admin = script.grant(0, "admin", Role::Admin, &[]);
    let before = script.seats[admin].clone();
    for name in ["one", "two"] {
        script.grant(admin, name, Role::Writer, &[]);
    }
    script.remove(0, admin, vec![script.tips(admin)]);
    script.seats[admin] = before;
    script.grant(admin, "backdated", Role::Admin, &[]);
    assert_eq!(script.members(), ["founder", "one", "two"]);
}

#[test]
fn a_removal_beats_a_concurrent_add_but_not_one_that_names_it() {
    let mut script = Script::new(1);
    let (admin, writer) =
        (script.grant(0, "admin", Role::Admin, &[]), script.grant(0, "w", Role::Writer, &[]));
    let removal = script.remove(0, writer, Vec::new());
    script.grant(admin, "w", Role::Writer, &[]);
    assert_eq!(script.members(), ["admin", "founder"]);
    script.grant(admin, "w", Role::Writer, &[removal]);
    assert_eq!(script.members(), ["admin", "founder", "w"]);
}

#[test]
fn concurrent_policies_go_by_predecessors_and_then_by_depth() {
    let mut script = Script::new(1);
    let admin = script.grant(0, "admin", Role::Admin, &[]);
    let set = |script: &mut Script, by, after, horizon| {
        let mut policy = Policy::default();
        policy.horizon = horizon;
        (
            script.write(by, Body::Policy(PolicyChange { after, policy })),
            script.state().policy.horizon,
        )
    };
    let genesis = script.group.genesis();
    assert_eq!(set(&mut script, 0, genesis, 1).1, 1);
    let (deeper, horizon) = set(&mut script, admin, genesis, 2);
    assert_eq!(horizon, 1);
    assert_eq!(set(&mut script, admin, deeper, 3).1, 3);
}

#[test]
fn a_device_removes_only_those_it_linked_and_the_authority_any() {
    let mut script = Script::new(1);
    let child = script.link(0, 0);
    let grandchild = script.link(child, 0);
    let live = |script: &Script| {
        let seats = script.state().seats;
        [0, child, grandchild]
            .map(|seat| seats.iter().any(|it| it.live && it.seat == script.seats[seat].id))
    };
    let remove = |script: &mut Script, by, device: usize, kept: &[usize]| {
        let key = |seat: &usize| script.seats[*seat].key.public();
        let target = Target::Device { device: key(&device), kept: kept.iter().map(key).collect() };
        script.write(
            by,
            Body::Removal(Removal { target, cut: vec![script.tips(0), script.tips(child)] }),
        );
    };
    remove(&mut script, child, 0, &[]);
    assert_eq!(live(&script), [true; 3]);
    let authority = script.authority_seat(0);
    remove(&mut script, authority, 0, &[grandchild]);
    assert_eq!(live(&script), [false, false, true]);
}

#[test]
fn a_cut_does_not_take_back_a_root_that_others_built_on() {
    let mut script = Script::new(1);
    let writer = script.grant(0, "w", Role::Writer, &[]);
    let root = script.root(writer, None, 0, &[0, writer]);
    let checkpoint = script.write(writer, Body::Checkpoint(script.first_checkpoint(root)));
    let honest = script.message(0, checkpoint, 3, 1);
    script.remove(0, writer, Vec::new());
    assert_eq!([root, honest].map(|id| script.verdict(id)), [Void, Effective]);
    let state = script.state();
    assert_eq!(
        (state.root.map(|it| it.id), state.channels[0].1.current_gen),
        (Some(root), Generation(4))
    );
}

#[test]
fn a_removed_device_is_no_recipient_under_a_concurrent_grant() {
    let mut script = Script::new(1);
    let stolen = script.grant(0, "m", Role::Reader, &[]);
    let again = script.grant(0, "m", Role::Writer, &[]);
    let accomplice = script.link(again, 0);
    let live = |script: &Script| {
        script.state().seats.iter().filter(|it| it.live).map(|it| it.seat).collect::<Vec<_>>()
    };
    assert!(
        [stolen, again, accomplice]
            .iter()
            .all(|seat| live(&script).contains(&script.seats[*seat].id))
    );

    let (authority, device) = (script.authority_seat(stolen), script.seats[stolen].key.public());
    let removal = Removal { target: Target::Device { device, kept: Vec::new() }, cut: Vec::new() };
    script.write(authority, Body::Removal(removal));
    assert_eq!(live(&script), [script.seats[0].id]);
}

#[test]
fn many_cuts_of_a_long_chain_are_intersected_in_linear_time() {
    let mut script = Script::new(1);
    let (linked, start) = (script.link(0, 0), std::time::Instant::now());
    let target = Target::Device { device: script.seats[linked].key.public(), kept: Vec::new() };
    for _ in 0..8000 {
        script.write(linked, Body::Leave(Leave { whole_grant: false, tip: None }));
        let cut = vec![script.tips(linked)];
        script.write(0, Body::Removal(Removal { target: target.clone(), cut }));
    }
    let (signing, mut replica) = (start.elapsed(), script.replica());
    let start = std::time::Instant::now();
    replica.restart();
    // Signing gauges the machine. A walk for each cut takes some 80 times as long.
    assert!(start.elapsed() < 16 * signing, "{:?} against {signing:?}", start.elapsed());
    assert!(replica.reducer.roster().has_parted(script.seats[linked].id));
}
