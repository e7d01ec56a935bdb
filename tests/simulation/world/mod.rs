//! A relay and devices, with the clock, the wires and the disks between them.

mod scheduler;
mod users;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

use ampoule::Result;
use ampoule::engine::{
    Collector, Device, DeviceTransaction, Engine, Platform, RelayEngine, Report,
};
use ampoule_alsp::{Closed, Code, ConnectionId, Input, Output};
use ampoule_journal::{PublicKey, SigningKey};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::dialling::{RELAY_URLS, Uplink};
use crate::disk::VirtualDisk;
use crate::network::Network;
use crate::rogue::Rogue;
use crate::watch::{Past, Watch};

pub const MINUTE: u64 = 60;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

pub const START_MILLIS: i64 = 1_800_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Relay,
    Phone(usize),
    Collector,
}

pub struct World {
    pub rng: StdRng,
    pub trace: Vec<String>,
    pub phones: Vec<Phone>,
    pub relay_disk: VirtualDisk,
    /// Each member's authority key, as its kit would give it.
    pub authorities: BTreeMap<String, SigningKey>,
    /// Whether a machine whose disk fails keeps running, instead of losing power.
    pub survives_failures: bool,
    /// What the relay makes of its own frames, if it is dishonest.
    pub rogue: Option<Rogue>,
    pub network: Network,
    /// The group whose log is followed on every device, if one is.
    pub watch: Option<Watch>,
    /// The device that is being given frames from another device, if one is.
    pub peer_input: Option<usize>,
    pub blob_files: crate::transfers::Files,
    millis: Arc<AtomicI64>,
    relay: RelayEngine,
    collector: Option<Collector>,
}

pub struct Phone {
    pub member: String,
    pub key: PublicKey,
    pub device: Device,
    pub disk: VirtualDisk,
    /// By how many milliseconds its clock is off.
    pub skew: Arc<AtomicI64>,
    /// What has reached its log of the watched group, and when.
    pub past: Past,
    pub uplink: Uplink,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let (mut rng, millis) =
            (StdRng::seed_from_u64(seed), Arc::new(AtomicI64::new(START_MILLIS)));
        let relay_disk = VirtualDisk::default();
        let mut relay =
            RelayEngine::open(platform(&millis, &Arc::default(), &mut rng, &relay_disk), true)
                .unwrap();
        relay.offload_signatures();
        relay.announce(RELAY_URLS.map(str::to_owned).to_vec(), None).unwrap();
        let (trace, phones, authorities, survives_failures, collector, network) =
            Default::default();
        Self {
            rng,
            trace,
            phones,
            relay_disk,
            authorities,
            survives_failures,
            rogue: None,
            millis,
            relay,
            collector,
            network,
            watch: None,
            peer_input: None,
            blob_files: Default::default(),
        }
    }

    pub fn note(&mut self, line: impl std::fmt::Display) {
        let seconds = (self.now() - START_MILLIS) as f64 / 1000.0;
        self.trace.push(format!("{seconds:>12.3}  {line}"));
    }

    /// The true time, in milliseconds.
    pub fn now(&self) -> i64 {
        self.millis.load(Ordering::Relaxed)
    }

    pub fn name(&self, phone: usize) -> String {
        format!("{}.{phone}", self.phones[phone].member)
    }

    pub fn add_phone(&mut self, member: &str, make: impl FnOnce(Platform) -> Device) -> usize {
        self.start_phone(member.to_owned(), VirtualDisk::default(), Past::default(), make)
    }

    /// Copies a device's home to another machine, and starts it there.
    pub fn copy_home(&mut self, phone: usize) -> usize {
        let Phone { member, disk, past, .. } = &self.phones[phone];
        self.start_phone(member.clone(), disk.copy(), past.clone(), |it| Device::open(it).unwrap())
    }

    fn start_phone(
        &mut self,
        member: String,
        disk: VirtualDisk,
        past: Past,
        make: impl FnOnce(Platform) -> Device,
    ) -> usize {
        let skew = Arc::default();
        let device = make(platform(&self.millis, &skew, &mut self.rng, &disk));
        if self.network.max_latency > 0 {
            let latency = self.rng.random_range(0..=self.network.max_latency);
            self.network.latencies.insert(self.phones.len(), latency);
        }
        let (key, uplink) = (disk.keyring().device().public(), Uplink::default());
        self.phones.push(Phone { member, key, device, disk, skew, past, uplink });
        self.phones.len() - 1
    }

    /// Calls a device. If its disk fails meanwhile, it crashes and starts again.
    pub fn call<T>(
        &mut self,
        phone: usize,
        work: impl FnOnce(&mut Device) -> Result<T>,
    ) -> Result<T> {
        let result = work(&mut self.phones[phone].device);
        self.dispatch(Host::Phone(phone), result.as_ref().err().filter(|it| it.is_of_home()));
        result
    }

    /// The same for the relay.
    pub fn call_relay<T>(&mut self, work: impl FnOnce(&mut RelayEngine) -> Result<T>) -> Result<T> {
        let result = work(&mut self.relay);
        self.dispatch(Host::Relay, result.as_ref().err().filter(|it| it.is_of_home()));
        result
    }

    pub fn command<T>(
        &mut self,
        phone: usize,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.call(phone, |device| device.command(work))
    }

    /// Connects every device to the relay until nobody has anything more to say. Returns those that the
    /// relay lets in. They stay connected.
    pub fn converge(&mut self) -> Vec<usize> {
        let mut refused = Vec::new();
        for round in 0..20 {
            let before = self.relay_commits();
            self.wait(if round == 0 { 1 } else { MINUTE + 1 });
            self.settle();
            let mut wires = Vec::new();
            for phone in (0..self.phones.len()).filter(|phone| !refused.contains(phone)) {
                let ends = [Host::Phone(phone), Host::Relay];
                let open =
                    self.network.wires.iter().position(|wire| !wire.cut && wire.ends == ends);
                wires.push((phone, open.unwrap_or_else(|| self.dial(ends[0], ends[1]))));
            }
            self.settle();
            let shut_out = wires.iter().filter(|(_, wire)| self.network.wires[*wire].is_shut_out());
            let (lost, calm) = (
                wires.iter().any(|(_, wire)| self.network.wires[*wire].cut),
                self.relay_commits() == before,
            );
            // A device may be unknown only because its linker has not synced yet.
            refused.extend(shut_out.map(|(phone, _)| *phone).filter(|_| calm));
            if round > 0 && calm && !lost {
                return wires.into_iter().map(|(phone, _)| phone).collect();
            }
        }
        panic!("devices never stop writing");
    }

    /// Changes whenever the relay stores something.
    fn relay_commits(&self) -> u64 {
        self.relay_disk.files().syncs
    }

    pub fn cut(&mut self, wire: usize) {
        let now = self.now();
        self.network.cut(wire, &mut self.rng, now);
    }

    pub fn stall(&mut self, wire: usize) {
        self.network.wires[wire].stalled = true;
    }

    pub fn open_wires(&self, at: Option<Host>) -> Vec<usize> {
        self.network.open_wires(at)
    }

    /// Cuts the power, and starts the machine again from its disk.
    pub fn crash(&mut self, host: Host) {
        self.unplug(host);
        match host {
            Host::Phone(phone) => {
                let Phone { disk, skew, device, uplink, .. } = &mut self.phones[phone];
                *uplink = Uplink { restarts: uplink.restarts + 1, ..Uplink::default() };
                disk.crash(&mut self.rng);
                *device = Device::open(platform(&self.millis, skew, &mut self.rng, disk)).unwrap();
                self.observe_again(phone);
            }
            _ => {
                self.relay_disk.crash(&mut self.rng);
                let platform =
                    platform(&self.millis, &Arc::default(), &mut self.rng, &self.relay_disk);
                self.relay = RelayEngine::open(platform, false).unwrap();
                self.relay.offload_signatures();
            }
        }
    }

    pub fn reboot(&mut self, phone: usize) {
        self.crash(Host::Phone(phone));
    }

    /// Puts other files in a device's home.
    pub fn restore(&mut self, phone: usize, copy: VirtualDisk) {
        self.phones[phone].past.restore(copy.files().syncs);
        self.phones[phone].disk.crash(&mut self.rng);
        self.phones[phone].disk = copy;
        self.reboot(phone);
    }

    fn unplug(&mut self, host: Host) {
        self.open_wires(Some(host)).into_iter().for_each(|wire| self.cut(wire));
        self.network.drop_inputs_of(host);
    }

    fn engine(&mut self, host: Host) -> Option<&mut dyn Engine> {
        match host {
            Host::Relay => Some(&mut self.relay),
            Host::Phone(phone) => Some(&mut self.phones[phone].device),
            Host::Collector => self.collector.as_mut().map(|collector| collector as _),
        }
    }

    pub fn feed(&mut self, host: Host, inputs: Vec<(ConnectionId, Input)>) {
        if let Some(handled) = self.engine(host).map(|engine| engine.handle(inputs)) {
            self.dispatch(host, handled.err().as_ref());
        }
    }

    fn dispatch(&mut self, host: Host, error: Option<&ampoule::Error>) {
        let disk =
            if let Host::Phone(phone) = host { &self.phones[phone].disk } else { &self.relay_disk };
        if let Some(error) = error {
            assert!(disk.files().blown, "{host:?} fails on a sound disk: {error}");
            if !self.survives_failures {
                self.note(format_args!("{host:?} crashes on a failed write"));
                return self.crash(host);
            }
            self.unplug(host);
        }
        while let Some((id, output)) = self.engine(host).unwrap().poll_output() {
            // A dial that has had no answer has no wire.
            let (Some(wire), now) = (self.network.wire_of(host, id), self.now()) else { continue };
            let to = usize::from(self.network.wires[wire].ends[0] == host);
            let output =
                if let Output::Unsigned(it) = output { Output::Frame(it.sign()) } else { output };
            match output {
                _ if self.network.wires[wire].cut => {}
                Output::Verify(verifier) => {
                    self.network.wires[wire].verifiers[1 - to] = Some(verifier)
                }
                Output::Frame(frame) => {
                    let rogue = self.rogue.as_ref().filter(|_| host == Host::Relay);
                    let frame = rogue.and_then(|it| it.rewrite(&frame)).map_or(frame, Into::into);
                    self.network.send(wire, to, Input::Frame(frame), now);
                }
                Output::Close => {
                    (0..2).for_each(|end| self.network.send(wire, end, Input::Lost, now));
                    self.network.wires[wire].cut = true;
                }
                _ => {}
            }
        }
        while let Some(report) = self.engine(host).unwrap().poll_report() {
            match report {
                Report::Closed(id, why, _) => {
                    let wire = self.network.wire_of(host, id);
                    let Some(wire) = wire.filter(|it| self.network.wires[*it].ends[0] == host)
                    else {
                        continue;
                    };
                    if let Closed::Refused(fault) | Closed::Refusing(fault) = &why {
                        let late = fault.reason.contains("too long");
                        assert!(
                            fault.code != Code::ProtocolViolation || late,
                            "honest peers disagree: {why}"
                        );
                        self.note(format_args!("  {host:?}: {why}"));
                    }
                    self.network.wires[wire].closed = Some(why);
                }
                report => self.take_dial_report(host, report),
            }
        }
        if let Host::Phone(phone) = host {
            self.observe(phone);
        }
    }
}

fn clock(millis: &Arc<AtomicI64>, skew: &Arc<AtomicI64>) -> Box<dyn Fn() -> SystemTime + Send> {
    let (millis, skew) = (millis.clone(), skew.clone());
    Box::new(move || {
        let millis = millis.load(Ordering::Relaxed) + skew.load(Ordering::Relaxed);
        SystemTime::UNIX_EPOCH + Duration::from_millis(millis as u64)
    })
}

/// Each start of a machine draws a new random source, as it would from the operating system.
fn platform(
    millis: &Arc<AtomicI64>,
    skew: &Arc<AtomicI64>,
    rng: &mut StdRng,
    disk: &VirtualDisk,
) -> Platform {
    Platform {
        clock: clock(millis, skew),
        rng: Box::new(StdRng::from_rng(rng)),
        disk: Box::new(disk.clone()),
    }
}
