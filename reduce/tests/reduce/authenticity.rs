//! Malformed, forged and altered facts are refused with a reason, and hold nothing up.

use ampoule_journal::*;

use crate::script::{Replica, Script};

/// A founder that has sent three messages, each in a fact of its own.
fn talked() -> Script {
    let mut script = Script::new(1);
    let root = script.root(0, None, 0, &[0]);
    let checkpoint = script.write(0, Body::Checkpoint(script.first_checkpoint(root)));
    for at in 0..3 {
        script.message(0, checkpoint, at, 1);
    }
    script
}

fn with_bad_signature(entry: &[u8]) -> Vec<u8> {
    let (last, rest) = entry.split_last().unwrap();
    [rest, &[last ^ 1]].concat()
}

#[test]
fn no_altered_byte_of_any_fact_changes_the_state() {
    let script = talked();
    let (whole, expected) = (script.replica(), script.state());
    for entry in &script.log {
        let altered = (0..entry.len())
            .map(|at| [&entry[..at], &[entry[at] ^ 0x10], &entry[at + 1..]].concat());
        let truncated = (0..entry.len()).map(|len| entry[..len].to_vec());
        let mut replica = Replica::new(script.group);
        replica.merge(&[altered.chain(truncated).collect(), script.log.clone()].concat());
        assert_eq!(replica.reducer.state(), expected);
        assert!(whole.refused.is_empty() && replica.refused.len() > entry.len());
    }
}

#[test]
fn a_forged_copy_does_not_shadow_the_real_fact() {
    let script = talked();
    let (last, earlier) = script.log.split_last().unwrap();
    let mut replica = Replica::new(script.group);
    replica.merge(earlier);
    assert_eq!(replica.merge(&[with_bad_signature(last)]), []);
    assert_eq!(replica.refused, [Reason::Forged]);
    replica.merge(std::slice::from_ref(last));
    assert_eq!(replica.reducer.state(), script.state());
}

#[test]
fn a_fact_is_authentic_once_its_successor_names_it() {
    let script = talked();
    let mut log = script.log.clone();
    let middle = log.len() - 2;
    log[middle] = with_bad_signature(&log[middle]);
    for batch in [1, log.len()] {
        let mut replica = Replica::new(script.group);
        log.chunks(batch).for_each(|entries| drop(replica.merge(entries)));
        assert_eq!(replica.reducer.state(), script.state());
    }
}

#[test]
fn a_seat_cannot_vouch_for_another_seats_fact() {
    let mut script = talked();
    let (before, mallory) =
        (script.state().channels[0].1, script.grant(0, "mallory", Role::Writer, &[]));
    script.seats[0].key = script.seats[mallory].key.clone();
    let forged = script.message(0, before.checkpoint.unwrap(), 9, 1);
    script.seats[mallory].messages = script.seats[0].messages;
    script.message(mallory, before.checkpoint.unwrap(), 10, 1);
    assert_eq!(script.verdict(forged), Verdict::Rejected(Reason::Forged));
    assert_eq!(script.state().channels[0].1, before);
}

#[test]
fn a_fact_signed_for_another_group_is_forged_here() {
    let mut script = talked();
    let (group, before) = (script.group, script.state());
    script.group = GroupId::from_bytes([9; 32]);
    script.grant(0, "elsewhere", Role::Admin, &[]);
    script.group = group;
    assert_eq!((script.replica().refused, script.state()), (vec![Reason::Forged], before));
}

#[test]
fn each_malformation_has_its_reason() {
    let script = talked();
    let entry = script.log.last().unwrap();
    let padded_kind = [&entry[..2], &[0xcc], &entry[2..]].concat();
    let later_version = [&entry[..1], &[2], &entry[2..]].concat();
    let trailing = [&entry[..], &[0]].concat();
    let mut replica = script.replica();
    replica.merge(&[
        padded_kind,
        trailing,
        later_version,
        vec![0; MAX_FACT_LEN + 1],
        Script::new(2).log.remove(0),
    ]);
    let malformed =
        [Malformed::Encoding, Malformed::Encoding, Malformed::Version(2), Malformed::TooLarge];
    assert_eq!(replica.refused, [&malformed.map(Reason::from)[..], &[Reason::OtherGroup]].concat());
}

#[test]
fn a_fact_waits_for_its_prerequisite_and_an_unknown_kind_links_its_chain() {
    let mut script = Script::new(1);
    let unknown = script.write(0, Body::Unknown(Kind(200), b"from a later release".to_vec()));
    let added = script.grant(0, "late", Role::Writer, &[]);
    assert_eq!(script.members(), ["founder", "late"]);
    script.log.remove(1);
    assert_eq!(script.verdict(script.seats[added].origin), Verdict::Waiting(unknown));
    assert_eq!(script.members(), ["founder"]);
}

#[test]
fn a_key_that_its_owner_has_not_signed_is_refused() {
    let mut script = Script::new(1);
    script.grant(0, "honest", Role::Writer, &[]);
    let Body::Grant(grant) = Body::decode(&Fact::decode(&script.log[1]).unwrap()).unwrap() else {
        unreachable!()
    };
    let own = AgreementSecret::generate(&mut script.rng).public();
    let swaps: [&dyn Fn(&mut Grant); 3] =
        [&|grant| grant.devices[0].prekey = own, &|grant| grant.member.recovery = own, &|grant| {
            grant.member.identity = "another".to_owned()
        }];
    for swap in swaps {
        let mut grant = grant.clone();
        swap(&mut grant);
        let id = script.write(0, Body::Grant(grant));
        assert_eq!(script.verdict(id), Verdict::Rejected(Reason::BadKey));
    }
    let low_order = Ack { root: None, key: AgreementKey::from_bytes([0; 32]), tip: None };
    let id = script.write(0, Body::Ack(low_order));
    assert_eq!(script.verdict(id), Verdict::Rejected(Reason::BadKey));
}
