//! The shell's part in connecting: it opens the wires that an engine asks for, and notes what comes of them.

use std::collections::{BTreeMap, VecDeque};

use ampoule::engine::{Dial, Engine, Report, RequestId, SyncRequest};
use ampoule::{ErrorKind, Result};
use ampoule_alsp::{ConnectionId, Input, Traffic};

use crate::world::{Host, World};

/// Both lead to the one relay.
pub const RELAY_URLS: [&str; 2] = ["wss://a.invalid", "wss://b.invalid"];

/// After how many milliseconds a shell gives up a dial that gets no answer.
const DIAL_TIME: i64 = 4000;

/// What is wrong with an address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outage {
    /// A dial fails at once.
    Refuses,
    /// A dial gets no answer, until the shell gives it up.
    IsSilent,
    /// A dial succeeds, and then the connection breaks.
    HangsUp,
}

/// What a device has said of its connections since it last started.
#[derive(Default)]
pub struct Uplink {
    pub restarts: u64,
    pub is_online: bool,
    /// Each address that it has dialled, with the true time in milliseconds.
    pub dials: Vec<(i64, String)>,
    pub finished: BTreeMap<RequestId, Result<Traffic>>,
    /// The dials that get no answer, oldest first, each with the true time at which it is given up.
    pub unanswered: VecDeque<(i64, ConnectionId)>,
}

impl World {
    /// Opens a wire that no engine has asked for, and has its dialler ask for a sync. Nothing is tried again.
    pub fn dial(&mut self, from: Host, to: Host) -> usize {
        let id = ConnectionId(self.network.wires.len() as u64);
        let wire = self.open_wire([from, to], id, false, false);
        if let Host::Phone(phone) = from {
            self.phones[phone].device.sync(id);
        }
        wire
    }

    pub fn sync(&mut self, phone: usize) -> bool {
        self.sync_with(phone, Host::Relay)
    }

    /// One full exchange, and whether it succeeds. Other wires move meanwhile. A device that does not stay connected
    /// hangs up afterwards, as a command does.
    pub fn sync_with(&mut self, phone: usize, peer: Host) -> bool {
        let peer = if let Host::Phone(peer) = peer { Some(url_of(peer)) } else { None };
        let result = self.request_sync(phone, SyncRequest { peer, ..SyncRequest::default() });
        if !self.phones[phone].uplink.is_online {
            self.disconnect(phone);
        }
        result.is_some_and(|result| result.is_ok())
    }

    /// Runs the world until the engine has finished a sync. None if the device crashes first.
    pub fn request_sync(&mut self, phone: usize, request: SyncRequest) -> Option<Result<Traffic>> {
        let restarts = self.phones[phone].uplink.restarts;
        let id = self.call(phone, |device| Ok(device.request_sync(request))).unwrap();
        for _ in 0..RELAY_URLS.len() * 8 {
            self.settle();
            let uplink = &mut self.phones[phone].uplink;
            if uplink.restarts != restarts || uplink.finished.contains_key(&id) {
                return uplink.finished.remove(&id);
            }
            self.sleep_for(phone);
        }
        panic!("a sync neither ends nor fails");
    }

    pub fn stay_connected(&mut self, phone: usize) {
        self.phones[phone].device.stay_connected();
        self.call(phone, |_| Ok(())).unwrap();
    }

    pub fn disconnect(&mut self, phone: usize) {
        self.call(phone, |device| Ok(device.disconnect())).unwrap();
        self.settle();
    }

    pub fn take_dial_report(&mut self, host: Host, report: Report) {
        let Host::Phone(phone) = host else { return };
        let uplink = &mut self.phones[phone].uplink;
        match report {
            Report::Dial(id, dial) => self.answer_dial(phone, id, dial),
            Report::Finished(id, result) => drop(uplink.finished.insert(id, result)),
            Report::Online => uplink.is_online = true,
            Report::Offline(..) | Report::Disconnected => uplink.is_online = false,
            _ => {}
        }
    }

    /// Fails the dials of a device that have gone unanswered for too long.
    pub fn give_up_dials(&mut self, phone: usize) {
        let now = self.now();
        while let Some((_, id)) =
            self.phones[phone].uplink.unanswered.pop_front_if(|(at, _)| *at <= now)
        {
            self.phones[phone]
                .device
                .handle_failed_dial(id, ErrorKind::Unreachable.because("there is no answer"));
            self.call(phone, |_| Ok(())).unwrap();
        }
    }

    fn answer_dial(&mut self, phone: usize, id: ConnectionId, Dial { url, thorough, .. }: Dial) {
        let (now, outage) = (self.now(), self.network.outages.get(url.as_str()).copied());
        let peer = (0..self.phones.len()).find(|peer| url_of(*peer) == url);
        self.phones[phone].uplink.dials.push((now, url));
        match outage {
            Some(Outage::IsSilent) => {
                self.phones[phone].uplink.unanswered.push_back((now + DIAL_TIME, id))
            }
            Some(Outage::Refuses) => {
                let error = ErrorKind::Unreachable.because("the connection is refused");
                self.phones[phone].device.handle_failed_dial(id, error);
            }
            None | Some(Outage::HangsUp) => {
                let ends = [Host::Phone(phone), peer.map_or(Host::Relay, Host::Phone)];
                let wire = self.open_wire(ends, id, peer.is_none(), thorough);
                outage.into_iter().for_each(|_| self.cut(wire));
            }
        }
    }

    /// `id` is the dialler's name for the connection.
    fn open_wire(
        &mut self,
        ends: [Host; 2],
        id: ConnectionId,
        verified: bool,
        thorough: bool,
    ) -> usize {
        let wire = self.network.open(ends, id, self.now());
        self.feed(ends[0], vec![(id, Input::Dialled { binding: None, verified, thorough })]);
        wire
    }
}

fn url_of(phone: usize) -> String {
    format!("wss://device-{phone}.invalid")
}
