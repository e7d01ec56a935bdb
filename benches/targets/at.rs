//! Verifying an AT repository, and a stream of its commits.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::{Instant, SystemTime};

use ampoule_atsync::{Curve, Export, Frame, Ledger, Record, SigningKey, Tid};
use serde_json::json;

use crate::Run;
use crate::peers::{ask, build};
use crate::table::Goal;

pub fn run(run: &mut Run) {
    let (records, commits) = (run.size(100_000, 300), run.size(5000, 20));
    let key = SigningKey::from_bytes(Curve::Secp256k1, &[7; 32]).unwrap();
    let (car, frames) = write(&key, records, commits);
    let public = key.public();
    let stream = |is_signed: bool| {
        best(run.rounds(), || {
            for frame in &frames {
                let Frame::Message(message) = Frame::decode(frame).unwrap() else { panic!() };
                let commit = message.verify().unwrap().unwrap();
                assert!(!is_signed || commit.verify(&public).is_ok());
            }
        }) / commits as f64
    };
    let (signed, unsigned) = (stream(true), stream(false));
    let export = best(run.rounds(), || {
        let export = Export::read(&car[..], |_| ()).unwrap();
        assert!(export.records == records as u64 && export.commit.verify(&public).is_ok());
    });
    // The peers take minutes to build, and Node.
    if !run.is_full {
        return;
    }

    let folder = tempfile::tempdir().unwrap();
    let (car_file, frames_file) = (folder.path().join("repo.car"), folder.path().join("frames"));
    std::fs::write(&car_file, car).unwrap();
    let prefixed =
        frames.iter().flat_map(|frame| [&(frame.len() as u32).to_be_bytes()[..], frame].concat());
    std::fs::write(&frames_file, prefixed.collect::<Vec<_>>()).unwrap();
    let interop = Path::new("tests/interop");
    if !interop.join("node_modules/@atproto/repo").exists() {
        assert!(
            Command::new("npm")
                .args(["ci", "--ignore-scripts"])
                .current_dir(interop)
                .status()
                .unwrap()
                .success()
        );
    }
    let mut theirs = ask(Command::new("node")
        .arg(interop.join("at/time_export.mjs"))
        .arg(car_file)
        .args([public.to_string(), records.to_string()]));
    theirs.extend(ask(Command::new(build("at-peers", true))
        .arg(frames_file)
        .arg(public.to_string())));
    let rows = [
        ("verify an AT repository of 100,000 records", export, 20.0),
        ("verify a commit of its stream, with inversion", signed, 1.0),
        ("the same but for the signature", unsigned, 1.0),
    ];
    for ((work, own, goal), (name, time)) in rows.into_iter().zip(theirs) {
        run.table.compare((13, work), own, (&name, time[0]), None, Goal::Faster(goal));
    }
}

/// The export of a repository of posts, and then commits that each create, update or delete one.
fn write(key: &SigningKey, records: usize, commits: usize) -> (Vec<u8>, Vec<Vec<u8>>) {
    let (did, mut shelf, mut car) = (key.public().did(), BTreeMap::new(), Vec::new());
    let mut ledger = Ledger::new(&mut shelf);
    let path = |number: usize| {
        let tid = Tid::next(
            None,
            SystemTime::UNIX_EPOCH
                + std::time::Duration::from_secs(1_700_000_000 + 61 * number as u64),
        );
        ampoule_atsync::Path::new("app.bsky.feed.post", &tid.to_string()).unwrap()
    };
    let post = |number: usize| {
        let json = json!({"$type": "app.bsky.feed.post", "text": format!("{number:>100}"), "createdAt": "2026-06-04T12:00:00.000Z"});
        Record::from_json(&json).ok()
    };
    ledger
        .write((&did, key), (0..records).map(|it| (path(it), post(it))), SystemTime::now())
        .unwrap();
    ledger.export(&did, &mut car).unwrap();
    let mut cursor = ledger.window().unwrap().latest;
    for step in 0..commits {
        let (new, old) = (records + step, step * 7919 % records);
        let write = match step % 10 {
            0 => (path(old), None),
            1 => (path(old), post(new)),
            _ => (path(new), post(new)),
        };
        ledger.write((&did, key), [write], SystemTime::now()).unwrap();
    }
    (car, ledger.frames(&mut cursor, usize::MAX).unwrap())
}

fn best(rounds: usize, work: impl Fn()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..rounds).map(time).fold(f64::MAX, f64::min)
}
