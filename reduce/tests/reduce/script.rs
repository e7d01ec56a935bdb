//! Writes any fact for any seat, valid or not. Reduction opens nothing, so wraps and ciphertexts are
//! filler; the signatures are real.

use std::collections::BTreeMap;

use ampoule_journal::*;
use ampoule_reduce::{GroupState, Reducer};
use rand::SeedableRng;
use rand::rngs::StdRng;

pub const W: u64 = 16;
const FILLER: Commitment = Commitment::from_bytes([0; 32]);

pub struct Script {
    pub rng: StdRng,
    pub group: GroupId,
    pub log: Vec<Vec<u8>>,
    pub seats: Vec<Writer>,
    /// Every fact written, with its kind.
    pub written: Vec<(Kind, FactId)>,
    members: BTreeMap<String, (SigningKey, SigningKey, DeviceCard)>,
}

#[derive(Clone)]
pub struct Writer {
    pub id: SeatId,
    pub origin: FactId,
    pub name: String,
    pub key: SigningKey,
    pub lineage: Vec<Certificate>,
    pub control: Option<Tip>,
    pub messages: Option<Tip>,
}

/// A reducer with its store.
pub struct Replica {
    pub reducer: Reducer,
    pub facts: FactSet,
    pub refused: Vec<Reason>,
}

impl Script {
    /// A group whose founder has seat 0.
    pub fn new(seed: u64) -> Self {
        let (log, seats, written, members) = Default::default();
        let rng = StdRng::seed_from_u64(seed);
        let mut script = Self { rng, group: GroupId::UNBORN, log, seats, written, members };
        let (member, device) = script.cards("founder");
        let genesis =
            Genesis { member, devices: vec![device], policy: Policy::default(), name: FILLER };
        let key = &script.members["founder"].1;
        let signed =
            Body::Genesis(genesis).sign(GroupId::UNBORN, SeatId::NOBODY, None, key).unwrap();
        script.group = GroupId::of(signed.tip.id);
        script.seat(signed.tip.id, "founder");
        script.push(Kind::GENESIS, signed);
        script
    }

    pub fn general(&self) -> ChannelId {
        ChannelId::general(self.group)
    }

    pub fn authority(&self, seat: usize) -> &SigningKey {
        &self.members[&self.seats[seat].name].0
    }

    pub fn write(&mut self, seat: usize, body: Body) -> FactId {
        let Writer { id, key, control, .. } = &mut self.seats[seat];
        let signed = body.sign(self.group, *id, *control, key).unwrap();
        *control = Some(signed.tip);
        self.push(Fact::decode(&signed.bytes).unwrap().kind, signed)
    }

    /// Adds `name`, and returns its new seat.
    pub fn grant(&mut self, by: usize, name: &str, role: Role, after: &[FactId]) -> usize {
        let (member, device) = self.cards(name);
        let id = self.write(
            by,
            Body::Grant(Grant { member, devices: vec![device], role, after: after.to_vec() }),
        );
        self.seat(id, name)
    }

    /// Links a new device beneath `by`, which may be an authority's seat, and returns its seat.
    pub fn link(&mut self, by: usize, era: u64) -> usize {
        let (linker, authority) = (self.seats[by].clone(), self.authority(by).public());
        let key = SigningKey::generate(&mut self.rng);
        let lineage =
            [&linker.lineage[..], &[Certificate::new(authority, &linker.key, key.public())]]
                .concat();
        let prekey = AgreementSecret::generate(&mut self.rng).public();
        let device = DeviceCard::new(authority, lineage.clone(), prekey, &key);
        let origin = self.write(by, Body::Link(DeviceLink { device, era }));
        self.add_writer(origin, &linker.name, key, lineage)
    }

    /// The seat of the authority key under the grant that made `seat`.
    pub fn authority_seat(&mut self, seat: usize) -> usize {
        let (key, Writer { origin, name, .. }) =
            (self.authority(seat).clone(), self.seats[seat].clone());
        let id = SeatId::new(origin, &key.public());
        let known = self.seats.iter().position(|seat| seat.id == id);
        known.unwrap_or_else(|| self.add_writer(origin, &name, key, Vec::new()))
    }

    /// A cut that keeps all that `seat` has written so far.
    pub fn tips(&self, seat: usize) -> SeatCut {
        let Writer { id, control, messages, .. } = &self.seats[seat];
        SeatCut {
            seat: *id,
            control: control.iter().copied().collect(),
            messages: messages.iter().copied().collect(),
        }
    }

    /// Removes the member of `seat`.
    pub fn remove(&mut self, by: usize, seat: usize, cut: Vec<SeatCut>) -> FactId {
        let target = Target::Member(self.authority(seat).public());
        self.write(by, Body::Removal(Removal { target, cut }))
    }

    pub fn root(&mut self, by: usize, parent: Option<FactId>, epoch: u64, to: &[usize]) -> FactId {
        let wrap = |seat: &usize| {
            let Writer { id, origin, .. } = self.seats[*seat];
            SeatWrap { seat: id, key: origin, wrap: Wrap::from_bytes([0; 80]) }
        };
        self.write(
            by,
            Body::Wraps(Wraps { seats: to.iter().map(wrap).collect(), recovery: Vec::new() }),
        );
        let (epoch, suite, cause) = (Epoch(epoch), Suite::default(), Cause::Routine);
        self.write(
            by,
            Body::Root(Root {
                parent,
                epoch,
                suite,
                cause,
                commitment: FILLER,
                wraps: 1,
                names: Vec::new(),
            }),
        )
    }

    /// A checkpoint of `general` in epoch 0, at generation 0, to be changed as needed.
    pub fn first_checkpoint(&self, root: FactId) -> Checkpoint {
        Checkpoint {
            channel: self.general(),
            root,
            chan_epoch: Epoch(0),
            proposal: None,
            predecessor: None,
            base_gen: Generation(0),
            window: Window::new(W as u32).unwrap(),
            ck_commitment: FILLER,
            overrides: false,
        }
    }

    pub fn message(&mut self, by: usize, checkpoint: FactId, first: u64, count: usize) -> FactId {
        let mut body = MessagesBuilder::new(checkpoint, Generation(first), count, count);
        for _ in 0..count {
            let id = MessageId::from_bytes(rand::RngExt::random(&mut self.rng));
            body.push(id, &[0; NONCE_LEN], b"x", |_| Ok::<_, ()>([0; TAG_LEN])).unwrap();
        }
        let Writer { id, key, messages, .. } = &mut self.seats[by];
        let signed =
            Fact::sign(self.group, Kind::MESSAGE, *id, *messages, &body.finish(), key).unwrap();
        *messages = Some(signed.tip);
        self.push(Kind::MESSAGE, signed)
    }

    /// The whole log, merged at once.
    pub fn replica(&self) -> Replica {
        let mut replica = Replica::new(self.group);
        replica.merge(&self.log);
        replica
    }

    pub fn verdict(&self, id: FactId) -> Verdict {
        let Replica { reducer, facts, .. } = self.replica();
        let facts_written = self.log.iter().filter_map(|entry| Fact::decode(entry).ok());
        let fact = { facts_written }.find(|fact| fact.id(self.group) == id).unwrap();
        reducer.verdict(&facts, &Candidate { place: Place(0), id, fact }).unwrap().unwrap()
    }

    /// The state, which must be that of the reference whether the log arrives forwards or backwards.
    pub fn state(&self) -> GroupState {
        let state =
            ampoule_reduce::reference::reduce(self.group, self.log.iter().map(Vec::as_slice)).state;
        let (mut forwards, mut backwards) = (Replica::new(self.group), Replica::new(self.group));
        self.log.chunks(1).for_each(|entry| drop(forwards.merge(entry)));
        self.log.rchunks(1).for_each(|entry| drop(backwards.merge(entry)));
        assert_eq!(
            (forwards.reducer.state(), backwards.reducer.state()),
            (state.clone(), state.clone())
        );
        state
    }

    pub fn members(&self) -> Vec<String> {
        let mut names: Vec<_> =
            self.state().members.into_iter().map(|member| member.identity).collect();
        names.sort();
        names
    }

    fn cards(&mut self, name: &str) -> (MemberCard, DeviceCard) {
        let rng = &mut self.rng;
        let (authority, _, card) = self.members.entry(name.to_owned()).or_insert_with(|| {
            let (authority, device) = (SigningKey::generate(rng), SigningKey::generate(rng));
            let lineage = vec![Certificate::new(authority.public(), &authority, device.public())];
            let card = DeviceCard::new(
                authority.public(),
                lineage,
                AgreementSecret::generate(rng).public(),
                &device,
            );
            (authority, device, card)
        });
        (MemberCard::new(name, authority), card.clone())
    }

    fn seat(&mut self, origin: FactId, name: &str) -> usize {
        let (_, key, card) = self.members[name].clone();
        self.add_writer(origin, name, key, card.lineage)
    }

    fn add_writer(
        &mut self,
        origin: FactId,
        name: &str,
        key: SigningKey,
        lineage: Vec<Certificate>,
    ) -> usize {
        let (id, name) = (SeatId::new(origin, &key.public()), name.to_owned());
        self.seats.push(Writer { id, origin, name, key, lineage, control: None, messages: None });
        self.seats.len() - 1
    }

    fn push(&mut self, kind: Kind, signed: Signed) -> FactId {
        self.log.push(signed.bytes);
        self.written.push((kind, signed.tip.id));
        signed.tip.id
    }
}

impl Replica {
    pub fn new(group: GroupId) -> Self {
        Self { reducer: Reducer::new(group), facts: FactSet::new(), refused: Vec::new() }
    }

    /// Returns each message fact that changed, with its verdict.
    pub fn merge(&mut self, entries: &[Vec<u8>]) -> Vec<(FactId, Verdict)> {
        let placed: Vec<_> =
            entries.iter().map(|entry| (self.facts.push(entry), &entry[..])).collect();
        let changes = self.reducer.merge(&mut self.facts, &placed).unwrap();
        self.refused.extend(changes.refused.iter().map(|(_, reason)| reason));
        changes.messages.iter().map(|change| (change.id, change.verdict)).collect()
    }

    pub fn restart(&mut self) {
        self.reducer.save(&mut self.facts).unwrap();
        self.reducer = Reducer::load(&self.facts, self.reducer.group()).unwrap();
    }
}
