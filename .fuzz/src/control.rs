//! Whatever an admin signs, another member's participant goes on working, and never takes its own store for damaged.
//!
//! An input is a run of control facts, each as its kind, its body's length in two bytes, and its body. They are signed
//! here, so mutations reach the bodies that only a participant reads, such as those of post-quantum groups.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use ampoule_amp::{Batching, Env, Error, Keyring, Outgoing, Participant, XWingCard};
use ampoule_journal::{
    Cause, ChannelId, Fact, FactSet, GroupId, Kind, MessageId, Place, Policy, Role, SeatId,
    SigningKey,
};
use rand::SeedableRng;
use rand::rngs::StdRng;

/// A sound story has about a dozen.
const MAX_FACTS: usize = 32;

static STORY: LazyLock<Story> = LazyLock::new(|| Story::tell().unwrap());

/// A founder adds a member, requires post-quantum roots, and replaces the root twice.
struct Story {
    group: GroupId,
    seat: SeatId,
    founder: Keyring,
    member: Keyring,
    log: Vec<Vec<u8>>,
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut input = Vec::new();
    let facts = STORY.log[1..].iter().map(|entry| Fact::decode(entry).unwrap());
    let prefixes = facts.map(|fact| {
        input.extend(
            [&[fact.kind.0], &(fact.body.len() as u16).to_be_bytes()[..], fact.body].concat(),
        );
        input.clone()
    });
    let seeds: Vec<_> = prefixes.collect();
    assert!(play(seeds.last().unwrap()).unwrap(), "the sound story must let the member send");
    seeds
}

pub fn run(input: &[u8]) {
    if let Err(Error::Store(error)) = play(input) {
        panic!("{error}");
    }
}

/// Returns whether the member could send afterwards.
fn play(mut input: &[u8]) -> Result<bool, Error> {
    let Story { group, seat, founder, member, log } = &*STORY;
    let (mut entries, mut after) = (vec![log[0].clone()], None);
    while let [kind, high, low, rest @ ..] = input
        && entries.len() <= MAX_FACTS
    {
        let (body, later) = rest.split_at(rest.len().min(u16::from_be_bytes([*high, *low]).into()));
        let Ok(signed) = Fact::sign(*group, Kind(*kind), *seat, after, body, founder.device())
        else {
            break;
        };
        (input, after) = (later, Some(signed.tip));
        entries.push(signed.bytes);
    }
    let mut facts = FactSet::new();
    let placed = facts.union(entries.iter().map(Vec::as_slice));
    with_env(&mut facts, &mut member.clone(), |env| {
        let mut participant = Participant::load(env, *group)?;
        participant.receive(env, &placed)?;
        participant.protection(env.store)?;
        participant.upkeep(env)?;
        let message = Outgoing { id: MessageId::from_bytes([1; 16]), plaintext: b"hello" };
        let run =
            participant.seal(env, ChannelId::general(*group), &[message], Batching::Together)?;
        participant.save(env.store)?;
        Participant::load(env, *group).map(|_| run.is_some())
    })
}

impl Story {
    fn tell() -> Result<Self, Error> {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut cards = Vec::new();
        let [mut founder, member] = ["ana", "bo"].map(|name| {
            let authority = SigningKey::generate(rng);
            let mut keys = Keyring::first_device(name, &authority, rng);
            keys.enable_post_quantum(rng);
            cards.extend([XWingCard::of_kit(&authority)].into_iter().chain(keys.xwing_card()));
            keys
        });
        let founding = Participant::found(&founder, "fuzz", Policy::default(), &[], rng)?;
        let (group, mut facts) = (founding.group(), FactSet::new());
        let seat = with_env(&mut facts, &mut founder, |env| {
            let mut participant = founding.start(env)?;
            participant.state_xwing_cards(env, &cards)?;
            participant.add(
                env,
                &[(member.member().clone(), vec![member.card()])],
                Role::Writer,
            )?;
            participant.require_post_quantum(env, true)?;
            participant.rekey(env, Cause::Compromised)?;
            participant.upkeep(env)?;
            participant.rekey(env, Cause::Routine)?;
            participant.seat().map(|seat| seat.id).ok_or(Error::NoSeat)
        })?;
        let log = facts.after(Place(0)).map(<[u8]>::to_vec).collect();
        Ok(Self { group, seat, founder, member, log })
    }
}

fn with_env<T>(
    store: &mut FactSet,
    keys: &mut Keyring,
    work: impl FnOnce(&mut Env<'_, FactSet>) -> T,
) -> T {
    let rng = &mut StdRng::from_seed(*keys.device().public().as_bytes());
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    work(&mut Env { store, keys, rng, now, inbox: &mut |_| Ok(()) })
}
