//! Waking Python's tasks without running Python on Rust's threads.
//!
//! A thread that is inside Python when the interpreter ends is killed where it stands, and that aborts the process if Rust's
//! frames are on its stack. So UniFFI is given a waker that only queues, and a thread of Python's own empties the queue.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};

use crate::stream::lock;

static WOKEN: Mutex<VecDeque<u64>> = Mutex::new(VecDeque::new());
static IS_ONE_WOKEN: Condvar = Condvar::new();

/// The address of the function that answers a poll.
#[uniffi::export]
pub fn internal_waker() -> u64 {
    wake as extern "C" fn(u64, i8) as usize as u64
}

/// Blocks until a poll is answered. Returns twice its number, and one more if its future is not ready yet.
#[uniffi::export]
pub fn internal_next_woken() -> u64 {
    let woken = IS_ONE_WOKEN.wait_while(lock(&WOKEN), |woken| woken.is_empty());
    woken.unwrap_or_else(PoisonError::into_inner).pop_front().unwrap_or_default()
}

extern "C" fn wake(number: u64, outcome: i8) {
    lock(&WOKEN).push_back(number << 1 | u64::from(outcome != 0));
    IS_ONE_WOKEN.notify_one();
}
