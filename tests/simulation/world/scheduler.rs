//! Virtual time: which input is delivered next, and which machine wakes.

use std::sync::atomic::Ordering;

use ampoule::engine::{Device, Engine};
use rand::RngExt;

use super::{DAY, HOUR, Host, MINUTE, World};

/// The time between two readings of a clock in a wait.
const READING: u64 = 45 * MINUTE;

/// More steps than any exchange here needs, so that a livelock fails instead of hanging.
const MAX_STEPS: usize = 400_000;

impl World {
    /// Delivers a few inputs on one wire, or lets one device work. If all that is on its way has yet to
    /// arrive, time passes first. Returns whether there was anything.
    pub fn step(&mut self) -> bool {
        self.step_before(i64::MAX)
    }

    /// Lets the network run for a while, and every machine notice each second.
    pub fn run(&mut self, millis: i64) {
        let end = self.now() + millis;
        while self.now() < end {
            let pause = end.min((self.now() / 1000 + 1) * 1000);
            assert!((0..MAX_STEPS).any(|_| !self.step_before(pause)), "time stands still");
            self.millis.fetch_max(pause, Ordering::Relaxed);
            if pause % 1000 == 0 {
                self.wait(0);
            }
        }
    }

    fn step_before(&mut self, end: i64) -> bool {
        let working: Vec<_> =
            (0..self.phones.len()).filter(|it| self.phones[*it].device.has_work()).collect();
        let first = self.network.arrivals().map(|(due, _)| due).min();
        let next = if working.is_empty() { first } else { Some(self.now()) };
        let holding = self.phones.iter().enumerate().filter_map(|(phone, it)| {
            Some((self.now() + it.device.ack_timeout()?.as_millis() as i64, phone))
        });
        if let Some((due, phone)) =
            holding.min().filter(|(due, _)| *due < end.min(next.unwrap_or(end)))
        {
            self.millis.store(due, Ordering::Relaxed);
            drop(self.call(phone, Device::handle_timeout));
            return true;
        }
        let Some(now) = next.map(|due| due.max(self.now())).filter(|now| *now < end) else {
            return false;
        };
        let arrived = self.network.arrivals().filter(|(due, _)| *due <= now);
        let arrived: Vec<_> = arrived.map(|(_, at)| at).collect();
        let (choices, most) = (arrived.len() + working.len(), self.rng.random_range(1..=8));
        // Machines work side by side, so a step of each takes a millisecond in all.
        let took = i64::from(self.rng.random_ratio(1, choices as u32));
        self.millis.store(now + took, Ordering::Relaxed);
        let pick = self.rng.random_range(0..choices);
        match arrived.get(pick) {
            Some(&(wire, end)) => {
                let inputs = self.network.take((wire, end), most, now).into_iter();
                let id = self.network.wires[wire].ids[end];
                let inputs = inputs.map(|input| (id, input)).collect();
                let ends = self.network.wires[wire].ends;
                if let (Host::Phone(to), Host::Phone(_)) = (ends[end], ends[1 - end]) {
                    self.peer_input = Some(to);
                }
                self.feed(ends[end], inputs);
                self.peer_input = None;
            }
            None => self.feed(Host::Phone(working[pick - arrived.len()]), Vec::new()),
        }
        true
    }

    pub fn settle(&mut self) {
        assert!((0..MAX_STEPS).any(|_| !self.step()), "the network never comes to rest");
    }

    /// Lets time pass, with the devices switched on. They read their clocks often enough not to take it for a jump.
    pub fn wait(&mut self, seconds: u64) {
        // A jump counts a day later, so one reading stands for all those of a long wait.
        let steps = match seconds > DAY + HOUR {
            true => vec![seconds - DAY],
            false => vec![READING; (seconds.saturating_sub(1) / READING) as usize],
        };
        for step in &steps {
            self.millis.fetch_add(1000 * *step as i64, Ordering::Relaxed);
            (0..self.phones.len()).for_each(|phone| drop(self.call(phone, Device::close)));
        }
        self.skip(seconds - steps.iter().sum::<u64>());
    }

    /// Moves every clock on at once. Each machine is woken if it has asked for that.
    pub fn skip(&mut self, seconds: u64) {
        self.millis.fetch_add(1000 * seconds as i64, Ordering::Relaxed);
        for host in (0..self.phones.len()).map(Host::Phone).chain([Host::Relay]) {
            self.wake(host);
        }
    }

    /// Sleeps until a device next needs the time, and wakes it.
    pub fn sleep_for(&mut self, phone: usize) {
        let timeout = self.phones[phone].device.poll_timeout();
        let millis = timeout.as_micros().div_ceil(1000) as i64;
        let dial =
            self.phones[phone].uplink.unanswered.front().map(|(at, _)| (at - self.now()).max(0));
        self.millis.fetch_add(dial.map_or(millis, |dial| dial.min(millis)), Ordering::Relaxed);
        self.wait(0);
    }

    fn wake(&mut self, host: Host) {
        if let Host::Phone(phone) = host {
            self.give_up_dials(phone);
        }
        let engine = self.engine(host).unwrap();
        if engine.poll_timeout().is_zero() {
            let result = engine.handle_timeout();
            self.dispatch(host, result.err().as_ref());
        }
    }
}
