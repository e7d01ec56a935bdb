//! A sync costs what has changed, however many groups there are.

use ampoule::engine::SyncRequest;
use ampoule::{Policy, Role};

use crate::team::Team;
use crate::world::Host;

impl Team {
    /// Founds further groups of devices 0 and 1. The last becomes the team's group.
    fn found(&mut self, names: std::ops::Range<usize>) {
        for name in names.map(|number| format!("g{number}")) {
            let group =
                self.world.command(0, |tx| tx.membership().create_group(&name, Policy::default()));
            self.group = group.unwrap().id;
            self.add(0, "m1", Role::Writer);
        }
        self.converge();
    }

    /// The bytes of a sync of device 1 after a restart.
    fn cost(&mut self) -> u64 {
        self.world.crash(Host::Phone(1));
        let traffic = self.world.request_sync(1, SyncRequest::default()).unwrap().unwrap();
        self.world.disconnect(1);
        traffic.bytes_sent + traffic.bytes_received
    }
}

#[test]
fn unchanged_groups_cost_next_to_nothing_and_a_changed_one_among_them_is_found() {
    let mut team = Team::writers(1);
    let few = [team.cost(), team.cost()][1];
    team.found(0..50);
    let many = [team.cost(), team.cost()][1];
    assert!(many < few + 500, "{few} bytes with one group, and {many} with 51");

    team.say(0, "news");
    team.queue(1, &["reply".to_owned()]);
    let changed = team.cost();
    assert!(changed < many + 16_000, "{changed} bytes");
    assert!(team.world.sync(0));
    assert_eq!(team.texts(0), team.texts(1));
    assert_eq!(team.texts(1).len(), 2);
}

#[test]
fn a_summary_shows_what_a_restored_relay_has_lost() {
    let mut team = Team::writers(1);
    team.found(0..2);
    let backup = team.world.relay_disk.copy();
    team.say(1, "lost by the relay");
    team.cost();
    team.world.relay_disk = backup;
    team.world.crash(Host::Relay);
    team.cost();
    assert!(team.world.sync(0));
    assert_eq!(team.texts(0), ["lost by the relay"]);
}
