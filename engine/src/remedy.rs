//! The next steps that errors and notices point to.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a user can do about an [`Error`](crate::Error) or a [`Notice`](crate::Notice).
///
/// An app can offer it as a button, or name its own command for it. The text names no command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Remedy {
    /// Make this home a device first, with a link.
    Join,
    /// Join again with the same link and kit, which goes on where it stopped.
    ResumeJoin,
    /// Recover again with the same kit and options, which goes on where it stopped.
    ResumeRecovery,
    /// Link the new device from an existing one, or recover it from the kit.
    LinkOrRecover,
    /// Recover from the kit into a new home.
    Recover,
    /// Repair the home.
    Repair,
    /// Put a backup in place of the relay's home. Its devices supply the entries that came later.
    RestoreBackup,
    /// Make the same call with the recovery kit.
    GiveKit,
    /// Make the same call with a file for the new identity's recovery kit.
    GiveNewKit,
    /// Join by a login, and say with which address.
    GiveIdentity,
    /// Make the same call with a bundle that a device has exported.
    GiveBundle,
    /// Export a bundle, and have a member of the group import it and sync.
    CarryBundle,
    /// Sync with the relay.
    Sync,
    /// Compare the logs in full, or sync with the members who are named.
    SyncInFull,
    /// Leave the group.
    Leave,
    /// Look at this device's groups.
    ListGroups,
    /// Look at the group's members and channels.
    ShowGroup,
    /// Take a fact's id from the group's journal.
    ListFacts,
    /// Look at this member's devices.
    ListDevices,
    /// Remove the device that is the subject, with the recovery kit.
    RemoveDeviceWithKit,
    /// Get the fingerprint of the identity that is the subject from its owner, and confirm it.
    VerifyFingerprint,
    /// Look at what the check of key transparency has found.
    ShowEvidence,
    /// Look at the ASCP channels and their members.
    ListAscpChannels,
    /// Add the identity that is the subject to the ASCP channel again.
    AddToAscpChannel,
    /// Replace the ASCP channel's keys, or create another channel.
    RotateAscpKeys,
    /// Start a relay in this home.
    StartRelay,
    /// Start a relay as a mirror, with this link.
    StartMirror,
    /// Make a link for a mirror in the relay's home.
    InviteMirror,
    /// Look at the organisation's mirrors.
    ListMirrors,
    /// Start the relay with an OpenID provider.
    SetProvider,
    /// Move the relay to the other store.
    MoveStore,
    /// Start the relay again on its new store, or repeat the move if that was interrupted.
    RestartOrFinishMove,
    /// Check the files of the relay's TLS certificate and key.
    CheckTlsFiles,
    /// Let the verifier fetch from private addresses.
    AllowPrivateAddresses,
    /// Leave the group, and make the same call then.
    LeaveFirst,
    /// Free room on the disk: collect, forget a group, or lower the cap on attachments.
    FreeRoom,
    /// Have the operator give new keys to the identity that is the subject.
    ReplaceKeys,
    /// Confirm the new fingerprint of the identity that is the subject, and add it to the group again.
    VerifyAndAdd,
    /// Remove the member who is the subject from the group.
    RemoveMember,
    /// Move the group to a new journal.
    RenewGroup,
    /// Look at the proposed successor of the group, and approve it or not.
    ApproveRenewal,
    /// Renew the group although some devices cannot follow.
    ForceRenewal,
    /// Invite the name although it looks like another.
    AllowLookAlike,
    /// Sync with the address that is the subject as with a peer, which brings any new key that the root has announced.
    LearnAnnouncement,
    /// Look at the organisation's people.
    ListPeople,
    /// Open the home with its key or passphrase.
    GiveHomeKey,
    /// Open the home without a key, and lock it.
    LockHome,
    /// Wipe the home without telling anyone, and remove this device from another.
    WipeHome,
    /// Get a new push subscription, and register it.
    Subscribe,
    /// Have this device fetch the whole directory.
    FetchDirectory,
    /// Have the members who lack post-quantum keys upgrade their devices, sync them, and upgrade their kits.
    UpgradeToPostQuantum,
}

impl fmt::Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Join => "join first, or give another folder as the home",
            Self::ResumeJoin => "joining again in the same way goes on from here",
            Self::ResumeRecovery => "recovering again in the same way goes on from here",
            Self::LinkOrRecover => "a further device has to be linked, or recovered from the kit",
            Self::Recover => "recover into a new home",
            Self::Repair => "repair it",
            Self::RestoreBackup => "restore the relay from a backup",
            Self::GiveKit => "do it with the kit",
            Self::GiveNewKit => "say where its kit goes",
            Self::GiveIdentity => "say as whom",
            Self::GiveBundle => "give a bundle that a device has exported",
            Self::CarryBundle => "export a bundle, and have a member import it and sync",
            Self::Sync => "sync first",
            Self::SyncInFull => "try a full sync, or a sync with one of their devices",
            Self::Leave => "leave the group instead",
            Self::LeaveFirst => "leave it first",
            Self::FreeRoom => {
                "free some room: collect what has expired, forget a group, or keep fewer attachments"
            }
            Self::ListGroups => "see the list of groups",
            Self::ShowGroup => "see the group's members and channels",
            Self::ListFacts => "see the group's journal",
            Self::ListDevices => "see the list of devices",
            Self::RemoveDeviceWithKit => "remove it with the kit",
            Self::VerifyFingerprint => "ask them for their fingerprint, and confirm it",
            Self::ShowEvidence => "look at the evidence, and compare fingerprints",
            Self::ListAscpChannels => "see the list of ASCP channels",
            Self::AddToAscpChannel => "add them again if they belong",
            Self::RotateAscpKeys => "try rotating them, or create another channel",
            Self::StartRelay => "start a relay there first",
            Self::StartMirror => "start a mirror with it",
            Self::InviteMirror => "make one in the relay's home",
            Self::ListMirrors => "see the list of mirrors",
            Self::SetProvider => "start it with one",
            Self::MoveStore => "move it to the other store",
            Self::RestartOrFinishMove => "start it again, or repeat the move if it was interrupted",
            Self::CheckTlsFiles => "check the files of the certificate and its key",
            Self::AllowPrivateAddresses => "allow fetching from private addresses",
            Self::ReplaceKeys => "the operator can give the name new keys",
            Self::VerifyAndAdd => "confirm their new fingerprint, and add them again",
            Self::RemoveMember => "remove them if they should not read on",
            Self::RenewGroup => "renew the group",
            Self::ApproveRenewal => "look at its members, and approve it if you agree",
            Self::ForceRenewal => "have them upgrade, or force it",
            Self::AllowLookAlike => "choose another, or allow the look-alike",
            Self::LearnAnnouncement => "if a new key has been announced, sync with it as a peer once",
            Self::ListPeople => "see the list of people",
            Self::GiveHomeKey => "give its key or passphrase",
            Self::LockHome => "lock it first",
            Self::Subscribe => "register a new one",
            Self::FetchDirectory => "fetch all of it",
            Self::UpgradeToPostQuantum => "have them upgrade their devices and their kit",
            Self::WipeHome => "or wipe the home, and remove this device from another",
        })
    }
}
