//! The progress bar. It shows only on a terminal, and only once an operation has taken a while.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use ampoule::{Phase, Progress};
use indicatif::{ProgressBar, ProgressStyle};

/// How long an operation runs before its bar appears.
const SHOW_AFTER: Duration = Duration::from_millis(400);

/// When the present operation first reported, and its bar. It is global because there is only one terminal.
static SHOWN: Mutex<Option<(Instant, Option<ProgressBar>)>> = Mutex::new(None);

pub fn update(progress: Progress) {
    let mut shown = SHOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let (since, bar) = shown.get_or_insert_with(|| (Instant::now(), None));
    if since.elapsed() < SHOW_AFTER || progress.total == 0 {
        return;
    }
    let bar = bar.get_or_insert_with(|| {
        let style = ProgressStyle::with_template("{msg:10} {wide_bar} {percent:>3}%");
        ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
    });
    bar.set_message(match progress.phase {
        Phase::Importing => "importing",
        Phase::Comparing => "comparing",
        Phase::Transferring => "attachment",
        _ => "syncing",
    });
    bar.set_length(progress.total);
    bar.set_position(progress.done);
}

/// Takes the bar away, before anything else is printed.
pub fn clear() {
    if let Some((_, Some(bar))) = SHOWN.lock().unwrap_or_else(PoisonError::into_inner).take() {
        bar.finish_and_clear();
    }
}
