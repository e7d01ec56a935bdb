//! The core crates alone. Identities are keys that the app vouches for, and the transport is a list of byte
//! strings that repeats and reorders them.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ampoule_amp::{Batching, Delivery, Env, Error, Keyring, Participant, Status};
use ampoule_journal::{ChannelId, FactSet, Place, Policy, Role, SigningKey};
use ampoule_reduce::MessageOrder;
use rand::rngs::SysRng;
use rand_core::UnwrapErr;

/// What an app keeps for one device in one group. A real one stores `keys` before it transmits a fact.
struct Device {
    keys: Keyring,
    facts: FactSet,
    texts: BTreeMap<MessageOrder, String>,
}

impl Device {
    fn new(name: &str) -> Self {
        let authority = SigningKey::generate(&mut UnwrapErr(SysRng));
        let keys = Keyring::first_device(name, &authority, &mut UnwrapErr(SysRng));
        Self { keys, facts: FactSet::new(), texts: BTreeMap::new() }
    }

    /// Lends a participant its store, its keys, randomness and the time.
    fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Env<'_, FactSet>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let inbox = &mut |message: Delivery<'_>| {
            match (message.status(), message.plaintext) {
                (Status::Read, Some(text)) => {
                    self.texts.insert(message.order, String::from_utf8_lossy(text).into())
                }
                _ => self.texts.remove(&message.order),
            };
            Ok(())
        };
        let (rng, now) = (&mut UnwrapErr(SysRng), SystemTime::now());
        work(&mut Env { store: &mut self.facts, keys: &mut self.keys, rng, now, inbox })
    }

    fn say(&mut self, group: &mut Participant, text: &str) -> Result<(), Error> {
        self.with(|env| {
            group.enqueue(
                env,
                ChannelId::general(group.group()),
                [text.as_bytes()],
                Batching::Together,
            )?;
            group.flush(env, usize::MAX).map(drop)
        })
    }

    /// Takes another device's facts, backwards and twice.
    fn hear(&mut self, group: &mut Participant, other: &Self) -> Result<(), Error> {
        let wire: Vec<&[u8]> =
            other.facts.after(Place(0)).chain(other.facts.after(Place(0))).collect();
        let new = self.facts.union(wire.into_iter().rev());
        self.with(|env| group.receive(env, &new).and_then(|()| group.upkeep(env)))
    }
}

fn main() -> Result<(), Error> {
    let (mut ana, mut bo) = (Device::new("ana"), Device::new("bo"));
    let mut anas = ana.with(|env| {
        Participant::found(env.keys, "team", Policy::default(), &[], env.rng)?.start(env)
    })?;
    // These two cards are all that ana needs of bo. That they are really bo's is for the app to say.
    let cards = (bo.keys.member().clone(), vec![bo.keys.card()]);
    ana.with(|env| anas.add(env, &[cards], Role::Writer))?;
    let mut bos = bo.with(|env| Participant::load(env, anas.group()))?;
    bo.hear(&mut bos, &ana)?;

    // Both speak at once, and nobody puts that in order.
    ana.say(&mut anas, "Lunch?")?;
    bo.say(&mut bos, "Coffee?")?;
    bo.hear(&mut bos, &ana)?;
    ana.hear(&mut anas, &bo)?;

    println!("{:?}", ana.texts.values());
    assert!(ana.texts.len() == 2 && ana.texts == bo.texts);
    Ok(())
}
