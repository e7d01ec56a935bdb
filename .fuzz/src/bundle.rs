//! A bundle gives only entries that can be stored, and is called whole only if it is.

use ampoule::engine::MessagePath;
use ampoule::engine::blob::{BundledPieces, blobs_in};
use ampoule::engine::bundle::{BundleReader, BundleWriter, Chunk};
use ampoule::{ChannelId, GroupId, MemberId, MessageId, MessageRef};
use ampoule_alsp::{Entry, LogId};
use ampoule_jose::Thumbprint;

pub fn seeds() -> Vec<Vec<u8>> {
    let mut stored = Vec::new();
    for lamport in 0..3 {
        Entry { lamport, node_id: "node", message_id: "id", payload: b"payload"[..].into() }
            .store(&mut stored);
    }
    let part = [7; 20];
    let blob = [&[1, 32], &blake3::hash(&part).as_bytes()[..], &[0, 20], &part].concat();
    vec![write(&[&stored, &stored]), stored, blob]
}

/// The input is a bundle. Since no mutation keeps a checksum, it is also a chunk inside a sound one.
pub fn run(input: &[u8]) {
    read(input);
    read_blobs(input);
    let sound = write(&[input]);
    assert_eq!(read(&sound), Some(vec![input.to_vec()]));
    let at = input.iter().fold(0, |sum, byte| (31 * sum + usize::from(*byte)) % sound.len());
    assert_eq!(read(&sound[..at]), None);
    let mut altered = sound;
    altered[at] ^= 0x80;
    assert_eq!(read(&altered), None);
}

/// Writes the input as pieces of one message's attachment, each after a byte for its number and one for its length. A blob
/// that is found among them must then be read to its end.
fn read_blobs(mut input: &[u8]) {
    let message =
        MessageRef { sender: MemberId::from_bytes([1; 32]), id: MessageId::from_bytes([2; 16]) };
    let path =
        MessagePath { group: GroupId::UNBORN, channel: ChannelId::from_bytes([3; 32]), message };
    let mut file = Vec::new();
    let mut writer = BundleWriter::start(&mut file, Thumbprint([1; 32]), LogId::nil()).unwrap();
    while let [number, len, rest @ ..] = input {
        let (piece, later) = rest.split_at(rest.len().min((*len).into()));
        writer.piece(&path, (*number).into(), piece).unwrap();
        input = later;
    }
    writer.finish().unwrap();
    let (mut rest, blobs) = (&file[..], blobs_in(&mut &file[..]).unwrap());
    let mut pieces = BundledPieces::start(&mut rest, &blobs).unwrap();
    let is_whole = std::iter::from_fn(|| pieces.next_piece().unwrap()).any(|it| it.is_last());
    assert_eq!(is_whole, !blobs.is_empty());
}

fn write(chunks: &[&[u8]]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = BundleWriter::start(&mut file, Thumbprint([1; 32]), LogId::nil()).unwrap();
    chunks.iter().for_each(|chunk| writer.entries(LogId::max(), chunk).unwrap());
    writer.finish().unwrap();
    file
}

/// Its chunks of entries, if it has no flaw.
fn read(mut file: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (mut reader, mut chunks) = (BundleReader::start(&mut file).ok()?, Vec::new());
    while let Some(chunk) = reader.next_chunk().unwrap() {
        let Chunk::Entries(_, stored) = chunk else { continue };
        let (mut rest, mut again) = (&stored[..], Vec::new());
        std::iter::from_fn(|| Entry::load(&mut rest)).for_each(|entry| entry.store(&mut again));
        assert!(stored.starts_with(&again));
        chunks.push(stored);
    }
    reader.flaw().is_none().then_some(chunks)
}
