//! Bundles taken apart and put together from their documented format, as a dishonest courier would.

use ampoule::GroupId;
use ampoule_alsp::{Entry, LogId};

const START: &[u8] = b"ampoule bundle\n\x01";
const MARK: &[u8] = b"\xa7chunk\r\n";

#[derive(Clone)]
pub struct Bundle {
    header: Vec<u8>,
    pub entries: Vec<(LogId, Stored)>,
}

#[derive(Clone)]
pub struct Stored {
    pub lamport: u64,
    pub node_id: String,
    pub message_id: String,
    pub payload: Vec<u8>,
}

impl Bundle {
    pub fn parse(file: &[u8]) -> Self {
        let (mut rest, mut bundle) =
            (file.strip_prefix(START).unwrap(), Self { header: Vec::new(), entries: Vec::new() });
        while let Some(chunk) = rest.strip_prefix(MARK) {
            let len = u32::from_be_bytes(*chunk.first_chunk().unwrap()) as usize;
            let body = &chunk[8..8 + len];
            rest = &chunk[8 + len + 16..];
            if body[0] == b'h' {
                bundle.header = body.to_vec();
            } else if body[0] == b'e' {
                let (log, mut stored) = (LogId::from_slice(&body[1..17]).unwrap(), &body[17..]);
                while let Some(Entry { lamport, node_id, message_id, payload }) =
                    Entry::load(&mut stored)
                {
                    let (node_id, message_id) = (node_id.to_owned(), message_id.to_owned());
                    bundle.entries.push((
                        log,
                        Stored { lamport, node_id, message_id, payload: payload.into() },
                    ));
                }
            }
        }
        assert!(rest.is_empty());
        bundle
    }

    pub fn payloads(&self, group: GroupId) -> Vec<Vec<u8>> {
        let of_group = self.entries.iter().filter(|(log, _)| *log == log_of(group));
        of_group.map(|(_, entry)| entry.payload.clone()).collect()
    }

    /// A bundle of just these payloads, all dated at the dawn of Lamport time.
    pub fn with_only(&self, group: GroupId, payloads: Vec<Vec<u8>>) -> Self {
        let entry = |payload| Stored {
            lamport: 1,
            node_id: "nobody".into(),
            message_id: "same".into(),
            payload,
        };
        let entries = payloads.into_iter().map(|payload| (log_of(group), entry(payload)));
        Self { header: self.header.clone(), entries: entries.collect() }
    }

    /// Chunks hold at most `per_chunk` entries, and each is merged apart from the others.
    pub fn encode(&self, per_chunk: usize) -> Vec<u8> {
        let mut bodies = vec![self.header.clone()];
        for run in self.entries.chunk_by(|a, b| a.0 == b.0).flat_map(|run| run.chunks(per_chunk)) {
            let mut body = [b"e", &run[0].0.as_bytes()[..]].concat();
            for (_, Stored { lamport, node_id, message_id, payload }) in run {
                Entry { lamport: *lamport, node_id, message_id, payload: payload.into() }
                    .store(&mut body);
            }
            bodies.push(body);
        }
        bodies.push([b"z", &(bodies.len() as u64).to_be_bytes()[..]].concat());
        let chunk = |body: &Vec<u8>| {
            let len = (body.len() as u32).to_be_bytes();
            [
                MARK,
                &len,
                &blake3::hash(&len).as_bytes()[..4],
                body,
                &blake3::hash(body).as_bytes()[..16],
            ]
            .concat()
        };
        [START.to_vec(), bodies.iter().flat_map(chunk).collect()].concat()
    }
}

pub fn log_of(group: GroupId) -> LogId {
    uuid::Builder::from_custom_bytes(*group.as_bytes().first_chunk().unwrap()).into_uuid()
}
