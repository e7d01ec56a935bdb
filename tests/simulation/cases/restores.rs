//! A relay goes back to an early backup, and one device gives it all again.

use ampoule::Role;

use crate::team::Team;
use crate::world::{Host, World};

#[test]
fn a_reader_whose_seat_rests_on_more_facts_than_a_request_holds_gives_the_group_back() {
    let world = World::new(1);
    let first_day = world.relay_disk.copy();
    let mut team = Team::in_world(world, &[Role::Writer], |_| ());
    for _ in 0..300 {
        team.world.command(0, |tx| tx.membership().rekey(team.group, false)).unwrap();
    }
    let late = team.world.join("late");
    team.world.sync(0);
    team.add(0, "late", Role::Reader);
    team.say(0, "hello");
    team.world.sync(late);

    team.world.relay_disk = first_day;
    team.world.crash(Host::Relay);
    assert!(team.world.sync(late));
    let recovered = team.world.recover("m1", None, true);
    assert_eq!(team.texts(recovered), ["hello"]);
    assert!(team.world.problems(Host::Relay).is_empty());
}
