//! Members who write what no honest device would.

use ampoule::{Batching, NoticeKind, Status};
use ampoule_journal::*;

use crate::mallory::{Mallory, Trick};
use crate::team::{Team, numbered, small_window};
use crate::world::MINUTE;

#[test]
fn a_ciphertext_that_is_re_signed_or_moved_is_rejected() {
    let mut team = Team::writers(2);
    let (group, other) = (
        team.group,
        team.world
            .command(0, |tx| tx.membership().create_group("h", Policy::default()))
            .unwrap()
            .id,
    );
    team.world
        .command(0, |tx| tx.membership().add(other, &["m2".to_owned()], Role::Writer))
        .unwrap();
    let side = team.world.command(0, |tx| tx.membership().create_channel(group, "side")).unwrap().0;
    team.converge();
    let places = [
        (2, group, ChannelId::general(group)),
        (2, group, side),
        (2, other, ChannelId::general(other)),
    ];
    for (by, group, channel) in [(1, group, ChannelId::general(group))].into_iter().chain(places) {
        team.world
            .command(by, |tx| {
                tx.messages().send(group, channel, vec!["genuine".into()], Batching::Together)
            })
            .unwrap();
        team.world.sync(by);
    }
    team.converge();

    // A body with its ciphertext, id and nonce as they were, but under any checkpoint and generation.
    let bodies = |log: Vec<Vec<u8>>| -> Vec<Vec<u8>> {
        let facts = log.iter().map(|entry| Fact::decode(entry).unwrap());
        facts.filter(|fact| fact.kind == Kind::MESSAGE).map(|fact| fact.body.to_vec()).collect()
    };
    let ([theirs, own, in_side], [elsewhere]): ([_; 3], [_; 1]) = (
        bodies(team.world.log_of(2, group)).try_into().unwrap(),
        bodies(team.world.log_of(2, other)).try_into().unwrap(),
    );
    let moved = |body: &[u8], under: &[u8], generation| {
        let sealed = Messages::decode(body).unwrap().iter().next().unwrap();
        let mut body = MessagesBuilder::new(
            Messages::decode(under).unwrap().checkpoint,
            Generation(generation),
            1,
            0,
        );
        body.push(sealed.id, sealed.nonce, sealed.ciphertext, |_| Ok::<_, ()>(*sealed.tag))
            .unwrap();
        body.finish()
    };
    let forged = [
        theirs.clone(),
        moved(&own, &own, 5),
        moved(&own, &in_side, 1),
        moved(&elsewhere, &own, 0),
    ];
    team.forge(2, |mallory| forged.iter().for_each(|body| mallory.write_messages(body)));

    let ledger = team.ledger(0);
    let secrets = ledger.plunder(&team.world.phones[0].disk.keyrings());
    assert_eq!((ledger.sealings.len(), ledger.opened(&secrets).len()), (3 + 4, 3));
    // The copy that was only moved along keeps its id, and so hides behind the genuine one.
    let general = team.world.history(0, group, ChannelId::general(group)).unwrap();
    let mut seen: Vec<_> =
        general.iter().map(|it| (it.sender.as_str(), it.status.to_string())).collect();
    seen.sort();
    let expected = [("m1", "read"), ("m2", "read"), ("m2", "rejected"), ("m2", "rejected")];
    assert_eq!(seen, expected.map(|(sender, status)| (sender, status.to_owned())));
    let in_side: Vec<_> =
        team.world.history(0, group, side).unwrap().iter().map(|it| it.status).collect();
    assert_eq!(in_side, [Status::Read, Status::Rejected]);
}

#[test]
fn after_extreme_values_or_any_other_trick_the_rest_keep_talking() {
    let mut team = Team::new(&[Role::Writer, Role::Writer], small_window);
    let mut said = Vec::new();
    for trick in Trick::ALL {
        team.say(2, "mallory");
        team.converge();
        team.forge(2, |mallory| mallory.play(trick).unwrap());
        for phone in [0, 1] {
            said.push(format!("{phone} after {trick:?}"));
            team.say(phone, &said[said.len() - 1]);
        }
    }
    team.converge();
    for phone in [0, 1] {
        let mut texts = team.texts(phone);
        texts.retain(|text| text.contains(" after "));
        assert_eq!((texts, team.members(phone).len()), (said.clone(), 3));
    }
    assert_eq!(team.status(0).state_hash, team.status(1).state_hash);
}

#[test]
fn each_automatic_trigger_is_reported_and_brings_one_emergency_bump() {
    for trick in
        [Trick::WrongCommitment, Trick::Equivocate, Trick::Tamper, Trick::ImpossibleGeneration]
    {
        let mut team = Team::writers(1);
        team.say(1, "hello");
        team.converge();
        let epochs =
            |team: &mut Team| (team.status(0).context_epoch, team.status(0).channels[0].chan_epoch);
        let (roots, bumps) = epochs(&mut team);
        team.forge(1, |mallory| mallory.play(trick).unwrap());
        assert!(team.notices(0).contains(&NoticeKind::Suspicious), "{trick:?}");
        assert_eq!(epochs(&mut team), (roots, bumps), "only a sender acts on {trick:?}");
        team.say(0, "next");
        assert_eq!(epochs(&mut team), (roots + 1, bumps + 1), "{trick:?}");

        // Again within ten minutes it is only reported.
        let latest = team.world.export(0).unwrap();
        let mut mallory =
            Mallory::new(&mut team.world, 1, team.group, &latest.payloads(team.group)).unwrap();
        mallory.play(Trick::Tamper).unwrap();
        team.world.import(0, &latest.with_only(team.group, mallory.written), 9).unwrap();
        team.say(0, "soon");
        assert_eq!(epochs(&mut team), (roots + 1, bumps + 1), "{trick:?}");
        team.world.wait(10 * MINUTE);
        team.say(0, "later");
        assert_eq!(epochs(&mut team), (roots + 2, bumps + 2), "{trick:?}");
    }
}

#[test]
fn a_junior_admin_cannot_have_its_voided_removal_of_a_senior_issued_again() {
    let mut team = Team::new(&[Role::Admin], |_| ());
    let junior = team.world.join("junior");
    team.converge();
    team.add(1, "junior", Role::Admin);
    team.converge();
    let (senior, before) = (team.world.authorities["m1"].public(), team.world.export(0).unwrap());
    team.forge(junior, |mallory| {
        mallory.write(Body::Removal(Removal { target: Target::Member(senior), cut: Vec::new() }));
    });
    // The removal by m1 has not seen that fact, and so voids it.
    assert!(team.world.log_of(0, team.group).len() > before.payloads(team.group).len());
    team.remove(1, "junior");
    team.world.sync(1);
    team.converge();
    assert_eq!(
        (team.members(0), team.notices(0)),
        (vec!["m0".to_owned(), "m1".to_owned()], vec![])
    );
}

#[test]
fn a_voided_removal_of_the_largest_size_is_issued_again_without_its_padding() {
    let mut team = Team::new(&[Role::Admin, Role::Admin, Role::Writer], |_| ());
    let target = Target::Member(team.world.authorities["m3"].public());
    team.forge(1, |mallory| {
        let tips = |number: u32| SeatCut {
            seat: SeatId::from_bytes(blake3::hash(&number.to_be_bytes()).into()),
            control: Vec::new(),
            messages: Vec::new(),
        };
        mallory.control = None;
        mallory.write(Body::Removal(Removal { target, cut: (0..660).map(tips).collect() }));
        assert!(mallory.written[0].len() > MAX_FACT_LEN - 33);
    });
    let unaware = team.world.export(1).unwrap();
    let mut founder =
        Mallory::new(&mut team.world, 0, team.group, &unaware.payloads(team.group)).unwrap();
    let target = Target::Member(team.world.authorities["m1"].public());
    founder.write(Body::Removal(Removal { target, cut: Vec::new() }));
    let all = team.world.export(0).unwrap();
    team.world.import(2, &all, 100).unwrap();
    team.world.import(2, &all.with_only(team.group, founder.written), 100).unwrap();
    assert_eq!(
        (team.members(2), team.notices(2).contains(&NoticeKind::Stalled)),
        (vec!["m0".to_owned(), "m2".to_owned()], false)
    );
}

#[test]
fn an_alarm_bumps_only_the_channel_that_is_sent_to() {
    let mut team = Team::writers(1);
    team.say(1, "hello");
    team.converge();
    team.forge(1, |mallory| {
        let root = mallory.position().unwrap().0.root.id;
        for number in 0..50 {
            let channel = ChannelId::from_bytes([number; 32]);
            mallory.write(Body::Channel(Channel { channel, root, names: Vec::new() }));
        }
        mallory.play(Trick::Tamper).unwrap();
    });
    team.say(0, "next");
    let (status, general) = (team.status(0), ChannelId::general(team.group));
    let bumped = status.channels.iter().filter(|it| it.chan_epoch > 0 || it.pending_bump.is_some());
    assert_eq!(
        (status.channels.len(), Vec::from_iter(bumped.map(|it| it.id))),
        (51, vec![general])
    );
}

#[test]
fn a_removed_devices_flood_of_copies_does_not_hide_its_members_message() {
    let mut team = Team::writers(1);
    let link = team.world.command(1, |tx| tx.devices().link_device()).unwrap();
    team.converge();
    let stolen = team.world.collect(&link).unwrap();
    team.converge();
    team.queue(stolen, &numbered("chatter", 600));
    team.converge();
    let id = team.world.command(stolen, |tx| Ok(tx.devices().device_id())).unwrap();
    team.world.command(1, |tx| tx.devices().remove_device(&id, &[], None)).unwrap();
    team.say(1, "the real one");
    team.world.sync(0);
    let mut sealings = team.ledger(0).sealings;
    sealings.sort_by_key(|it| it.generation);
    let (first, real) = (&sealings[0], &sealings[600]);
    team.forge(stolen, |mallory| {
        for _ in 0..70 {
            let mut body = MessagesBuilder::new(first.anchor.id, first.generation, 500, 0);
            (0..500)
                .for_each(|_| body.push(real.id, &[0; 12], b"", |_| Ok::<_, ()>([0; 16])).unwrap());
            mallory.write_messages(&body.finish());
        }
    });
    assert_eq!(team.texts(0)[600..], ["the real one"]);
}
