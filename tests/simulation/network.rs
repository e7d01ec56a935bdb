//! The wires between machines: in order, with latency, and able to break at any point.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ampoule_alsp::{Closed, Code, ConnectionId, FrameVerifier, Input};
use rand::RngExt;
use rand::rngs::StdRng;

use crate::dialling::Outage;
use crate::world::Host;

/// A receiver tells the sender's side of its progress after this many bytes, as a socket's buffer would.
const BUFFER_LEN: usize = 32 * 1024;

#[derive(Default)]
pub struct Network {
    /// Each wire there has been.
    pub wires: Vec<Wire>,
    /// How many milliseconds each device is from the relay. Between two devices the figures add up.
    pub latencies: BTreeMap<usize, i64>,
    /// A new device gets a random latency up to this.
    pub max_latency: i64,
    /// The relay's addresses that do not work.
    pub outages: BTreeMap<&'static str, Outage>,
    /// Each wire and end for which something is on its way.
    loaded: BTreeSet<(usize, usize)>,
}

/// A WebSocket.
pub struct Wire {
    /// The dialler, then the listener.
    pub ends: [Host; 2],
    /// What each end calls it. The listener's name for it is its index.
    pub ids: [ConnectionId; 2],
    pub cut: bool,
    /// Whether it stays open and delivers nothing.
    pub stalled: bool,
    /// Why it ended, by its dialler's account.
    pub closed: Option<Closed>,
    /// What checks the frames for each end, if its engine has asked for that.
    pub verifiers: [Option<FrameVerifier>; 2],
    latency: i64,
    /// What is on its way to each end, with the time at which it arrives.
    queues: [VecDeque<(i64, Input)>; 2],
    unreported: [usize; 2],
}

impl Network {
    pub fn open(&mut self, ends: [Host; 2], id: ConnectionId, now: i64) -> usize {
        let latency = |host: &Host| match host {
            Host::Phone(phone) => self.latencies.get(phone).copied().unwrap_or(0),
            Host::Relay | Host::Collector => 0,
        };
        let latency = ends.iter().map(latency).sum();
        let (cut, stalled, closed, verifiers, queues, unreported) = Default::default();
        let wire = self.wires.len();
        let ids = [id, ConnectionId(wire as u64)];
        self.wires.push(Wire {
            ends,
            ids,
            cut,
            stalled,
            closed,
            verifiers,
            latency,
            queues,
            unreported,
        });
        self.send(wire, 1, Input::Accepted { binding: None }, now);
        wire
    }

    /// The latest wire that `host` calls `id`. An engine that starts again uses its names again.
    pub fn wire_of(&self, host: Host, id: ConnectionId) -> Option<usize> {
        let is_it = |wire: &Wire| (0..2).any(|end| (wire.ends[end], wire.ids[end]) == (host, id));
        let by_index = self.wires.get(id.0 as usize).is_some_and(is_it).then_some(id.0 as usize);
        by_index.or_else(|| self.wires.iter().rposition(is_it))
    }

    pub fn send(&mut self, wire: usize, end: usize, input: Input, now: i64) {
        let due = now + self.wires[wire].latency;
        self.wires[wire].queues[end].push_back((due, input));
        self.loaded.insert((wire, end));
    }

    /// Breaks a wire. Each end still gets some of what was on its way.
    pub fn cut(&mut self, wire: usize, rng: &mut StdRng, now: i64) {
        self.wires[wire].stalled = false;
        if !std::mem::replace(&mut self.wires[wire].cut, true) {
            for end in 0..2 {
                let queue = &mut self.wires[wire].queues[end];
                queue.truncate(rng.random_range(0..=queue.len()));
                self.send(wire, end, Input::Lost, now);
            }
        }
    }

    /// Forgets all that is on its way to `host`.
    pub fn drop_inputs_of(&mut self, host: Host) {
        let wires = &mut self.wires;
        for (wire, end) in self
            .loaded
            .extract_if(.., |(wire, end)| wires[*wire].ends[*end] == host)
            .collect::<Vec<_>>()
        {
            wires[wire].queues[end].clear();
        }
    }

    /// The wires that are not cut, or those of them that end `at` one machine.
    pub fn open_wires(&self, at: Option<Host>) -> Vec<usize> {
        let touches = |wire: &Wire| !wire.cut && at.is_none_or(|host| wire.ends.contains(&host));
        (0..self.wires.len()).filter(|wire| touches(&self.wires[*wire])).collect()
    }

    /// Each wire and end for which something is on its way, with the time of its first arrival.
    pub fn arrivals(&self) -> impl Iterator<Item = (i64, (usize, usize))> {
        let moving = self.loaded.iter().filter(|(wire, _)| !self.wires[*wire].stalled);
        moving.map(|&(wire, end)| (self.wires[wire].queues[end][0].0, (wire, end)))
    }

    /// Takes up to `most` of the inputs that have arrived at one end.
    pub fn take(&mut self, (wire, end): (usize, usize), most: usize, now: i64) -> Vec<Input> {
        let Wire { queues, unreported, cut, verifiers, .. } = &mut self.wires[wire];
        let verify = |(_, input)| match (input, &verifiers[end]) {
            (Input::Frame(frame), Some(verifier)) => verifier.verify(frame),
            (input, _) => input,
        };
        let count = queues[end].iter().take(most).take_while(|(due, _)| *due <= now).count();
        let inputs: Vec<_> = queues[end].drain(..count).map(verify).collect();
        if queues[end].is_empty() {
            self.loaded.remove(&(wire, end));
        }
        let len = |input: &Input| input.frame().map_or(0, |frame| frame.len());
        unreported[end] += inputs.iter().map(len).sum::<usize>();
        if unreported[end] >= BUFFER_LEN && !*cut {
            let sent = Input::Sent(std::mem::take(&mut unreported[end]));
            self.send(wire, 1 - end, sent, now);
        }
        inputs
    }
}

impl Wire {
    /// Whether the relay does not know its dialler, or no longer does.
    pub fn is_shut_out(&self) -> bool {
        match &self.closed {
            Some(Closed::Refused(fault)) => fault.code == Code::InvalidAuth,
            other => *other == Some(Closed::Unknown),
        }
    }
}
