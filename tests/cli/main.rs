//! The real binary: separate processes, real homes, and a relay on loopback.

#![allow(clippy::unwrap_used, clippy::panic, reason = "test support")]

mod ascp;
mod attachments;
mod backlog;
mod bad_input;
mod bad_pages;
#[cfg(unix)]
mod chat;
mod cheap;
mod consent;
mod conversation;
mod damage;
mod details;
mod direct;
mod drills;
mod editing;
mod errors;
#[path = "../fixtures/mod.rs"]
#[expect(dead_code, reason = "the tests of stores write them")]
mod fixtures;
mod formats;
mod history;
mod input;
mod kills;
mod kits;
mod library;
mod lists;
mod locks;
mod logins;
mod logout;
mod members;
mod networks;
mod operations;
mod own_devices;
mod people;
mod post_quantum;
mod processes;
mod proxies;
mod push;
mod push_service;
mod recovery;
mod renewal;
mod restores;
mod room;
mod rough_ride;
mod site;
mod slips;
mod topologies;
mod transparency;
mod trust;
