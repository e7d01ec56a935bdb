//! A device logs out, and the one above it takes its seats away.

use ampoule::{ChannelId, Draft, ErrorKind, Event, NoticeKind};

use crate::team::Team;
use crate::world::Host;

impl Team {
    fn has_seat(&mut self, phone: usize) -> bool {
        let key = self.world.phones[phone].key;
        self.ledger(0).reducer.roster().live_seats().any(|seat| seat.key == key)
    }

    fn log_out(&mut self, phone: usize) -> ampoule::Logout {
        let logout = self.world.command(phone, |tx| tx.devices().log_out()).unwrap();
        self.world.sync(phone);
        logout
    }
}

#[test]
fn the_linker_removes_a_device_that_has_logged_out_and_keeps_its_messages_and_those_that_it_linked()
{
    let mut team = Team::writers(1);
    let laptop = team.link(1);
    let tablet = team.link(laptop);
    team.say(laptop, "last words");
    assert!(!team.log_out(laptop).needs_kit);
    assert!(!team.world.sync(laptop) && team.has_seat(laptop));

    team.world.crash(Host::Relay);
    team.world.crash(Host::Phone(1));
    team.converge();
    assert_eq!([laptop, tablet, 1].map(|phone| team.has_seat(phone)), [false, true, true]);
    team.say(0, "after");
    team.converge();
    for phone in [0, 1, tablet] {
        assert_eq!(team.texts(phone), ["last words", "after"]);
    }
}

#[test]
fn a_first_device_that_logs_out_leaves_a_notice_that_names_the_kit() {
    let mut team = Team::writers(1);
    let laptop = team.link(1);
    assert!(team.log_out(1).needs_kit);
    team.converge();
    assert_eq!(team.notices(laptop).iter().filter(|it| **it == NoticeKind::StraySeat).count(), 1);
    team.say(laptop, "still here");
    assert!(team.world.sync(0));
    assert_eq!(team.texts(0), ["still here"]);
}

#[test]
fn removing_a_device_that_has_logged_out_removes_those_that_it_linked() {
    for has_kit in [false, true] {
        let mut team = Team::writers(1);
        let stolen = team.link(1);
        let thiefs = team.link(stolen);
        let id = team.log_out(stolen).device;
        team.converge();
        let kit = has_kit.then(|| team.world.authorities["m1"].clone());
        team.world.command(1, |tx| tx.devices().remove_device(&id, &[], kit.as_ref())).unwrap();
        team.converge();
        assert!(!team.has_seat(thiefs) && !team.world.sync(thiefs));
    }
}

#[test]
fn a_device_whose_logout_is_not_yet_published_takes_no_message() {
    let mut team = Team::writers(1);
    let (laptop, group) = (team.link(1), team.group);
    team.world.command(laptop, |tx| tx.devices().log_out()).unwrap();
    team.world.crash(Host::Phone(laptop));
    let draft = Draft::new("too late".to_owned());
    let sent = team
        .world
        .command(laptop, |tx| tx.messages().post(group, ChannelId::general(group), draft));
    assert_eq!(sent.unwrap_err().kind(), ErrorKind::UnknownDevice);
}

#[test]
fn a_removed_device_is_told_once() {
    let mut team = Team::writers(1);
    let laptop = team.link(1);
    let id = team.world.command(laptop, |tx| Ok(tx.devices().device_id())).unwrap();
    team.world.command(1, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    assert!(team.world.sync(1));
    assert!(!team.world.sync(laptop) && !team.world.sync(laptop));
    let events = team.world.command(laptop, |tx| tx.messages().events(&mut 0, true)).unwrap();
    assert_eq!(events.iter().filter(|(_, it)| matches!(it, Event::DeviceRemoved)).count(), 1);
}
