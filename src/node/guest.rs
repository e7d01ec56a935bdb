//! Catching panics in the app's own code, where it runs on the engine's thread.
//!
//! Inside a transaction, such a panic would be mistaken for a panic of the store, which means that the home is damaged.

use std::io::{self, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// A reader or writer whose panics are errors.
pub(super) struct Guest<T>(pub(super) T);

pub(super) fn run<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| io::Error::other("the caller's code has panicked"))
}

impl<R: Read> Read for Guest<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        run(|| self.0.read(buffer))?
    }
}

impl<W: Write> Write for Guest<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        run(|| self.0.write(bytes))?
    }

    fn flush(&mut self) -> io::Result<()> {
        run(|| self.0.flush())?
    }
}

/// Runs `work` with the caller's `change`, and fails the transaction if that panics.
pub(super) fn change<T>(
    change: impl FnOnce(&mut T),
    work: impl FnOnce(&mut dyn FnMut(&mut T)) -> crate::Result<T>,
) -> crate::Result<T> {
    let (mut change, mut ran) = (Some(change), Ok(()));
    let value = work(&mut |value| {
        if let Some(change) = change.take() {
            ran = run(|| change(value));
        }
    });
    ran.map_err(|why| crate::ErrorKind::InvalidInput.because(why.to_string())).and(value)
}
