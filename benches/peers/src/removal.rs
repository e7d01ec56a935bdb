//! Removing a member with mls-rs, from a tree that one batch add has filled.

use std::time::{Duration, Instant};

use mls_rs::MlsMessage;

use crate::peers::mls_rs_in_memory;

/// The time to write the commit, on all cores, and the time that the last member takes to read it.
pub fn mls_rs(members: usize) -> [Duration; 2] {
    let clients: Vec<_> = (0..members).map(mls_rs_in_memory).collect();
    let mut admin = clients[0].group_builder().unwrap().build().unwrap();
    let commit = clients[1..].iter().fold(admin.commit_builder(), |commit, client| {
        let package =
            client.generate_key_package_message(Default::default(), Default::default(), None);
        commit.add_member(package.unwrap()).unwrap()
    });
    let welcome = commit.build().unwrap().welcome_messages.remove(0);
    admin.apply_pending_commit().unwrap();
    let mut reader = clients[members - 1].join_group(None, &welcome, None).unwrap().0;

    let start = Instant::now();
    let commit = admin.commit_builder().remove_member(members as u32 / 2).unwrap().build().unwrap();
    let bytes = commit.commit_message.to_bytes().unwrap();
    admin.apply_pending_commit().unwrap();
    let (write, start) = (start.elapsed(), Instant::now());
    reader.process_incoming_message(MlsMessage::from_bytes(&bytes).unwrap()).unwrap();
    let read = start.elapsed();
    assert_eq!(reader.epoch_authenticator().unwrap(), admin.epoch_authenticator().unwrap());
    assert_eq!(reader.roster().members().len(), members - 1);
    [write, read]
}
