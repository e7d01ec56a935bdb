//! A dialler and a listener, each with a host that knows the other's key.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use ampoule_alsp::*;
use ampoule_jose::{Curve, PrivateKey, PublicKey};
use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand_core::CryptoRng;

pub const LOG: LogId = LogId::from_u128(7);

pub struct Side {
    pub endpoint: Endpoint,
    pub rules: Rules,
    pub events: Vec<Event>,
    /// What its endpoint has handed out, if that offloads signatures.
    pub verifier: Option<FrameVerifier>,
    database: redb::Database,
}

pub struct Rules {
    pub now: SystemTime,
    /// If its clock runs, how many milliseconds it has gained: one at each look.
    pub gained: Option<Cell<u64>>,
    /// The session keys that it knows, and the access keys that the log's manifest lists.
    pub members: Vec<PublicKey>,
    pub manifest: Vec<PublicKey>,
    pub access_key: PrivateKey,
    /// Whether the log takes more from a peer, and what a key that is not a member's is taken for.
    pub has_room: bool,
    pub strangers: Standing,
    pub serves_the_ousted: bool,
    rng: StdRng,
}

pub struct Pair {
    pub sides: [Side; 2],
    pub id: ConnectionId,
    /// Every frame that has passed, with the side that sent it.
    pub frames: Vec<(usize, Bytes)>,
    /// How often the dialler has waited for the listener.
    pub round_trips: usize,
}

pub struct Visit<'a> {
    pub logs: RedbLogs<'a>,
    rules: &'a mut Rules,
}

pub fn payloads(prefix: &'static str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |number| format!("{prefix} {number:0200}"))
}

impl Side {
    /// Stores an entry without telling the sessions, as a fault might.
    pub fn slip_in(&mut self, lamport: u64, payload: &[u8]) {
        let entry = Entry { lamport, node_id: "old", message_id: "x", payload: payload.into() };
        self.with(|_, visit| visit.logs.append(LOG, Source::HERE, &[entry])).unwrap();
    }

    pub fn with<T>(&mut self, work: impl FnOnce(&mut Endpoint, &mut Visit<'_>) -> T) -> T {
        let transaction = self.database.begin_write().unwrap();
        let mut visit =
            Visit { logs: RedbLogs::open(&transaction).unwrap(), rules: &mut self.rules };
        let value = work(&mut self.endpoint, &mut visit);
        self.endpoint.transmit(&mut visit).unwrap();
        visit.logs.save_clock().unwrap();
        drop(visit);
        transaction.commit().unwrap();
        self.events
            .extend(std::iter::from_fn(|| self.endpoint.poll_event()).map(|(_, event)| event));
        value
    }

    pub fn write(&mut self, payloads: impl IntoIterator<Item = String>) {
        self.with(|endpoint, visit| {
            for payload in payloads {
                visit.logs.write(LOG, &endpoint.local().node_id, payload.as_bytes()).unwrap();
            }
            endpoint.touch(LOG);
        });
    }

    /// Its entries in ALSP's order.
    pub fn entries(&mut self) -> BTreeSet<(u64, String, Vec<u8>)> {
        let mut entries = BTreeSet::new();
        let mut add = |_, it: Entry<'_>| {
            entries.insert((it.lamport, it.node_id.to_owned(), it.payload.into()))
        };
        self.with(|_, visit| visit.logs.scan(LOG, 0, None, &mut add)).unwrap();
        entries
    }

    pub fn closed(&self) -> Option<&Closed> {
        self.events
            .iter()
            .rev()
            .find_map(|event| if let Event::Closed(why, _) = event { Some(why) } else { None })
    }

    /// The code with which it has ended the session itself.
    pub fn refusal(&self) -> Option<Code> {
        if let Some(Closed::Refusing(fault)) = self.closed() { Some(fault.code) } else { None }
    }
}

impl Pair {
    /// `extensions` says for each side whether it is more than a plain ALSP 0.1 peer.
    pub fn new(extensions: [bool; 2]) -> Self {
        Self::with(|side, local| local.extensions = extensions[side])
    }

    pub fn with(change: impl Fn(usize, &mut Local)) -> Self {
        let rng = &mut StdRng::seed_from_u64(1);
        let keys = [Curve::Ed25519, Curve::P256].map(|curve| PrivateKey::generate(curve, rng));
        let access_key = PrivateKey::generate(Curve::Ed25519, rng);
        let sides = [0, 1].map(|side| Side {
            endpoint: Endpoint::new({
                let mut local =
                    Local::new(format!("side{side}"), keys[side].clone(), format!("node{side}"));
                change(side, &mut local);
                local
            }),
            rules: Rules {
                now: SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000),
                gained: None,
                members: vec![keys[1 - side].public()],
                manifest: vec![access_key.public()],
                access_key: access_key.clone(),
                has_room: true,
                serves_the_ousted: false,
                strangers: Standing::Stranger,
                rng: StdRng::from_rng(rng),
            },
            events: Vec::new(),
            verifier: None,
            database: redb::Builder::new()
                .create_with_backend(redb::backends::InMemoryBackend::new())
                .unwrap(),
        });
        Self { sides, id: ConnectionId(0), frames: Vec::new(), round_trips: 0 }
    }

    /// Ends any session, and makes the handshake of a new one.
    pub fn connect(&mut self, bindings: [Option<[u8; 32]>; 2], thorough: bool) {
        self.feed(0, Input::Lost);
        self.feed(1, Input::Lost);
        self.pump();
        self.sides.iter_mut().for_each(|side| side.events.clear());
        self.id.0 += 1;
        self.feed(1, Input::Accepted { binding: bindings[1] });
        self.feed(0, Input::Dialled { binding: bindings[0], verified: false, thorough });
        self.pump();
        (self.frames, self.round_trips) = (Vec::new(), 0);
    }

    pub fn request(&mut self) {
        self.sides[0].with(|endpoint, visit| endpoint.request(visit, self.id, LOG)).unwrap();
    }

    pub fn sync(&mut self, thorough: bool) {
        self.connect([None; 2], thorough);
        self.request();
        self.pump();
    }

    pub fn feed(&mut self, side: usize, input: Input) {
        self.sides[side].with(|endpoint, visit| endpoint.handle(visit, self.id, input)).unwrap();
    }

    /// The frames that a side has ready.
    pub fn take(&mut self, side: usize) -> Vec<Bytes> {
        let (Side { endpoint, verifier, .. }, mut frames) = (&mut self.sides[side], Vec::new());
        while let Some((_, output)) = endpoint.poll_output() {
            match output {
                Output::Frame(frame) => frames.push(frame),
                Output::Unsigned(frame) => frames.push(frame.sign()),
                Output::Verify(given) => *verifier = Some(given),
                _ => {}
            }
        }
        frames
    }

    pub fn pump(&mut self) {
        let mut quiet = 0;
        for from in [0, 1].into_iter().cycle() {
            let frames = self.take(from);
            quiet = if frames.is_empty() { quiet + 1 } else { 0 };
            if quiet == 2 {
                break;
            }
            self.round_trips += usize::from(from == 1 && !frames.is_empty());
            for frame in frames {
                self.frames.push((from, frame.clone()));
                self.feed(from, Input::Sent(frame.len()));
                self.feed(1 - from, Input::Frame(frame));
            }
        }
    }

    /// Lets time pass for both sides, and has them notice.
    pub fn wait(&mut self, seconds: u64) {
        self.sides.iter_mut().for_each(|side| side.rules.now += Duration::from_secs(seconds));
        self.sides
            .iter_mut()
            .for_each(|side| side.with(|endpoint, visit| endpoint.tick(visit)).unwrap());
        self.pump();
    }

    pub fn bytes(&self) -> usize {
        self.frames.iter().map(|(_, frame)| frame.len()).sum()
    }
}

impl Host for Visit<'_> {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut self.logs
    }

    fn now(&self) -> SystemTime {
        let gained = self.rules.gained.as_ref().map_or(0, |it| it.replace(it.get() + 1));
        self.rules.now + Duration::from_millis(gained)
    }

    fn rng(&mut self) -> &mut dyn CryptoRng {
        &mut self.rules.rng
    }

    fn recognise(
        &mut self,
        _: &str,
        key: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError> {
        Ok((
            if self.rules.members.contains(key) { Standing::Member } else { self.rules.strangers },
            None,
        ))
    }

    fn resolve(&mut self, _: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(None)
    }

    fn access(
        &mut self,
        _: LogId,
        _: &Peer,
        key: Option<&PublicKey>,
    ) -> Result<Access, StoreError> {
        Ok(if key.is_some_and(|key| self.rules.manifest.contains(key)) {
            Access::Full
        } else if self.rules.serves_the_ousted {
            Access::Only(Vec::new())
        } else {
            Access::Denied
        })
    }

    fn stored(&mut self, _: LogId, _: &[(u64, &[u8])]) -> Result<(), StoreError> {
        Ok(())
    }

    fn has_room(
        &mut self,
        log: LogId,
        _: &Peer,
        _: usize,
    ) -> Result<Result<(), Fault>, StoreError> {
        Ok(if self.rules.has_room { Ok(()) } else { Err(Code::LimitExceeded.about(log, "full")) })
    }

    fn access_key(&mut self, _: LogId) -> Result<Option<PrivateKey>, StoreError> {
        Ok(Some(self.rules.access_key.clone()))
    }
}
