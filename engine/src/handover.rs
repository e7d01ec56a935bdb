//! How a linked device gets its keys.
//!
//! The linking device must give the new one its seats before it exists, so it makes the keys. They
//! wait at the relay, sealed under the link's secret, until the new device first connects. So the
//! relay cannot read them, and a link that leaks after its use is worth nothing.

use ampoule_amp::{Cipher, Keyring};
use ampoule_jose::PublicKey;
use ampoule_journal::{NONCE_LEN, Suite};
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::device::{LinkedHistory, Setting};
use crate::{Error, Link, Result};

/// The method of ALSP's `call` that leaves a linked device's keys at the relay, from where `COLLECT` fetches them.
/// The reply to a deposit is the new device's key.
pub(super) const DEPOSIT: &str = "ampoule.deposit.1";
pub(super) const COLLECT: &str = "ampoule.collect.1";

/// How long a device link lasts, in seconds.
pub(super) const LIFETIME: u64 = 24 * 60 * 60;

/// Four times the largest handover.
pub(super) const MAX_DEPOSIT_LEN: usize = 8 * 1024;
/// How much of a deposit is for settings. The keys take less than 3 KiB.
pub(super) const ROOM_FOR_SETTINGS: usize = 4 * 1024;

/// All that a linked device starts with.
#[derive(Serialize, Deserialize)]
pub struct Handover {
    pub(super) keyring: Keyring,
    pub(super) certificate: Uuid,
    /// They are encoded after the rest, where the first release does not look.
    #[serde(skip)]
    pub(super) settings: Vec<Setting>,
    /// It is encoded after the settings.
    #[serde(skip)]
    pub(super) history: Option<LinkedHistory>,
}

/// A handover as the relay sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Deposit {
    /// The link's key, which may collect it.
    pub(super) collector: PublicKey,
    /// The new device's key, whose first session ends the link.
    pub(super) device: PublicKey,
    pub(super) expires: u64,
    #[serde(with = "serde_bytes")]
    pub(super) sealed: Vec<u8>,
}

impl Handover {
    pub(super) fn seal(&self, link: &Link) -> Result<Vec<u8>> {
        let mut plain = Zeroizing::new(Vec::with_capacity(MAX_DEPOSIT_LEN));
        rmp_serde::encode::write(&mut *plain, self).map_err(Error::storage)?;
        rmp_serde::encode::write(&mut *plain, &self.settings).map_err(Error::storage)?;
        rmp_serde::encode::write(&mut *plain, &self.history).map_err(Error::storage)?;
        let mut sealed = Vec::new();
        // The key seals this and nothing else, so the nonce can be fixed.
        cipher(link)
            .seal_into(&[0; NONCE_LEN], &[], &plain, &mut sealed)
            .map_err(Error::storage)?;
        Ok(sealed)
    }

    pub(super) fn open(sealed: &[u8], link: &Link) -> Option<Self> {
        let plain = cipher(link).open_boxed(&[], sealed)?;
        let mut values = rmp_serde::Deserializer::from_read_ref(&plain[..]);
        let handover = Self::deserialize(&mut values).ok()?;
        let settings = Vec::deserialize(&mut values).unwrap_or_default();
        Some(Self {
            settings,
            history: Option::deserialize(&mut values).unwrap_or_default(),
            ..handover
        })
    }
}

fn cipher(link: &Link) -> Cipher {
    Cipher::new(Suite::ChaCha20Poly1305, link.secret.derive("ampoule 1 handover key").expose())
}
