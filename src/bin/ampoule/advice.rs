//! The commands and flags that carry out the library's remedies.

use ampoule::{Error, Notice, Remedy};

/// An error's reason, and the commands to go on with.
pub fn explain(error: &Error) -> String {
    join(error.reason(), error.remedies(), error.subject())
}

/// The same for a notice.
pub fn explain_notice(notice: &Notice) -> String {
    join(notice.reason(), notice.remedy.as_slice(), notice.subject.as_deref())
}

pub fn join(reason: &str, remedies: &[Remedy], subject: Option<&str>) -> String {
    let advice = remedies.iter().map(|remedy| advice(*remedy, subject.unwrap_or_default()));
    std::iter::once(reason.to_owned()).chain(advice).collect::<Vec<_>>().join("; ")
}

fn advice(remedy: Remedy, subject: &str) -> String {
    let advice = match remedy {
        Remedy::Join => "`join` first, or give another folder as the home",
        Remedy::ResumeJoin => "the same `join` goes on from here",
        Remedy::ResumeRecovery => "the same `recover` goes on from here",
        Remedy::LinkOrRecover => "a further device needs `device link` or `recover`",
        Remedy::Recover => "`recover` into a new home",
        Remedy::Repair => "run `check --repair`",
        Remedy::RestoreBackup => "put a copy that `backup` has made in its place",
        Remedy::GiveKit => "give `--kit`",
        Remedy::GiveNewKit => "say where its kit goes with `--kit FILE`",
        Remedy::GiveIdentity => "say as whom with `--identity ADDRESS`",
        Remedy::GiveBundle => "give a bundle with `--from`",
        Remedy::CarryBundle => "`export` a bundle, and have a member `import` it and sync",
        Remedy::Sync => "run `sync`",
        Remedy::SyncInFull => "try `sync --full`, or `sync --peer` with them",
        Remedy::Leave => "use `group leave`",
        Remedy::LeaveFirst => "run `group leave` first",
        Remedy::FreeRoom => "free some room, as `gc`, `group forget` and `cache --capacity` do",
        Remedy::ListGroups => "see `group list`",
        Remedy::ShowGroup => "see `status`",
        Remedy::ListFacts => "see `journal`",
        Remedy::ListDevices => "see `device list`",
        Remedy::ShowEvidence => "run `audit` for the evidence, and compare fingerprints",
        Remedy::ListAscpChannels => "see `ascp list`",
        Remedy::AddToAscpChannel => "run `ascp add` if they belong",
        Remedy::RotateAscpKeys => "try `ascp rotate`, or create another channel",
        Remedy::StartRelay => {
            "start a relay there with `ampoule relay`, or if its home is lost, put a backup in its place"
        }
        Remedy::StartMirror => "give it to `relay --mirror`",
        Remedy::InviteMirror => "make one with `mirror invite`",
        Remedy::ListMirrors => "see `mirror list`",
        Remedy::SetProvider => "start it with `--oidc-issuer`",
        Remedy::MoveStore => "move it with `ampoule store move`",
        Remedy::RestartOrFinishMove => {
            "start it again, or if `store move` was interrupted, run that again"
        }
        Remedy::CheckTlsFiles => "check `--tls-cert` and `--tls-key`",
        Remedy::AllowPrivateAddresses => "that takes `--allow-private`",
        Remedy::RemoveMember => "run `group remove` if they should not read on",
        Remedy::RenewGroup => "`group renew` moves the group to a new journal",
        Remedy::ApproveRenewal => "`group renew --approve` shows its members, and approves it",
        Remedy::ForceRenewal => "have them upgrade and sync, or give `--force`",
        Remedy::AllowLookAlike => "choose another, or give `--allow-look-alike`",
        Remedy::ListPeople => "see `people list`",
        Remedy::GiveHomeKey => "set AMPOULE_HOME_PASSPHRASE, or give `--home-passphrase-file`",
        Remedy::Subscribe => "run `push register` with a new one",
        Remedy::FetchDirectory => "run `sync --whole-directory`",
        Remedy::UpgradeToPostQuantum => {
            "have them upgrade each device, sync it, and run `kit upgrade`"
        }
        Remedy::LockHome => "run `home lock` first",
        Remedy::WipeHome => "`logout --force` wipes the home all the same",
        Remedy::ReplaceKeys => {
            return format!("the operator's `invite {subject} --replace` gives the name new keys");
        }
        Remedy::LearnAnnouncement => {
            return format!("if a new key has been announced, `sync --peer {subject}` learns it");
        }
        Remedy::VerifyAndAdd => {
            return format!(
                "run `verify {subject} FINGERPRINT` with the one that they give you, and `group add` them again"
            );
        }
        Remedy::RemoveDeviceWithKit => return format!("run `device remove {subject} --kit FILE`"),
        Remedy::VerifyFingerprint => {
            return format!(
                "ask them for the fingerprint that their `whoami` shows, and run `verify {subject} FINGERPRINT`"
            );
        }
        _ => return remedy.to_string(),
    };
    advice.to_owned()
}
