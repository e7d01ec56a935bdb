//! A dishonest member, who takes the keys out of her device and writes whatever she likes.

use ampoule_amp::{Keyring, RootSecret};
use ampoule_journal::*;
use ampoule_reduce::{Anchor, RootRank};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::ledger::Ledger;
use crate::world::World;

pub struct Mallory {
    pub ledger: Ledger,
    pub group: GroupId,
    pub seat: SeatId,
    /// What she has written, to be slipped into somebody's log.
    pub written: Vec<Vec<u8>>,
    pub control: Option<Tip>,
    pub messages: Option<Tip>,
    keyring: Keyring,
    rng: StdRng,
}

#[derive(Clone, Copy, Debug)]
pub enum Trick {
    Garbage,
    Equivocate,
    Backdate,
    Tamper,
    ImpossibleGeneration,
    WrongCommitment,
    LargestWindow,
    EpochLeap,
    RootThatDoesNotOpen,
    FalseVotes,
    Usurp,
    SecretThatDoesNotOpen,
}

impl Trick {
    pub const ALL: [Self; 12] = [
        Self::Garbage,
        Self::Equivocate,
        Self::Backdate,
        Self::Tamper,
        Self::ImpossibleGeneration,
        Self::WrongCommitment,
        Self::LargestWindow,
        Self::EpochLeap,
        Self::RootThatDoesNotOpen,
        Self::FalseVotes,
        Self::Usurp,
        Self::SecretThatDoesNotOpen,
    ];
}

impl Mallory {
    /// None if her device has never had a seat in `log`.
    pub fn new(world: &mut World, phone: usize, group: GroupId, log: &[Vec<u8>]) -> Option<Self> {
        let (mut ledger, keyring) = (Ledger::new(group, log), world.phones[phone].disk.keyring());
        let roster = ledger.reducer.roster();
        let seats = roster.seats().filter(|seat| seat.key == keyring.device().public());
        let seat = seats.max_by_key(|seat| roster.is_live(seat.id))?.id;
        let control =
            ledger.reducer.tips(&mut ledger.facts, seat).unwrap().control.first().copied();
        let (messages, rng) = (ledger.reducer.message_tip(seat), StdRng::from_rng(&mut world.rng));
        Some(Self { ledger, group, seat, written: Vec::new(), control, messages, keyring, rng })
    }

    /// The canonical checkpoint of `general`, and the generation that comes next.
    pub fn position(&self) -> Option<(Anchor, u64)> {
        let tally = self.ledger.reducer.channel(ChannelId::general(self.group))?;
        Some((Anchor::clone(tally.canonical()?), tally.current_gen().0))
    }

    /// None if the group is not yet in a state where the trick applies.
    pub fn play(&mut self, trick: Trick) -> Option<()> {
        let (at, next) = self.position()?;
        match trick {
            Trick::Garbage => {
                let len = self.rng.random_range(0..300);
                let noise: Vec<u8> = (&mut self.rng).random_iter().take(len).collect();
                let kind = Kind(self.rng.random_range(2..20));
                self.write(Body::Unknown(kind, noise.clone()));
                self.write_messages(&noise);
                self.written.push(noise);
            }
            Trick::Equivocate => {
                let (before, id) = (self.messages, self.id());
                for text in ["yes", "no"] {
                    self.messages = before;
                    self.say(&at, next, id, text)?;
                }
            }
            Trick::Backdate => {
                let oldest = Anchor::clone(&self.ledger.sealings.first()?.anchor);
                let id = self.id();
                self.messages = None;
                self.say(&oldest, oldest.base_gen.0, id, "I said so all along")?;
            }
            Trick::Tamper => (0..3).for_each(|offset| self.filler(at.id, next + offset)),
            Trick::ImpossibleGeneration => {
                [next + 200_000, u64::MAX - 1].into_iter().for_each(|it| self.filler(at.id, it))
            }
            Trick::WrongCommitment => {
                let checkpoint = self.write(Body::Checkpoint(Checkpoint {
                    ck_commitment: Commitment::from_bytes([7; 32]),
                    ..successor(&at, next + 1)
                }));
                self.filler(checkpoint, next + 1);
            }
            Trick::LargestWindow => {
                let wide = Checkpoint { window: Window::MAX, ..successor(&at, next) };
                let checkpoint = self.write(Body::Checkpoint(wide));
                self.filler(checkpoint, next + 2 * u64::from(Window::MAX.get()));
            }
            Trick::EpochLeap => {
                self.write(Body::Checkpoint(Checkpoint {
                    chan_epoch: Epoch(u64::MAX),
                    ..successor(&at, next)
                }));
                self.write(Body::Checkpoint(successor(&at, u64::MAX)));
                self.bad_root(Some(u64::MAX));
            }
            Trick::RootThatDoesNotOpen => self.bad_root(None),
            Trick::SecretThatDoesNotOpen => {
                let sizes = [
                    (Kind::XWING_CARDS, 1344),
                    (Kind::XWING_KEY, 1216),
                    (Kind::POST_QUANTUM, 8),
                    (Kind::GROUP_SECRET, 32 + 1200),
                ];
                for (kind, len) in sizes {
                    let prefers = (kind == Kind::POST_QUANTUM).then_some(0);
                    self.write(Body::Unknown(
                        kind,
                        [1].into_iter().chain(vec![0xff; len]).chain(prefers).collect(),
                    ));
                }
                self.bad_root(None);
            }
            Trick::FalseVotes => {
                let commit = self.ledger.reducer.channel(at.channel)?.commit();
                let bump = Proposal {
                    checkpoint: at.id,
                    generation: Generation(next),
                    cause: Cause::Suspicious,
                    commit,
                };
                let proposal = self.write(Body::Proposal(bump));
                let votes = (0..3).map(|_| self.write(Body::Vote(Vote { proposal }))).collect();
                self.write(Body::Commit(Commit { proposal, root: at.root.id, votes }));
            }
            Trick::Usurp => {
                let founder = self.ledger.reducer.roster().grant(self.group.genesis())?.member;
                self.write(Body::Removal(Removal {
                    target: Target::Member(founder),
                    cut: Vec::new(),
                }));
            }
        }
        Some(())
    }

    /// Seals a text properly, if she has the root.
    pub fn say(&mut self, at: &Anchor, generation: u64, id: MessageId, text: &str) -> Option<()> {
        self.seal(at, generation, id, [&[1], text.as_bytes()].concat())
    }

    /// The same for any plaintext.
    pub fn seal(
        &mut self,
        at: &Anchor,
        generation: u64,
        id: MessageId,
        plaintext: Vec<u8>,
    ) -> Option<()> {
        let (key, nonce) = (self.ledger.base_key(at, &self.secrets())?, self.rng.random());
        let mut body = MessagesBuilder::new(at.id, Generation(generation), 1, plaintext.len());
        let seal = |buffer: &mut [u8]| {
            key.seal(at.id, self.seat, (Generation(generation), id), &nonce, buffer)
        };
        body.push(id, &nonce, &plaintext, seal).unwrap();
        self.write_messages(&body.finish());
        Some(())
    }

    pub fn card(&self) -> DeviceCard {
        self.keyring.card()
    }

    pub fn id(&mut self) -> MessageId {
        MessageId::from_bytes(self.rng.random())
    }

    pub fn write(&mut self, body: Body) -> FactId {
        let signed = body.sign(self.group, self.seat, self.control, self.keyring.device()).unwrap();
        self.control = Some(signed.tip);
        self.written.push(signed.bytes);
        signed.tip.id
    }

    pub fn write_messages(&mut self, body: &[u8]) {
        let signed = Fact::sign(
            self.group,
            Kind::MESSAGE,
            self.seat,
            self.messages,
            body,
            self.keyring.device(),
        );
        let Signed { bytes, tip } = signed.unwrap();
        self.messages = Some(tip);
        self.written.push(bytes);
    }

    /// A root above `parent` for just `seats` and herself, whose wraps are noise.
    pub fn junk_root(&mut self, parent: Option<RootRank>, seats: &[SeatId]) -> RootRank {
        let (reducer, wrap) = (&self.ledger.reducer, Wrap::from_bytes([9; 80]));
        let to = |&seat| SeatWrap { seat, key: reducer.agreement_key(seat).unwrap().1, wrap };
        let seats = seats.iter().chain([&self.seat]).map(to).collect();
        let (epoch, suite) = (Epoch(parent.map_or(0, |it| it.epoch.0 + 1)), reducer.policy().suite);
        self.write(Body::Wraps(Wraps { seats, recovery: Vec::new() }));
        let id = self.write(Body::Root(Root {
            parent: parent.map(|it| it.id),
            epoch,
            suite,
            cause: Cause::Routine,
            commitment: Commitment::from_bytes([9; 32]),
            wraps: 1,
            names: Vec::new(),
        }));
        RootRank { epoch, id }
    }

    fn secrets(&self) -> std::collections::BTreeMap<FactId, RootSecret> {
        self.ledger.plunder(std::slice::from_ref(&self.keyring))
    }

    fn filler(&mut self, checkpoint: FactId, generation: u64) {
        let (mut body, id) =
            (MessagesBuilder::new(checkpoint, Generation(generation), 1, 5), self.id());
        body.push(id, &self.rng.random(), b"noise", |_| Ok::<_, ()>([0; TAG_LEN])).unwrap();
        self.write_messages(&body.finish());
    }

    /// A root that looks fit in every way, but whose wraps are noise.
    fn bad_root(&mut self, epoch: Option<u64>) {
        let reducer = &self.ledger.reducer;
        let (top, wrap) = (reducer.top_root().unwrap(), Wrap::from_bytes([9; 80]));
        let seats = reducer.roster().live_seats();
        let seats = seats.map(|it| SeatWrap {
            seat: it.id,
            key: reducer.agreement_key(it.id).unwrap().1,
            wrap,
        });
        let keys: std::collections::BTreeSet<_> =
            reducer.roster().active_grants().map(|it| it.recovery).collect();
        let recovery = keys.into_iter().map(|key| RecoveryWrap { key, wrap }).collect();
        let suite = reducer.policy().suite;
        self.write(Body::Wraps(Wraps { seats: seats.collect(), recovery }));
        self.write(Body::Root(Root {
            parent: Some(top.id),
            epoch: Epoch(epoch.unwrap_or(top.epoch.0 + 1)),
            suite,
            cause: Cause::Compromised,
            commitment: Commitment::from_bytes([9; 32]),
            wraps: 1,
            names: vec![9; 40],
        }));
    }
}

fn successor(at: &Anchor, base_gen: u64) -> Checkpoint {
    Checkpoint {
        channel: at.channel,
        root: at.root.id,
        chan_epoch: at.chan_epoch,
        proposal: at.bump.map(|bump| bump.proposal),
        predecessor: Some(at.id),
        base_gen: Generation(base_gen),
        window: at.window,
        ck_commitment: at.ck_commitment,
        overrides: false,
    }
}
