//! The housekeeping that a device still has to do, so that other transactions need not look for it.

/// How many seconds read marks and receipts are gathered before they go out, unless a sync is asked for.
const GATHERING: u64 = 3;

/// It is kept in memory only, so all is due when a home is opened.
pub(crate) struct Due {
    /// Some groups' names may not be settled.
    pub(crate) names: bool,
    /// The directory has changed, and may list other devices of this member.
    pub(crate) devices: bool,
    /// The group of own devices may lack settings, or no longer fit the devices.
    pub(crate) settings: bool,
    /// An invitation that waits may have been answered.
    pub(crate) invitations: bool,
    /// The relay may have blobs to delete.
    pub(crate) blob_deletions: bool,
    /// The cache of attachments may have files to drop. This alone is not due when a home is opened.
    pub(crate) trim: bool,
    /// Groups whose logs have not changed may need their upkeep.
    pub(crate) upkeep: bool,
    /// The relay may have to be told which conversations are muted.
    pub(crate) push: bool,
    /// Since when read marks and receipts are being gathered.
    gathering: Option<u64>,
}

impl Due {
    pub(super) fn all() -> Self {
        Self {
            names: true,
            devices: true,
            settings: true,
            invitations: true,
            blob_deletions: true,
            trim: false,
            upkeep: true,
            push: true,
            gathering: None,
        }
    }

    /// Holds details and settings back for a moment, since more are likely to follow.
    pub(crate) fn gather(&mut self, now: u64) {
        self.gathering.get_or_insert(now);
    }

    /// Stops holding details and settings back, so that they go out at once.
    pub(crate) fn stop_gathering(&mut self) {
        self.gathering = None;
    }

    pub(crate) fn is_gathering(&mut self, now: u64) -> bool {
        self.gathering.take_if(|since| now.abs_diff(*since) >= GATHERING);
        self.gathering.is_some()
    }
}
