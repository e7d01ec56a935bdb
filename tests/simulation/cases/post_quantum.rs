//! Groups that move up to post-quantum roots and down again.

use std::sync::atomic::Ordering;

use ampoule::{
    Batching, ChannelId, Content, ErrorKind, Event, NoticeKind, PostQuantum, Role, Status,
};
use ampoule_journal::{Body, Fact, Grant, Kind};

use crate::mallory::Trick;
use crate::team::Team;
use crate::world::{DAY, HOUR, Host};

const NOTHING: [&str; 0] = [];

impl Team {
    /// The texts that a quantum computer gets out of the founder's log.
    fn exposed(&mut self) -> Vec<String> {
        let ledger = self.ledger(0);
        let ids: Vec<_> = ledger.open_to_a_quantum_computer(&[]).iter().map(|it| it.id).collect();
        let history = self.world.history(0, self.group, ChannelId::general(self.group)).unwrap();
        assert!(history.iter().all(|it| it.post_quantum != ids.contains(&it.id)));
        history
            .iter()
            .filter(|it| !it.post_quantum)
            .map(|it| it.text().unwrap().to_owned())
            .collect()
    }

    fn post_quantum(&mut self, phone: usize) -> PostQuantum {
        self.world.command(phone, |tx| tx.groups().post_quantum(self.group)).unwrap()
    }

    fn require(&mut self, by: usize, is_required: bool) -> ampoule::Result<()> {
        self.world.command(by, |tx| tx.groups().require_post_quantum(self.group, is_required))
    }

    fn warnings(&mut self, phone: usize) -> Vec<String> {
        let events = self.world.command(phone, |tx| tx.messages().events(&mut 0, false)).unwrap();
        let reason = |(_, event)| match event {
            Event::Notice(it) if it.kind == NoticeKind::PostQuantum => Some(it.reason().to_owned()),
            _ => None,
        };
        events.into_iter().filter_map(reason).collect()
    }

    fn join_classical(&mut self) -> usize {
        let phone = self.world.join_classical("old");
        self.converge();
        phone
    }

    fn says(&mut self, by: usize, text: &str) {
        self.say(by, text);
        self.converge();
    }

    /// Has an admin's device add a member without checking for its keys, as the first release does.
    fn seat_regardless(&mut self, by: usize, phone: usize) {
        let keyring = self.world.phones[phone].disk.keyring();
        let (member, devices) = (keyring.member().clone(), vec![keyring.card()]);
        self.forge(by, |admin| {
            admin.write(Body::Grant(Grant {
                member,
                devices,
                role: Role::Writer,
                after: Vec::new(),
            }));
        });
        self.converge();
    }
}

#[test]
fn the_founder_of_a_group_that_starts_out_classical_is_told_why() {
    let mut team = Team::new(&[], |_| ());
    let old = team.join_classical();
    let found = |team: &mut Team, name: &str| {
        team.converge();
        team.world
            .command(old, |tx| tx.membership().create_group(name, Default::default()))
            .unwrap();
    };
    team.world.upgrade(old);
    found(&mut team, "early");
    let founder = team.world.phones[0].member.clone();
    let direct = team.world.command(old, |tx| tx.membership().direct(&founder)).unwrap();
    let cause = "is not post-quantum: the kit of old, which old added, has no such key";
    let warnings = ["early", &direct.name].map(|name| format!("{name} {cause}"));
    assert_eq!(team.warnings(old), warnings);

    team.world.upgrade_kit(old).unwrap();
    found(&mut team, "late");
    assert_eq!(team.warnings(old), warnings);
}

#[test]
fn a_group_steps_down_aloud_and_up_by_itself_and_a_kit_recovers_all_of_it() {
    let mut team = Team::new(&[Role::Admin], |_| ());
    let old = team.join_classical();
    team.says(1, "up");
    team.add(1, "old", Role::Writer);
    team.converge();
    let warning = "g is no longer post-quantum: a device of old, which m1 added, has no such key, \
                   the kit of old, which m1 added, has no such key";
    assert_eq!([0, 1].map(|phone| team.warnings(phone)), [[warning]; 2]);
    team.says(0, "down");

    team.world.upgrade(old);
    team.converge();
    let halfway = team.post_quantum(0);
    assert!(
        !halfway.is_active
            && halfway.classical_devices.is_empty()
            && halfway.classical_kits == ["old"]
    );
    team.says(old, "still down");
    assert!(team.world.upgrade_kit(old).unwrap() && !team.world.upgrade_kit(old).unwrap());
    team.converge();
    assert!(team.post_quantum(0).is_active);
    team.says(1, "up again");
    assert_eq!(team.exposed(), ["down", "still down"]);

    let recovered = [("m1", 0), ("old", 1)]
        .map(|(member, missed)| (team.world.recover(member, None, true), missed));
    team.converge();
    team.says(0, "after recoveries");
    let all = ["up", "down", "still down", "up again", "after recoveries"];
    for (phone, missed) in recovered {
        assert_eq!(team.texts(phone), all[missed..]);
        assert_eq!(team.world.problems(Host::Phone(phone)), NOTHING);
    }
    let (linked, kit) = (team.link(0), team.world.authorities["m0"].clone());
    assert_eq!(team.world.command(linked, |tx| tx.recovery().backfill(&kit)).unwrap(), 5);
    assert_eq!((team.exposed().len(), team.warnings(0).len()), (2, 1));
}

#[test]
fn a_recovery_from_a_bundle_does_not_step_connected_devices_down() {
    let mut team = Team::writers(2);
    let bundle = team.world.export(1).unwrap();
    let recovered = team.world.recover("m1", Some(&bundle), false);
    team.world.network.latencies.insert(recovered, 400);
    team.world.stay_connected(0);
    team.world.stay_connected(recovered);
    for number in 0..60 {
        team.queue(0, &[format!("text {number}")]);
        team.world.run(200);
    }
    team.world.run(3000);
    assert!(team.texts(recovered).contains(&"text 59".to_owned()));
    assert_eq!((team.exposed(), team.warnings(0)), (Vec::new(), Vec::new()));
}

#[test]
fn a_device_that_was_away_hears_of_a_step_down_that_is_over() {
    let mut team = Team::writers(1);
    team.join_classical();
    team.add(0, "old", Role::Writer);
    team.say(0, "down");
    team.remove(0, "old");
    team.say(0, "up");
    assert!(team.world.sync(1));
    assert_eq!(team.warnings(1), ["g was not post-quantum for a while, and is so again"]);
}

#[test]
fn where_it_is_required_a_classical_member_is_refused_and_reads_nothing_if_seated_all_the_same() {
    let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
    let (old, group) = (team.join_classical(), team.group);
    assert_eq!(team.require(2, true).unwrap_err().kind(), ErrorKind::NotPermitted);
    team.require(0, true).unwrap();
    team.converge();
    let refusal =
        team.world.command(1, |tx| tx.membership().add(group, &["old".to_owned()], Role::Writer));
    assert_eq!(refusal.unwrap_err().kind(), ErrorKind::NotPermitted);

    team.seat_regardless(1, old);
    assert!(team.warnings(2)[0].starts_with(
        "g requires post-quantum keys, and seals nothing for these: a device of old, which m1 added"
    ));
    team.says(2, "kept from it");
    team.says(old, "from it");
    team.says(0, "kept from it too");
    assert_eq!(team.statuses(old), [Status::BeforeJoin, Status::Read, Status::BeforeJoin]);
    assert_eq!(team.exposed(), ["from it"]);
    let history = team.world.history(2, group, ChannelId::general(group)).unwrap();
    assert_eq!(
        Vec::from_iter(history.iter().map(|it| it.lacks_required_protection)),
        [false, true, false]
    );

    team.world.upgrade(old);
    team.converge();
    team.says(2, "for it too");
    assert_eq!(team.texts(old), ["from it", "for it too"]);
    team.require(0, false).unwrap();
    team.converge();
    assert_eq!(team.warnings(2)[1..], ["g no longer requires post-quantum keys"]);
    assert_eq!(team.require(0, true).unwrap_err().kind(), ErrorKind::NotYet);
}

#[test]
fn no_trick_of_a_member_makes_a_sender_seal_under_a_classical_root() {
    let mut team = Team::writers(2);
    team.require(0, true).unwrap();
    team.says(0, "first");
    for trick in [Trick::RootThatDoesNotOpen, Trick::SecretThatDoesNotOpen, Trick::Usurp] {
        team.forge(2, |mallory| mallory.play(trick).unwrap());
        team.say(0, &format!("{trick:?}"));
    }
    assert!(team.world.sync(1) && team.post_quantum(1).is_required);
    assert_eq!((team.texts(1).len(), team.exposed().len()), (4, 0));
}

#[test]
fn a_relay_cannot_give_a_seat_without_its_key_or_a_grant_without_the_requirement() {
    let mut team = Team::new(&[Role::Admin], |_| ());
    team.world.join("m2");
    team.require(0, true).unwrap();
    team.converge();
    team.add(1, "m2", Role::Writer);
    let (ledger, group) = (team.ledger(1), team.group);
    let grant = ledger.reducer.roster().active_grants().find(|it| it.identity == "m2").unwrap().id;
    let log = team.world.log_of(1, group);
    let needed = ledger.reducer.closure(&ledger.facts, vec![grant]).unwrap();
    let needed = needed.iter().map(|place| Fact::decode(&log[place.0 as usize - 1]).unwrap());
    let kinds: Vec<_> = needed.map(|fact| fact.kind).collect();
    assert!(kinds.ends_with(&[Kind::XWING_CARDS, Kind::POST_QUANTUM, Kind::GRANT]), "{kinds:?}");
}

#[test]
fn a_cut_takes_back_a_thiefs_lifting_of_the_requirement() {
    let mut team = Team::writers(1);
    team.require(0, true).unwrap();
    let stolen = team.link(0);
    team.require(stolen, false).unwrap();
    team.carry(stolen, 1);
    assert!(!team.post_quantum(1).is_required);
    let id = format!("{:.16}", team.world.phones[stolen].key);
    team.world.command(0, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    team.carry(0, 1);
    assert!(team.post_quantum(1).is_required);
}

#[test]
fn a_recovery_from_a_short_journal_does_not_lift_the_requirement() {
    let mut team = Team::writers(1);
    let short = team.world.export(0).unwrap();
    team.require(0, true).unwrap();
    team.converge();
    let (route, kit) =
        (team.world.phones[0].device.route().clone(), team.world.authorities["m0"].clone());
    let recovered = team.world.add_phone("m0", |it| {
        ampoule::engine::Device::recover(it, "m0", &route, kit, true).unwrap()
    });
    team.world.import(recovered, &short, 1000).unwrap();
    team.world.command(recovered, |tx| tx.recovery().finish_recovery(true)).unwrap();
    team.world.reboot(recovered);
    team.carry(recovered, 1);
    let facts = team.world.command(1, |tx| tx.inspector().facts(team.group, 0, 1000)).unwrap();
    assert!(facts.iter().any(|fact| fact.kind == "post-quantum" && fact.void));
    assert!(team.post_quantum(1).is_required);

    team.converge();
    team.require(recovered, false).unwrap();
    team.converge();
    assert!(!team.post_quantum(1).is_required);
}

#[test]
fn a_member_who_hides_its_own_key_is_named() {
    let mut team = Team::writers(0);
    let old = team.join_classical();
    team.add(0, "old", Role::Writer);
    team.world.upgrade(old);
    team.converge();
    team.world.upgrade_kit(old).unwrap();
    team.converge();
    assert!(team.post_quantum(0).is_active);
    let log = team.world.log_of(0, team.group);
    let key = log
        .iter()
        .map(|it| Fact::decode(it).unwrap())
        .rfind(|it| it.kind == Kind::XWING_KEY)
        .unwrap()
        .body;
    team.forge(old, |mallory| {
        (0..8).for_each(|_| _ = mallory.write(Body::Unknown(Kind::XWING_KEY, key.to_vec())))
    });
    assert!(!team.post_quantum(0).is_active);
    assert!(team.warnings(0)[1].contains("a device of old"));
}

#[test]
fn history_is_withheld_if_the_group_steps_down_while_it_is_uploaded() {
    let mut team = Team::writers(1);
    let (newcomer, group) = (team.world.join("m2"), team.group);
    team.join_classical();
    team.world.command(0, |tx| tx.sharing().set_shares_history(group, true)).unwrap();
    team.converge();
    team.says(1, "up");
    team.add(0, "m2", Role::Writer);
    team.converge();
    let files = team.world.cache(0);
    team.world.command(0, |tx| tx.sharing().prepare_shares(&files)).unwrap();
    team.add(0, "old", Role::Writer);
    for phone in [0, newcomer] {
        team.world.transfer(phone).unwrap();
        team.converge();
    }
    // The post, the share that is withheld, and that for the classical member.
    assert_eq!(team.ledger(0).sealings.len(), 3);
    assert_eq!(team.texts(newcomer), NOTHING);
}

#[test]
fn a_requirement_that_crosses_a_renewal_holds_in_the_successor() {
    let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
    team.require(0, true).unwrap();
    team.group = team.hand_over(1);
    team.converge();
    assert!(
        (0..3).all(|phone| team.post_quantum(phone).is_required && team.warnings(phone).is_empty())
    );
}

#[test]
fn secrets_that_are_made_at_once_all_open() {
    let mut team = Team::writers(2);
    for phone in 0..3 {
        team.world.command(phone, |tx| tx.membership().rekey(team.group, false)).unwrap();
        team.queue(phone, &[format!("from {phone}")]);
        team.world.export(phone).unwrap();
    }
    team.converge();
    assert!((0..3).all(|phone| team.texts(phone).len() == 3));
    assert_eq!(team.exposed(), NOTHING);
}

#[test]
fn a_linked_device_and_the_group_of_own_devices_are_post_quantum_from_the_start() {
    let mut team = Team::writers(1);
    let link = team.world.command(1, |tx| tx.devices().link_device()).unwrap();
    assert!(link.to_string().starts_with("ampoule://device/2/"));
    team.says(1, "before the link is used");
    let linked = team.world.collect(&link).unwrap();
    team.world.command(1, |tx| tx.settings().block("m0")).unwrap();
    team.converge();
    assert_eq!(team.texts(linked), ["before the link is used"]);

    let bundle = team.world.export(linked).unwrap();
    let facts = bundle
        .entries
        .iter()
        .filter_map(|(log, entry)| Some((*log, Fact::decode(&entry.payload).ok()?.kind)));
    let (facts, mut logs): (Vec<_>, _) = (facts.collect(), std::collections::BTreeSet::new());
    for [(_, before), (log, kind)] in facts.array_windows() {
        if *kind == Kind::WRAPS {
            assert_eq!(*before, Kind::GROUP_SECRET);
            logs.insert(log);
        }
    }
    assert!(logs.len() >= 2);
}

#[test]
fn a_successor_keeps_the_requirement() {
    let mut team = Team::new(&[Role::Admin, Role::Writer], |_| ());
    team.require(0, true).unwrap();
    team.converge();
    team.group = team.hand_over(1);
    team.converge();
    let (group, text) = (team.group, vec![Content::Text("renewed".to_owned())]);
    team.world
        .command(2, |tx| {
            tx.messages().send(group, ChannelId::general(group), text, Batching::OneByOne)
        })
        .unwrap();
    team.converge();
    assert!(team.post_quantum(2).is_required && team.warnings(2).is_empty());
    assert_eq!((team.texts(0), team.exposed()), (vec!["renewed".to_owned()], Vec::new()));
}

#[test]
fn history_that_was_sealed_post_quantum_is_not_shared_under_a_classical_root() {
    let mut team = Team::writers(1);
    let (old, group) = (team.join_classical(), team.group);
    team.world.command(0, |tx| tx.sharing().set_shares_history(group, true)).unwrap();
    team.converge();
    team.says(1, "up");
    team.add(0, "old", Role::Writer);
    team.converge();
    team.says(1, "down");
    let newcomer = team.world.join("m2");
    team.converge();
    team.add(0, "m2", Role::Writer);
    team.converge();
    for phone in [0, old, newcomer] {
        team.world.transfer(phone).unwrap();
        team.converge();
    }
    assert_eq!([old, newcomer].map(|phone| team.texts(phone)), [["down"]; 2]);
}

#[test]
fn an_idle_device_replaces_its_x_wing_key_after_a_month_and_still_reads() {
    let mut team = Team::writers(1);
    team.says(0, "early");
    team.rekey(0, false);
    team.converge();
    let is_exposed = |team: &mut Team| {
        let keyring = team.world.phones[1].disk.keyring();
        !team.ledger(1).open_to_a_quantum_computer(&[keyring]).is_empty()
    };
    team.says(0, "late");
    for (days, expected) in [(29, true), (1, true), (15, false)] {
        team.world.wait(days * DAY);
        team.converge();
        assert_eq!(is_exposed(&mut team), expected);
    }
    team.says(0, "much later");
    assert_eq!(team.texts(1), ["early", "late", "much later"]);
}

#[test]
fn a_clock_that_was_ahead_does_not_put_off_the_replacement_of_an_x_wing_key() {
    let mut team = Team::writers(1);
    let skew = team.world.phones[1].skew.clone();
    skew.store(20 * 1000 * HOUR as i64, Ordering::Relaxed);
    team.rekey(0, false);
    assert!(team.world.sync(0) && team.world.sync(1));
    skew.store(0, Ordering::Relaxed);
    team.says(0, "on time again");

    let keys = |team: &mut Team| {
        let log = team.world.log_of(0, team.group);
        log.iter().filter(|it| Fact::decode(it).unwrap().kind == Kind::XWING_KEY).count()
    };
    let before = keys(&mut team);
    team.world.wait(30 * DAY);
    team.converge();
    assert_eq!(keys(&mut team), before + 2);
}

#[test]
fn a_device_gets_no_seat_between_its_handshake_and_the_arrival_of_its_key() {
    let mut team = Team::writers(0);
    let (lost, group) = (team.world.join("m1"), team.group);
    let bundle = team.world.export(lost).unwrap();
    team.converge();
    let recovered = team.world.recover("m1", Some(&bundle), true);
    team.world.network.latencies.extend([(0, 10), (recovered, 400)]);
    [0, recovered].into_iter().for_each(|phone| team.world.stay_connected(phone));
    let mut refusals = 0;
    for _ in 0..60 {
        team.world.run(200);
        let added =
            team.world.command(0, |tx| tx.membership().add(group, &["m1".into()], Role::Writer));
        refusals += usize::from(added.is_err_and(|it| it.kind() == ErrorKind::UnknownIdentity));
        assert!(team.post_quantum(0).is_active);
    }
    assert!(refusals > 0);
    team.says(0, "welcome");
    assert_eq!((team.texts(recovered), team.exposed()), (vec!["welcome".to_owned()], vec![]));
}
