//! The outermost layer: one MessagePack map around a signed message and its entries.

use std::sync::Arc;

use ampoule_jose::{Jws, Object};
use rmp::encode::ByteBuf;

use crate::pack::{Array, Fields, Map};
use crate::{Code, Fault, Local, UnsignedFrame};

/// The longest frame that we take, and announce as `max_alsp_length`.
pub const MAX_FRAME_LEN: usize = 2 * 1024 * 1024;

/// The least limit that a peer may announce, and the limit for both sides until `hello`.
pub(crate) const MIN_FRAME_LEN: usize = 32 * 1024;

/// The limit of a peer that announces none.
pub(crate) const DEFAULT_FRAME_LEN: usize = 128 * 1024;

/// The most that a frame adds to the entries of a response or an update.
pub(crate) const MAX_FRAME_OVERHEAD: usize = 1024;

const VERSION: &str = "0.1";
const ORDINARY: &str = "alsp";
const AUTHENTICATING: &str = "alsp+auth";

/// A well-formed frame whose signature has not been checked.
pub(crate) struct Frame<'a> {
    pub(crate) jws: Jws<'a>,
    pub(crate) entries: Array<'a>,
    supported: bool,
}

impl<'a> Frame<'a> {
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, Fault> {
        let violation = |why: &dyn std::fmt::Display| {
            Code::ProtocolViolation.fatal(format!("undecodable frame: {why}"))
        };
        let fields =
            Fields::read(bytes).ok_or_else(|| violation(&"it is not one MessagePack map"))?;
        let supported = fields.required("alsp_version") == Ok(VERSION);
        let read = || {
            let jws = Jws::parse(fields.required("alsp_msg").map_err(|why| violation(&why))?);
            let entries = fields.or_default("alsp_payload").map_err(|why| violation(&why))?;
            Ok(Self { jws: jws.map_err(|why| violation(&why))?, entries, supported })
        };
        read().map_err(|fault| if supported { fault } else { unsupported() })
    }

    /// Checks what the frame says of itself. It is apart from decoding so that a listener can first
    /// learn the nonce to answer with.
    pub(crate) fn check_kind(&self) -> Result<(), Fault> {
        match self.jws.header().text("typ") {
            _ if !self.supported => Err(unsupported()),
            Some(ORDINARY | AUTHENTICATING) => Ok(()),
            _ => Err(Code::ProtocolViolation.fatal("the `typ` is not ALSP's")),
        }
    }

    pub(crate) fn encode(
        local: &Arc<Local>,
        nonce: &str,
        authenticating: bool,
        message: &[u8],
        entries: Array<'_>,
    ) -> UnsignedFrame {
        let typ = if authenticating { AUTHENTICATING } else { ORDINARY };
        let mut header = Object::new().with("typ", typ).with("nonce", nonce);
        if let Some(kid) = &local.kid {
            header = header.with("kid", kid.as_str());
        }
        let jws = Jws::draft(header, message, local.key.public().curve());
        let mut out = ByteBuf::with_capacity(64 + jws.len() + entries.items.len());
        let mut map = Map::new(&mut out);
        let end = map.put("alsp_version", VERSION).put("alsp_msg", jws.as_str()).position();
        map.put_some("alsp_payload", Some(entries).filter(|entries| entries.len > 0));
        UnsignedFrame { bytes: out.into_vec(), jws: end - jws.len()..end, local: local.clone() }
    }
}

fn unsupported() -> Fault {
    Code::UnsupportedVersion.fatal("only ALSP 0.1 is spoken here")
}
