//! Attachments, shared history and forgetting, where they meet removals, crashes and the passing of weeks.

use ampoule::engine::MessagePath;
use ampoule::engine::bundle::BundleWriter;
use ampoule::{ErrorKind, GroupId, MemberId, MessageRef, NoticeKind, Role};
use ampoule_alsp::LogId;
use ampoule_jose::Thumbprint;

use crate::team::Team;
use crate::world::{DAY, Host};

const DATA: &[u8] = b"the attached bytes";

impl Team {
    fn send_attachment(&mut self, by: usize) -> MessagePath {
        let path = self.world.attach(by, self.group, DATA).unwrap();
        self.world.transfer(by).unwrap();
        self.converge();
        path
    }

    fn delete_attachment(
        &mut self,
        by: usize,
        MessagePath { group, channel, message }: MessagePath,
    ) {
        self.world.command(by, |tx| tx.messages().delete(group, channel, message)).unwrap();
        self.converge();
    }
}

#[test]
fn a_removed_member_that_kept_the_key_is_not_served() {
    let mut team = Team::writers(2);
    let path = team.send_attachment(1);
    let located = team.world.locate(2, path).unwrap();
    assert_eq!(team.world.download(2, &located).unwrap(), DATA);
    team.remove(0, "m2");
    team.converge();
    assert!(team.world.download(2, &located).is_err());
    assert_eq!(team.world.download(0, &located).unwrap(), DATA);
}

#[test]
fn a_restored_relay_takes_a_members_attachment_from_a_bundle_and_no_outsiders_or_deleted_one() {
    let mut team = Team::writers(1);
    let backup = team.world.relay_disk.copy();
    let path = team.send_attachment(1);
    let located = team.world.locate(0, path).unwrap();
    let pieces = team.world.blob_files.at_relay.0.take();
    let bundle_as = |sender| {
        let (mut file, path) =
            (Vec::new(), MessagePath { message: MessageRef { sender, ..path.message }, ..path });
        let mut writer = BundleWriter::start(&mut file, Thumbprint([0; 32]), LogId::nil()).unwrap();
        // The manifest, and the only part.
        for number in [1, 0] {
            writer.piece(&path, number, &pieces[&(located.blob, number)]).unwrap();
        }
        writer.finish().map(|()| file).unwrap()
    };
    team.world.relay_disk = backup;
    team.world.crash(Host::Relay);
    team.converge();
    assert_eq!(team.world.download(0, &located).unwrap_err().kind(), ErrorKind::MissingAttachment);

    let (bundle, outsider) = (bundle_as(path.message.sender), MemberId::from_bytes([9; 32]));
    assert_eq!(team.world.restore_blobs(&bundle_as(outsider)).unwrap(), 0);
    assert_eq!(team.world.blobs_after(0), 0);
    assert_eq!([(); 2].map(|()| team.world.restore_blobs(&bundle).unwrap()), [1, 0]);
    assert_eq!(team.world.download(0, &located).unwrap(), DATA);

    team.delete_attachment(1, path);
    assert_eq!(team.world.blobs_after(0), 0);
    assert_eq!(team.world.restore_blobs(&bundle).unwrap(), 0);
    assert_eq!(team.world.blobs_after(0), 0);
}

#[test]
fn an_upload_that_its_senders_removal_overtakes_fails_and_is_never_sent() {
    let mut team = Team::writers(1);
    team.world.attach(1, team.group, DATA).unwrap();
    team.remove(0, "m1");
    team.converge();
    team.add(0, "m1", Role::Writer);
    team.converge();
    team.world.transfer(1).unwrap();
    team.converge();
    assert!(team.notices(1).contains(&NoticeKind::SendFailed));
    assert_eq!((team.statuses(0), team.world.blobs_after(0)), (vec![], 0));
}

#[test]
fn an_upload_that_stands_still_for_a_week_is_cleared_and_can_start_again() {
    let mut team = Team::writers(1);
    let data = vec![7; 3 << 20];
    let path = team.world.attach(1, team.group, &data).unwrap();
    team.world.blob_files.fuse.set(Some(30));
    assert_eq!(team.world.transfer(1).unwrap_err().kind(), ErrorKind::Unreachable);
    assert_eq!((team.world.blobs_after(6 * DAY), team.world.blobs_after(2 * DAY)), (1, 0));

    team.world.blob_files.fuse.set(None);
    team.world.reboot(1);
    team.world.transfer(1).unwrap();
    team.converge();
    let located = team.world.locate(0, path).unwrap();
    assert!(team.world.download(0, &located).unwrap() == data);
}

#[test]
fn an_upload_over_connections_that_break_sends_no_whole_part_twice() {
    for breaks_silently in [false, true] {
        let mut team = Team::writers(1);
        let (data, link) = (vec![7; 6 << 20], team.world.blob_files.link.clone());
        let path = team.world.attach(1, team.group, &data).unwrap();
        // The request, the manifest and two parts of 17 messages each.
        link.lifetime.set(Some(2 + 2 * 17));
        link.storing_time.set(500);
        link.breaks_silently.set(breaks_silently);
        team.world.transfer(1).unwrap();
        assert!(link.carried.get() < data.len() + 100_000, "{}", link.carried.get());

        link.lifetime.set(None);
        team.converge();
        let located = team.world.locate(0, path).unwrap();
        assert!(team.world.download(0, &located).unwrap() == data);
    }
}

#[test]
fn an_authors_deletion_takes_the_blob_at_once_and_an_admins_after_two_weeks() {
    let mut team = Team::writers(1);
    let [first, second] = [(); 2].map(|()| team.send_attachment(1));
    team.delete_attachment(1, first);
    team.delete_attachment(0, second);
    let left = [60, 13 * DAY, 2 * DAY].map(|seconds| team.world.blobs_after(seconds));
    assert_eq!(left, [1, 1, 0]);
}

#[test]
fn the_deletion_of_an_admin_who_is_removed_takes_no_blob() {
    let mut team = Team::new(&[Role::Writer, Role::Admin], |_| ());
    let path = team.send_attachment(1);
    team.delete_attachment(2, path);
    team.remove(0, "m2");
    team.converge();
    assert_eq!(team.world.blobs_after(15 * DAY), 1);
}

#[test]
fn a_blob_expires_with_its_message_even_across_a_crash() {
    let mut team = Team::new(&[Role::Writer], |policy| policy.keep_messages = Some(3 * DAY));
    team.send_attachment(1);
    team.world.crash(Host::Relay);
    assert_eq!((team.world.blobs_after(2 * DAY), team.world.blobs_after(2 * DAY)), (1, 0));
}

#[test]
fn a_newcomer_reads_what_is_shared_although_its_root_is_long_erased() {
    let mut team = Team::writers(1);
    let group = team.group;
    team.say(1, "before sharing");
    team.world.command(0, |tx| tx.sharing().set_shares_history(group, true)).unwrap();
    team.converge();
    team.say(1, "shared");
    team.rekey(0, true);
    team.converge();
    team.world.wait(40 * DAY);
    team.converge();
    assert!(!team.is_exposed(0));

    let newcomer = team.world.join("m2");
    team.converge();
    team.add(0, "m2", Role::Writer);
    team.converge();
    team.world.reboot(0);
    for phone in [0, newcomer] {
        team.world.transfer(phone).unwrap();
        team.converge();
    }
    assert_eq!(team.texts(newcomer), ["shared"]);
    assert_eq!(team.world.problems(Host::Phone(newcomer)), [""; 0]);
}

#[test]
fn a_forgotten_group_leaves_no_key_and_a_return_converges() {
    let mut team = Team::writers(1);
    let group = team.group;
    team.say(0, "old");
    team.remove(0, "m1");
    team.converge();
    team.world.call(1, |device| device.forget(group)).unwrap();
    let keyring = team.world.phones[1].disk.keyring();
    // Only the prekeys are left, which it would have for any group.
    let prekeys = keyring.agreement_secrets(GroupId::UNBORN).count();
    assert_eq!(
        (keyring.roots(group).count(), keyring.agreement_secrets(group).count()),
        (0, prekeys)
    );
    team.world.reboot(1);
    team.add(0, "m1", Role::Writer);
    team.converge();
    team.say(1, "back");
    team.converge();
    assert_eq!(team.texts(0), ["old", "back"]);
    assert_eq!(team.status(0).state_hash, team.status(1).state_hash);
    assert_eq!(team.world.problems(Host::Phone(1)), [""; 0]);
}
