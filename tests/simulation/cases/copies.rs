//! A home that is copied to another machine, while the original may go on being used.

use ampoule::{NoticeKind, Role, Status};

use crate::team::{Team, numbered};
use crate::world::DAY;

fn live_seats(team: &mut Team) -> usize {
    team.ledger(0).reducer.roster().live_seats().count()
}

#[test]
fn both_copies_go_on_reading_and_are_told_what_happened() {
    let mut team = Team::writers(1);
    let (old, laptop) = (1, team.world.copy_home(1));
    team.say(laptop, "from the laptop");
    assert!(team.world.sync(old));
    numbered("text", 5).iter().for_each(|text| team.say(0, text));

    let expected = [vec!["from the laptop".to_owned()], numbered("text", 5)].concat();
    for copy in [laptop, old] {
        assert!(team.world.sync(copy));
        assert_eq!(team.texts(copy), expected);
        let notices = team.notices(copy);
        assert!(notices.contains(&NoticeKind::Cloned) && !notices.contains(&NoticeKind::Removed));
    }

    [old, laptop, 0].into_iter().for_each(|phone| team.say(phone, "still here"));
    team.converge();
    assert!([0, old, laptop].into_iter().all(|phone| team.texts(phone)[6..] == ["still here"; 3]));
    assert_eq!(live_seats(&mut team), 3, "the shared seat is given up");
}

#[test]
fn a_seat_whose_other_copy_never_returns_is_given_up_at_the_horizon() {
    let mut team = Team::writers(1);
    let backup = team.world.phones[1].disk.copy();
    team.say(1, "before the restore");
    team.world.restore(1, backup);
    team.converge();
    assert_eq!(live_seats(&mut team), 3);
    team.world.wait(14 * DAY);
    team.converge();
    assert_eq!(live_seats(&mut team), 2);
    team.say(0, "after");
    team.converge();
    assert_eq!(team.texts(1), ["before the restore", "after"]);
}

#[test]
fn a_message_that_one_copy_has_sent_is_not_listed_as_failed_on_the_other() {
    let mut team = Team::writers(1);
    team.queue(1, &["queued on both".to_owned()]);
    let copy = team.world.copy_home(1);
    assert!(team.world.sync(1) && team.world.sync(0));
    team.remove(0, "m1");
    team.add(0, "m1", Role::Writer);
    team.converge();
    assert_eq!(team.statuses(copy), [Status::Read]);
}

#[test]
fn a_message_that_crosses_the_other_copys_acknowledgement_is_sealed_again() {
    let mut team = Team::writers(1);
    team.rekey(0, false);
    team.converge();
    let laptop = team.world.copy_home(1);
    team.world.network.latencies.insert(laptop, 800);
    [0, 1, laptop].into_iter().for_each(|phone| team.world.stay_connected(phone));
    team.world.run(30_000);

    team.world.command(0, |tx| tx.membership().rekey(team.group, false)).unwrap();
    team.queue(laptop, &["crossed".to_owned()]);
    team.world.run(500);
    team.world.call(0, |device| device.collect()).unwrap();
    team.world.run(30_000);
    assert_eq!(team.texts(0), ["crossed"]);
}
