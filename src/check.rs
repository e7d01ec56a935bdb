//! Checking and repairing a home, a device's or a relay's.

use std::path::Path;

use crate::engine::{Device, RelayEngine};
use crate::relay::store;
use crate::shell::{Folder, blocking};
use crate::{Checked, ErrorKind, Remedy, Result};

/// Verifies a home against a replay of its logs, and changes nothing. Others who use the home wait
/// meanwhile.
pub async fn check(home: impl AsRef<Path>) -> Result<Checked> {
    examine(home.as_ref(), false).await
}

/// Drops damaged entries and rebuilds all that is derived, and returns what was wrong. The next sync
/// fetches the entries again. History keeps its content, even where the keys are gone.
pub async fn repair(home: impl AsRef<Path>) -> Result<Checked> {
    examine(home.as_ref(), true).await
}

async fn examine(home: &Path, repair: bool) -> Result<Checked> {
    let folder = Folder::at(home)?;
    if store::database(&folder)?.is_some() {
        return blocking(move || {
            RelayEngine::open(store::existing(&folder)?, false)?.check(repair)
        })
        .await;
    }
    let as_device = folder.existing().map_err(|error| error.with_remedy(Remedy::Join))?;
    let as_relay = folder.existing()?;
    blocking(move || match Device::check(as_device, repair) {
        Err(error) if error.kind() == ErrorKind::WrongHome => {
            match RelayEngine::open(as_relay, false) {
                Err(other) if other.kind() == ErrorKind::WrongHome => Err(error),
                engine => engine?.check(repair),
            }
        }
        checked => checked,
    })
    .await
}
