//! Devices that fetch only the people whom they meet.

use ampoule::{Event, Policy, Role};

use crate::team::Team;
use crate::world::{Host, World};

/// Three such devices, and two strangers with the whole directory. Device 0 has a group with device 1.
fn team() -> Team {
    let mut world = World::new(1);
    for member in ["m0", "m1", "m2", "x0", "x1"] {
        world.join_with(member, member.starts_with('m'));
    }
    let group = world.command(0, |tx| tx.membership().create_group("g", Policy::default()));
    let mut team = Team { world, group: group.unwrap().id };
    team.meet_and_add(0, "m1");
    team
}

impl Team {
    fn meet_and_add(&mut self, by: usize, member: &str) {
        self.world.command(by, |tx| tx.directory().want(&[member.to_owned()])).unwrap();
        self.world.crash(Host::Phone(by));
        assert!(self.world.sync(by));
        self.add(by, member, Role::Admin);
        self.converge();
    }

    fn strangers(&mut self, phone: usize) -> Vec<String> {
        let all = ["m0", "m1", "m2", "x0", "x1"].map(str::to_owned);
        self.world.command(phone, |tx| tx.directory().unfetched(&all)).unwrap()
    }
}

#[test]
fn a_device_fetches_the_members_of_its_groups_and_nobody_else() {
    let mut team = team();
    assert_eq!(team.strangers(1), ["m2", "x0", "x1"]);
    team.meet_and_add(1, "x0");
    team.say(3, "hello");
    team.converge();
    assert_eq!(team.strangers(0), ["m2", "x1"]);
    assert_eq!(team.strangers(2), ["m0", "m1", "x0", "x1"]);
    for phone in [0, 1, 3] {
        assert_eq!(team.texts(phone), ["hello"]);
        assert_eq!(team.notices(phone), []);
        assert_eq!(team.world.problems(Host::Phone(phone)), [""; 0]);
    }
}

#[test]
fn what_such_a_device_writes_in_the_directory_reaches_the_others() {
    let mut team = team();
    let laptop = team.link(1);
    team.say(laptop, "from the laptop");
    let id = team.world.command(laptop, |tx| Ok(tx.devices().device_id())).unwrap();
    team.converge();
    team.world.command(1, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    team.converge();
    assert!(!team.world.sync(laptop));
    assert_eq!(team.texts(0), ["from the laptop"]);
    assert_eq!(team.status(0).state_hash, team.status(1).state_hash);
}

#[test]
fn it_gives_back_the_entries_that_a_restored_relay_has_lost() {
    let mut team = team();
    let backup = team.world.relay_disk.copy();
    let laptop = team.link(1);
    team.world.relay_disk = backup;
    team.world.crash(Host::Relay);
    assert!(team.world.sync(1));
    team.say(laptop, "known again");
    team.converge();
    assert_eq!(team.texts(0), ["known again"]);
}

#[test]
fn an_invitation_from_a_stranger_names_it_and_brings_no_log_whoever_is_blocked() {
    let mut team = team();
    team.world.command(2, |tx| tx.directory().want(&["x1".to_owned()])).unwrap();
    team.converge();
    team.world.command(2, |tx| tx.settings().set_asks_before_joining(true)).unwrap();
    team.world.command(2, |tx| tx.settings().block("x1")).unwrap();
    team.meet_and_add(0, "m2");
    let invitations = team.world.command(2, |tx| tx.consent().invitations()).unwrap();
    assert_eq!(Vec::from_iter(invitations.iter().map(|it| &it.by)), ["m0"]);
    assert!(team.world.log_of(2, team.group).is_empty());
    assert_eq!(team.strangers(2), ["m1", "x0"]);
}

#[test]
fn a_newcomers_first_message_is_announced_under_its_plain_name() {
    let mut team = team();
    let mut cursor = team.world.command(1, |tx| tx.messages().latest_event()).unwrap();
    team.world.crash(Host::Phone(1));
    team.world.command(0, |tx| tx.directory().want(&["x0".to_owned()])).unwrap();
    assert!(team.world.sync(0));
    team.add(0, "x0", Role::Writer);
    assert!(team.world.sync(0) && team.world.sync(3));
    team.say(3, "hello");
    assert!(team.world.sync(3));
    assert_eq!(team.strangers(1), ["m2", "x0", "x1"]);

    // The grant and the message come together, and events are read after every step.
    team.world.call(1, |device| Ok(device.request_sync(Default::default()))).unwrap();
    let mut senders = Vec::new();
    while team.world.step() {
        for (_, event) in team.world.call(1, |device| device.events(&mut cursor, true)).unwrap() {
            if let Event::Message { message, .. } = event {
                senders.push(message.sender);
            }
        }
    }
    assert_eq!(senders, ["x0"]);
}
