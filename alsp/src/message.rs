//! The messages inside frames, and their fields.

use rmp::encode::ByteBuf;

use crate::entry::is_id;
use crate::pack::{Field, Fields, Malformed, Map};
use crate::{Code, Fault, LogId, Mark};

/// The longest `user_identity`, and the most that is kept of a peer's `reason`.
const MAX_TEXT_LEN: usize = 512;

/// The names in `hello.extensions`. One is used only if both sides list it.
pub(crate) mod extension {
    pub(crate) const DIGEST: &str = "payload_digest";
    pub(crate) const OFFER: &str = "channel_offer";
    pub(crate) const ACK: &str = "store_ack";
    pub(crate) const RESUME: &str = "resume";
    pub(crate) const BARRIER: &str = "barrier";
    pub(crate) const CALL: &str = "call";
    pub(crate) const QUIET_CLOCK: &str = "quiet_clock";
    /// It is not among `ALL`, since the application has to play its part.
    pub(crate) const SUMMARY: &str = "summary";
    pub(crate) const ALL: [&str; 7] = [DIGEST, OFFER, ACK, RESUME, BARRIER, CALL, QUIET_CLOCK];
}

#[derive(Debug)]
pub(crate) enum Message<'a> {
    AuthRequest(Introduction<'a>),
    AuthChallenge(Introduction<'a>),
    Hello(Hello<'a>),
    Request(Request<'a>),
    Entries(Entries),
    /// A `sync_update` without a channel.
    Clock,
    Error(Fault),
    Offer(Vec<LogId>),
    Compare(LogId, &'a [u8]),
    Summary(&'a [u8]),
    SummaryReply(&'a [u8]),
    Barrier(u64),
    BarrierReached(u64),
    Call(&'a str, &'a [u8]),
    Reply(&'a str, Option<&'a [u8]>),
}

/// The fields that many messages share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp<'a> {
    pub(crate) timestamp: &'a str,
    pub(crate) lamport_max: Option<u64>,
    pub(crate) payload_digest: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Introduction<'a> {
    pub(crate) nonce: &'a str,
    pub(crate) identity_cert: &'a str,
    pub(crate) identity: &'a str,
    pub(crate) node_id: &'a str,
}

#[derive(Clone, Debug)]
pub(crate) struct Hello<'a> {
    pub(crate) nonce: &'a str,
    pub(crate) node_id: &'a str,
    pub(crate) push: bool,
    pub(crate) max_length: Option<u64>,
    /// A `kid`, or an IdentityClaimBundle.
    pub(crate) auth_cert: &'a str,
    pub(crate) identity: Option<&'a str>,
    pub(crate) identity_cert: Option<&'a str>,
    pub(crate) recipient_key: Option<&'a str>,
    pub(crate) bootstrap: Option<LogId>,
    pub(crate) extensions: Vec<&'a str>,
    pub(crate) tls_binding: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Request<'a> {
    pub(crate) log: LogId,
    pub(crate) credentials: Option<&'a str>,
    pub(crate) from_lamport: u64,
    pub(crate) to_lamport: Option<u64>,
    /// The node whose entries are not wanted.
    pub(crate) exclude: Option<&'a str>,
    pub(crate) digest: Option<&'a str>,
    /// Sent by a dialler: the latest head of the listener's log that it has seen, and the place in
    /// that log after which to resume.
    pub(crate) resume: Option<(Mark, u64)>,
    /// From a listener that cannot resume: the first round of a comparison.
    pub(crate) ranges: Option<&'a [u8]>,
}

/// A `sync_response`, or without `more` a `sync_update`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entries {
    pub(crate) log: LogId,
    pub(crate) more: Option<bool>,
    /// The end of the sender's log.
    pub(crate) head: Option<Mark>,
    /// The receiver now has all of the sender's log up to this place.
    pub(crate) position: Option<u64>,
    /// Whether the sender wants that position acknowledged.
    pub(crate) wants_ack: bool,
    /// The sender has durably stored the receiver's log up to this position.
    pub(crate) stored: Option<u64>,
    /// The receiver's key has lost its access, and this is all that it is served.
    pub(crate) closed: bool,
}

impl<'a> Stamp<'a> {
    pub(crate) fn decode(fields: &Fields<'a>) -> Result<Self, Malformed> {
        Ok(Self {
            timestamp: fields.required("timestamp")?,
            lamport_max: fields.optional("lamport_max")?,
            payload_digest: fields.optional("payload_digest")?,
        })
    }
}

impl<'a> Message<'a> {
    pub(crate) fn decode(fields: &Fields<'a>) -> Result<Self, Malformed> {
        Ok(match fields.required("alsp_msg_type")? {
            "auth_request" => Self::AuthRequest(Introduction::decode(fields)?),
            "auth_challenge" => Self::AuthChallenge(Introduction::decode(fields)?),
            "hello" => Self::Hello(Hello::decode(fields)?),
            "sync_request" => Self::Request(Request::decode(fields)?),
            "sync_response" => {
                Self::Entries(Entries::decode(fields, Some(fields.or_default("more")?))?)
            }
            "sync_update" if fields.raw("channel_id").is_none() => Self::Clock,
            "sync_update" => Self::Entries(Entries::decode(fields, None)?),
            "error" => Self::Error(decode_fault(fields)),
            "channel_offer" => Self::Offer(fields.required("channel_ids")?),
            "compare" => Self::Compare(fields.required("channel_id")?, fields.required("ranges")?),
            "summary" => Self::Summary(fields.required("ranges")?),
            "summary_reply" => Self::SummaryReply(fields.required("matches")?),
            "barrier" => Self::Barrier(fields.required("id")?),
            "barrier_reached" => Self::BarrierReached(fields.required("id")?),
            "call" => Self::Call(fields.required("method")?, fields.required("body")?),
            "reply" => Self::Reply(fields.required("method")?, fields.optional("body")?),
            _ => return Err(Malformed("alsp_msg_type")),
        })
    }

    /// The extension that it belongs to.
    pub(crate) fn extension(&self) -> Option<&'static str> {
        match self {
            Self::Offer(_) => Some(extension::OFFER),
            Self::Compare(..) => Some(extension::RESUME),
            Self::Summary(_) | Self::SummaryReply(_) => Some(extension::SUMMARY),
            Self::Barrier(_) | Self::BarrierReached(_) => Some(extension::BARRIER),
            Self::Call(..) | Self::Reply(..) => Some(extension::CALL),
            _ => None,
        }
    }

    /// Whether it carries `lamport_max`.
    pub(crate) fn has_clock(&self) -> bool {
        matches!(self, Self::Hello(_) | Self::Request(_) | Self::Entries(_) | Self::Clock)
    }

    pub(crate) fn encode(self, stamp: Stamp<'_>) -> Vec<u8> {
        let mut out = ByteBuf::with_capacity(256);
        let mut map = Map::new(&mut out);
        (map.put("alsp_msg_type", self.name()).put("timestamp", stamp.timestamp))
            .put_some("lamport_max", stamp.lamport_max)
            .put_some("payload_digest", stamp.payload_digest);
        match self {
            Self::AuthRequest(it) | Self::AuthChallenge(it) => (map.put("session_nonce", it.nonce))
                .put("identity_cert", it.identity_cert)
                .put("user_identity", it.identity)
                .put("node_id", it.node_id),
            Self::Hello(it) => (map.put("session_nonce", it.nonce).put("node_id", it.node_id))
                .put("push_enabled", it.push)
                .put("node_description", "Ampoule")
                .put_some("max_alsp_length", it.max_length)
                .put("user_auth_cert", it.auth_cert)
                .put_some("user_identity", it.identity)
                .put_some("identity_cert", it.identity_cert)
                .put_some("recipient_key", it.recipient_key)
                .put_some("bootstrap_channel", it.bootstrap)
                .put("extensions", it.extensions)
                .put_some("tls_binding", it.tls_binding),
            Self::Request(it) => {
                (map.put("channel_id", it.log).put_some("credentials", it.credentials))
                    .put("from_lamport", it.from_lamport)
                    .put_some("to_lamport", it.to_lamport)
                    .put_some("log_digest", it.digest)
                    .put_some("known", it.resume.map(|(known, _)| known))
                    .put_some("after", it.resume.map(|(_, after)| after))
                    .put_some("ranges", it.ranges)
            }
            Self::Entries(it) => (map.put("channel_id", it.log).put_some("more", it.more))
                .put_some("head", it.head)
                .put_some("position", it.position)
                .put_some("wants_ack", it.wants_ack.then_some(true))
                .put_some("stored", it.stored)
                .put_some("closed", it.closed.then_some(true)),
            Self::Clock => &mut map,
            Self::Error(it) => {
                (map.put("error_code", it.code.name()).put("reason", it.reason.as_str()))
                    .put_some("suggested_action", it.advice.as_deref())
                    .put_some("cause", it.cause.as_deref())
                    .put_some("channel_id", it.log)
                    .put("disconnect", it.disconnect)
            }
            Self::Offer(logs) => map.put("channel_ids", logs),
            Self::Compare(log, ranges) => map.put("channel_id", log).put("ranges", ranges),
            Self::Summary(ranges) => map.put("ranges", ranges),
            Self::SummaryReply(matches) => map.put("matches", matches),
            Self::Barrier(id) | Self::BarrierReached(id) => map.put("id", id),
            Self::Call(method, body) => map.put("method", method).put("body", body),
            Self::Reply(method, body) => map.put("method", method).put_some("body", body),
        };
        out.into_vec()
    }

    fn name(&self) -> &'static str {
        match self {
            Self::AuthRequest(_) => "auth_request",
            Self::AuthChallenge(_) => "auth_challenge",
            Self::Hello(_) => "hello",
            Self::Request(_) => "sync_request",
            Self::Entries(Entries { more: Some(_), .. }) => "sync_response",
            Self::Entries(_) | Self::Clock => "sync_update",
            Self::Error(_) => "error",
            Self::Offer(_) => "channel_offer",
            Self::Compare(..) => "compare",
            Self::Summary(_) => "summary",
            Self::SummaryReply(_) => "summary_reply",
            Self::Barrier(_) => "barrier",
            Self::BarrierReached(_) => "barrier_reached",
            Self::Call(..) => "call",
            Self::Reply(..) => "reply",
        }
    }
}

impl<'a> Introduction<'a> {
    fn decode(fields: &Fields<'a>) -> Result<Self, Malformed> {
        Ok(Self {
            nonce: nonce(fields)?,
            identity_cert: fields.required("identity_cert")?,
            identity: identity(fields)?.ok_or(Malformed("user_identity"))?,
            node_id: node_id(fields)?.ok_or(Malformed("node_id"))?,
        })
    }
}

impl<'a> Hello<'a> {
    fn decode(fields: &Fields<'a>) -> Result<Self, Malformed> {
        Ok(Self {
            nonce: nonce(fields)?,
            node_id: node_id(fields)?.ok_or(Malformed("node_id"))?,
            push: fields.or_default("push_enabled")?,
            max_length: fields.optional("max_alsp_length")?,
            auth_cert: fields.or_default("user_auth_cert")?,
            identity: identity(fields)?,
            identity_cert: fields.optional("identity_cert")?,
            recipient_key: fields.optional("recipient_key")?,
            bootstrap: fields.optional("bootstrap_channel")?,
            extensions: fields.or_default("extensions")?,
            tls_binding: fields.optional("tls_binding")?,
        })
    }
}

impl<'a> Request<'a> {
    fn decode(fields: &Fields<'a>) -> Result<Self, Malformed> {
        Ok(Self {
            log: fields.required("channel_id")?,
            credentials: fields.optional("credentials")?,
            from_lamport: fields.or_default("from_lamport")?,
            to_lamport: fields.optional("to_lamport")?,
            exclude: node_id(fields)?,
            digest: fields.optional("log_digest")?,
            resume: fields.optional("known")?.zip(fields.optional("after")?),
            ranges: fields.optional("ranges")?,
        })
    }
}

impl Entries {
    fn decode(fields: &Fields<'_>, more: Option<bool>) -> Result<Self, Malformed> {
        Ok(Self {
            log: fields.required("channel_id")?,
            more,
            head: fields.optional("head")?,
            position: fields.optional("position")?,
            wants_ack: fields.or_default("wants_ack")?,
            stored: fields.optional("stored")?,
            closed: fields.or_default("closed")?,
        })
    }
}

/// An error is never answered, so even a malformed one is read as well as it can be.
fn decode_fault(fields: &Fields<'_>) -> Fault {
    let code = fields.required("error_code").or_else(|_| fields.required("code"));
    let code = code.map_or(Code::Other, Code::named);
    let text = |name| fields.required::<&str>(name).ok().map(shortened);
    Fault {
        code,
        reason: text("reason").unwrap_or_default(),
        advice: text("suggested_action"),
        cause: text("cause"),
        log: fields.required("channel_id").ok(),
        disconnect: fields.required("disconnect") == Ok(true) || code == Code::ReAuthRequired,
    }
}

pub(crate) fn shortened(text: &str) -> String {
    text.chars().take(MAX_TEXT_LEN).collect()
}

pub(crate) fn nonce<'a>(fields: &Fields<'a>) -> Result<&'a str, Malformed> {
    let nonce = fields.required("session_nonce")?;
    if is_id(nonce) && nonce.len() == 32 { Ok(nonce) } else { Err(Malformed("session_nonce")) }
}

fn node_id<'a>(fields: &Fields<'a>) -> Result<Option<&'a str>, Malformed> {
    let id = fields.optional("node_id")?;
    if id.is_none_or(is_id) { Ok(id) } else { Err(Malformed("node_id")) }
}

fn identity<'a>(fields: &Fields<'a>) -> Result<Option<&'a str>, Malformed> {
    let name = fields.optional::<&str>("user_identity")?;
    if name.is_none_or(|name| name.len() <= MAX_TEXT_LEN) {
        Ok(name)
    } else {
        Err(Malformed("user_identity"))
    }
}

impl Field<'_> for Mark {
    fn read(value: &[u8]) -> Option<Self> {
        let (place, hash) = <&[u8]>::read(value)?.split_first_chunk()?;
        Some(Self { place: u64::from_be_bytes(*place), hash: hash.try_into().ok()? })
    }

    fn write(&self, out: &mut ByteBuf) {
        [&self.place.to_be_bytes()[..], &self.hash].concat().as_slice().write(out);
    }
}
