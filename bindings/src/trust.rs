//! Whose keys are whose: fingerprints, key transparency and escrow.

use std::time::SystemTime;

use ampoule::DiscrepancyKind;

use crate::convert::{Mirror, mirrored, plain_enum, record};
use crate::error::Result;
use crate::kit::Kit;
use crate::node::Node;

record! {
    /// A member, as this device knows it.
    Identity {
        /// Its name in the directory.
        name: String,
        /// The fingerprint of its key. Compare it by some other way than the relay.
        fingerprint: String,
        /// Whether that has been done.
        verified: bool,
    }
}

record! {
    /// What a device knows of the directory that its relay publishes.
    Transparency {
        /// The DID of the published repository.
        did: String,
        /// The revision of the last commit seen, unless the relay has shown none.
        revision: Option<String>,
        /// That commit's CID.
        commit: Option<String>,
        /// What has been found, oldest first.
        discrepancies: Vec<Discrepancy>,
    }
}

/// A sign that the relay does not show everyone the same keys.
#[derive(Clone, uniffi::Record)]
pub struct Discrepancy {
    /// Its sort.
    pub kind: DiscrepancyKind,
    /// What it is, for people.
    pub text: String,
    /// When this device found it.
    pub found: SystemTime,
    /// The signed commits or proofs that show it.
    pub evidence: Vec<Vec<u8>>,
}

plain_enum! {
    /// The sort of a discrepancy.
    DiscrepancyKind {
        /// The root has signed commits that cannot be in one history.
        TwoHistories,
        /// The relay shows less than it has shown this device, or another member.
        Rollback,
        /// The published record differs from the directory that this device was given.
        WrongKeys,
        /// The relay has published before, and now gives no proof that verifies.
        Unproved,
    }
}

record! {
    /// Whether an organisation takes keys in escrow, and what has become of one member's.
    EscrowStatus {
        /// The fingerprint of the organisation's escrow key, if it takes any now.
        offered: Option<String>,
        /// Whether the member's key has been deposited.
        deposited: bool,
        /// When the root has recorded that it was opened. Whoever holds the escrow key can do so unrecorded.
        opened: Vec<SystemTime>,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Looks an identity up in the directory. Its key is trusted on first use, and a change is an error.
    pub async fn look_up(&self, identity: &str) -> Result<Identity> {
        mirrored(self.inner.look_up(identity).await)
    }

    /// Confirms that an identity's key has the fingerprint that its owner gave, and trusts that key from now on.
    pub async fn verify(&self, identity: &str, fingerprint: &str) -> Result<Identity> {
        mirrored(self.inner.verify(identity, fingerprint).await)
    }

    /// Whether this device fetches of the directory only the people that it meets.
    pub async fn has_directory_on_demand(&self) -> Result<bool> {
        mirrored(self.inner.has_directory_on_demand().await)
    }

    /// Fetches the whole directory now, and keeps it from then on.
    pub async fn fetch_whole_directory(&self) -> Result<()> {
        mirrored(self.inner.fetch_whole_directory().await)
    }

    /// What this device's checks of key transparency have found so far. Each finding is also a notice.
    pub async fn transparency(&self) -> Result<Transparency> {
        mirrored(self.inner.transparency().await)
    }

    /// Checks the published keys of this member and of these identities at the relay now.
    #[uniffi::method(default(identities = []))]
    pub async fn audit(&self, identities: Vec<String>) -> Result<Transparency> {
        mirrored(self.inner.audit(identities).await)
    }

    /// Forgets the discrepancies found so far, such as those that a restored relay explains.
    pub async fn dismiss_discrepancies(&self) -> Result<()> {
        mirrored(self.inner.dismiss_discrepancies().await)
    }

    /// Whether the organisation takes keys in escrow, and what has become of this member's.
    pub async fn escrow(&self) -> Result<EscrowStatus> {
        mirrored(self.inner.escrow().await)
    }

    /// Publishes the kit's key, encrypted to the escrow key, whose fingerprint it checks and returns. Whoever holds that key
    /// can then act as this member and read its history, for ever: with the passphrase too, if that is asked for.
    #[uniffi::method(default(expected = None))]
    pub async fn deposit(
        &self,
        kit: &Kit,
        with_passphrase: bool,
        expected: Option<String>,
    ) -> Result<String> {
        mirrored(self.inner.deposit(&kit.0, with_passphrase, expected.as_deref()).await)
    }
}

impl Mirror<ampoule::Discrepancy> for Discrepancy {
    fn mirror(it: ampoule::Discrepancy) -> Self {
        Self { text: it.to_string(), kind: it.kind, found: it.found, evidence: it.evidence }
    }
}
