//! AT repositories and their synchronisation, after `draft-holmgren-at-synchronization-00`, which "§" refers to.
//!
//! A [`Ledger`] is all that a host keeps: it signs [commits](Commit), and gives [exports](Export),
//! [proofs](Proof) and a stream of [frames](Frame). None of that touches a socket, a disk or a clock. The feature
//! `net` adds a host, a verifying consumer and a relay.
//!
//! Invariants:
//!
//! - A tree's root follows from its records alone, and no other encoding of it is accepted.
//! - A diff is accepted only if undoing its operations gives the root before it.
//! - No input takes more time or memory than its length and the stated limits allow.
//!
//! ```
//! use ampoule_atsync::{Curve, Export, Ledger, Path, Record, SigningKey};
//!
//! let key = SigningKey::generate(Curve::P256, &mut rand_core::UnwrapErr(rand::rngs::SysRng));
//! let (did, mut shelf) = (key.public().did(), std::collections::BTreeMap::new());
//! let mut ledger = Ledger::new(&mut shelf);
//! let note = Record::from_json(&serde_json::json!({"$type": "com.example.note", "text": "hello"}))?;
//! let write = (Path::new("com.example.note", "first")?, Some(note));
//! ledger.write((&did, &key), [write], std::time::SystemTime::now())?;
//!
//! let mut car = Vec::new();
//! ledger.export(&did, &mut car)?;
//! let export = Export::read(&car[..], |_| ())?;
//! export.commit.verify(&key.public())?;
//! assert_eq!(export.records, 1);
//! # Ok::<(), ampoule_atsync::Error>(())
//! ```

mod car;
mod cbor;
mod cid;
mod commit;
mod curves;
mod diff;
mod error;
mod export;
mod key;
mod ledger;
mod message;
#[cfg(feature = "net")]
pub mod net;
mod record;
mod syntax;
mod tree;
mod wire;

/// The traits of the random sources that callers pass in.
pub use rand_core;

pub use self::cid::Cid;
pub use commit::Commit;
pub use diff::{Diff, Op};
pub use error::{Error, Result, TreeFault};
pub use export::{Export, Part, Proof};
pub use key::{Curve, PublicKey, SigningKey};
pub use ledger::{Account, Ledger, Shelf, ShelfMut, Window};
pub use message::{Body, Frame, Hosting, Label, Message};
pub use record::Record;
pub use syntax::{Did, Path, Tid};
pub use tree::{Source, Tree, common_prefix, height_of};
