//! Details and roles where they cross additions and cuts.

use ampoule::{Role, Status};

use crate::team::Team;

impl Team {
    fn set_title(&mut self, by: usize, title: &str) {
        let (group, title) = (self.group, Some(title.to_owned()));
        self.world.command(by, |tx| tx.details().change(group, |it| it.title = title)).unwrap();
    }

    fn title(&mut self, phone: usize) -> Option<String> {
        self.world.command(phone, |tx| tx.details().of_group(self.group)).unwrap().title
    }
}

#[test]
fn a_cut_takes_back_a_title_and_the_one_before_it_returns() {
    let mut team = Team::writers(2);
    team.set_title(0, "plans");
    team.converge();
    team.remove(0, "m1");
    team.set_title(1, "vandalised");
    assert!(team.world.sync(1) && team.world.sync(2));
    assert_eq!(team.title(2).as_deref(), Some("vandalised"));

    team.converge();
    assert_eq!([0, 2].map(|it| team.title(it)), ["plans"; 2].map(|it| Some(it.to_owned())));
}

#[test]
fn a_newcomer_gets_a_title_that_crossed_its_addition_whichever_side_comes_back() {
    for (first, second) in [(0, 1), (1, 0)] {
        let mut team = Team::writers(1);
        let newcomer = team.world.join("late");
        team.converge();
        team.add(0, "late", Role::Reader);
        team.set_title(1, "crossed");
        // An export writes what is queued, so neither has seen the other's fact.
        [0, 1].into_iter().for_each(|phone| drop(team.world.export(phone)));

        assert!([first, second, newcomer].into_iter().all(|phone| team.world.sync(phone)));
        assert_eq!(team.title(newcomer).as_deref(), Some("crossed"));
    }
}

#[test]
fn what_a_lowered_admin_sent_meanwhile_counts_once_if_it_may_still_write() {
    for (role, status) in [(Role::Writer, Status::Read), (Role::Reader, Status::Withdrawn)] {
        let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
        team.say(1, "held");
        team.converge();
        let group = team.group;
        assert!(team.world.command(0, |tx| tx.membership().set_role(group, "m1", role)).unwrap());
        team.say(1, "crossed");
        team.converge();

        for phone in 0..3 {
            assert_eq!(team.statuses(phone), [Status::Read, status], "{role} on {phone}");
        }
        assert!(team.world.command(1, |tx| tx.membership().remove(group, &["m2".into()])).is_err());
    }
}

#[test]
fn a_title_that_crossed_a_compromise_reaches_those_who_erased_its_root() {
    let mut team = Team::writers(2);
    team.set_title(1, "crossed");
    team.world.export(1).unwrap();
    team.rekey(0, true);
    assert!(team.world.sync(2));
    team.converge();
    assert_eq!(team.title(2).as_deref(), Some("crossed"));
}

#[test]
fn a_title_outranks_one_under_a_long_chain_of_void_roots() {
    let mut team = Team::writers(2);
    team.remove(0, "m1");
    for _ in 0..40 {
        team.rekey(1, false);
    }
    assert!(team.world.sync(2));
    team.set_title(2, "high");
    assert!(team.world.sync(2));
    team.converge();

    team.set_title(0, "later");
    team.converge();
    assert_eq!(team.title(2).as_deref(), Some("later"));
}

#[test]
fn a_device_that_is_recovered_from_an_old_bundle_gets_a_title_whose_author_is_away() {
    let mut team = Team::writers(1);
    let bundle = team.world.export(1).unwrap();
    team.rekey(0, false);
    team.set_title(1, "newer than the bundle");
    team.converge();
    team.world.disconnect(1);
    let recovered = team.world.recover("m1", Some(&bundle), false);
    assert!([recovered, 0, recovered].into_iter().all(|phone| team.world.sync(phone)));
    assert_eq!(team.title(recovered).as_deref(), Some("newer than the bundle"));
}
