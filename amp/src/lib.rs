//! AMP, the Aura Messaging Protocol: keys, sealing and erasure on top of a reduced journal.
//!
//! A [`Participant`] is one device's part in one group. It touches no socket, disk, clock or global
//! random source: the caller lends those in an [`Env`], and carries facts between devices however it
//! likes.
//!
//! Invariants:
//!
//! - Every seal starts from the reduced state, under a root that fits the present members.
//! - Any message key is one hash from its base key, so order of arrival costs nothing.
//! - Every nonce is drawn afresh, so neither concurrent senders nor a restored copy repeat one.
//! - Every message in an authentic fact is delivered with a [`Status`], readable or not.
//!
//! A group is post-quantum once all its devices have called [`Keyring::enable_post_quantum`], and it has the
//! [`XWingCard`]s of their members' kits.
//!
//! The caller has two duties. After any call, if [`Keyring::has_changed`], it stores the keyring
//! *before* it commits the store or transmits a fact. And it calls [`Participant::erase`] only when
//! all earlier deliveries are committed.
//!
//! ```
//! use ampoule_amp::{Batching, Delivery, Env, Keyring, Participant};
//! use ampoule_journal::{ChannelId, FactSet, Place, Policy, Role, SigningKey};
//!
//! let rng = &mut rand_core::UnwrapErr(rand::rngs::SysRng);
//! let now = std::time::SystemTime::now();
//! let mut ana = Keyring::first_device("ana", &SigningKey::generate(rng), rng);
//! let mut bo = Keyring::first_device("bo", &SigningKey::generate(rng), rng);
//!
//! let mut sent = FactSet::new();
//! let env = &mut Env { store: &mut sent, keys: &mut ana, rng, now, inbox: &mut |_| Ok(()) };
//! let founding = Participant::found(env.keys, "team", Policy::default(), &[], env.rng)?;
//! let mut team = founding.start(env)?;
//! team.add(env, &[(bo.member().clone(), vec![bo.card()])], Role::Writer)?;
//! team.enqueue(env, ChannelId::general(team.group()), [&b"hello"[..]], Batching::Together)?;
//! team.flush(env, usize::MAX)?;
//!
//! let (mut received, mut texts) = (FactSet::new(), Vec::new());
//! let new = received.union(sent.after(Place(0)));
//! let inbox = &mut |message: Delivery<'_>| Ok(texts.extend(message.plaintext.map(<[u8]>::to_vec)));
//! let env = &mut Env { store: &mut received, keys: &mut bo, rng, now, inbox };
//! Participant::load(env, team.group())?.receive(env, &new)?;
//! assert_eq!(texts, [b"hello"]);
//! # Ok::<(), ampoule_amp::Error>(())
//! ```

mod cipher;
mod delivery;
mod error;
#[cfg(feature = "aws-lc")]
mod kem;
mod keyring;
mod names;
mod participant;
mod schedule;
mod wrap;
mod xwing;
mod xwing_card;

#[doc(hidden)]
/// The traits of the random sources that callers pass in.
pub use rand_core;

pub use cipher::Cipher;
pub use delivery::{Delivery, Notice, Rejection, SharedKey, Status};
pub use error::Error;
pub use keyring::Keyring;
pub use names::{GENERAL, MAX_NAME_LEN, peek_name};
#[doc(hidden)]
pub use participant::has_secret_wrap;
pub use participant::{Batching, Env, Founding, Outgoing, Participant, Protection, Run};
#[doc(hidden)]
pub use schedule::{BaseKey, RootSecret};
pub use xwing_card::XWingCard;
