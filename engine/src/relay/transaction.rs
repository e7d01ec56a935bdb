//! One transaction of a relay, and the way from it to each part of the relay.

use super::blobs::Blobs;
use super::context::{Changes, Context};
use super::deposits::Deposits;
use super::directory::Directory;
use super::groups::Groups;
#[cfg(feature = "at")]
use super::publication::Publisher;
use super::push::Subscriptions;
use super::quota::{Limiter, Quotas};
use super::state::State;
use super::tickets::Enrolment;
use crate::Result;
use crate::home::Tables;

/// One transaction of a relay.
pub(super) struct RelayTransaction<'a, 't> {
    pub(super) tables: &'a mut Tables<'t>,
    pub(super) state: &'a mut State,
    quotas: &'a mut Quotas,
    /// Whether it may change the directory, invites and deposits.
    pub(super) has_organisation: bool,
    /// What the OpenID provider has said, if it has just been asked.
    pub(super) provider_answers: Option<super::ProviderAnswers>,
}

impl<'a, 't> RelayTransaction<'a, 't> {
    pub(super) fn begin(
        tables: &'a mut Tables<'t>,
        state: &'a mut State,
        quotas: &'a mut Quotas,
        has_organisation: bool,
    ) -> Result<Self> {
        state.apply_changes(tables)?;
        state.changes = Changes::default();
        Ok(Self { tables, state, quotas, has_organisation, provider_answers: None })
    }

    /// Brings the published repository and the index up to the directory. Call it before the commit.
    pub(super) fn publish(&mut self) -> Result<()> {
        self.index_directory()?;
        #[cfg(feature = "at")]
        self.publisher().publish()?;
        Ok(())
    }

    pub(super) fn cx(&mut self) -> Context<'_, 't> {
        self.groups().cx
    }

    pub(super) fn directory(&mut self) -> Directory<'_, 't> {
        let State { profile, secrets, changes, stale, access_cache, .. } = self.state;
        Directory {
            cx: Context { tables: self.tables, profile, secrets, changes, stale },
            access_cache,
        }
    }

    pub(super) fn enrolment(&mut self) -> Enrolment<'_, 't> {
        Enrolment { directory: self.directory() }
    }

    pub(super) fn subscriptions(&mut self) -> Subscriptions<'_, 't> {
        Subscriptions { cx: self.cx() }
    }

    pub(super) fn deposits(&mut self) -> Deposits<'_, 't> {
        Deposits { cx: self.cx() }
    }

    #[cfg(feature = "at")]
    pub(super) fn publisher(&mut self) -> Publisher<'_, 't> {
        Publisher { cx: self.cx() }
    }

    pub(super) fn groups(&mut self) -> Groups<'_, 't> {
        self.limiter().groups
    }

    pub(super) fn blobs(&mut self) -> Blobs<'_, 't> {
        Blobs { limiter: self.limiter() }
    }

    pub(super) fn limiter(&mut self) -> Limiter<'_, 't> {
        let State { profile, secrets, changes, stale, groups, .. } = self.state;
        let cx = Context { tables: self.tables, profile, secrets, changes, stale };
        Limiter { groups: Groups { cx, loaded: groups }, quotas: self.quotas }
    }
}
