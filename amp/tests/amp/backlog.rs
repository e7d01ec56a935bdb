//! A backlog that arrives in any order.

use ampoule_amp::{Batching, Status};
use ampoule_journal::{Backlog, Fact, Kind, Place, Policy};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::device::Device;

const EACH: usize = 1500;

/// A reader, and what two others have written since it was last online.
fn backlog() -> (Device, Vec<Vec<u8>>) {
    let mut devices = Device::group(2, Policy::default());
    let reader = devices.pop().unwrap();
    for sender in [0, 1] {
        let log = devices[1 - sender].log();
        devices[sender].receive(&log);
        devices[sender].send(&["x"; EACH], Batching::OneByOne);
    }
    let missed = devices[1].log().split_off(reader.log().len());
    (reader, missed)
}

/// Gives the reader `log` in pages of 100. Returns how many message facts it took that did not continue a run, each of
/// which costs a signature check.
fn receive(reader: &mut Device, log: &[Vec<u8>]) -> usize {
    let (mut backlog, mut runs) = (Backlog::default(), 0);
    let mut merge = |reader: &mut Device, page: &[(Place, &[u8])]| {
        let facts = page.iter().filter_map(|(_, entry)| Fact::decode(entry).ok());
        let mut tips: Vec<_> =
            facts.filter(|it| it.kind == Kind::MESSAGE).map(|it| (it.seat, it.seq)).collect();
        tips.sort_unstable();
        runs += tips.chunk_by(|a, b| (a.0, a.1 + 1) == *b).count();
        reader.act(|participant, env| participant.receive(env, page)).unwrap();
    };
    for page in log.chunks(100) {
        let placed: Vec<_> = page.iter().map(|it| (reader.facts.push(it), &it[..])).collect();
        merge(reader, &backlog.screen(&placed));
    }
    while let page @ [_, ..] = &backlog.next_page(&reader.facts).unwrap()[..] {
        merge(reader, &page.iter().map(|(place, entry)| (*place, &entry[..])).collect::<Vec<_>>());
    }
    runs
}

fn read(reader: &Device) -> Vec<u64> {
    let mut read: Vec<_> =
        reader.inbox.iter().filter(|it| it.1 == Status::Read).map(|it| it.0).collect();
    read.sort_unstable();
    read
}

#[test]
fn a_backlog_in_order_is_not_held_back() {
    let (_, log) = backlog();
    let placed: Vec<_> = (1..).map(Place).zip(log.iter().map(Vec::as_slice)).collect();
    let mut backlog = Backlog::default();
    assert!(placed.chunks(100).all(|page| backlog.screen(page) == page));
}

#[test]
fn a_shuffled_backlog_reads_the_same_for_a_few_signature_checks() {
    let ((mut ordered, mut log), (mut shuffled, _)) = (backlog(), backlog());
    ordered.receive(&log);
    log.shuffle(&mut StdRng::seed_from_u64(1));
    let runs = receive(&mut shuffled, &log);
    assert!(runs < 20, "{runs} runs");
    assert_eq!(read(&shuffled), Vec::from_iter(0..2 * EACH as u64));
    assert_eq!(
        shuffled.participant.reducer().state().hash(),
        ordered.participant.reducer().state().hash()
    );
}

#[test]
fn forged_copies_and_junk_in_a_shuffled_backlog_displace_nothing() {
    let (mut reader, mut log) = backlog();
    let messages = log.iter().filter(|it| Fact::decode(it).unwrap().kind == Kind::MESSAGE);
    let mut forged: Vec<_> = messages.step_by(50).cloned().collect();
    forged.iter_mut().for_each(|fact| *fact.iter_mut().nth_back(70).unwrap() ^= 1);
    log.extend(forged.into_iter().chain([b"junk".to_vec()]));
    log.shuffle(&mut StdRng::seed_from_u64(2));
    receive(&mut reader, &log);
    assert_eq!(read(&reader), Vec::from_iter(0..2 * EACH as u64));
    assert!(reader.inbox.iter().all(|it| !matches!(it.1, Status::Rejected(_))));
}
