//! Frames as CBOR: a header, and then a payload.

use std::collections::BTreeMap;

use ipld_core::ipld::Ipld;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::cbor::{self, AnyMap};
use crate::diff::{MAX_BLOCKS_LEN, MAX_OPS};
use crate::{
    Body, Cid, Did, Diff, Error, Frame, Hosting, Label, Message, Op, Path, Result, Tid, Tree,
};

const MAX_FRAME_LEN: usize = 5_000_000;
const MAX_SYNC_LEN: usize = 10_000;

/// The longest type, status or name of an error.
const MAX_WORD_LEN: usize = 256;

pub(crate) const MAX_SEQ: u64 = (1 << 53) - 1;

#[derive(Deserialize)]
struct Header<'a> {
    t: Option<&'a str>,
    op: i64,
}

#[derive(Deserialize)]
struct Common<'a> {
    seq: Option<u64>,
    did: Option<&'a str>,
    repo: Option<&'a str>,
    time: Option<&'a str>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct CommitFields<'a> {
    rev: Tid,
    #[serde(deserialize_with = "cbor::nullable")]
    since: Option<Tid>,
    commit: Cid,
    blocks: &'a serde_bytes::Bytes,
    #[serde(borrow)]
    ops: Vec<OpFields<'a>>,
    prev_data: Option<Cid>,
    #[serde(rename = "tooBig")]
    _too_big: IgnoredAny,
    #[serde(rename = "blobs")]
    _blobs: IgnoredAny,
}

#[derive(Deserialize)]
struct OpFields<'a> {
    action: &'a str,
    path: Path,
    #[serde(deserialize_with = "cbor::nullable")]
    cid: Option<Cid>,
    prev: Option<Cid>,
}

#[derive(Deserialize)]
struct SyncFields<'a> {
    rev: Tid,
    #[serde(borrow)]
    blocks: &'a serde_bytes::Bytes,
}

#[derive(Deserialize)]
struct Words {
    handle: Option<String>,
    name: Option<String>,
    error: Option<String>,
}

pub(crate) fn decode(frame: &[u8]) -> Result<Frame> {
    within(frame.len(), MAX_FRAME_LEN, "the frame")?;
    cbor::decode_pair::<AnyMap, AnyMap>(frame, "the frame's CBOR")?;
    let (header, IgnoredAny): (Header<'_>, _) = cbor::decode_pair(frame, "the frame's header")?;
    let word = |word: Option<String>| word.filter(|it| it.len() <= MAX_WORD_LEN).ok_or(MALFORMED);
    let body = match (header.op, header.t) {
        (1, Some("#commit")) => Body::Commit(Box::new(diff(payload(frame)?)?)),
        (1, Some("#sync")) => {
            let SyncFields { rev, blocks } = payload(frame)?;
            within(blocks.len(), MAX_SYNC_LEN, "`blocks`")?;
            Body::Sync(rev, blocks.to_vec())
        }
        (1, Some("#account")) => {
            let mut hosting: Hosting = payload(frame)?;
            hosting.status = word(hosting.status).ok();
            Body::Account(hosting)
        }
        (1, Some("#identity")) => Body::Identity(word(payload::<Words>(frame)?.handle).ok()),
        (1, Some("#info")) => return word(payload::<Words>(frame)?.name).map(Frame::Info),
        (1, None) => return Err(Error::Malformed("the frame's header")),
        (-1, _) => return word(payload::<Words>(frame)?.error).map(Frame::Error),
        _ => return Ok(Frame::Unknown),
    };
    let Common { seq, did, repo, time } = payload(frame)?;
    let did = if let Body::Commit(_) = body { repo } else { did }.ok_or(MALFORMED)?.parse()?;
    let seq = seq.filter(is_seq).ok_or(Error::Malformed("`seq`"))?;
    let time = word(time.map(str::to_owned))?;
    Ok(Frame::Message(Box::new(Message { seq, did, time, body })))
}

pub(crate) fn label(frame: &[u8]) -> Label {
    // The first pass checks the depth of nesting. Only then is it safe for the second to skip values.
    let read =
        cbor::decode_pair::<AnyMap, AnyMap>(frame, "").and_then(|_| cbor::decode_pair(frame, ""));
    read.map_or_else(
        |_| Label::default(),
        |(header, common): (Header<'_>, Common<'_>)| Label {
            seq: common.seq.filter(is_seq),
            kind: header.t.filter(|it| it.len() <= MAX_WORD_LEN).map(str::to_owned),
            did: common.did.or(common.repo).and_then(|did| did.parse::<Did>().ok()),
        },
    )
}

pub(crate) fn encode(frame: &Frame) -> Result<Vec<u8>> {
    let message = |kind: &str| map([("op", 1.into()), ("t", kind.into())]);
    let (header, payload) = match frame {
        Frame::Message(it) => (message(it.body.kind()), fields(it)),
        Frame::Info(name) => (message("#info"), map([("name", name.as_str().into())])),
        Frame::Error(name) => (map([("op", (-1).into())]), map([("error", name.as_str().into())])),
        Frame::Unknown => return Err(MALFORMED),
    };
    let frame = [cbor::encode(&header)?, cbor::encode(&payload)?].concat();
    within(frame.len(), MAX_FRAME_LEN, "the frame").map(|()| frame)
}

const MALFORMED: Error = Error::Malformed("the message");

fn payload<'a, T: Deserialize<'a>>(frame: &'a [u8]) -> Result<T> {
    cbor::decode_pair(frame, "the message").map(|(IgnoredAny, payload)| payload)
}

fn diff(fields: CommitFields<'_>) -> Result<Diff> {
    let CommitFields { rev, since, commit, blocks, ops, prev_data, .. } = fields;
    within(ops.len(), MAX_OPS, "`ops`")?;
    within(blocks.len(), MAX_BLOCKS_LEN, "`blocks`")?;
    // The TypeScript host leaves `prevData` out of an account's first commit.
    let prev_data = prev_data.or_else(|| since.is_none().then(Tree::empty));
    let prev_data = prev_data.ok_or(Error::Malformed("`prevData`"))?;
    let ops = ops.into_iter().map(|OpFields { action: given, path, cid, prev }| {
        let op = Op { path, cid, prev };
        (cid.or(prev).is_some() && given == action(&op))
            .then_some(op)
            .ok_or(Error::Malformed("an operation"))
    });
    let ops = ops.collect::<Result<_>>()?;
    Ok(Diff { commit, rev, since, prev_data, ops, blocks: blocks.to_vec() })
}

fn fields(Message { seq, did, time, body }: &Message) -> BTreeMap<String, Ipld> {
    let (text, link) =
        (|it: &dyn ToString| Ipld::String(it.to_string()), |it: Cid| Ipld::Link(it.parsed()));
    let op = |op: &Op| {
        let cid = op.cid.map_or(Ipld::Null, link);
        let fields = [("action", action(op).into()), ("path", text(&op.path)), ("cid", cid)];
        Ipld::Map(map(fields.into_iter().chain(op.prev.map(|prev| ("prev", link(prev))))))
    };
    let mut fields = vec![("seq", (*seq).into()), ("time", text(time))];
    fields.push((if let Body::Commit(_) = body { "repo" } else { "did" }, text(did)));
    match body {
        Body::Commit(diff) => fields.extend([
            ("rev", text(&diff.rev)),
            ("since", diff.since.map_or(Ipld::Null, |since| text(&since))),
            ("commit", link(diff.commit)),
            ("blocks", Ipld::Bytes(diff.blocks.clone())),
            ("ops", Ipld::List(diff.ops.iter().map(op).collect())),
            ("prevData", link(diff.prev_data)),
            ("tooBig", false.into()),
            ("blobs", Ipld::List(Vec::new())),
            // The draft omits `rebase`, and the TypeScript client demands it.
            ("rebase", false.into()),
        ]),
        Body::Sync(rev, blocks) => {
            fields.extend([("rev", text(rev)), ("blocks", Ipld::Bytes(blocks.clone()))]);
        }
        Body::Account(Hosting { active, status }) => {
            fields.push(("active", (*active).into()));
            fields.extend(status.iter().map(|status| ("status", text(status))));
        }
        Body::Identity(handle) => fields.extend(handle.iter().map(|it| ("handle", text(it)))),
    }
    map(fields)
}

fn action(op: &Op) -> &'static str {
    match (op.cid, op.prev) {
        (None, _) => "delete",
        (_, None) => "create",
        _ => "update",
    }
}

fn map(fields: impl IntoIterator<Item = (&'static str, Ipld)>) -> BTreeMap<String, Ipld> {
    fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

fn is_seq(seq: &u64) -> bool {
    (1..=MAX_SEQ).contains(seq)
}

fn within(len: usize, most: usize, what: &'static str) -> Result<()> {
    if len > most { Err(Error::TooLarge(what)) } else { Ok(()) }
}
