//! A group moves to a successor while its members send, remove, crash and propose others.

use std::collections::BTreeSet;

use ampoule::{ChannelId, Event, GroupId, NoticeKind, PersonState, Role, Status};
use rand::RngExt;

use crate::team::{Team, numbered};
use crate::world::{DAY, Host, World};

impl Team {
    fn propose(&mut self, by: usize) -> GroupId {
        let group = self.current(by);
        self.world.command(by, |tx| tx.renewals().propose(group, false)).unwrap().successor
    }

    fn approve(&mut self, by: usize, successor: GroupId, kit: Option<&str>) {
        let (group, kit) =
            (self.current(by), kit.map(|member| self.world.authorities[member].clone()));
        self.world.command(by, |tx| tx.renewals().approve(group, successor, kit.as_ref())).unwrap();
    }

    /// Has `by` propose, and the founder approve with the kit. Only the two have heard of it.
    pub(super) fn hand_over(&mut self, by: usize) -> GroupId {
        let successor = self.propose(by);
        assert!(self.world.sync(by) && self.world.sync(0));
        self.approve(0, successor, Some("m0"));
        assert!(self.world.sync(0) && self.world.sync(by));
        successor
    }

    fn current(&mut self, phone: usize) -> GroupId {
        self.world.command(phone, |tx| Ok(tx.groups().current(self.group))).unwrap()
    }

    fn present(&mut self, phone: usize) -> Vec<String> {
        let group = self.current(phone);
        let status = self.world.command(phone, |tx| tx.inspector().status(group)).unwrap();
        BTreeSet::from_iter(status.members.into_iter().map(|it| it.identity)).into_iter().collect()
    }

    /// All that a device can read in any journal, shown or not, once it has been given all that `source` has.
    fn readable(&mut self, phone: usize, source: usize) -> BTreeSet<String> {
        self.carry(source, phone);
        let events = self.world.command(phone, |tx| tx.messages().events(&mut 0, true)).unwrap();
        let text = |(_, event)| {
            if let Event::Message { message, .. } = event {
                message.text().map(str::to_owned)
            } else {
                None
            }
        };
        events.into_iter().filter_map(text).collect()
    }

    fn journals(&mut self, phone: usize) -> usize {
        self.world.command(phone, |tx| Ok(tx.groups().journals().len())).unwrap()
    }
}

#[test]
fn only_the_most_senior_admins_have_a_vote_and_only_once_the_founder_has_gone() {
    let mut team = Team::new(&[Role::Admin, Role::Admin, Role::Admin, Role::Writer], |_| ());
    for puppet in ["p1", "p2", "p3"] {
        team.world.join(puppet);
        team.world.sync(1);
        team.add(1, puppet, Role::Admin);
    }
    team.converge();
    let (old, successor) = (team.group, team.propose(1));
    team.converge();
    [1, 5, 6, 7].into_iter().for_each(|phone| team.approve(phone, successor, None));
    team.converge();
    assert_eq!(team.current(4), old);
    let mut with_founder = team.world.command(4, |tx| tx.renewals().proposed(old)).unwrap();
    assert_eq!(with_founder.remove(0).approvals.len(), 4);

    team.world.call_relay(|relay| relay.set_state("m0", PersonState::Removed)).unwrap();
    team.converge();
    assert_eq!(
        team.current(4),
        old,
        "one of three is no majority, however many admins it has made"
    );
    team.approve(2, successor, None);
    team.converge();
    assert_eq!([team.current(3), team.current(4)], [successor; 2]);
}

#[test]
fn a_majority_of_admins_moves_nobody_else_while_the_founder_is_there() {
    let mut team = Team::new(&[Role::Admin, Role::Admin, Role::Writer], |_| ());
    let successor = team.propose(1);
    team.converge();
    [1, 2].into_iter().for_each(|phone| team.approve(phone, successor, None));
    team.converge();
    assert_eq!(
        [0, 1, 2, 3].map(|phone| team.current(phone) == successor),
        [false, true, true, false]
    );
    assert_eq!(team.world.command(3, |tx| Ok(tx.groups().list().len())).unwrap(), 1);
}

#[test]
fn a_later_cut_in_the_old_journal_takes_back_neither_the_move_nor_what_was_shown() {
    let mut team = Team::writers(2);
    let stale = team.world.copy_home(0);
    team.say(2, "shown");
    team.world.sync(1);
    let successor = team.hand_over(1);
    team.world.sync(2);
    team.world.command(1, |tx| tx.membership().remove(successor, &["m0".to_owned()])).unwrap();
    team.world.sync(1);

    // A copy of the old founder's device has seen none of that. Its cuts keep nothing, and it writes on.
    ["m1", "m2"].into_iter().for_each(|member| team.remove(stale, member));
    team.queue(stale, &["from the old founder".to_owned()]);
    let bundle = team.world.export(stale).unwrap();
    team.world.call_relay(|relay| relay.import(&mut &bundle.encode(100)[..])).unwrap();
    team.world.import(2, &bundle, 100).unwrap();
    team.say(1, "after");
    let recovered = team.world.recover("m2", None, false);
    let from_bundle =
        team.world.export(2).map(|bundle| team.world.recover("m2", Some(&bundle), false)).unwrap();
    for phone in [1, 2, recovered, from_bundle] {
        team.world.sync(phone);
        assert_eq!(
            (team.current(phone), team.present(phone)),
            (successor, vec!["m1".to_owned(), "m2".to_owned()])
        );
        assert_eq!(team.texts(phone)[0], "shown");
        assert!(team.texts(phone).len() <= 2 && team.world.problems(Host::Phone(phone)).is_empty());
    }
    assert_eq!(team.texts(recovered), ["shown", "after"]);
}

#[test]
fn a_member_who_is_out_of_the_successor_reads_and_shows_nothing_more_in_the_old_journal() {
    let mut team = Team::writers(2);
    team.say(1, "before");
    team.converge();
    let successor = team.hand_over(1);
    team.world.command(1, |tx| tx.membership().remove(successor, &["m2".to_owned()])).unwrap();
    team.queue(2, &["slipped in".to_owned()]);
    team.carry(2, 1);
    let (group, general) = (team.group, ChannelId::general(team.group));
    let first = team.world.history(1, group, general).unwrap()[0].reference();
    team.world.command(1, |tx| tx.messages().edit(group, general, first, "edited".into())).unwrap();
    assert!(team.world.sync(1) && team.world.sync(0));
    for phone in [0, 1] {
        assert_eq!(
            (team.texts(phone), team.statuses(phone)),
            (vec!["edited".to_owned()], vec![Status::Read, Status::Withdrawn])
        );
    }
    team.carry(1, 2);
    assert_eq!(team.texts(2)[0], "before");
}

#[test]
fn a_removal_that_races_the_move_is_repeated_and_senders_exclude_that_member_meanwhile() {
    let mut team = Team::new(&[Role::Writer, Role::Admin, Role::Writer, Role::Admin], |_| ());
    team.world.join("late");
    team.world.sync(0);
    let stale = team.world.copy_home(0);
    team.remove(stale, "m4");
    team.add(stale, "late", Role::Writer);
    team.hand_over(1);
    team.world.sync(3);
    team.carry(stale, 3);
    team.say(3, "not for m4");
    assert!(team.present(3).contains(&"m4".to_owned()));
    assert!(team.readable(4, 3).is_empty());

    team.converge();
    assert_eq!(team.present(3), ["late", "m0", "m1", "m2", "m3"]);
    assert_eq!(team.texts(2), ["not for m4"]);
    assert_eq!(team.current(5), team.current(1));
}

#[test]
fn of_two_approved_successors_a_device_follows_the_first_that_it_meets_and_reports_the_other() {
    let mut team = Team::writers(3);
    let (twin, rivals) = (team.link(0), [team.propose(1), team.propose(2)]);
    team.converge();
    team.approve(0, rivals[0], Some("m0"));
    team.approve(twin, rivals[1], Some("m0"));
    team.carry(0, 1);
    team.carry(twin, 3);
    team.converge();
    assert_eq!([team.current(1), team.current(3)], rivals);
    for phone in [1, 3] {
        let events = team.world.command(phone, |tx| tx.messages().events(&mut 0, false)).unwrap();
        let is_report = |(_, it): &&(u64, Event)| matches!(it, Event::Notice(it) if it.reason().contains("second approved"));
        assert_eq!(events.iter().filter(is_report).count(), 1);
        assert_eq!(team.world.command(phone, |tx| Ok(tx.groups().list().len())).unwrap(), 2);
    }
}

#[test]
fn an_expired_predecessor_is_dropped_everywhere_and_stays_away() {
    let mut team =
        Team::new(&[Role::Writer, Role::Writer], |policy| policy.keep_messages = Some(20 * DAY));
    let sleeper = team.link(2);
    team.say(1, "old");
    team.converge();
    let (old, successor) = (team.group, team.hand_over(1));
    let groups = |team: &mut Team| team.world.call_relay(|relay| Ok(relay.stats().groups)).unwrap();
    for (days, journals) in [(1, 2), (1, 2), (17, 2), (3, 1), (1, 1)] {
        team.world.wait(days * DAY);
        for phone in 0..3 {
            assert!(team.world.sync(phone));
            team.world.call(phone, |device| device.collect()).unwrap();
            assert_eq!(team.journals(phone), journals);
        }
    }
    assert_eq!(groups(&mut team), 1);
    assert!(team.world.sync(sleeper) && team.world.sync(sleeper));
    assert_eq!((team.current(sleeper), groups(&mut team)), (successor, 1));
    assert!(!team.notices(sleeper).contains(&NoticeKind::Stalled));

    team.carry(sleeper, 1);
    team.say(1, "by the old handle");
    team.converge();
    assert_eq!((team.journals(1), team.texts(0)), (1, vec!["by the old handle".to_owned()]));
    assert!(team.world.log_of(1, old).is_empty() && team.world.problems(Host::Relay).is_empty());
}

#[test]
fn a_device_that_has_missed_many_moves_hears_of_them_in_order_and_by_the_groups_name() {
    let mut team = Team::writers(1);
    let successors: Vec<_> = (0..8).map(|_| team.hand_over(0)).collect();
    assert!(team.world.sync(1));
    let (mut moves, mut notices) = (Vec::new(), Vec::new());
    for (_, event) in team.world.command(1, |tx| tx.messages().events(&mut 0, false)).unwrap() {
        match event {
            Event::GroupRenewed { successor, .. } => moves.push(successor),
            Event::Notice(notice) => notices.push(notice.to_string()),
            _ => {}
        }
    }
    assert_eq!(moves, successors);
    assert_eq!(notices, ["g has moved to a new journal, whose founder is m0"; 8]);
}

#[test]
fn admins_are_told_once_that_a_log_has_grown_large() {
    let mut team = Team::writers(1);
    let junk = (0..200_000u32).map(|number| number.to_be_bytes().to_vec()).collect();
    let bundle = team.world.export(0).unwrap().with_only(team.group, junk);
    for (phone, count) in [(0, 1), (1, 0)] {
        team.world.import(phone, &bundle, 2000).unwrap();
        team.carry(1 - phone, phone);
        assert_eq!(
            team.notices(phone).iter().filter(|it| **it == NoticeKind::LargeLog).count(),
            count
        );
    }
}

/// Device 1 takes the group over at a random moment, while everyone sends, syncs and crashes and device 4 is removed.
fn race(seed: u64) {
    let roles = [Role::Writer, Role::Admin, Role::Writer, Role::Writer];
    let mut team = Team::in_world(World::new(seed), &roles, |_| ());
    let (mut sent, mut secret, mut successor) = (BTreeSet::new(), BTreeSet::new(), None);
    let [proposal, removal] = [(); 2].map(|()| team.world.rng.random_range(0..30));
    for (step, text) in numbered("text", 40).into_iter().enumerate() {
        let phone = team.world.rng.random_range(0..4);
        if step == proposal {
            successor = Some(team.propose(1));
        }
        if step == removal {
            let group = team.current(2);
            team.world.command(2, |tx| tx.membership().remove(group, &["m4".to_owned()])).unwrap();
        }
        match team.world.rng.random_range(0..8) {
            0 => team.world.crash(Host::Phone(phone)),
            1 => team.world.crash(Host::Relay),
            2..=4 => drop(team.world.sync(phone)),
            _ => {
                team.queue(phone, std::slice::from_ref(&text));
                secret.extend((phone == 2 && step >= removal).then(|| text.clone()));
                sent.insert(text);
            }
        }
        let group = team.group;
        if let Some(successor) = successor.filter(|_| phone == 0)
            && !team.world.command(0, |tx| tx.renewals().proposed(group)).unwrap().is_empty()
        {
            team.approve(0, successor, Some("m0"));
        }
    }
    team.converge();
    team.approve(0, successor.unwrap(), Some("m0"));
    team.converge();
    let shown = team.texts(0);
    assert_eq!(
        (shown.len(), BTreeSet::from_iter(shown.clone())),
        (sent.len(), sent),
        "seed {seed}"
    );
    for phone in 0..4 {
        assert_eq!(
            (team.current(phone), team.texts(phone)),
            (successor.unwrap(), shown.clone()),
            "seed {seed}"
        );
        assert_eq!(team.present(phone), ["m0", "m1", "m2", "m3"], "seed {seed}");
    }
    assert!(team.readable(4, 0).is_disjoint(&secret), "seed {seed}");
}

/// `AMPOULE_RACES` sets the number of seeds.
#[test]
fn a_move_that_races_sends_crashes_and_a_removal_loses_nothing_and_leaks_nothing() {
    (0..std::env::var("AMPOULE_RACES").map_or(12, |count| count.parse().unwrap())).for_each(race);
}
