//! A backlog that mls-rs opens and stores, on its SQLite provider with a write-ahead log.

use std::time::{Duration, Instant};

use mls_rs_provider_sqlite::connection_strategy::FileConnectionStrategy;
use mls_rs_provider_sqlite::storage::Item;
use mls_rs_provider_sqlite::{JournalMode, SqLiteDataStorageEngine};

use crate::peers::{mls_rs_client, mls_rs_open, mls_rs_seal, mls_rs_senders};
use crate::{MESSAGE, SENDERS};

/// The plaintexts and the group's state are committed once for so many messages, as many as a page of ALSP holds.
const PAGE: usize = 2048;

/// The time to open `count` messages, and to store them in a file below the current folder.
pub fn mls_rs(count: usize) -> Duration {
    let folder = tempfile::tempdir_in(".").unwrap();
    let file = FileConnectionStrategy::new(&folder.path().join("store"));
    let store =
        SqLiteDataStorageEngine::new(file).unwrap().with_journal_mode(Some(JournalMode::Wal));
    let history = store.application_data_storage().unwrap();
    let client = mls_rs_client(SENDERS, store.group_state_storage().unwrap());
    let mut reader = client.group_builder().unwrap().build().unwrap();
    let mut senders = mls_rs_senders(&mut reader, SENDERS);
    let wire: Vec<_> = (0..count).map(|at| (at, mls_rs_seal(&mut senders[at % SENDERS]))).collect();

    let start = Instant::now();
    for page in wire.chunks(PAGE) {
        let opened = page.iter().filter(|(_, bytes)| mls_rs_open(&mut reader, bytes));
        let rows: Vec<_> =
            opened.map(|(at, _)| Item::new(format!("{at:09}"), MESSAGE.to_vec())).collect();
        history.transact_insert(&rows).unwrap();
        reader.write_to_storage().unwrap();
    }
    let time = start.elapsed();
    assert_eq!(history.get_by_prefix("0").unwrap().len(), count);
    time
}
