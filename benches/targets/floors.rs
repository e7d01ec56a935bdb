//! What the primitives cost by themselves, in seconds.

use std::fmt;
use std::hint::black_box;
use std::time::Instant;

use ampoule_amp::RootSecret;
use ampoule_journal::{
    ChannelId, Epoch, FactId, Generation, GroupId, MessageId, SeatId, Secret, SigningKey, Suite,
};
use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey, X25519};

use crate::chart::time;

/// The bytes of a message in its envelope.
const PADDED_LEN: usize = 288;

/// The bytes of a singly sent fact that its id hashes.
const FACT_LEN: usize = 452;

pub struct Floors {
    pub hash: f64,
    /// A message key, and the AEAD under it.
    pub cipher: f64,
    pub sign: f64,
    pub verify: f64,
    /// An ephemeral X25519 key and one agreement.
    pub wrap: f64,
    /// Of one small row, in a database that several processes may share.
    pub commit: f64,
}

impl Floors {
    pub fn measure() -> Self {
        let (secret, group) = (Secret::filled(|bytes| bytes.fill(1)), GroupId::from_bytes([2; 32]));
        let (signer, peer) =
            (SigningKey::from_seed(&secret), UnparsedPublicKey::new(&X25519, [9; 32]));
        let (public, signature) = (signer.public(), signer.sign("floor", &[&[0; 32]]));
        let key = RootSecret(secret).base_key(
            Suite::default(),
            group,
            ChannelId::general(group),
            Epoch(0),
        );
        let (fact, message) =
            (FactId::from_bytes([3; 32]), (Generation(1), MessageId::from_bytes([4; 16])));
        let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let database = redb::Builder::new()
            .set_concurrency_mode(redb::ConcurrencyMode::MultiWriter)
            .create(file.path())
            .unwrap();
        Self {
            hash: each(10_000, || blake3::keyed_hash(&[1; 32], black_box(&[0; FACT_LEN]))),
            cipher: each(10_000, || {
                key.seal(fact, SeatId::NOBODY, message, &[5; 12], &mut [0; PADDED_LEN]).unwrap()
            }),
            sign: each(500, || signer.sign("floor", &[&[0; 32]])),
            verify: each(200, || assert!(public.verifies("floor", &[&[0; 32]], &signature))),
            wrap: each(200, || {
                let own = PrivateKey::from_private_key(&X25519, &[6; 32]).unwrap();
                agreement::agree(&own, peer, (), |shared| Ok((shared[0], own.compute_public_key())))
                    .unwrap()
            }),
            commit: each(50, || {
                let transaction = database.begin_write().unwrap();
                transaction
                    .open_table(redb::TableDefinition::<u8, u8>::new("floor"))
                    .unwrap()
                    .insert(0u8, 0u8)
                    .unwrap();
                transaction.commit().unwrap();
            }),
        }
    }
}

/// The best of five rounds.
fn each<T>(count: u32, mut work: impl FnMut() -> T) -> f64 {
    let round = |_| {
        let start = Instant::now();
        (0..count).for_each(|_| drop(black_box(work())));
        start.elapsed() / count
    };
    (0..5).map(round).min().unwrap().as_secs_f64()
}

impl fmt::Display for Floors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let times =
            [self.hash, self.cipher, self.sign, self.verify, self.wrap, self.commit].map(time);
        let names = "| hash a fact | message key and AEAD | sign | verify | X25519 for a wrap | durable commit |";
        writeln!(f, "{names}\n|{}\n| {} |", "---|".repeat(6), times.join(" | "))
    }
}
