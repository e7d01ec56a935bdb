//! Acknowledgements that wait for the next transaction, so that they need no commit of their own.
//!
//! Losing one loses nothing: its message stays in the outbox, and the next session finds that the peer has it.

use std::time::{Duration, SystemTime};

use ampoule_alsp::{ConnectionId, Input};

use crate::timer::Timer;

/// The longest that an acknowledgement waits, and so by how much the event that says "sent" may be late.
const HOLD_TIME: Duration = Duration::from_millis(25);

/// The most that wait at a time.
const MAX_HELD: usize = 64;

#[derive(Default)]
pub(crate) struct HeldAcks {
    inputs: Vec<(ConnectionId, Input)>,
    /// It runs from the arrival of the first.
    timer: Option<Timer>,
}

impl HeldAcks {
    /// Takes `inputs` if they are all acknowledgements, and returns whether it has.
    pub(crate) fn hold(
        &mut self,
        inputs: &mut Vec<(ConnectionId, Input)>,
        now: SystemTime,
    ) -> bool {
        let may_wait = (1..=MAX_HELD - self.inputs.len()).contains(&inputs.len())
            && inputs.iter().all(|(_, input)| input.is_acknowledgement());
        if may_wait {
            self.inputs.append(inputs);
            self.timer.get_or_insert(Timer::new(now, HOLD_TIME));
        }
        may_wait
    }

    /// How long until they are due, if there are any.
    pub(crate) fn remaining(&self, now: SystemTime) -> Option<Duration> {
        self.timer.map(|timer| timer.remaining(now))
    }

    pub(crate) fn take(&mut self) -> Vec<(ConnectionId, Input)> {
        std::mem::take(self).inputs
    }
}
