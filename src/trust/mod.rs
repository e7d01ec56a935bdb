//! Trust in the directory's keys: reporting on it, and adding evidence.

mod evidence;
mod signing;
mod verifier;

pub use evidence::{Endorsing, Signed, Stamp};
pub use verifier::Verifier;

use crate::engine::{DirectoryWriter, UnjudgedTrust};
use crate::{EndorsementInfo, ErrorKind, Node, RelayHome, Result, Trust, Verdict};

/// The longest endorsement. A chain of three RSA certificates with a time-stamp has about 12 KB.
const MAX_ENDORSEMENT_LEN: usize = 64 * 1024;

/// The organisation's directory, as a [`Node`] or a [`RelayHome`] has it.
#[derive(Clone)]
pub struct Directory(pub(crate) Author);

/// In whose name a `Directory` writes: a member's, or the root's.
#[derive(Clone)]
pub(crate) enum Author {
    Member(Node),
    Root(RelayHome),
}

impl Directory {
    /// Why an identity is trusted or is not, with the verdict on each of its endorsements and the root's.
    pub async fn trust(&self, identity: &str, verifier: &Verifier) -> Result<Trust> {
        let identity = identity.to_owned();
        let UnjudgedTrust { mut trust, endorsements, provenance } =
            self.with_writer(move |writer| writer.unjudged_trust(&identity)).await?;
        let own = endorsements.len();
        let mut endorsements = verifier.judge([endorsements, provenance].concat()).await?;
        (trust.provenance, trust.endorsements) = (endorsements.split_off(own), endorsements);
        Ok(trust)
    }

    /// Signs the key of an identity, for its holder to attach as [`Endorsing::Vouched`].
    pub async fn vouch(&self, identity: &str) -> Result<String> {
        let identity = identity.to_owned();
        self.with_writer(move |writer| writer.vouch(&identity)).await
    }

    /// Attaches evidence to this member's key, or to the root's, for ever. Invalid evidence is refused. If `authority`
    /// gives the URL of a time-stamp authority, the signature is stamped, so that it is later judged as of this moment.
    pub async fn endorse(
        &self,
        endorsing: &Endorsing,
        authority: Option<&str>,
        verifier: &Verifier,
    ) -> Result<EndorsementInfo> {
        let endorsement =
            endorsing.make(&self.with_writer(|writer| writer.subject()).await?, authority).await?;
        if endorsement.json().to_string().len() > MAX_ENDORSEMENT_LEN {
            return Err(ErrorKind::InvalidInput
                .because("an endorsement has at most 64 KiB; give a shorter chain"));
        }
        let attached = self.with_writer(move |writer| writer.preview(endorsement)).await?;
        let endorsement = attached.endorsement.clone();
        let info = verifier.judge(vec![attached]).await?.remove(0);
        if let Verdict::Invalid(why) = &info.verdict {
            return Err(ErrorKind::InvalidInput
                .because(format!("that endorsement is invalid, and is not added: {why}")));
        }
        self.with_writer(move |writer| writer.endorse(&endorsement)).await.map(|()| info)
    }

    async fn with_writer<T: Send + 'static>(
        &self,
        work: impl for<'t> FnOnce(&mut dyn DirectoryWriter<'t>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        match &self.0 {
            Author::Member(node) => node.command(|tx| work(&mut tx.directory())).await,
            Author::Root(home) => home.with(|engine| engine.with_writer(work)).await,
        }
    }
}
