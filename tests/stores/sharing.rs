//! What only a shared store must do.

use std::collections::BTreeMap;

use ampoule::ErrorKind;
use ampoule::engine::store::{Change, Ending, News, Reach, Scope, Store};
use ampoule::postgres::{Postgres, StoreKey};
use ampoule_alsp::LogId;

use crate::cluster::Cluster;
use crate::suite::{LOG, OTHER, commit, news, of, shared, write};

/// Handles that have heard all there is.
fn handles<const N: usize>(cluster: &Cluster) -> [Postgres; N] {
    let key = StoreKey::generate();
    let mut handles = [(); N].map(|()| shared(&cluster.url(), &key));
    handles.iter_mut().for_each(|it| _ = news(it));
    handles
}

fn only(logs: impl Into<BTreeMap<LogId, Change>>) -> News {
    News::Known { organisation: false, logs: logs.into() }
}

#[test]
fn a_commit_that_another_has_overtaken_is_still_news() {
    let cluster = Cluster::new();
    let [mut slow, mut fast, mut watcher] = handles(&cluster);
    commit(&mut slow, &of(LOG), |it| {
        // Reading the index sends the write ahead, which gives this transaction the lower id.
        it.logs.write(LOG, "node", b"first").unwrap();
        assert!(it.logs.is_sound(LOG).unwrap());
        assert_eq!(news(&mut watcher), News::NONE);
        write(&mut fast, OTHER, 2);
        assert_eq!(news(&mut watcher), only([(OTHER, Change::Grown)]));
        assert_eq!(news(&mut watcher), News::NONE);
    });
    assert_eq!(cluster.sql("SELECT right(log::text, 1) FROM ampoule_logs ORDER BY grown"), "7\n8");
    assert_eq!(news(&mut watcher), only([(LOG, Change::Grown)]));
    assert_eq!(news(&mut slow), only([(OTHER, Change::Grown)]));
}

#[test]
fn news_is_the_most_that_others_have_done_since() {
    let cluster = Cluster::new();
    let [mut writer, mut watcher] = handles(&cluster);
    let change = |store: &mut Postgres, change| {
        let outcome = store.transact(&of(LOG), &mut |it| {
            it.logs.write(LOG, "node", b"")?;
            Ok(Ending::Commit([(LOG, change)].into()))
        });
        outcome.unwrap();
    };
    for most in [Change::Founded, Change::Regranted, Change::Reduced, Change::Grown] {
        change(&mut writer, most);
        change(&mut writer, Change::Grown);
        assert_eq!(news(&mut watcher), only([(LOG, most)]));
    }
    change(&mut watcher, Change::Regranted);
    change(&mut writer, Change::Grown);
    assert_eq!(news(&mut watcher), only([(LOG, Change::Grown)]));

    for (reach, expected) in [
        (Reach::Organisation, News::Known { organisation: true, logs: BTreeMap::new() }),
        (Reach::Everything, News::Unknown),
    ] {
        commit(&mut writer, &reach.into(), |it| {
            it.tables[0].put([(vec![1], vec![2])].into()).unwrap()
        });
        assert_eq!(news(&mut watcher), expected);
    }
}

#[test]
fn a_log_is_not_written_without_its_lock() {
    let cluster = Cluster::new();
    let [mut store] = handles(&cluster);
    commit(&mut store, &of(OTHER), |it| assert!(it.logs.write(LOG, "node", b"").is_err()));
}

#[test]
fn a_handle_trusts_nothing_that_it_knew_before_the_server_went_back() {
    let cluster = Cluster::new();
    let [mut store] = handles(&cluster);
    let early = write(&mut store, LOG, 1);
    cluster.run("pg_dump", &["-Fc", "-f", "dump", "ampoule"]);
    write(&mut store, LOG, 2);
    cluster.crash();
    cluster.start();
    cluster.run("pg_restore", &["--clean", "-d", "ampoule", "dump"]);
    // A dump from a busier server has ids that are still to come here.
    cluster.sql("UPDATE ampoule_logs SET grown = grown + 1000000");
    commit(&mut store, &Scope::default(), |it| {
        assert_eq!((it.news, it.logs.head(LOG).unwrap()), (News::Unknown, early));
    });
    assert_eq!(news(&mut store), News::NONE);
}

#[test]
fn a_database_that_a_later_release_has_migrated_is_refused_also_by_those_on_it() {
    let cluster = Cluster::new();
    let [running] = handles(&cluster);
    cluster.sql("UPDATE ampoule_organisation SET format = format + 1");
    for mut store in [running, shared(&cluster.url(), &StoreKey::generate())] {
        let outcome = store.transact(&of(LOG), &mut |_| panic!("it is used"));
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::NewerFormat);
    }
}
