//! The settings that a user chooses: consent, blocks, receipts, verified fingerprints and its profile.

use ampoule_ascp::fold;
use ampoule_journal::{FactId, GroupId};
use serde::{Deserialize, Serialize};

use super::{ANSWER, ASK, BLOCK, FINGERPRINT, MUTE, PROFILE, RECEIPTS, Setting, Settings, key};
use crate::details::clear_if_blank;
use crate::table::encode;
use crate::{ErrorKind, Identity, MemberId, MemberProfile, Result};

/// What this member has said to being added to a group.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Answer {
    /// The grant that it answers. A later one asks again.
    pub(crate) grant: FactId,
    pub(crate) is_accepted: bool,
}

impl Settings<'_, '_> {
    /// Whether being added to a group needs this member's consent. At first it does not.
    pub fn asks_before_joining(&self) -> Result<bool> {
        Ok(self.get(&[ASK])?.unwrap_or(false))
    }

    /// Chooses whether being added to a group needs this member's consent. Turning it off accepts the invitations that wait.
    pub fn set_asks_before_joining(&mut self, asks: bool) -> Result<()> {
        if asks {
            self.accept_present_groups()?;
        }
        self.set(vec![ASK], &asks)
    }

    /// Whether marking a channel as read tells its members so. At first it does not.
    pub fn sends_receipts(&self) -> Result<bool> {
        Ok(self.get(&[RECEIPTS])?.unwrap_or(false))
    }

    /// Chooses whether marking a channel as read tells its members so.
    pub fn set_sends_receipts(&mut self, sends: bool) -> Result<()> {
        self.set(vec![RECEIPTS], &sends)
    }

    /// The identities that this member has blocked.
    pub fn blocked(&self) -> Result<Vec<String>> {
        Ok(self.values::<Option<String>>(BLOCK)?.into_iter().flatten().collect())
    }

    /// Blocks an identity: its invitations are ignored, and the direct conversation with it is hidden and not fetched.
    /// It is not told. What it writes in other groups is still shown. Returns its name as the directory has it.
    pub fn block(&mut self, identity: &str) -> Result<String> {
        let name = self.groups.directory().view().active(identity)?.identity.name;
        if fold(&name) == fold(self.groups.cx.identity()) {
            return Err(ErrorKind::InvalidInput.because("you cannot block yourself"));
        }
        let name = crate::name::sanitised(&name);
        self.accept_present_groups()?;
        self.set(block_key(&name), &Some(&name)).map(|()| name)
    }

    /// Lifts a block, and returns whether there was one.
    pub fn unblock(&mut self, identity: &str) -> Result<bool> {
        if !self.is_blocked(identity)? {
            return self.groups.directory().view().active(identity).map(|_| false);
        }
        self.set(block_key(identity), &None::<String>).map(|()| true)
    }

    /// Whether a conversation is muted.
    pub fn is_muted(&self, group: GroupId) -> Result<bool> {
        let (muted, current) = (self.muted()?, self.groups.current(group));
        let merged = if muted.is_empty() { Vec::new() } else { self.groups.merged_with(current) };
        Ok(muted.into_iter().any(|it| merged.contains(&self.groups.current(it))))
    }

    /// Mutes a conversation, or ends that. Its messages then wake none of this member's devices, and make no notifications.
    pub fn set_muted(&mut self, group: GroupId, is_muted: bool) -> Result<()> {
        if is_muted {
            return self.set(key(MUTE, group.as_bytes()), &Some(group));
        }
        let merged = self.groups.merged_with(group);
        let mut muted = self.muted()?;
        muted.retain(|it| merged.contains(&self.groups.current(*it)));
        muted.into_iter().try_for_each(|it| self.set(key(MUTE, it.as_bytes()), &None::<GroupId>))
    }

    /// The groups that were muted. Each may have been renewed since.
    pub(crate) fn muted(&self) -> Result<Vec<GroupId>> {
        Ok(self.values::<Option<GroupId>>(MUTE)?.into_iter().flatten().collect())
    }

    /// This member's profile.
    pub fn profile(&self) -> Result<MemberProfile> {
        Ok(self.get(&[PROFILE])?.unwrap_or_default())
    }

    /// Changes this member's profile in all its groups, and returns the result. A blank name clears it.
    pub fn change_profile(
        &mut self,
        change: impl FnOnce(&mut MemberProfile),
    ) -> Result<MemberProfile> {
        let before = self.profile()?;
        let mut profile = before.clone();
        change(&mut profile);
        clear_if_blank(&mut profile.display_name);
        profile.check()?;
        let own = self.groups.cx.member();
        if let Some(name) = &profile.display_name
            && self.groups.directory().is_anothers_name(name, own)?
        {
            return Err(
                ErrorKind::InvalidInput.because("that display name is another member's identity")
            );
        } else if profile != before {
            self.set(vec![PROFILE], &profile)?;
        }
        Ok(profile)
    }

    /// Shows an identity's fingerprint, or compares it with the one `given`. One that matches is verified on all of this
    /// member's devices that have pinned the same key, or none yet.
    pub fn verify(&mut self, name: &str, given: Option<&str>) -> Result<Identity> {
        let identity = self.groups.directory().verify(name, given)?;
        if given.is_some() {
            let (card, _) = self.groups.directory().look_up(name)?;
            let value = (&card.identity, card.authority);
            self.set(key(FINGERPRINT, fold(&card.identity).as_bytes()), &value)?;
        }
        Ok(identity)
    }

    pub(crate) fn is_blocked(&self, identity: &str) -> Result<bool> {
        Ok(self.get::<Option<String>>(&block_key(identity))?.flatten().is_some())
    }

    /// Whether a new group has to be looked at before it is joined.
    pub(crate) fn screens_invitations(&self) -> Result<bool> {
        Ok(self.asks_before_joining()?
            || !self.blocked()?.is_empty()
            || self.values::<Answer>(ANSWER)?.iter().any(|answer| !answer.is_accepted))
    }

    pub(crate) fn answer_to(&self, group: GroupId) -> Result<Option<Answer>> {
        self.get(&key(ANSWER, group.as_bytes()))
    }

    pub(crate) fn set_answer(&mut self, group: GroupId, answer: Answer) -> Result<()> {
        self.set(key(ANSWER, group.as_bytes()), &answer)
    }

    pub(crate) fn versioned_profile(&self) -> Result<Option<(u64, MemberProfile)>> {
        Ok(self.row(&[PROFILE])?.map(|row| row.version).zip(self.get(&[PROFILE])?))
    }

    /// Takes a profile that another of this member's devices has given a group, in case its settings never arrive.
    pub(crate) fn adopt_profile(
        &mut self,
        author: &ampoule_reduce::Seat,
        version: u64,
        profile: &MemberProfile,
    ) -> Result<()> {
        let (key, value) = (vec![PROFILE].into(), encode(profile)?.into());
        if self.row(&[PROFILE])?.is_some_and(|row| (row.version, &row.value) >= (version, &value)) {
            return Ok(());
        }
        self.merge_from(author, vec![Setting { key, version, value }], None)
    }

    /// Gives the profile the next version, and leaves it as it is.
    pub(crate) fn raise_profile_version(&mut self) -> Result<()> {
        let Some(row) = self.row(&[PROFILE])? else { return Ok(()) };
        let (key, version) = (vec![PROFILE].into(), row.version.saturating_add(1));
        self.merge(vec![Setting { key, version, value: row.value }], None)
    }

    pub(super) fn apply_fingerprint(&mut self, key: &[u8]) -> Result<()> {
        match self.get::<(String, MemberId)>(key)? {
            Some((name, member)) => self.groups.directory().confirm_pin(&name, member),
            None => Ok(()),
        }
    }

    pub(super) fn apply_choice(&mut self, sort: u8) -> Result<()> {
        self.groups.state.due.push = true;
        if sort == PROFILE {
            for group in self.groups.list().into_iter().filter(|group| group.seated) {
                self.groups
                    .record(crate::index::log_of(group.id), |it| it.has_details_due = true)?;
            }
        } else if matches!(sort, ASK | BLOCK | ANSWER) {
            (self.groups.state.due.invitations, self.groups.cx.changes.access) = (true, true);
        }
        Ok(())
    }

    /// Otherwise a device that has not seen them yet would ask about groups that this member is in already.
    fn accept_present_groups(&mut self) -> Result<()> {
        for group in self.groups.list().into_iter().filter(|group| group.seated) {
            let seat = self.groups.view(group.id)?.0.seat();
            if let Some(grant) = seat.map(|seat| seat.grant).filter(|it| *it != group.id.genesis())
            {
                self.set_answer(group.id, Answer { grant, is_accepted: true })?;
            }
        }
        Ok(())
    }
}

fn block_key(identity: &str) -> Vec<u8> {
    key(BLOCK, fold(identity.trim()).as_bytes())
}
