//! What a sender does at the edges of its windows, and when it replaces the root.

use std::time::Duration;

use ampoule_amp::{Batching, Status};
use ampoule_journal::{Fact, Kind, Policy, Suite, Window};

use crate::device::Device;

const W: u64 = 16;

fn group(writers: u64) -> Vec<Device> {
    let mut policy = Policy::default();
    policy.skip_window = Window::new(W as u32);
    Device::group(writers, policy)
}

#[test]
fn a_sender_bumps_at_half_a_window_and_not_before() {
    let ana = &mut group(0)[0];
    ana.send(&["x"; W as usize / 2], Batching::OneByOne);
    assert_eq!((ana.general().chan_epoch.0, ana.general().pending_bump), (0, None));
    ana.send(&["x"], Batching::OneByOne);
    assert_eq!((ana.general().chan_epoch.0, ana.general().last_checkpoint_gen.0), (1, W / 2));
}

#[test]
fn while_a_bump_is_pending_a_sender_checkpoints_on_leaving_window_a() {
    let ana = &mut group(3)[0];
    let base = W / 2;
    ana.send(&vec!["x"; (base + W + 1) as usize], Batching::OneByOne);
    assert_eq!(
        (ana.general().last_checkpoint_gen.0, ana.general().current_gen.0),
        (base, base + W + 1)
    );
    ana.send(&["x"], Batching::OneByOne);
    assert_eq!(ana.general().last_checkpoint_gen.0, base + W + 1);
    assert!(ana.general().pending_bump.is_some() && ana.general().chan_epoch.0 == 0);
}

#[test]
fn a_batch_is_split_at_the_end_of_window_b_and_all_of_it_opens_in_both_suites() {
    for suite in [Suite::Aes256Gcm, Suite::ChaCha20Poly1305] {
        let mut policy = Policy::default();
        (policy.skip_window, policy.suite) = (Window::new(W as u32), suite);
        let [ana, bo] = &mut Device::group(1, policy)[..] else { unreachable!() };
        ana.send(&["x"; 2 * W as usize + 2], Batching::Together);
        let mut log = ana.log();
        assert_eq!(
            log.iter().filter(|it| Fact::decode(it).unwrap().kind == Kind::MESSAGE).count(),
            2
        );
        log.reverse();
        bo.receive(&log);
        bo.inbox.sort_by_key(|(generation, ..)| *generation);
        assert_eq!(
            bo.inbox,
            Vec::from_iter((0..2 * W + 2).map(|at| (at, Status::Read, "x".to_owned())))
        );
    }
}

#[test]
fn a_root_is_replaced_after_four_windows_or_seven_days() {
    let ana = &mut group(0)[0];
    let first = ana.context_epoch();
    ana.send(&["x"; 4 * W as usize], Batching::OneByOne);
    assert_eq!(ana.context_epoch(), first);
    ana.send(&["x"], Batching::OneByOne);
    assert_eq!(ana.context_epoch(), first + 1);

    ana.now += Duration::from_secs(7 * 24 * 3600 - 1);
    ana.send(&["x"], Batching::OneByOne);
    assert_eq!(ana.context_epoch(), first + 1);
    ana.now += Duration::from_secs(1);
    ana.send(&["x"], Batching::OneByOne);
    assert_eq!(ana.context_epoch(), first + 2);
}

#[test]
fn concurrent_senders_share_a_generation_and_read_each_other() {
    let [ana, bo] = &mut group(1)[..] else { unreachable!() };
    ana.send(&["from ana"], Batching::Together);
    bo.send(&["from bo"], Batching::Together);
    bo.receive(&ana.log());
    ana.receive(&bo.log());
    assert_eq!(ana.inbox[1], (0, Status::Read, "from bo".to_owned()));
    assert_eq!(bo.inbox[1], (0, Status::Read, "from ana".to_owned()));
    assert_eq!(ana.participant.reducer().state(), bo.participant.reducer().state());
}

#[test]
fn a_message_waits_for_its_checkpoint_and_says_so() {
    let [ana, bo] = &mut group(1)[..] else { unreachable!() };
    ana.send(&["early"], Batching::Together);
    let log = ana.log();
    bo.receive(&log[log.len() - 1..]);
    bo.receive(&log);
    let waiting = Status::Waiting(ana.general().checkpoint.unwrap());
    assert_eq!(bo.inbox, [(0, waiting, String::new()), (0, Status::Read, "early".to_owned())]);
}

#[test]
fn a_fact_adds_at_most_240_bytes_to_one_message_and_60_to_each_of_64() {
    let (ana, text) = (&mut Device::group(0, Policy::default())[0], "x".repeat(256));
    ana.send(&[text.as_str(); 300], Batching::OneByOne);
    assert!(ana.log().last().unwrap().len() - 256 <= 240);
    ana.send(&[text.as_str(); 64], Batching::Together);
    assert!((256 * 64..=(256 + 60) * 64).contains(&ana.log().last().unwrap().len()));
}
