//! Exporting and importing bundles.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::Node;
use crate::engine::blob::BundledPieces;
use crate::engine::bundle::BundleWriter;
use crate::engine::{BUNDLE_MAGIC, Device, Located, MessagePath};
use crate::shell::{blocking, files};
use crate::{Error, ErrorKind, Imported, Result};

/// What an export has written of attachments.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Exported {
    /// How many it has.
    pub attachments: u64,
    /// Why it lacks each of the others. The [subject](Error::subject) is the id of the message.
    pub missing: Vec<Error>,
}

impl Node {
    /// Seals the outbox, and writes this home's logs to a bundle, which has no secret and no plaintext.
    /// An earlier bundle is replaced when this one is complete; any other file is refused.
    pub async fn export(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref().to_owned();
        let export = move |device: &mut Device| {
            let draft = draft(&path)?;
            device.export(&mut BufWriter::new(draft.as_file()))?;
            publish(draft, &path)
        };
        self.0.driver.call(export).await
    }

    /// The same, with the attachments of all messages that can be read here, still encrypted. Those that are not in the
    /// cache are fetched. One that the relay lacks or refuses is taken from the bundle that is being replaced, or else left
    /// out. It fails if the relay is out of reach. The first release cannot read such a bundle.
    pub async fn export_with_attachments(&self, path: impl AsRef<Path>) -> Result<Exported> {
        let (path, transfers): (PathBuf, _) = (path.as_ref().to_owned(), &self.0.transfers);
        let begun = path.clone();
        let logs = self.0.driver.call(move |device| {
            let draft = draft(&begun)?;
            let chunks =
                device.export_logs(&mut BufWriter::new(draft.as_file()), true)?.suspend()?;
            Ok((draft, chunks))
        });
        let ((mut draft, mut chunks), mut attachments) = (logs.await?, 0);
        let mut missing = Vec::new();
        for group in self.query(|tx| Ok(tx.groups().journals())).await? {
            for located in self.query(move |tx| tx.attachments().all_in(group.id)).await? {
                let (cache, blamed) = (transfers.cache.clone(), located.clone());
                let written =
                    transfers.download((located, None), async move |client, located, _| {
                        let (mut out, copy) = (draft.as_file(), &mut cache.open(located.blob)?);
                        let mut writer = BundleWriter::resume(&mut out, chunks);
                        match client
                            .each_piece(copy, |number, piece| {
                                writer.piece(&located.path, number, piece)
                            })
                            .await
                        {
                            Err(error) if !crate::engine::blob::is_lasting(&error) => Err(error),
                            outcome => Ok((writer.suspend()?, draft, outcome)),
                        }
                    });
                let outcome;
                (chunks, draft, outcome) = written.await?;
                match outcome {
                    Ok(()) => attachments += 1,
                    Err(error) => missing.push((blamed, error)),
                }
            }
        }
        blocking(move || {
            let mut out = draft.as_file();
            let mut writer = BundleWriter::resume(&mut out, chunks);
            let carried = carry_over(&path, missing.iter().map(|(it, _)| it), &mut writer)?;
            writer.finish()?;
            missing.retain(|(located, _)| !carried.contains(&located.path));
            let missing =
                missing.into_iter().map(|(located, error)| located.blame(error)).collect();
            let attachments = attachments + carried.len() as u64;
            publish(draft, &path).map(|()| Exported { attachments, missing })
        })
        .await
    }

    /// Merges a bundle. Of a damaged one it takes what is intact, and says so. Its attachments go to the cache.
    pub async fn import(&self, path: impl AsRef<Path>) -> Result<Imported> {
        self.merge_bundle(path.as_ref(), true).await
    }

    /// Without `keeps_attachments` those are only verified, as a drill needs.
    pub(super) async fn merge_bundle(
        &self,
        path: &Path,
        keeps_attachments: bool,
    ) -> Result<Imported> {
        let (path, observer, cache) =
            (path.to_owned(), self.0.observer.clone(), self.0.transfers.cache.clone());
        let import = move |device: &mut Device| {
            let file = File::open(&path).map_err(|why| Error::file("read", &path, why))?;
            let keep = &mut |blob: &_, piece, bytes: &[u8]| {
                if keeps_attachments { cache.write(blob, piece, bytes) } else { Ok(()) }
            };
            device.import_with(&mut observer.watch(file), Some(keep))
        };
        self.0.driver.call(import).await
    }
}

/// Copies attachments from the bundle at `path`, which may have their last copies. Returns those that it had whole.
fn carry_over<'a>(
    path: &Path,
    wanted: impl Iterator<Item = &'a Located>,
    to: &mut BundleWriter<'_>,
) -> Result<BTreeSet<MessagePath>> {
    let wanted: BTreeMap<_, _> = wanted.map(|located| (located.path, located.blob)).collect();
    let mut carried = BTreeSet::new();
    if wanted.is_empty() {
        return Ok(carried);
    }
    let earlier = files::if_found(File::open(path));
    if let Some(mut earlier) = earlier.map_err(|why| Error::file("read", path, why))? {
        let mut pieces = BundledPieces::start(&mut earlier, &wanted)?;
        while let Some(piece) = pieces.next_piece()? {
            to.piece(&piece.path, piece.number, &piece.bytes)?;
            carried.extend(piece.is_last().then_some(piece.path));
        }
    }
    Ok(carried)
}

fn draft(path: &Path) -> Result<NamedTempFile> {
    let failed = |why| Error::file("write", path, why);
    if !files::is_absent_or_starts_with(path, BUNDLE_MAGIC).map_err(failed)? {
        let message = format!("{} is not a bundle; give another name", path.display());
        return Err(ErrorKind::AlreadyExists.because(message));
    }
    files::draft(path).map_err(failed)
}

fn publish(draft: NamedTempFile, path: &Path) -> Result<()> {
    files::publish(draft, path, true).map_err(|why| Error::file("write", path, why))
}
