//! The relay: it keeps the organisation's logs, and serves each to those its manifest lists.
//!
//! It reduces a group's control facts to learn that manifest, and never looks at a message.

mod groups;
mod host;
mod tickets;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ampoule_alsp::ws::{Credentials, Pin};
use ampoule_alsp::{ConnectionId, Endpoint, Event, Input, Local, LogId, Logs, Output};
use ampoule_ascp::{Founding, certificate_kid, fold};
use ampoule_jose::{Curve, PrivateKey};
use ampoule_journal::PublicKey;
use serde::{Deserialize, Serialize};

use super::home::{Home, Occupant, Tables};
use super::people::{People, seat_key};
use super::{Engine, Platform, Report, check, is_due, new_node_id};
use crate::link::Route;
use crate::{Checked, Error, ErrorKind, Link, Result};

const PROFILE: &[u8] = b"!profile";

/// The relay's own identity. No invite can name it, since it is in the directory from the start.
const IDENTITY: &str = "urn:ampoule:relay";

/// How often expired invites and deposits are deleted, in seconds.
const SWEEP_INTERVAL: u64 = 10 * 60;

/// A relay's state machine.
pub struct Hub {
    home: Home,
    endpoint: Endpoint,
    state: State,
    /// The connections of each session key, and the key of each connection.
    by_key: BTreeSet<(PublicKey, ConnectionId)>,
    keys: BTreeMap<ConnectionId, PublicKey>,
    reports: VecDeque<Report>,
    ticked: u64,
    swept: u64,
}

struct State {
    profile: Profile,
    secrets: Secrets,
    groups: BTreeMap<LogId, groups::Group>,
}

#[derive(Serialize, Deserialize)]
struct Profile {
    node_id: String,
    bootstrap: LogId,
    references: LogId,
    /// Where it last listened, for invites.
    address: Option<(String, Pin)>,
}

#[derive(Serialize, Deserialize)]
struct Secrets {
    root: PrivateKey,
    session: PrivateKey,
    tls: Option<Credentials>,
}

/// One transaction of the relay.
struct Shift<'a, 't> {
    tables: &'a mut Tables<'t>,
    state: &'a mut State,
    /// Logs written to other than through a session.
    touched: BTreeSet<LogId>,
    /// Keys that have entered a log's manifest.
    admitted: Vec<(PublicKey, LogId)>,
    /// Identities that have signed something new in the directory.
    spoke: BTreeSet<String>,
}

impl Hub {
    /// Opens a relay's home. If it is vacant and `found` is set, it creates the organisation.
    pub fn open(platform: Platform, found: bool) -> Result<Self> {
        let mut home = Home::new(platform, Occupant::Relay)?;
        let (state, kid) = home.transact(|tables| {
            match (tables.vacant, found) {
                (true, true) => State::found(tables)?,
                (true, false) => {
                    let message = "no relay has run in this home; start one with `ampoule relay`";
                    return Err(ErrorKind::WrongHome.because(message));
                }
                (false, _) => {}
            }
            let state = State::load(tables)?;
            let people =
                People::new(&mut tables.directory, state.secrets.root.public().thumbprint());
            let kid = people.0.find(IDENTITY)?.map(|identity| certificate_kid(identity.active));
            Ok((state, kid))
        })?;
        let endpoint = Endpoint::new(Local {
            identity: IDENTITY.to_owned(),
            key: state.secrets.session.clone(),
            kid,
            node_id: state.profile.node_id.clone(),
            bootstrap: Some(state.profile.bootstrap),
            extensions: true,
        });
        let (by_key, keys, reports) = Default::default();
        Ok(Self { home, endpoint, state, by_key, keys, reports, ticked: 0, swept: 0 })
    }

    /// The relay's self-signed TLS certificate. `make` is called if it has none yet.
    pub fn own_certificate(
        &mut self,
        make: impl FnOnce() -> Result<Credentials>,
    ) -> Result<Credentials> {
        self.command(|shift| match &shift.state.secrets.tls {
            Some(credentials) => Ok(credentials.clone()),
            None => {
                let credentials = shift.state.secrets.tls.insert(make()?).clone();
                shift.tables.save_keys(&shift.state.secrets).map(|()| credentials)
            }
        })
    }

    /// Records the address and the TLS key that invites are to name.
    pub fn announce(&mut self, url: &str, tls: Pin) -> Result<()> {
        self.command(|shift| {
            shift.state.profile.address = Some((url.to_owned(), tls));
            shift.tables.meta.save(PROFILE, &shift.state.profile)
        })
    }

    /// Makes a one-time link for a new identity.
    pub fn invite(&mut self, identity: &str, lifetime: Duration) -> Result<Link> {
        self.command(|shift| shift.invite(identity, lifetime))
    }

    /// Verifies the store against a replay of its logs, and with `repair` keeps the result.
    pub fn check(&mut self, repair: bool) -> Result<Checked> {
        self.command(|shift| {
            shift.tables.discard = !repair;
            let (bootstrap, root) =
                (shift.state.profile.bootstrap, shift.state.secrets.root.public().thumbprint());
            let mut checked = Checked::default();
            check::logs(shift.tables, &mut checked)?;
            check::directory(
                shift.tables,
                root,
                [bootstrap, shift.state.profile.references],
                &mut checked,
            )?;
            shift.rebuild_groups(&mut checked).map(|()| checked)
        })
    }

    /// Work that does not involve the sessions, and whose failure so ends none.
    fn command<T>(&mut self, work: impl FnOnce(&mut Shift<'_, '_>) -> Result<T>) -> Result<T> {
        let (state, endpoint) = (&mut self.state, &mut self.endpoint);
        self.home.transact(|tables| work(&mut Shift::begin(tables, state, endpoint)?))
    }

    fn serve(
        &mut self,
        work: impl FnOnce(&mut Shift<'_, '_>, &mut Endpoint) -> Result<()>,
    ) -> Result<()> {
        let Self { home, endpoint, state, by_key, keys, reports, .. } = self;
        let result = home.transact(|tables| {
            let shift = &mut Shift::begin(tables, state, endpoint)?;
            work(shift, endpoint)?;
            shift.reconsider(endpoint)?;
            for (key, log) in std::mem::take(&mut shift.admitted) {
                for (_, id) in by_key.range((key, ConnectionId(0))..=(key, ConnectionId(u64::MAX)))
                {
                    endpoint.offer(shift, *id, &[log])?;
                }
            }
            shift.unload_groups();
            let mut transmitted = false;
            loop {
                match endpoint.poll_event() {
                    Some((id, Event::Established)) => {
                        if let Some(key) = shift.welcome(endpoint, id)? {
                            by_key.insert((key, id));
                            keys.insert(id, key);
                        }
                    }
                    Some((id, Event::Closed(why, traffic))) => {
                        keys.remove(&id).map(|key| by_key.remove(&(key, id)));
                        reports.push_back(Report::Closed(id, why, traffic));
                    }
                    Some(_) => {}
                    None if transmitted => break,
                    None => {
                        shift.touched.iter().for_each(|log| endpoint.touch(*log));
                        endpoint.transmit(shift)?;
                        transmitted = true;
                    }
                }
            }
            Ok(())
        });
        result.inspect_err(|_| endpoint.abort())
    }
}

impl Engine for Hub {
    fn handle(&mut self, inputs: Vec<(ConnectionId, Input)>) -> Result<()> {
        self.serve(|shift, endpoint| {
            inputs.into_iter().try_for_each(|(id, input)| Ok(endpoint.handle(shift, id, input)?))
        })
    }

    fn tick(&mut self) -> Result<()> {
        let now = self.home.now();
        if is_due(&mut self.swept, SWEEP_INTERVAL, now) {
            self.command(|shift| shift.sweep())?;
        }
        if is_due(&mut self.ticked, 1, now) {
            self.serve(|shift, endpoint| Ok(endpoint.tick(shift)?))?;
        }
        Ok(())
    }

    fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.endpoint.poll_output()
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }
}

impl State {
    fn found(tables: &mut Tables<'_>) -> Result<()> {
        let root = PrivateKey::generate(Curve::P256, tables.rng);
        let session = PrivateKey::generate(Curve::Ed25519, tables.rng);
        let first =
            Founding::new(&root, (IDENTITY, &session.public()), tables.now.into(), tables.rng);
        let (node_id, pin) = (new_node_id(tables.rng), root.public().thumbprint());
        for (log, entry) in [&first.bootstrap, &first.references] {
            tables.logs.write(*log, &node_id, entry.as_bytes())?;
            People::new(&mut tables.directory, pin).0.add(*log, entry.as_bytes())?;
        }
        let (bootstrap, references) = (first.bootstrap.0, first.references.0);
        tables.save_keys(&Secrets { root, session, tls: None })?;
        tables.meta.save(PROFILE, &Profile { node_id, bootstrap, references, address: None })
    }

    fn load(tables: &mut Tables<'_>) -> Result<Self> {
        let profile = tables.meta.load(PROFILE)?.ok_or_else(|| Error::damaged("its profile"))?;
        Ok(Self { profile, secrets: tables.load_keys()?, groups: BTreeMap::new() })
    }

    fn route(&self) -> Option<Route> {
        let (url, tls) = self.profile.address.clone()?;
        Some(Route { url, tls, root: self.secrets.root.public().thumbprint() })
    }
}

impl<'a, 't> Shift<'a, 't> {
    fn begin(
        tables: &'a mut Tables<'t>,
        state: &'a mut State,
        endpoint: &mut Endpoint,
    ) -> Result<Self> {
        if tables.stale {
            *state = State::load(tables)?;
            endpoint.touch_all();
        }
        let (touched, admitted, spoke) = Default::default();
        Ok(Self { tables, state, touched, admitted, spoke })
    }

    fn people(&mut self) -> People<'_, 't> {
        People::new(&mut self.tables.directory, self.state.secrets.root.public().thumbprint())
    }

    /// Offers a new peer its logs, and returns its key.
    fn welcome(&mut self, endpoint: &mut Endpoint, id: ConnectionId) -> Result<Option<PublicKey>> {
        let Some(peer) = endpoint.peer(id).cloned() else { return Ok(None) };
        self.end_deposits(&peer)?;
        let Some(key) = seat_key(&peer.key) else { return Ok(None) };
        let logs = self.logs_of(key)?;
        endpoint.offer(self, id, &logs)?;
        Ok(Some(key))
    }

    /// Ends the sessions of devices that have just been withdrawn.
    fn reconsider(&mut self, endpoint: &mut Endpoint) -> Result<()> {
        let spoke = std::mem::take(&mut self.spoke);
        for id in if spoke.is_empty() { Vec::new() } else { endpoint.connections() } {
            if endpoint.peer(id).is_some_and(|peer| spoke.contains(&fold(&peer.identity))) {
                endpoint.reconsider(self, id)?;
            }
        }
        Ok(())
    }
}
