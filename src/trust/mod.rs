//! Trust in the directory's keys: reporting on it, and adding evidence.

mod evidence;
mod report;
mod signing;
mod verifier;

pub use evidence::{Endorsing, Signed, Stamp};
pub(crate) use report::Dossier;
pub use report::{Binding, CertificateInfo, EndorsementInfo, EscrowStatus, Trust, Verdict};
pub use verifier::Verifier;

use crate::engine::Desk;
use crate::{ErrorKind, Node, RelayHome, Result};

/// The longest endorsement. A chain of three RSA certificates with a time-stamp has about 12 KB.
const MAX_ENDORSEMENT_LEN: usize = 64 * 1024;

/// The organisation's directory, as a [`Node`] or a [`RelayHome`] has it.
#[derive(Clone)]
pub struct Directory(pub(crate) Seat);

/// For whom it speaks.
#[derive(Clone)]
pub(crate) enum Seat {
    Member(Node),
    Root(RelayHome),
}

impl Directory {
    /// Why an identity is trusted or is not, with the verdict on each of its endorsements and the root's.
    pub async fn trust(&self, identity: &str, verifier: &Verifier) -> Result<Trust> {
        let identity = identity.to_owned();
        let Dossier { trust, endorsements, provenance } =
            self.at_desk(move |desk| desk.dossier(&identity)).await?;
        let own = endorsements.len();
        let mut endorsements = verifier.judge([endorsements, provenance].concat()).await?;
        Ok(Trust { provenance: endorsements.split_off(own), endorsements, ..trust })
    }

    /// Signs the key of an identity, for its holder to attach as [`Endorsing::Vouched`].
    pub async fn vouch(&self, identity: &str) -> Result<String> {
        let identity = identity.to_owned();
        self.at_desk(move |desk| desk.vouch(&identity)).await
    }

    /// Attaches evidence to this member's key, or to the root's, for ever. What is invalid is refused.
    /// With `authority`, the URL of a time-stamp authority, what was signed is stamped and judged as of now.
    pub async fn endorse(
        &self,
        endorsing: &Endorsing,
        authority: Option<&str>,
        verifier: &Verifier,
    ) -> Result<EndorsementInfo> {
        let endorsement =
            endorsing.make(&self.at_desk(|desk| desk.subject()).await?, authority).await?;
        if endorsement.json().to_string().len() > MAX_ENDORSEMENT_LEN {
            return Err(ErrorKind::InvalidInput
                .because("an endorsement has at most 64 KiB; give a shorter chain"));
        }
        let attached = self.at_desk(move |desk| desk.preview(endorsement)).await?;
        let endorsement = attached.endorsement.clone();
        let info = verifier.judge(vec![attached]).await?.remove(0);
        if let Verdict::Invalid(why) = &info.verdict {
            return Err(ErrorKind::InvalidInput
                .because(format!("that endorsement is invalid, and is not added: {why}")));
        }
        self.at_desk(move |desk| desk.endorse(&endorsement)).await.map(|()| info)
    }

    async fn at_desk<T: Send + 'static>(
        &self,
        work: impl for<'t> FnOnce(&mut dyn Desk<'t>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        match &self.0 {
            Seat::Member(node) => node.command(|turn| work(turn)).await,
            Seat::Root(home) => home.with(|hub| hub.at_desk(work)).await,
        }
    }
}
