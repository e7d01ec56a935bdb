//! Learning at once that a file has been written, by whichever process.
//!
//! It uses inotify directly. The `notify` crate would also report on macOS and Windows, but not reliably for a file
//! that stays open, and it takes one of a user's 128 inotify instances for each watcher.

use std::path::Path;

type Callback = Box<dyn Fn() + Send>;

/// Calls back after writes to a file, until it is dropped.
pub(super) struct FileWatch {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    _registration: inotify::Registration,
}

impl FileWatch {
    /// Starts watching. `None` if the system cannot watch files, or has no room for another watch.
    /// `callback` must not block.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    pub(super) fn start(path: &Path, callback: Callback) -> Option<Self> {
        inotify::register(path, callback).map(|_registration| Self { _registration })
    }

    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    pub(super) fn start(_: &Path, _: Callback) -> Option<Self> {
        None
    }
}

#[cfg(any(target_os = "linux", target_os = "android"))]
mod inotify {
    use std::collections::{BTreeMap, BTreeSet};
    use std::mem::MaybeUninit;
    use std::os::fd::OwnedFd;
    use std::path::Path;
    use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
    use std::time::Duration;

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};
    use rustix::io::Errno;

    use super::Callback;

    /// After each round of callbacks, further writes gather for this long. A process's own commits are writes too,
    /// and must not each cost a wake-up.
    const REST: Duration = Duration::from_millis(50);

    /// One instance and one thread serve all homes of a process.
    static WATCHES: Mutex<Option<Watches>> = Mutex::new(None);

    struct Watches {
        instance: Arc<OwnedFd>,
        /// The process that made it. After a `fork`, the child has the instance and not the thread.
        process: u32,
        /// By watch descriptor and serial number. All watches of one file share a descriptor.
        callbacks: BTreeMap<(i32, u64), Callback>,
        serials: u64,
    }

    pub(super) struct Registration((i32, u64));

    pub(super) fn register(path: &Path, callback: Callback) -> Option<Registration> {
        let mut watches = lock();
        if watches.is_none() {
            *watches = start();
        }
        let watches = watches.as_mut().filter(|it| it.process == std::process::id())?;
        let descriptor = inotify::add_watch(&watches.instance, path, WatchFlags::MODIFY).ok()?;
        watches.serials += 1;
        watches.callbacks.insert((descriptor, watches.serials), callback);
        Some(Registration((descriptor, watches.serials)))
    }

    impl Drop for Registration {
        fn drop(&mut self) {
            let (mut watches, (descriptor, _)) = (lock(), self.0);
            let Some(Watches { instance, callbacks, .. }) = &mut *watches else { return };
            callbacks.remove(&self.0);
            if callbacks.range((descriptor, 0)..=(descriptor, u64::MAX)).next().is_none() {
                // It fails if the file has been deleted, which has removed the watch.
                let _ = inotify::remove_watch(instance, descriptor);
            }
        }
    }

    fn start() -> Option<Watches> {
        let instance = Arc::new(inotify::init(CreateFlags::CLOEXEC).ok()?);
        let (thread, shared) = (std::thread::Builder::new(), instance.clone());
        thread.name("ampoule-watch".to_owned()).spawn(move || run(&shared)).ok()?;
        Some(Watches {
            instance,
            process: std::process::id(),
            callbacks: BTreeMap::new(),
            serials: 0,
        })
    }

    fn run(instance: &OwnedFd) {
        let mut buffer = vec![MaybeUninit::uninit(); 256 * 1024];
        let mut events = Reader::new(instance, &mut buffer);
        loop {
            let (mut written, mut has_missed_some) = (BTreeSet::new(), false);
            loop {
                match events.next() {
                    Ok(event) if event.events().contains(ReadFlags::MODIFY) => {
                        written.insert(event.wd());
                    }
                    Ok(event) => {
                        has_missed_some |= event.events().contains(ReadFlags::QUEUE_OVERFLOW)
                    }
                    Err(Errno::INTR) => {}
                    Err(_) => has_missed_some = true,
                }
                if events.is_buffer_empty() {
                    break;
                }
            }
            for ((descriptor, _), callback) in lock().iter().flat_map(|it| &it.callbacks) {
                if has_missed_some || written.contains(descriptor) {
                    callback();
                }
            }
            std::thread::sleep(REST);
        }
    }

    fn lock() -> MutexGuard<'static, Option<Watches>> {
        WATCHES.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
