//! One transaction on a device's home, and the way from it to each part of the device.
//!
//! Each part borrows its own state and those of the parts below it:
//!
//! ```text
//! Recovery ── Devices ─┬─ AscpChannels ──────────┬─ Directory ── Context
//!                      └─ Groups ────────────────┘
//! Membership, Messages, Inspector, Erasure, Replay, TransparencyCheck ── Groups
//! Details, Settings, Consent, Renewals, Push ── Groups
//! Sharing ── Attachments ── Messages
//! ```

use super::ascp::{AscpChannels, ChannelsState};
use super::attachments::Attachments;
use super::consent::Consent;
use super::context::{Changes, Context, KitKeys};
use super::details::Details;
use super::devices::Devices;
use super::directory::Directory;
use super::erasure::Erasure;
use super::groups::Groups;
use super::inspect::Inspector;
use super::membership::Membership;
use super::messages::Messages;
use super::recovery::Recovery;
use super::renewal::Renewals;
use super::replay::Replay;
use super::settings::Settings;
use super::sharing::Sharing;
use super::state::State;
#[cfg(feature = "at")]
use super::transparency::TransparencyCheck;
use crate::home::Tables;
use crate::{Report, Result};

/// One transaction on a device's home.
pub struct DeviceTransaction<'a, 't> {
    pub(crate) tables: &'a mut Tables<'t>,
    pub(crate) state: &'a mut State,
    pub(crate) kit: Option<&'a KitKeys>,
}

impl<'a, 't> DeviceTransaction<'a, 't> {
    /// The groups that this device is or was in.
    pub fn groups(&mut self) -> Groups<'_, 't> {
        self.split().0
    }

    /// The organisation's directory.
    pub fn directory(&mut self) -> Directory<'_, 't> {
        let Groups { cx, directory, .. } = self.groups();
        Directory { cx, state: directory }
    }

    /// The ASCP channels that this member is or was in.
    pub fn ascp(&mut self) -> AscpChannels<'_, 't> {
        let (Groups { cx, directory, .. }, state) = self.split();
        AscpChannels { directory: Directory { cx, state: directory }, state }
    }

    /// This member's devices.
    pub fn devices(&mut self) -> Devices<'_, 't> {
        let (groups, channels) = self.split();
        Devices { groups, channels }
    }

    /// What is done with the recovery kit.
    pub fn recovery(&mut self) -> Recovery<'_, 't> {
        let (groups, channels) = self.split();
        Recovery { groups, channels }
    }

    /// Founding groups, and changing their members, channels and policy.
    pub fn membership(&mut self) -> Membership<'_, 't> {
        Membership::new(self.groups())
    }

    /// Sending, history and events.
    pub fn messages(&mut self) -> Messages<'_, 't> {
        Messages::new(self.groups())
    }

    /// Attachments: their uploads, and the cache.
    pub fn attachments(&mut self) -> Attachments<'_, 't> {
        Attachments::new(self.groups())
    }

    /// History for linked devices and new members.
    pub fn sharing(&mut self) -> Sharing<'_, 't> {
        Sharing::new(self.groups())
    }

    /// Titles, descriptions, pictures, profiles and read receipts.
    pub fn details(&mut self) -> Details<'_, 't> {
        Details::new(self.groups())
    }

    /// What this member's devices agree on.
    pub fn settings(&mut self) -> Settings<'_, 't> {
        Settings::new(self.groups())
    }

    /// The groups that wait for this member's consent.
    pub fn consent(&mut self) -> Consent<'_, 't> {
        Consent::new(self.groups())
    }

    /// The push subscription, and notifications.
    pub fn push(&mut self) -> super::Push<'_, 't> {
        super::Push::new(self.groups())
    }

    /// Moving groups to new journals.
    pub fn renewals(&mut self) -> Renewals<'_, 't> {
        Renewals::new(self.groups())
    }

    /// A group's state and journal, for people.
    pub fn inspector(&mut self) -> Inspector<'_, 't> {
        Inspector::new(self.groups())
    }

    /// Erasing secrets and expired text.
    pub(crate) fn erasure(&mut self) -> Erasure<'_, 't> {
        Erasure::new(self.groups())
    }

    /// Reducing a log again from its start.
    pub(crate) fn replay(&mut self) -> Replay<'_, 't> {
        Replay::new(self.groups())
    }

    /// The checks of the published directory.
    #[cfg(feature = "at")]
    pub fn transparency(&mut self) -> TransparencyCheck<'_, 't> {
        TransparencyCheck::new(self.groups())
    }

    pub(crate) fn begin(
        tables: &'a mut Tables<'t>,
        state: &'a mut State,
        kit: Option<&'a KitKeys>,
    ) -> Result<Self> {
        state.changes = Changes::default();
        if tables.is_stale() {
            let stale = std::mem::replace(state, State::load(tables)?);
            (state.reported, state.groups.followed) = (stale.reported, stale.groups.followed);
        }
        if let Some(kit) = kit {
            state.secrets.keyring.lend_kit(Some(&kit.authority));
        }
        Ok(Self { tables, state, kit })
    }

    /// Has the sessions look at every log and peer again, if another process has committed.
    pub(crate) fn pass_news_to_sessions(&mut self) {
        if std::mem::take(&mut self.state.has_news_for_sessions) {
            (self.state.changes.logs, self.state.changes.access) =
                (self.state.logs().collect(), true);
        }
    }

    /// Stores the secrets, which must be durable before the commit that publishes them. Returns
    /// what the shell is to be told.
    pub(crate) fn finish(mut self) -> Result<Vec<Report>> {
        self.groups().note_rulings()?;
        let State { secrets, groups, changes, .. } = self.state;
        if changes.secrets || secrets.keyring.has_changed() {
            self.tables.save_keys(secrets)?;
            secrets.keyring.mark_stored();
        }
        groups.unload_if_many();
        groups.due.trim |= changes.transfers;
        let has_events = self.tables.is_stale() || self.tables.history.changed;
        let has_transfers = changes.transfers
            || self.tables.is_stale()
            || (has_events
                && (groups.fetches_attachments
                    || !crate::history::sharing::new_shares(&self.tables.history)?.is_empty()));
        let reports =
            [has_events.then_some(Report::Changed), has_transfers.then_some(Report::TransfersDue)];
        Ok(reports.into_iter().flatten().collect())
    }

    pub(crate) fn cx(&mut self) -> Context<'_, 't> {
        self.groups().cx
    }

    fn split(&mut self) -> (Groups<'_, 't>, &mut ChannelsState) {
        let State { profile, secrets, key, directory, groups, channels, changes, reported, .. } =
            self.state;
        let cx = Context {
            tables: self.tables,
            profile,
            secrets,
            key,
            kit: self.kit,
            changes,
            reported,
        };
        (Groups { cx, state: groups, directory }, channels)
    }
}
