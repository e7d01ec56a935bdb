//! Consent and direct conversations across crashes, linked devices and recovery.

use ampoule::{ChannelId, Draft, GroupId, Page, Role, Status};
use ampoule_amp::Keyring;
use ampoule_journal::{Body, Grant, SeatId, SigningKey};

use crate::team::Team;
use crate::world::Host;

/// A group, and a device whose member has been added to it and asks before joining.
fn invited() -> (Team, usize) {
    let mut team = Team::writers(0);
    let guest = team.world.join("guest");
    team.world.command(guest, |tx| tx.settings().set_asks_before_joining(true)).unwrap();
    team.converge();
    team.add(0, "guest", Role::Writer);
    team.say(0, "welcome");
    team.converge();
    (team, guest)
}

impl Team {
    fn invitations(&mut self, phone: usize) -> Vec<GroupId> {
        let waiting = self.world.command(phone, |tx| tx.consent().invitations()).unwrap();
        waiting.iter().map(|it| it.group).collect()
    }

    fn answer(&mut self, phone: usize, is_accepted: bool) {
        self.world.command(phone, |tx| tx.consent().answer("g", is_accepted)).unwrap();
        self.converge();
    }

    fn has_group(&mut self, phone: usize) -> bool {
        self.world.command(phone, |tx| tx.groups().find_group("g")).is_ok()
    }
}

#[test]
fn an_invitation_outlasts_a_crash_and_accepting_reads_what_was_sent_meanwhile() {
    let (mut team, guest) = invited();
    team.world.crash(Host::Phone(guest));
    team.rekey(0, false);
    team.say(0, "still there?");
    team.converge();
    assert_eq!(team.invitations(guest), [team.group]);
    assert!(team.world.log_of(guest, team.group).is_empty());

    team.answer(guest, true);
    assert_eq!(team.texts(guest), ["welcome", "still there?"]);
    assert_eq!(team.invitations(guest), []);
    assert_eq!(team.world.problems(Host::Phone(guest)), [""; 0]);
}

#[test]
fn a_declined_group_stays_away_from_a_later_device_and_from_a_recovery() {
    let (mut team, guest) = invited();
    team.answer(guest, false);
    let tablet = team.link(guest);
    let recovered = team.world.recover("guest", None, false);
    team.converge();

    for phone in [guest, tablet, recovered] {
        assert!(!team.has_group(phone) && team.invitations(phone).is_empty(), "on {phone}");
    }
}

#[test]
fn direct_conversations_that_three_devices_found_at_once_are_one() {
    let mut team = Team::writers(1);
    let sides = [(0, "m1"), (1, "m0"), (team.link(1), "m0")];
    let write = |team: &mut Team, (phone, to): (usize, &str)| {
        let sent = team.world.command(phone, |tx| {
            let group = tx.membership().direct(to)?.id;
            let draft = Draft::new(format!("from {phone}"));
            tx.messages().post(group, ChannelId::general(group), draft).map(|_| group)
        });
        sent.unwrap()
    };
    let founded = sides.map(|side| write(&mut team, side));
    team.converge();
    assert_eq!(sides.map(|side| write(&mut team, side)), [*founded.iter().min().unwrap(); 3]);
    team.converge();

    let shown = [0, 1, 2].map(|phone| {
        let group = founded[phone];
        let history = team.world.history(phone, group, ChannelId::general(group)).unwrap();
        Vec::from_iter(history.iter().map(|it| it.text().unwrap().to_owned()))
    });
    assert!(shown[0].len() == 6 && shown.iter().all(|it| *it == shown[0]), "{shown:?}");
}

#[test]
fn two_who_ask_before_joining_and_both_begin_a_direct_conversation_are_not_asked() {
    let mut team = Team::writers(1);
    let groups = [(0, "m1"), (1, "m0")].map(|(phone, to)| {
        let founded = team.world.command(phone, |tx| {
            tx.settings().set_asks_before_joining(true)?;
            let group = tx.membership().direct(to)?.id;
            let draft = Draft::new("hello".to_owned());
            tx.messages().post(group, ChannelId::general(group), draft).map(|_| group)
        });
        founded.unwrap()
    });
    team.converge();
    for (phone, group) in groups.into_iter().enumerate() {
        assert_eq!(team.invitations(phone), []);
        assert_eq!(team.world.history(phone, group, ChannelId::general(group)).unwrap().len(), 2);
    }
}

#[test]
fn a_recovery_keeps_a_group_in_which_a_blocked_admin_has_lowered_the_role() {
    let mut team = Team::new(&[Role::Admin], |_| ());
    team.world.command(1, |tx| tx.settings().block("m0")).unwrap();
    team.converge();
    let group = team.group;
    team.world.command(0, |tx| tx.membership().set_role(group, "m1", Role::Writer)).unwrap();
    team.say(0, "lowered");
    let recovered = team.world.recover("m1", None, true);
    assert_eq!(team.texts(recovered), ["lowered"]);
}

/// The guest has left on its first device, and has been added back. Its tablet, which is returned too, has heard of neither.
fn added_back() -> (Team, [usize; 2]) {
    let (mut team, guest) = invited();
    team.answer(guest, true);
    let (tablet, group) = (team.link(guest), team.group);
    team.world.command(guest, |tx| tx.membership().leave(group)).unwrap();
    assert!(team.world.sync(guest) && team.world.sync(0));
    team.add(0, "guest", Role::Writer);
    team.say(0, "come back");
    (team, [guest, tablet])
}

#[test]
fn being_added_back_asks_on_a_device_that_gets_the_leave_and_the_new_grant_together() {
    for is_carried in [false, true] {
        let (mut team, [guest, tablet]) = added_back();
        if is_carried {
            team.carry(0, tablet);
        }
        team.converge();
        team.world.crash(Host::Phone(tablet));
        let stored = team.world.export(tablet).unwrap().payloads(team.group);
        team.say(0, "please");
        team.converge();
        assert_eq!(team.world.export(tablet).unwrap().payloads(team.group), stored);
        assert_eq!(team.world.problems(Host::Phone(tablet)), [""; 0]);
        for phone in [guest, tablet] {
            assert_eq!(team.invitations(phone), [team.group]);
            assert!(!team.texts(phone).contains(&"come back".to_owned()));
        }

        team.answer(guest, true);
        assert_eq!(team.texts(tablet), ["come back", "please"]);
        assert_eq!(team.status(tablet).state_hash, team.status(0).state_hash);
        assert_eq!(team.invitations(tablet), []);
        assert_eq!(team.world.problems(Host::Phone(tablet)), [""; 0]);
    }
}

#[test]
fn a_block_keeps_a_member_from_being_added_back_and_does_not_hold_up_other_inviters() {
    for (blocked, read) in [("m0", &[][..]), ("other", &["come back"])] {
        let (mut team, phones) = added_back();
        team.world.join("other");
        team.world.sync(phones[0]);
        for phone in phones {
            let changed = team.world.command(phone, |tx| {
                tx.settings().set_asks_before_joining(false)?;
                if phone == phones[0] { tx.settings().block(blocked).map(drop) } else { Ok(()) }
            });
            changed.unwrap();
        }
        // The tablet finds both the block and the new grant at the relay.
        assert!(team.world.sync(phones[0]));
        team.converge();
        assert_eq!(team.texts(phones[1]), read);
        assert_eq!(team.invitations(phones[1]), []);
    }
}

#[test]
fn a_blocked_admin_does_not_get_round_the_block_with_an_inviter_that_it_has_made_up() {
    for (is_blocked, has_group) in [(false, true), (true, false)] {
        let mut team = Team::writers(0);
        let (guest, group) = (team.world.join("guest"), team.group);
        team.converge();
        if is_blocked {
            team.world.command(guest, |tx| tx.settings().block("m0")).unwrap();
        }
        let rng = &mut team.world.rng;
        let puppet = Keyring::first_device("puppet", &SigningKey::generate(rng), rng);
        let invitee = team.world.phones[guest].disk.keyring();
        let grant = |to: &Keyring, role| {
            let (member, devices) = (to.member().clone(), vec![to.card()]);
            Body::Grant(Grant { member, devices, role, after: Vec::new() })
        };
        team.forge(0, |mallory| {
            let key = puppet.device();
            let seat = SeatId::new(mallory.write(grant(&puppet, Role::Admin)), &key.public());
            let invitation = grant(&invitee, Role::Writer).sign(group, seat, None, key).unwrap();
            mallory.written.push(invitation.bytes);
        });
        team.carry(0, guest);
        team.converge();
        let groups = team.world.command(guest, |tx| tx.groups().find_group(&group.to_string()));
        assert_eq!(groups.is_ok(), has_group);
        assert_eq!(team.invitations(guest), []);
    }
}

#[test]
fn pages_pass_over_an_unsent_message_in_the_earlier_of_two_direct_conversations() {
    let mut team = Team::writers(1);
    let founded = [(0, "m1"), (1, "m0")].map(|(phone, to)| {
        (team.world.command(phone, |tx| tx.membership().direct(to)).unwrap().id, phone)
    });
    let ((later, other), (earlier, own)) = (founded[0].min(founded[1]), founded[0].max(founded[1]));
    for (phone, group, text) in [(own, earlier, "unsent"), (other, later, "sent")] {
        let draft = Draft::new(text.to_owned());
        let general = ChannelId::general(group);
        team.world.command(phone, |tx| tx.messages().post(group, general, draft)).unwrap();
    }
    team.carry(other, own);

    let (mut page, mut seen) = (Page::first(1), Vec::new());
    for _ in 0..3 {
        let general = ChannelId::general(later);
        let messages = team.world.command(own, |tx| tx.messages().history(later, general, &page));
        for message in messages.unwrap() {
            seen.push((message.text().unwrap().to_owned(), message.status));
            page = Page::after(message.position, 1);
        }
    }
    assert_eq!(seen, [("unsent".into(), Status::Queued), ("sent".into(), Status::Read)]);
}
