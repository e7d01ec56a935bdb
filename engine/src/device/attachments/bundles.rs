//! Attachments in bundles: listing them for an export, and verifying those that an import brings.

use ampoule_journal::{ChannelId, GroupId};

use super::cache::Use;
use super::{Attachments, Located, MessagePath};
use crate::Result;
use crate::blob::{Blob, Manifest};
use crate::table::Direction;

/// Takes a blob, the number of one of its pieces, and that piece.
pub(crate) type KeepPiece<'a> = &'a mut dyn FnMut(&Blob, u32, &[u8]) -> Result<()>;

/// The attachment that a bundle is in the middle of.
pub(crate) struct Unpacking {
    path: MessagePath,
    blob: Blob,
    manifest: Manifest,
    next_part: u32,
}

impl Attachments<'_, '_> {
    /// The attachments of all messages that can be read in a group. It reads all of its history.
    pub fn all_in(&mut self, group: GroupId) -> Result<Vec<Located>> {
        let channels = self.groups.view(group)?.0.reducer().channels();
        let (channels, mut all) =
            (channels.map(|(id, _)| id).collect::<Vec<ChannelId>>(), Vec::new());
        for channel in channels {
            let mut places = Vec::new();
            self.messages().timeline(group, Some(channel))?.scan(
                (Direction::Forward, None),
                |found| {
                    places.extend(found.pointer.map(|_| found.sort_key));
                    true
                },
            )?;
            for place in places {
                let message = self.messages().reader(group)?.reference(place);
                let found =
                    message.map(|message| self.find(MessagePath { group, channel, message }));
                all.extend(found.transpose()?.flatten());
            }
        }
        Ok(all)
    }

    /// Takes a piece from a bundle, in which a blob's manifest comes first and its parts follow in order. A piece that is
    /// sound goes to `keep`. One of a message that cannot be read here is passed over. Returns false if it is altered.
    pub(crate) fn unpack(
        &mut self,
        current: &mut Option<Unpacking>,
        (path, piece, bytes): (MessagePath, u32, Vec<u8>),
        keep: KeepPiece<'_>,
    ) -> Result<bool> {
        match current.take().filter(|it| it.path == path && it.next_part == piece) {
            Some(mut unpacking) => {
                if unpacking.manifest.check(&unpacking.blob, piece, &bytes).is_err() {
                    return Ok(false);
                }
                keep(&unpacking.blob, piece, &bytes)?;
                unpacking.next_part += 1;
                if unpacking.next_part == unpacking.blob.parts() {
                    self.note_use(unpacking.blob, Some(path), Use::Kept)?;
                } else {
                    *current = Some(unpacking);
                }
            }
            None => {
                let Some(located) = self.find(path)?.filter(|it| it.blob.parts() == piece) else {
                    return Ok(true);
                };
                let Ok(manifest) = Manifest::verify(&located.blob, bytes.clone().into()) else {
                    return Ok(false);
                };
                self.begin_download(&located)?;
                keep(&located.blob, piece, &bytes)?;
                *current = Some(Unpacking { path, blob: located.blob, manifest, next_part: 0 });
            }
        }
        Ok(true)
    }
}
