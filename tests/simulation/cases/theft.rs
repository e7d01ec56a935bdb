//! A stolen admin device, and taking back what the thief did with it.

use std::sync::atomic::Ordering;

use ampoule::{ErrorKind, NoticeKind, Policy, Role, Status};
use ampoule_journal::{Body, Fact, Removal, Target};

use crate::team::Team;
use crate::world::{DAY, Host};

const HISTORY: [&str; 3] = ["from m0", "from m1", "from m2"];

/// A founder with a second device, an admin, a writer and a reader. All but the reader have said something.
struct Theft {
    team: Team,
    tablet: usize,
    /// The last fact from before the theft.
    last_good: String,
}

impl Theft {
    fn new() -> Self {
        let mut team = Team::new(&[Role::Admin, Role::Writer, Role::Reader], |_| ());
        let link = team.world.command(0, |tx| tx.devices().link_device()).unwrap();
        team.converge();
        let tablet = team.world.collect(&link).unwrap();
        team.converge();
        [tablet, 1, 2].into_iter().zip(HISTORY).for_each(|(phone, text)| team.say(phone, text));
        team.converge();
        let last = team.world.log_of(0, team.group).pop().unwrap();
        let last_good = Fact::decode(&last).unwrap().id(team.group).to_string();
        Self { team, tablet, last_good }
    }

    /// Has `stolen` remove members with cuts that keep nothing.
    fn purge(&mut self, stolen: usize, victims: &[&str]) {
        let keys: Vec<_> =
            victims.iter().map(|it| self.team.world.authorities[*it].public()).collect();
        let other = if stolen == 0 { self.tablet } else { 0 };
        self.team.forge_into(stolen, other, |thief| {
            for key in keys {
                thief
                    .write(Body::Removal(Removal { target: Target::Member(key), cut: Vec::new() }));
            }
        });
        self.team.converge();
        assert!(self.team.statuses(other).contains(&Status::Withdrawn));
    }

    fn roll_back(&mut self, by: usize, stolen: usize, kit: bool) -> ampoule::Result<Vec<String>> {
        let (id, kit) =
            (self.id_of(stolen), kit.then(|| self.team.world.authorities["m0"].clone()));
        let restored = (self.team.world).command(by, |tx| {
            tx.devices().remove_device_as_of(&id, &[], kit.as_ref(), &self.last_good)
        });
        self.team.converge();
        restored
    }

    fn id_of(&self, phone: usize) -> String {
        format!("{:.16}", self.team.world.phones[phone].key)
    }

    /// Everyone has its old role and the whole history, and reads what is said next.
    #[track_caller]
    fn assert_all_is_as_before(&mut self, owner: usize) {
        self.team.say(2, "back again");
        self.team.converge();
        for phone in [owner, 1, 2, 3] {
            let mut members = self.team.status(phone).members;
            members.sort_by_key(|it| it.identity.clone());
            let roles = members.iter().map(|it| it.role);
            assert!(roles.eq([Role::Admin, Role::Admin, Role::Writer, Role::Reader]), "on {phone}");
            assert_eq!(self.team.texts(phone), [&HISTORY[..], &["back again"]].concat());
        }
    }

    fn set_retention(&mut self, by: usize, keep: Option<u64>) {
        let Team { world, group } = &mut self.team;
        world
            .command(by, |tx| tx.membership().change_policy(*group, |it| it.keep_messages = keep))
            .unwrap();
        self.team.converge();
    }
}

#[test]
fn removing_a_device_as_of_a_fact_gives_its_victims_their_places_and_history_back() {
    for victims in [&["m2", "m3"][..], &["m1", "m2", "m3"]] {
        let mut theft = Theft::new();
        theft.team.say(theft.tablet, "from the thief");
        theft.purge(theft.tablet, victims);
        assert_eq!(theft.roll_back(0, theft.tablet, false).unwrap(), victims);
        theft.assert_all_is_as_before(0);
        assert!(!theft.team.world.sync(theft.tablet));
    }
}

#[test]
fn a_device_that_is_removed_already_can_still_be_rolled_back() {
    let mut theft = Theft::new();
    theft.purge(theft.tablet, &["m2"]);
    let id = theft.id_of(theft.tablet);
    theft.team.world.command(0, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    theft.team.converge();
    assert_eq!(theft.team.members(1), ["m0", "m1", "m3"]);
    assert_eq!(theft.roll_back(0, theft.tablet, false).unwrap(), ["m2"]);
    theft.assert_all_is_as_before(0);
}

#[test]
fn it_takes_the_kit_to_roll_back_the_device_that_linked_this_one() {
    let mut theft = Theft::new();
    theft.purge(0, &["m2"]);
    assert_eq!(theft.roll_back(theft.tablet, 0, false).unwrap_err().kind(), ErrorKind::KitNeeded);
    assert_eq!(theft.roll_back(theft.tablet, 0, true).unwrap(), ["m2"]);
    theft.assert_all_is_as_before(theft.tablet);
}

#[test]
fn the_kit_takes_back_a_thiefs_leave_in_the_founders_name() {
    let mut theft = Theft::new();
    theft.purge(theft.tablet, &["m2"]);
    let group = theft.team.group;
    theft.team.world.command(theft.tablet, |tx| tx.membership().leave(group)).unwrap();
    theft.team.converge();
    assert_eq!(theft.team.members(1), ["m1", "m3"]);
    assert_eq!(theft.roll_back(0, theft.tablet, false).unwrap_err().kind(), ErrorKind::KitNeeded);
    assert_eq!(theft.roll_back(0, theft.tablet, true).unwrap(), ["m2"]);
    assert!(theft.team.notices(0).contains(&NoticeKind::Stalled));
    assert_eq!(theft.team.members(1), ["m1", "m3"], "nobody comes back without a member's help");
    theft.team.carry(0, 1);
    theft.team.converge();
    theft.assert_all_is_as_before(0);
}

/// `owner` removes its tablet, whose leave gets to the relay first. The owner then connects, with a message to send.
/// No other device is connected.
fn lose_the_race_with_a_leave(owner: usize) -> Team {
    let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
    let link = team.world.command(owner, |tx| tx.devices().link_device()).unwrap();
    team.converge();
    let (tablet, group) = (team.world.collect(&link).unwrap(), team.group);
    team.converge();
    team.world.open_wires(None).into_iter().for_each(|wire| team.world.cut(wire));
    team.world.settle();

    let id = format!("{:.16}", team.world.phones[tablet].key);
    team.world.command(owner, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    team.world.command(tablet, |tx| tx.membership().leave(group)).unwrap();
    team.world.sync(tablet);
    team.queue(owner, &["still here".to_owned()]);
    team.world.dial(Host::Phone(owner), Host::Relay);
    team.world.settle();
    assert_eq!(team.notices(owner), [NoticeKind::Stalled]);
    assert_eq!(team.statuses(owner), [Status::Queued]);
    team
}

#[test]
fn a_bundle_carries_the_removal_that_voids_a_leave_which_the_relay_has_taken() {
    let mut team = lose_the_race_with_a_leave(0);
    team.converge();
    assert_eq!(team.members(1), ["m1", "m2"]);
    team.carry(0, 1);
    team.converge();
    assert_eq!(team.members(1), ["m0", "m1", "m2"]);
    assert_eq!(team.texts(2), ["still here"]);
}

#[test]
fn a_connected_device_that_holds_a_leave_to_be_void_learns_of_the_cut_that_answers_it() {
    let mut team = lose_the_race_with_a_leave(2);
    team.converge();
    assert_eq!(team.members(2), ["m0", "m1"]);
    assert_eq!(team.statuses(2), [Status::Failed]);
}

#[test]
fn a_rollback_does_not_add_a_member_whom_an_honest_admin_has_removed_too() {
    let mut theft = Theft::new();
    theft.team.remove(1, "m2");
    theft.purge(theft.tablet, &["m2", "m3"]);
    assert_eq!(theft.roll_back(0, theft.tablet, false).unwrap(), ["m3"]);
    assert_eq!(theft.team.members(1), ["m0", "m1", "m3"]);
    assert_eq!(theft.team.texts(1), HISTORY);
}

#[test]
fn a_reissued_removal_keeps_what_the_reissuing_device_had_shown() {
    let mut team = Team::new(&[Role::Admin, Role::Admin, Role::Writer], |_| ());
    team.say(3, "worth keeping");
    team.converge();
    let target = Target::Member(team.world.authorities["m3"].public());
    team.forge_into(1, 2, |admin| {
        admin.write(Body::Removal(Removal { target, cut: Vec::new() }));
    });
    assert_eq!(team.statuses(2), [Status::Withdrawn]);
    // The founder has not seen that removal, and so voids it.
    team.remove(0, "m1");
    team.converge();
    for phone in [0, 2] {
        assert_eq!(team.members(phone), ["m0", "m2"]);
        assert_eq!(team.texts(phone), ["worth keeping"]);
    }
}

#[test]
fn text_that_a_shortening_hides_comes_back_when_the_policy_is_voided() {
    let mut theft = Theft::new();
    theft.set_retention(theft.tablet, Some(1));
    theft.team.world.wait(13 * DAY);
    assert!(theft.team.notices(2).contains(&NoticeKind::RetentionShortened));
    assert_eq!(theft.team.statuses(2), [Status::Expired; 3]);
    assert!(theft.roll_back(0, theft.tablet, false).unwrap().is_empty());
    theft.assert_all_is_as_before(0);
}

#[test]
fn hidden_text_is_erased_after_14_days_or_by_the_devices_own_collection() {
    for (days, erased) in [(13, [true, false]), (15, [true, true])] {
        let mut theft = Theft::new();
        theft.set_retention(theft.tablet, Some(1));
        theft.team.world.call(1, |device| device.collect()).unwrap();
        theft.team.world.wait(days * DAY);
        theft.set_retention(0, None);
        assert_eq!([1, 2].map(|phone| theft.team.texts(phone).is_empty()), erased);
    }
}

#[test]
fn text_from_after_a_shortening_is_erased_on_time_beside_the_text_that_is_only_hidden() {
    let mut theft = Theft::new();
    theft.set_retention(0, Some(60 * 60));
    theft.team.say(1, "meant to go");
    theft.team.converge();
    theft.team.world.wait(DAY);
    theft.set_retention(0, None);
    assert_eq!(theft.team.statuses(2)[3], Status::Expired);
    assert_eq!(theft.team.texts(2), HISTORY);
    assert_eq!(theft.team.world.problems(crate::world::Host::Phone(2)), [""; 0]);
}

#[test]
fn a_clock_that_was_ahead_at_a_shortening_does_not_prolong_the_reprieve() {
    let mut theft = Theft::new();
    let (team, year) = (&mut theft.team, 365_000 * DAY as i64);
    team.world.phones[0].skew.store(year, Ordering::Relaxed);
    let shorten = |policy: &mut Policy| policy.keep_messages = Some(DAY);
    team.world.command(0, |tx| tx.membership().change_policy(team.group, shorten)).unwrap();
    team.world.phones[0].skew.store(0, Ordering::Relaxed);
    team.converge();
    team.world.wait(15 * DAY);
    theft.set_retention(0, None);
    assert_eq!(theft.team.statuses(0), [Status::Expired; 3]);
}
