//! Post-quantum roots: who can open them, and when their secrets and keys are replaced.

use std::collections::BTreeSet;
use std::time::Duration;

use ampoule_amp::{Batching, Notice, Rejection, Status};
use ampoule_journal::{Ack, Body, Cause, Fact, Kind, Policy, Tip};

use crate::device::{Device, authority, keyring};
use crate::quantum_attacker::{Keys, facts, texts};

const NOTHING: [&str; 0] = [];

/// More than the 64 seats up to which each root has a secret of its own.
const LARGE: u64 = 66;

fn say(devices: &mut [Device], by: usize, text: &str) {
    devices[by].send(&[text], Batching::OneByOne);
    Device::exchange(devices);
}

fn read(device: &Device) -> Vec<&str> {
    device
        .inbox
        .iter()
        .filter(|(_, status, _)| *status == Status::Read)
        .map(|(.., text)| &text[..])
        .collect()
}

fn wait(devices: &mut [Device], days: u64) {
    devices.iter_mut().for_each(|device| device.now += Duration::from_secs(days * 24 * 60 * 60));
    Device::exchange(devices);
}

fn rekey(devices: &mut [Device], cause: Cause) {
    devices[0].act(|participant, env| participant.rekey(env, cause)).unwrap();
    Device::exchange(devices);
}

/// The keys that these devices have now or had before, since none has erased any, and those of their kits.
fn all_keys(devices: &[Device]) -> Keys {
    let mut keys = Keys::default();
    for (number, device) in (0..).zip(devices) {
        keys.take_device(&device.keys, device.participant.group());
        keys.take_kit(&authority(number));
    }
    keys
}

fn count(device: &Device, kind: Kind) -> usize {
    facts(&device.log()).filter(|fact| fact.kind == kind).count()
}

/// How many group secrets there have been.
fn secrets(device: &Device) -> usize {
    let log = device.log();
    let commitments =
        facts(&log).filter(|fact| fact.kind == Kind::GROUP_SECRET).map(|fact| &fact.body[1..33]);
    commitments.collect::<BTreeSet<_>>().len()
}

#[test]
fn neither_every_x25519_key_nor_every_ml_kem_key_opens_a_post_quantum_group() {
    let mut devices = Device::post_quantum_group(2, 3, Policy::default());
    say(&mut devices, 1, "one");
    rekey(&mut devices, Cause::Routine);
    say(&mut devices, 2, "two");
    let (keys, group, log) = (all_keys(&devices), devices[0].participant.group(), devices[0].log());
    assert_eq!(keys.texts::<true, true>(group, &log), ["one", "two"]);
    assert_eq!(keys.texts::<false, true>(group, &log), NOTHING);
    assert_eq!(keys.texts::<true, false>(group, &log), NOTHING);
    assert!(keys.group_secrets::<true, false>(&log).is_empty());
}

#[test]
fn every_x25519_key_opens_a_classical_group() {
    let mut devices = Device::group(2, Policy::default());
    say(&mut devices, 1, "one");
    let (group, log) = (devices[0].participant.group(), devices[0].log());
    assert_eq!(all_keys(&devices).texts::<false, true>(group, &log), ["one"]);
}

#[test]
fn only_what_is_sealed_while_a_classical_member_is_in_the_group_is_classical() {
    let mut devices = Device::post_quantum_group(1, 2, Policy::default());
    let group = devices[0].participant.group();
    say(&mut devices, 1, "before");
    devices[0].add(&[keyring(2)]);
    devices.push(Device::new(keyring(2), group, 2));
    Device::exchange(&mut devices);
    say(&mut devices, 1, "meanwhile");
    assert_eq!(read(&devices[2]), ["meanwhile"]);
    devices[0].act(|participant, env| participant.remove(env, authority(2).public())).unwrap();
    Device::exchange(&mut devices);
    say(&mut devices, 1, "after");
    assert_eq!(all_keys(&devices).texts::<false, true>(group, &devices[0].log()), ["meanwhile"]);
    assert_eq!(read(&devices[0]), ["before", "meanwhile", "after"]);
}

#[test]
fn where_it_is_required_a_classical_seat_and_its_roots_get_nothing_sealed_for_them() {
    let mut devices = Device::post_quantum_group(1, 2, Policy::default());
    let group = devices[0].participant.group();
    devices[0].act(|participant, env| participant.require_post_quantum(env, true)).unwrap();
    devices[0].add(&[keyring(2)]);
    devices.push(Device::new(keyring(2), group, 2));
    Device::exchange(&mut devices);
    for (by, text) in [(1, "first"), (2, "classical"), (1, "second"), (0, "third")] {
        say(&mut devices, by, text);
    }
    assert_eq!(read(&devices[0]), ["first", "classical", "second", "third"]);
    assert_eq!(read(&devices[2]), ["classical"]);
    assert_eq!(all_keys(&devices).texts::<false, true>(group, &devices[0].log()), ["classical"]);
}

#[test]
fn a_removed_member_who_keeps_the_group_secret_opens_nothing_new() {
    let mut devices = Device::post_quantum_group(LARGE, 3, Policy::default());
    let (group, mut keys) = (devices[0].participant.group(), Keys::default());
    say(&mut devices, 1, "before");
    let before = secrets(&devices[0]);
    devices[0].act(|participant, env| participant.remove(env, authority(2).public())).unwrap();
    say(&mut devices, 0, "after");
    assert_eq!(secrets(&devices[0]), before);
    keys.take_device(&devices[2].keys, group);
    keys.take_kit(&authority(2));
    assert_eq!(keys.texts::<true, true>(group, &devices[0].log()), ["before"]);
    assert_eq!(read(&devices[1]), ["before", "after"]);
}

#[test]
fn a_large_group_keeps_its_secret_for_a_month_or_until_a_compromise() {
    let mut devices = Device::post_quantum_group(LARGE, 2, Policy::default());
    let (group, start) = (devices[0].participant.group(), secrets(&devices[0]));
    Device::exchange(&mut devices);
    wait(&mut devices, 29);
    let newcomer = devices[0].add_post_quantum([100]).remove(0);
    devices.push(Device::new(newcomer, group, 100));
    Device::exchange(&mut devices);
    say(&mut devices, 2, "under the same secret");
    assert_eq!(secrets(&devices[0]), start);

    wait(&mut devices, 1);
    rekey(&mut devices, Cause::Routine);
    assert_eq!(secrets(&devices[0]), start + 1);
    rekey(&mut devices, Cause::Compromised);
    assert_eq!(secrets(&devices[0]), start + 2);
    // The next root is the first that can be wrapped to the keys from after the compromise.
    (0..2).for_each(|_| rekey(&mut devices, Cause::Routine));
    assert_eq!(secrets(&devices[0]), start + 3);
    say(&mut devices, 1, "under a new one");
    assert_eq!(read(&devices[2]), ["under the same secret", "under a new one"]);
}

#[test]
fn a_small_group_keeps_its_secret_only_for_roots_that_are_used_up_within_an_hour() {
    let mut policy = Policy::default();
    policy.skip_window = ampoule_journal::Window::new(16);
    let mut devices = Device::post_quantum_group(2, 3, policy);
    Device::exchange(&mut devices);
    rekey(&mut devices, Cause::Routine);
    // How many roots and secrets it takes to send as many messages as use one root up, after `change`.
    let mut burst = |change: fn(&mut Device)| {
        let before = (devices[0].context_epoch(), secrets(&devices[0]));
        change(&mut devices[0]);
        devices[0].send(&["text"; 64], Batching::OneByOne);
        Device::exchange(&mut devices);
        (devices[0].context_epoch() - before.0, secrets(&devices[0]) - before.1)
    };
    assert_eq!([burst(|_| ()), burst(|_| ())], [(0, 0), (1, 0)]);
    assert_eq!(burst(|it| it.now += Duration::from_secs(60 * 60)), (1, 1));
    assert_eq!(
        burst(|it| it.act(|it, env| it.remove(env, authority(2).public())).unwrap()),
        (1, 1)
    );
    assert_eq!(read(&devices[1]).len(), 4 * 64);
}

#[test]
fn a_wrong_wrap_of_the_group_secret_makes_the_root_unfit_and_the_group_goes_on() {
    for (writers, wrong) in (0..6).map(|wrong| (2, wrong)).chain([(LARGE, 7)]) {
        let mut devices = Device::post_quantum_group(writers, 3, Policy::default());
        Device::exchange(&mut devices);
        let (mut cheat, mut honest) = (devices.remove(2), devices);
        let (group, start) = (cheat.participant.group(), cheat.log().len());
        cheat.act(|participant, env| participant.rekey(env, Cause::Compromised)).unwrap();
        let (written, mut forged, mut after) = (cheat.log().split_off(start), Vec::new(), None);
        for fact in facts(&written)
            .filter(|fact| [Kind::GROUP_SECRET, Kind::WRAPS, Kind::ROOT].contains(&fact.kind))
        {
            let mut body = fact.body.to_vec();
            if after.is_none() {
                body[1 + 32 + wrong * (32 + 1168) + 500] ^= 1;
            }
            let prev = after.or(fact.prev.map(|id| Tip { seq: fact.seq - 1, id }));
            let signed =
                Fact::sign(group, fact.kind, fact.seat, prev, &body, cheat.keys.device()).unwrap();
            after = Some(signed.tip);
            forged.push(signed.bytes);
        }
        honest[0].receive(&forged);
        let bad = honest[0].participant.reducer().top_root().unwrap();
        assert_eq!(bad.id, after.unwrap().id);
        honest[0].send(&["on"], Batching::OneByOne);
        assert_eq!(honest[0].context_epoch(), bad.epoch.0 + 1);
        assert!(honest[0].participant.take_notices().contains(&Notice::BadRoot(bad.id)));
        Device::exchange(&mut honest);
        assert_eq!(read(&honest[1]), ["on"]);
        assert_eq!(all_keys(&honest).texts::<false, true>(group, &honest[0].log()), NOTHING);
    }
}

#[test]
fn a_key_that_is_unusable_or_of_small_order_holds_up_nobody() {
    for is_usable in [false, true] {
        let mut devices = Device::post_quantum_group(2, 3, Policy::default());
        let mut cheat = devices.remove(2);
        let (group, seat) = (cheat.participant.group(), cheat.participant.seat().unwrap().id);
        let body = [vec![1], vec![if is_usable { 0 } else { 0xff }; 1216]].concat();
        let key =
            Fact::sign(group, Kind::XWING_KEY, seat, None, &body, cheat.keys.device()).unwrap();
        let ack = Body::Ack(Ack { root: None, key: cheat.keys.prekey(), tip: None });
        let ack = ack.sign(group, seat, Some(key.tip), cheat.keys.device()).unwrap();
        devices[0].receive(&[key.bytes, ack.bytes]);
        rekey(&mut devices, Cause::Routine);
        say(&mut devices, 1, "on");
        cheat.receive(&devices[0].log());
        assert_eq!((read(&devices[0]), read(&cheat).is_empty()), (vec!["on"], is_usable));
    }
}

#[test]
fn a_kit_needs_its_x_wing_key_for_post_quantum_roots() {
    let mut devices = Device::post_quantum_group(1, 2, Policy::default());
    say(&mut devices, 0, "one");
    let (group, log) = (devices[0].participant.group(), devices[0].log());
    let mut recovering = [1, 2].map(|seed| Device::new(keyring(1), group, seed));
    recovering[0].keys.lend_kit(Some(&authority(1)));
    recovering[1]
        .keys
        .lend_recovery_key(Some(ampoule_journal::AgreementSecret::recovery(&authority(1))));
    recovering.iter_mut().for_each(|device| device.receive(&log));
    assert_eq!(
        recovering.map(|it| it.inbox[0].1),
        [Status::Read, Status::Rejected(Rejection::BadRoot)]
    );
}

#[test]
fn x_wing_keys_are_replaced_monthly_and_the_old_ones_erased() {
    let mut devices = Device::post_quantum_group(1, 2, Policy::default());
    let group = devices[0].participant.group();
    say(&mut devices, 0, "one");
    rekey(&mut devices, Cause::Routine);
    say(&mut devices, 1, "two");
    rekey(&mut devices, Cause::Routine);
    let (published, every_x25519_key) =
        (count(&devices[0], Kind::XWING_KEY), all_keys(&devices).x25519);
    // What a thief with a quantum computer opens with the files of the second device.
    let exposed = |devices: &mut [Device]| {
        let (device, mut keys) = (&mut devices[1], Keys::default());
        device.act(|participant, env| {
            env.keys.renew_prekey(env.now, env.rng);
            env.keys.erase_prekeys(env.now);
            participant.erase(env).unwrap();
        });
        keys.take_device(&device.keys, group);
        texts(
            group,
            &device.log(),
            &every_x25519_key,
            &keys.group_secrets::<true, true>(&device.log()),
        )
    };
    assert_eq!(exposed(&mut devices), ["one", "two"]);
    wait(&mut devices, 29);
    assert_eq!(
        (count(&devices[0], Kind::XWING_KEY), exposed(&mut devices)),
        (published, vec!["two".to_owned()])
    );
    wait(&mut devices, 1);
    assert_eq!(count(&devices[0], Kind::XWING_KEY), published + 2);
    assert_eq!(exposed(&mut devices), ["two"]);
    wait(&mut devices, 14);
    assert_eq!(exposed(&mut devices), NOTHING);

    // A key that has opened nothing stays.
    wait(&mut devices, 90);
    assert_eq!(count(&devices[0], Kind::XWING_KEY), published + 2);
    say(&mut devices, 0, "three");
    assert_eq!(read(&devices[1]), ["one", "two", "three"]);
}

#[test]
fn the_facts_of_a_large_post_quantum_group_open_in_any_order() {
    use rand::SeedableRng;
    use rand::seq::SliceRandom;

    let mut devices = Device::post_quantum_group(LARGE, 3, Policy::default());
    let (group, keys) = (devices[0].participant.group(), devices.remove(2).keys);
    for (by, text) in [(0, "one"), (1, "two")] {
        devices[by].act(|participant, env| participant.rekey(env, Cause::Routine)).unwrap();
        say(&mut devices, by, text);
    }
    for seed in 0..4 {
        let (mut log, mut late) = (devices[0].log(), Device::new(keys.clone(), group, seed));
        late.keys.forget(group);
        log.shuffle(&mut rand::rngs::StdRng::seed_from_u64(seed));
        log.chunks(3).for_each(|page| late.receive(page));
        assert_eq!(BTreeSet::from_iter(read(&late)), ["one", "two"].into());
    }
}
