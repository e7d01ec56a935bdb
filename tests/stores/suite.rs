//! What every store must do. Each test runs on redb and on PostgreSQL.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::PathBuf;

use ampoule::engine::Disk;
use ampoule::engine::store::{Direction, Embedded, Ending, News, Reach, Scope, Store, Transaction};
use ampoule::postgres::{Postgres, StoreKey};
use ampoule_alsp::{Archive, Bookmark, Entry, EntryKey, LogId, Mark, Source};
use ampoule_jose::Thumbprint;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use zeroize::Zeroizing;

use crate::cluster::Cluster;

pub const LOG: LogId = LogId::from_u128(7);
pub const OTHER: LogId = LogId::from_u128(8);

/// Gives a further handle on one store.
type Open<'a> = &'a (dyn Fn() -> Box<dyn Store> + Sync);

macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod redb {$(
            #[test]
            fn $test() {
                let folder = tempfile::tempdir().unwrap();
                super::$test(&|| Box::new(super::embedded(folder.path().into())));
            }
        )*}

        mod postgres {$(
            #[test]
            fn $test() {
                let (cluster, key) = (super::Cluster::new(), super::StoreKey::generate());
                super::$test(&|| Box::new(super::shared(&cluster.url(), &key)));
            }
        )*}
    };
}

on_both!(
    logs_keep_each_entry_once_in_order_of_arrival_and_of_keys,
    a_log_holds_the_marks_that_it_has_had_and_no_others,
    the_last_place_follows_appends_duplicates_and_a_removal,
    rows_are_an_ordered_map_across_transactions,
    what_is_discarded_or_fails_leaves_nothing,
    the_counter_the_bookmarks_and_the_secrets_outlast_a_handle,
    a_handle_has_news_exactly_when_another_has_committed,
    writers_at_the_same_time_give_each_entry_one_place,
    a_copied_log_has_the_same_marks_and_a_salvaged_one_the_same_entries,
);

fn logs_keep_each_entry_once_in_order_of_arrival_and_of_keys(open: Open<'_>) {
    let (mut store, rng) = (open(), &mut StdRng::seed_from_u64(1));
    let mut model: Vec<(Source, Entry<'_>)> = Vec::new();
    for round in 0..40 {
        commit(&mut *store, &of(LOG), |it| {
            for _ in 0..3 {
                let source = Source(rng.random_range(0..3));
                let mut draw = || {
                    let lamport =
                        [rng.random_range(0..50), 50 + round, u64::MAX][rng.random_range(0..3)];
                    let len =
                        [0, 300, 40_000, 300_000][rng.random_range(0..40usize).saturating_sub(36)];
                    entry(lamport, vec![rng.random_range(0..20); len + 1])
                };
                let entries: Vec<_> = (0..round % 7 * 9).map(|_| draw()).collect();
                let place = |entry: &Entry<'static>| {
                    let is_new = model.iter().all(|(_, held)| held != entry);
                    is_new.then(|| (model.push((source, entry.clone())), model.len() as u64).1)
                };
                let expected: Vec<_> = entries.iter().map(place).collect();
                assert_eq!(it.logs.append(LOG, source, &entries).unwrap(), expected);
            }
            let (after, skip) = (rng.random_range(0..=model.len() as u64), Source(round % 4));
            let expected =
                (1..).zip(&model).filter(|(place, (source, _))| *place > after && *source != skip);
            let expected: Vec<_> =
                expected.map(|(place, (_, entry))| (place, entry.key())).collect();
            assert_eq!(scan(it.logs, LOG, after, Some(skip)), expected);
        });
    }
    commit(&mut *open(), &Scope::default(), |it| {
        let mut sorted: Vec<_> = model.iter().map(|(_, entry)| entry.key()).zip(1..).collect();
        sorted.sort();
        let mut seen = Vec::new();
        it.logs
            .keys(LOG, sorted[9].0, &mut |key, place| (seen.push((key, place)), true).1)
            .unwrap();
        assert!(seen.len() > 600 && seen == sorted[9..]);
        assert_eq!(scan(it.logs, LOG, 0, None).len(), model.len());
        assert_eq!(it.logs.payload(LOG, 17).unwrap(), *model[16].1.payload);
        assert!(it.logs.payload(LOG, u64::MAX).is_err() && it.logs.is_sound(LOG).unwrap());
        assert_eq!(
            (it.logs.head(OTHER).unwrap(), scan(it.logs, OTHER, 0, None)),
            (Mark::default(), vec![])
        );
    });
}

fn a_log_holds_the_marks_that_it_has_had_and_no_others(open: Open<'_>) {
    let marks: Vec<_> = (0..3).map(|number| write(&mut *open(), LOG, number)).collect();
    let foreign = write(&mut *open(), OTHER, 9);
    commit(&mut *open(), &Scope::default(), |it| {
        let holds = |mark| it.logs.holds(LOG, mark).unwrap();
        assert!(marks.iter().copied().all(holds) && holds(Mark::default()));
        assert!(!holds(foreign) && !holds(Mark { place: u64::MAX, ..marks[2] }));
    });
}

fn the_last_place_follows_appends_duplicates_and_a_removal(open: Open<'_>) {
    let last_place = || commit(&mut *open(), &of(LOG), |it| it.logs.last_place(LOG).unwrap());
    assert_eq!(last_place(), 0);
    for (lamport, place) in [(1, 1), (2, 2), (1, 2)] {
        let entries = [entry(lamport, vec![7])];
        commit(&mut *open(), &of(LOG), |it| it.logs.append(LOG, Source(1), &entries).unwrap());
        assert_eq!(last_place(), place);
    }
    commit(&mut *open(), &Scope { reach: Reach::Organisation, ..of(LOG) }, |it| {
        it.logs.remove(LOG).unwrap()
    });
    assert_eq!(last_place(), 0);
}

fn rows_are_an_ordered_map_across_transactions(open: Open<'_>) {
    let (mut store, mut model, rng) = (open(), BTreeMap::new(), &mut StdRng::seed_from_u64(2));
    for round in 0..30u8 {
        commit(&mut *store, &Reach::Organisation.into(), |it| {
            let [_, rows, beside, _] = it.tables;
            beside.put([(vec![round], vec![])].into()).unwrap();
            let mut key = || {
                (0..rng.random_range(1..5))
                    .map(|_| [0, 1, 2, 0x80, 0xfe, 0xff][rng.random_range(0..6)])
                    .collect::<Vec<u8>>()
            };
            let new: BTreeMap<_, _> = (0..60).map(|_| (key(), vec![round])).collect();
            rows.expect(&mut new.keys().cloned()).unwrap();
            model.extend(new.clone());
            rows.put(new).unwrap();
            for _ in 0..10 {
                let (gone, asked, start) = (key(), key(), key());
                assert!(rows.remove(&gone).unwrap() || !model.contains_key(&gone));
                model.remove(&gone);
                assert_eq!(
                    (rows.get(&gone).unwrap(), rows.get(&asked).unwrap().as_ref()),
                    (None, model.get(&asked))
                );
                let start = if round % 2 == 0 {
                    Bound::Included(&start[..])
                } else {
                    Bound::Excluded(&start[..])
                };
                let expected = model.range::<[u8], _>((start, Bound::Unbounded));
                let mut expected: Vec<_> =
                    expected.map(|(key, value)| (key.clone(), value.clone())).collect();
                for direction in [Direction::Forward, Direction::Backward] {
                    let mut seen = Vec::new();
                    let visit = &mut |key: &[u8], value: &[u8]| {
                        Ok((seen.push((key.to_vec(), value.to_vec())), seen.len() < 400).1)
                    };
                    rows.walk(start, &[0xff; 9], direction, visit).unwrap();
                    assert_eq!(seen, expected[..expected.len().min(400)]);
                    expected.reverse();
                }
            }
        });
    }
}

fn what_is_discarded_or_fails_leaves_nothing(open: Open<'_>) {
    let mut store = open();
    for fails in [false, true] {
        let outcome = store.transact(&Reach::Everything.into(), &mut |it| {
            // It is more than a store keeps in memory until the commit.
            (0..12)
                .for_each(|number| _ = it.logs.write(LOG, "node", &vec![number; 1 << 20]).unwrap());
            it.tables[0].put([(vec![1], vec![2])].into())?;
            if fails {
                "".parse::<ampoule::Link>().map(|_| Ending::Discard)
            } else {
                Ok(Ending::Discard)
            }
        });
        assert_eq!(outcome.is_err(), fails);
        for store in [&mut *open(), &mut *store] {
            commit(store, &of(LOG), |it| {
                assert_eq!((it.vacant, it.news, it.logs.clock()), (true, News::Unknown, 0));
                assert_eq!(
                    (it.logs.list().unwrap(), it.tables[0].get(&[1]).unwrap()),
                    (vec![], None)
                );
                assert_eq!(it.logs.head(LOG).unwrap(), Mark::default());
            });
        }
    }
}

fn the_counter_the_bookmarks_and_the_secrets_outlast_a_handle(open: Open<'_>) {
    let (peer, mut early) = (Thumbprint([1; 32]), open());
    commit(&mut *early, &Scope::default(), |it| assert!(it.secrets.read().unwrap().is_none()));
    commit(&mut *open(), &Reach::Organisation.into(), |it| {
        it.logs.raise_clock(u64::MAX - 9);
        it.logs.write(LOG, "node", b"late").unwrap();
        it.logs.set_bookmark(peer, LOG, Bookmark::default()).unwrap();
        it.secrets.write(b"secret").unwrap();
    });
    for store in [&mut *early, &mut *open()] {
        commit(store, &Scope::default(), |it| {
            assert_eq!((it.vacant, it.logs.clock()), (false, u64::MAX - 8));
            assert_eq!(
                [LOG, OTHER].map(|log| it.logs.bookmark(peer, log).unwrap()),
                [Some(Bookmark::default()), None]
            );
            assert_eq!(**it.secrets.read().unwrap().unwrap(), *b"secret");
        });
    }
}

fn a_handle_has_news_exactly_when_another_has_committed(open: Open<'_>) {
    let (mut own, mut other) = (open(), open());
    assert_eq!(news(&mut *own), News::Unknown);
    write(&mut *own, LOG, 1);
    news(&mut *other);
    assert_eq!(news(&mut *own), News::NONE);
    let mark = write(&mut *other, LOG, 2);
    commit(&mut *own, &Scope::default(), |it| {
        assert!(it.news != News::NONE && it.logs.head(LOG).unwrap() == mark)
    });
    assert_eq!(news(&mut *own), News::NONE);
}

fn writers_at_the_same_time_give_each_entry_one_place(open: Open<'_>) {
    news(&mut *open());
    let writer = |number: u64| {
        let (mut store, mut new) = (open(), 0);
        for round in 0..40 {
            let scope = Scope {
                logs: [LOG, OTHER].into(),
                reach: [Reach::Logs, Reach::Organisation][round as usize % 2],
            };
            commit(&mut *store, &scope, |it| {
                for log in if number.is_multiple_of(2) { [LOG, OTHER] } else { [OTHER, LOG] } {
                    let entries = [entry(round, vec![]), entry(round, number.to_be_bytes().into())];
                    new += it
                        .logs
                        .append(log, Source(number), &entries)
                        .unwrap()
                        .iter()
                        .flatten()
                        .count();
                }
            });
        }
        new
    };
    let new: usize = std::thread::scope(|threads| {
        [0, 1, 2, 3]
            .map(|number| threads.spawn(move || writer(number)))
            .map(|it| it.join().unwrap())
            .iter()
            .sum()
    });
    assert_eq!(new, 2 * 40 * 5);
    commit(&mut *open(), &Scope::default(), |it| {
        for log in [LOG, OTHER] {
            assert!(it.logs.is_sound(log).unwrap() && it.logs.head(log).unwrap().place == 40 * 5);
        }
    });
}

fn a_copied_log_has_the_same_marks_and_a_salvaged_one_the_same_entries(open: Open<'_>) {
    let folder = tempfile::tempdir().unwrap();
    let (mut original, mut store) = (embedded(folder.path().into()), open());
    let marks: Vec<_> = (0..50).map(|number| write(&mut original, LOG, number)).collect();
    commit(&mut original, &Scope::default(), |from| {
        commit(&mut *store, &Reach::Everything.into(), |to| {
            to.logs.copy_from(from.logs, LOG).unwrap()
        });
        commit(&mut *store, &Reach::Everything.into(), |it| {
            assert!(marks.iter().all(|mark| it.logs.holds(LOG, *mark).unwrap()));
            it.logs.set_bookmark(Thumbprint([1; 32]), LOG, Bookmark::default()).unwrap();
            it.logs.salvage(LOG).unwrap();
        });
        commit(&mut *open(), &Reach::Everything.into(), |it| {
            assert_eq!(scan(it.logs, LOG, 0, None), scan(from.logs, LOG, 0, None));
            assert_eq!(
                (it.logs.list().unwrap(), it.logs.bookmark(Thumbprint([1; 32]), LOG).unwrap()),
                (vec![LOG], None)
            );
            it.logs.remove(LOG).unwrap();
            assert_eq!(
                (it.logs.list().unwrap(), it.logs.head(LOG).unwrap()),
                (vec![], Mark::default())
            );
        });
    });
}

pub fn shared(url: &str, key: &StoreKey) -> Postgres {
    Postgres::new(&url.parse().unwrap(), key.clone()).unwrap()
}

pub fn of(log: LogId) -> Scope {
    Scope { logs: [log].into(), reach: Reach::Logs }
}

#[track_caller]
pub fn commit<T>(
    store: &mut dyn Store,
    scope: &Scope,
    mut work: impl FnMut(Transaction<'_>) -> T,
) -> T {
    let mut value = None;
    let outcome = store.transact(scope, &mut |transaction| {
        value = Some(work(transaction));
        Ok(Ending::Commit(BTreeMap::new()))
    });
    outcome.map(|()| value).unwrap().unwrap()
}

pub fn write(store: &mut dyn Store, log: LogId, number: u8) -> Mark {
    commit(store, &of(log), |it| {
        it.logs.write(log, "node", &[number]).and_then(|_| it.logs.head(log)).unwrap()
    })
}

pub fn news(store: &mut dyn Store) -> News {
    commit(store, &Scope::default(), |it| it.news)
}

fn entry(lamport: u64, payload: Vec<u8>) -> Entry<'static> {
    Entry { lamport, node_id: "node", message_id: "same", payload: payload.into() }
}

fn scan(logs: &dyn Archive, log: LogId, after: u64, skip: Option<Source>) -> Vec<(u64, EntryKey)> {
    let mut seen = Vec::new();
    logs.scan(log, after, skip, &mut |place, entry| (seen.push((place, entry.key())), true).1)
        .unwrap();
    seen
}

fn embedded(folder: PathBuf) -> Embedded {
    Embedded::new(Box::new(Files(folder)))
}

struct Files(PathBuf);

impl Disk for Files {
    fn open_database(&mut self) -> Result<::redb::Database, ::redb::DatabaseError> {
        ::redb::Builder::new()
            .set_concurrency_mode(::redb::ConcurrencyMode::MultiWriter)
            .create(self.0.join("database"))
    }

    fn read_keys(&mut self) -> std::io::Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(std::fs::read(self.0.join("keys")).ok().map(Zeroizing::new))
    }

    fn write_keys(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        std::fs::write(self.0.join("keys"), bytes)
    }
}
