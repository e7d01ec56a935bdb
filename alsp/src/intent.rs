//! What a frame could change, for a host that must take its locks before it handles one.

use crate::LogId;
use crate::frame::Frame;
use crate::message::Message;
use crate::pack::Fields;
use crate::session::is_bundle;

/// What a frame asks a listener's host to store. It is read before any check, and so grants nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Intent {
    /// Entries of this log.
    Append(LogId),
    /// Whatever [`enrol`](crate::Host::enrol) or [`answer`](crate::Host::answer) decide on.
    Consult,
}

impl Intent {
    /// The intent of a frame, unless it has none or cannot be decoded. Calls of the methods in `queries`
    /// store nothing.
    pub fn of(frame: &[u8], queries: &[&str]) -> Option<Self> {
        let frame = Frame::decode(frame).ok()?;
        let append = |log| (frame.entries.len > 0).then_some(Self::Append(log));
        match Message::decode(&Fields::read(frame.jws.unverified_payload())?).ok()? {
            Message::Entries(header) => append(header.log),
            Message::Request(request) => append(request.log),
            Message::Hello(hello) => is_bundle(hello.auth_cert).then_some(Self::Consult),
            Message::Call(method, _) => (!queries.contains(&method)).then_some(Self::Consult),
            _ => None,
        }
    }
}
