//! The envelope on the wire, and the fold on chosen and on random messages.

#![allow(clippy::unwrap_used, clippy::panic, reason = "test support")]

mod envelope;
mod fold;

use ampoule_conversation::{Action, Body, Emoji, MessageRef};
use ampoule_journal::{MessageId, PublicKey};
use proptest::test_runner::{Config, RngSeed};

fn member(number: u8) -> PublicKey {
    PublicKey::from_bytes([number; 32])
}

fn name(sender: u8, id: u32) -> MessageRef {
    MessageRef { sender: member(sender), id: MessageId::from_bytes(u128::from(id).to_be_bytes()) }
}

fn post(text: &str) -> Action {
    Action::Post { body: Body::text(text).unwrap(), reply_to: None }
}

fn edit(target: MessageRef, text: &str) -> Action {
    Action::Edit { target, body: Body::text(text).unwrap() }
}

fn react(target: MessageRef, emoji: &str, is_retracted: bool) -> Action {
    Action::React { target, emoji: Emoji::new(emoji).unwrap(), is_retracted }
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
