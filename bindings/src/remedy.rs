//! The next steps that errors and notices point to.

use ampoule::Remedy;

use crate::convert::plain_enum;

plain_enum! {
    /// What a user can do about an error or a notice. An app can offer it as a button.
    Remedy {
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
}
