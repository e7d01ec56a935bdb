//! Following a listener's clock, for a dialler whose own is wrong.
//!
//! The listener's refusal of a stale `auth_request` has its time. That is believed only if TLS has authenticated the
//! listener, and the refusal names this session's nonce. The offset then applies to the timestamps of later sessions with
//! such listeners, and to nothing else. No window is widened, and every message is still bound to a fresh nonce.

use std::time::SystemTime;

use super::{Context, Session, Side};
use crate::frame::Frame;
use crate::message::Stamp;
use crate::pack::Fields;
use crate::{Closed, Code, Fault, time};

/// The largest offset that is followed, in seconds. It covers any wrong time zone.
const MAX_LEAD: u64 = 26 * 60 * 60;

impl Side {
    /// Whether the listener had to show a certificate that is pinned or that the system trusts.
    pub(crate) fn has_verified_listener(self) -> bool {
        matches!(self, Self::Dialler { binding: None, verified: true, .. })
    }
}

impl Session {
    /// The time that goes into timestamps, and that the peer's are held against.
    pub(super) fn wire_time(&self, now: SystemTime) -> SystemTime {
        time::corrected(now, self.clock_lead.unwrap_or(0))
    }

    /// How the session ends if the listener refuses its first message.
    pub(super) fn take_refusal(
        &self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        fields: &Fields<'_>,
        fault: &Fault,
    ) -> Closed {
        let is_about_time = fault.code == Code::StaleTimestamp
            && frame.jws.header().text("nonce") == Some(self.nonce.as_str());
        let stamp = Stamp::decode(fields).ok().filter(|_| is_about_time);
        let learnt = stamp.and_then(|stamp| self.follow_clock(cx, stamp.timestamp));
        learnt.unwrap_or_else(|| Closed::RefusedUnverified(fault.clone()))
    }

    /// Takes the listener's time from its first answer. Returns [`Closed::ClockDiffers`] if the offset has changed by enough
    /// for a new session to be accepted, and is within [`MAX_LEAD`].
    pub(super) fn follow_clock(&self, cx: &mut Context<'_>, timestamp: &str) -> Option<Closed> {
        let (lead, known) = (time::lead(cx.host.now(), time::parse(timestamp)?), self.clock_lead?);
        let is_new = lead.abs_diff(known) >= time::TIGHT.as_secs() / 2;
        (is_new && lead.unsigned_abs() <= MAX_LEAD).then(|| {
            cx.shared.clock_lead = Some(lead);
            Closed::ClockDiffers(lead)
        })
    }
}
