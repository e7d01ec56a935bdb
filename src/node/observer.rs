//! Telling the app how a long operation is getting on.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, PoisonError, RwLock};

use crate::{Phase, Progress};

pub(super) type Callback = Arc<dyn Fn(Progress) + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct Observer(Arc<RwLock<Option<Callback>>>);

/// A bundle that reports how much of it has been read.
pub(super) struct Watched {
    file: File,
    observer: Observer,
    done: u64,
    total: u64,
}

impl Observer {
    pub(super) fn set(&self, callback: Option<Callback>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = callback;
    }

    pub(super) fn get(&self) -> Option<Callback> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn report(&self, phase: Phase, done: u64, total: u64) {
        if let Some(callback) = self.get() {
            callback(Progress { phase, done, total: total.max(done) });
        }
    }

    pub(super) fn watch(self, file: File) -> Watched {
        Watched { total: file.metadata().map_or(0, |it| it.len()), file, observer: self, done: 0 }
    }
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.done += len as u64;
        self.observer.report(Phase::Importing, self.done, self.total);
        Ok(len)
    }
}
