//! Checking and repairing a home, a device's or a relay's.

use crate::engine::{Device, Platform, RelayEngine};
use crate::relay::store;
use crate::shell::{Folder, Salvaged, blocking};
use crate::{Checked, ErrorKind, Home, Remedy, Result};

/// Verifies each page of a home, and the home against a replay of its logs. It changes nothing.
/// Others who use the home wait during the replay.
pub async fn check(home: impl Into<Home>) -> Result<Checked> {
    examine(home.into(), false).await
}

/// Drops damaged entries and rebuilds all that is derived, and returns what was wrong. The next sync
/// fetches the entries again. History keeps its content, even where the keys are gone.
///
/// If a page is damaged, the rest is salvaged into a new file, which takes as much room again. No other process may have
/// the home open then.
pub async fn repair(home: impl Into<Home>) -> Result<Checked> {
    examine(home.into(), true).await
}

async fn examine(home: Home, repair: bool) -> Result<Checked> {
    let folder = home.folder().await?;
    if store::database(&folder)?.is_some() {
        return blocking(move || {
            RelayEngine::open(store::existing(&folder)?, false)?.check(repair)
        })
        .await;
    }
    folder.existing().map_err(|error| error.with_remedy(Remedy::Join))?;
    blocking(move || {
        // A home of a later release is refused here, before its pages are taken for damaged.
        let is_relay = RelayEngine::is_home(&mut folder.clone())?;
        let replay = |platform: Platform| match is_relay {
            true => RelayEngine::open(platform, false)?.check(repair),
            false => Device::check(platform, repair),
        };
        let checked = examine_files(&folder, repair, replay);
        if repair && checked.is_ok() {
            let _ = folder.refresh_spare(is_relay);
        }
        let way_on = if is_relay { Remedy::RestoreBackup } else { Remedy::Recover };
        checked.map_err(|error| match error.kind() {
            ErrorKind::Damaged => ErrorKind::Damaged.because(error.reason()).with_remedy(way_on),
            _ => error,
        })
    })
    .await
}

fn examine_files(
    folder: &Folder,
    repair: bool,
    replay: impl Fn(Platform) -> Result<Checked>,
) -> Result<Checked> {
    let Some(mut salvaged) = Salvaged::if_damaged(folder, repair)? else {
        return replay(folder.existing()?);
    };
    let mut checked = replay(salvaged.platform())?;
    let first = "the database has a damaged page".to_owned();
    checked.problems.splice(..0, [first].into_iter().chain(std::mem::take(&mut salvaged.losses)));
    if repair {
        salvaged.keep()?;
    }
    Ok(checked)
}
