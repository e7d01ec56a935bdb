//! Who decides a channel's members and keys, and what its reader delivers.

use ampoule_ascp::{
    Attribute, ChannelKeys, Duty, Envelope, EnvelopeError, Purpose, Reader, Sealed, Unread,
};
use ampoule_jose::{Curve, Error, Jwe, Jws, Object};
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

use crate::at;
use crate::organisation::{Built, Holder, Organisation};

/// A member's signing key, and its key for agreement.
type Member = (Holder, Holder);

/// Ana owns it, Bo is in it, and Mal is not.
struct Story {
    org: Organisation,
    id: Uuid,
    ana: Member,
    bo: Member,
    mal: Member,
    first: (Uuid, ChannelKeys),
}

impl Story {
    fn new() -> Self {
        let mut org = Organisation::new(1);
        let [ana, bo, mal] = ["ana", "bo", "mal"].map(|name| {
            let member = org.member(name);
            (member.clone(), org.certify_for(&member, 2, Curve::P256, &[Purpose::KeyAgreement]))
        });
        let [owner, added] =
            [&ana, &bo].map(|it| org.directory().0.certificate(it.0.certificate).unwrap().unwrap());
        let id = org.write(&ana.0, 3, |draft| {
            let id = draft.open_channel("plans", true, &owner);
            draft.admit(id, &added);
            id
        });
        let first = (id, ChannelKeys::generate(true, &mut org.rng));
        let mut story = Self { org, id, ana: ana.clone(), bo: bo.clone(), mal, first };
        story.first = story.rotate(&ana.0, 4, &[&ana, &bo]);
        story
    }

    fn rotate(&mut self, by: &Holder, time: u64, to: &[&Member]) -> (Uuid, ChannelKeys) {
        let (directory, keys) =
            (self.org.directory().0, ChannelKeys::generate(true, &mut self.org.rng));
        let channel = directory.channel(self.id).unwrap().unwrap();
        let keyframe = self.org.write(by, time, |draft| {
            let keyframe = draft.keyframe(&channel, &keys);
            draft.make_current(channel.id, keyframe);
            keyframe
        });
        let rotated = (keyframe, keys);
        to.iter().for_each(|member| self.wrap(by, time, &rotated, &member.1));
        rotated
    }

    fn wrap(
        &mut self,
        by: &Holder,
        time: u64,
        (keyframe, keys): &(Uuid, ChannelKeys),
        to: &Holder,
    ) {
        let to = self.org.directory().0.certificate(to.certificate).unwrap().unwrap();
        self.org.write(by, time, |draft| draft.wrap(*keyframe, keys, &[to]).unwrap());
    }

    fn sign(&self, by: &Holder, time: u64) -> String {
        Envelope::sign(sequence(time).as_bytes(), self.id, by.certificate, &by.key)
    }

    fn read(&self, reader: &Holder, entries: &[String]) -> Vec<Result<String, Unread>> {
        self.org.see(|it| {
            let (channel, identity) = (
                it.channel(self.id).unwrap().unwrap(),
                it.identity(reader.identity).unwrap().unwrap(),
            );
            let (members, holder) = (
                it.members(&channel).unwrap(),
                it.keyholder(&identity, reader.key.clone()).unwrap(),
            );
            let mut reader = Reader::new(channel, members, holder);
            let posts =
                entries.iter().filter_map(|entry| reader.read(it, entry.as_bytes()).unwrap());
            posts.map(|post| post.sequence.map(|_| post.author.unwrap())).collect()
        })
    }

    /// The current keyframe, the members, whether it is exposed, and how many lack it unless it must be replaced.
    fn state(&self) -> (Uuid, Vec<String>, bool, Option<usize>) {
        self.org.see(|it: &Built| {
            let channel = it.channel(self.id).unwrap().unwrap();
            let members = it.members(&channel).unwrap();
            let mut names: Vec<_> = members.iter().map(|it| it.name.clone()).collect();
            names.sort();
            let lacking = if let Duty::Wrap(lacking) = it.duty(&channel, &members).unwrap() {
                Some(lacking.len())
            } else {
                None
            };
            (
                channel.keyframe.as_ref().unwrap().id,
                names,
                it.is_exposed(&channel, &members).unwrap(),
                lacking,
            )
        })
    }
}

fn sequence(time: u64) -> String {
    format!(
        r#"[{}, someone@example.org, {}, ["note", "n", "text"]];"#,
        Uuid::from_u128(time.into()),
        at(time)
    )
}

fn seal(signed: &str, (keyframe, keys): &(Uuid, ChannelKeys)) -> String {
    Sealed::seal(
        signed,
        *keyframe,
        keys.cipher().unwrap(),
        &mut rand::rngs::StdRng::seed_from_u64(signed.bytes().map(u64::from).sum()),
    )
    .unwrap()
}

#[test]
fn only_the_owner_sets_members_keyframes_and_envelopes() {
    let mut story = Story::new();
    let Story { id, bo, mal, ana, .. } = &story;
    let (id, bo, mal, ana, before) = (*id, bo.clone(), mal.clone(), ana.clone(), story.state());
    assert_eq!(before, (story.first.0, vec!["ana".to_owned(), "bo".to_owned()], false, Some(0)));
    let intruder = story.org.directory().0.certificate(mal.0.certificate).unwrap().unwrap();
    for thief in [bo.0.clone(), mal.0.clone(), Holder { identity: ana.0.identity, ..mal.0.clone() }]
    {
        story.org.write(&thief, 5, |draft| draft.admit(id, &intruder));
        let planted = story.rotate(&thief, 6, &[&ana, &mal]);
        story.wrap(&thief, 7, &(story.first.0, planted.1.clone()), &ana.1);
        let entries = [&story.first, &planted].map(|keys| seal(&story.sign(&bo.0, 8), keys));
        assert_eq!(
            story.read(&ana.1, &entries),
            [Ok("bo".to_owned()), Err(Unread::UnknownKeyframe(planted.0))]
        );
    }
    assert_eq!(story.state(), before);
}

#[test]
fn a_channel_cannot_be_taken_by_declaring_its_id_first() {
    let mut story = Story::new();
    let (mal, before) = (story.mal.0.clone(), story.state());
    story.org.write_text(
        &mal,
        &format!(r#"[{}, {}, {}, ["channel", "plans", "@plans"]];"#, story.id, mal.identity, at(2)),
    );
    assert_eq!(story.state(), before);
}

#[test]
fn an_envelope_waits_for_its_key_and_old_keyframes_stay_readable() {
    let mut story = Story::new();
    let (ana, bo) = (story.ana.clone(), story.bo.clone());
    let second = story.rotate(&ana.0, 6, &[&ana]);
    let entries =
        [seal(&story.sign(&ana.0, 5), &story.first), seal(&story.sign(&ana.0, 7), &second)];
    assert_eq!(story.read(&bo.1, &entries), [Ok("ana".to_owned()), Err(Unread::NoKey(second.0))]);
    assert_eq!(story.state().3, Some(1));
    story.wrap(&ana.0, 8, &second, &bo.1);
    assert_eq!(story.read(&bo.1, &entries), [Ok("ana".to_owned()), Ok("ana".to_owned())]);
}

#[test]
fn a_rotation_that_crosses_a_removal_is_exposed_until_the_next() {
    let mut story = Story::new();
    let (id, ana, bo) = (story.id, story.ana.clone(), story.bo.clone());
    let (laptop, leaving) = (
        story.org.certify(&ana.0, 4),
        story.org.directory().0.certificate(bo.0.certificate).unwrap().unwrap(),
    );
    story.org.write(&ana.0, 5, |draft| draft.expel(id, &leaving));
    story.rotate(&ana.0, 5, &[&ana]);
    let crossing = story.rotate(&laptop, 6, &[&ana, &bo]);
    assert_eq!(story.state(), (crossing.0, vec!["ana".to_owned()], true, None));
    let healing = story.rotate(&laptop, 7, &[&ana]);
    assert_eq!(story.state(), (healing.0, vec!["ana".to_owned()], false, Some(0)));
}

#[test]
fn keys_are_wrapped_only_to_live_certificates_for_key_agreement() {
    let mut story = Story::new();
    let bo = story.bo.clone();
    story.org.certify_for(&bo.0, 5, Curve::P256, &[Purpose::Auth, Purpose::Assert]);
    assert_eq!(story.state().3, Some(0));
    story.org.certify_for(&bo.0, 5, Curve::P256, &[Purpose::KeyAgreement]);
    assert_eq!(story.state().3, Some(1));
    story.org.write(&bo.0, 6, |draft| draft.withdraw(bo.1.certificate, &[]));
    assert_eq!(story.state().3, None);
}

#[test]
fn a_signature_outlives_its_certificate_and_a_later_one_does_not() {
    let mut story = Story::new();
    let (bo, mal) = (story.bo.clone(), story.mal.clone());
    let phone = story.org.certify(&bo.0, 5);
    story.org.write(&bo.0, 7, |draft| draft.withdraw(phone.certificate, &[]));
    let entries = [(&phone, 6), (&phone, 7), (&bo.1, 6), (&mal.0, 6)]
        .map(|(by, time)| seal(&story.sign(by, time), &story.first));
    let refused = [Unread::CannotAssert, Unread::CannotAssert, Unread::NotAMember].map(Err);
    assert_eq!(story.read(&bo.1, &entries), [&[Ok("bo".to_owned())], &refused[..]].concat());
}

#[test]
fn each_flaw_of_an_envelope_is_named_and_nothing_of_it_is_delivered() {
    let story = Story::new();
    let ((ana, holder), (keyframe, keys), rng) =
        (&story.ana, &story.first, &mut StdRng::seed_from_u64(2));
    let jws =
        Object::new().with("typ", "ascp+jws").with("kid", format!("ascp:cert:{}", ana.certificate));
    let jwe =
        Object::new().with("typ", "ascp+jws+jwe").with("kid", format!("ascp:keyframe:{keyframe}"));
    let (good, stranger) = (story.sign(ana, 5), Uuid::from_u128(1));
    let signed = |name, value: &str| {
        seal(
            &Jws::sign(jws.clone().with(name, value), sequence(5).as_bytes(), &ana.key),
            &story.first,
        )
    };
    let mut sealed = |name, value: &str, key| {
        Jwe::seal(jwe.clone().with(name, value), good.as_bytes(), key, rng).unwrap().to_compact()
    };
    let (key, forged) =
        (keys.cipher().unwrap(), Holder { key: story.mal.0.key.clone(), ..ana.clone() });
    let cases: [(String, Unread); 10] = [
        (good.clone(), EnvelopeError::Bare.into()),
        (sealed("typ", "ascp+jws", key), EnvelopeError::WrongType.into()),
        (sealed("kid", "alsp:bck:1", key), EnvelopeError::BadKid("keyframe").into()),
        (sealed("x", "", &[1; 32]), EnvelopeError::Jose(Error::Undecryptable).into()),
        (seal(&seal(&good, &story.first), &story.first), EnvelopeError::Encrypted.into()),
        (signed("typ", "JWT"), EnvelopeError::WrongType.into()),
        (signed("kid", "ana"), EnvelopeError::BadKid("certificate").into()),
        (signed("kid", &format!("ascp:cert:{stranger}")), Unread::UnknownCertificate(stranger)),
        (signed("ascp_channel", &stranger.to_string()), EnvelopeError::OtherChannel.into()),
        (
            seal(&story.sign(&forged, 5), &story.first),
            EnvelopeError::Jose(Error::BadSignature).into(),
        ),
    ];
    for (entry, why) in cases {
        assert_eq!(story.read(holder, &[entry]), [Err(why)]);
    }
    let tolerated = [
        sealed("typ", "ascp+jwe", key),
        sealed("unknown", "header", key),
        signed("unknown", "header"),
    ];
    assert_eq!(story.read(holder, &tolerated), [Ok("ana".to_owned()), Ok("ana".to_owned())]);
}

#[test]
fn every_envelope_has_its_own_iv_and_a_long_one_is_compressed() {
    let (rng, signed) = (&mut StdRng::seed_from_u64(1), "a".repeat(10_000));
    let [first, second] =
        [(); 2].map(|()| Sealed::seal(&signed, Uuid::nil(), &[1; 32], rng).unwrap());
    assert!(first.len() < 500);
    let [first, second] = [first, second].map(|it| Sealed::parse(it.as_bytes()).unwrap());
    assert_ne!(first.iv(), second.iv());
    assert_eq!(*first.open(&[1; 32]).unwrap(), signed.as_bytes());

    let bomb = Sealed::seal(&"a".repeat(1024 * 1024 + 1), Uuid::nil(), &[1; 32], rng).unwrap();
    assert_eq!(
        Sealed::parse(bomb.as_bytes()).unwrap().open(&[1; 32]),
        Err(Error::Uninflatable.into())
    );
}

#[test]
fn a_withdrawn_device_adds_nobody_however_it_dates_that_and_its_removals_stand() {
    let mut story = Story::new();
    let (id, ana) = (story.id, story.ana.0.clone());
    let [bo, mal] = [&story.bo, &story.mal]
        .map(|it| story.org.directory().0.certificate(it.0.certificate).unwrap().unwrap());
    let stolen = story.org.certify(&ana, 4);
    story.org.write(&ana, 5, |draft| draft.admit(id, &mal));
    story.org.write(&ana, 6, |draft| draft.expel(id, &mal));
    story.org.write(&stolen, 7, |draft| draft.admit(id, &mal));
    assert_eq!(story.state().1, ["ana", "bo", "mal"]);
    story.org.write(&ana, 8, |draft| draft.withdraw(stolen.certificate, &[]));
    story.org.write(&stolen, 7, |draft| {
        draft.annotate(id, vec![Attribute::assign("channel_access_alg", "none")])
    });
    assert_eq!(story.state().1, ["ana", "bo"]);
    assert!(story.org.see(|it| it.channel(id).unwrap().unwrap().guarded));

    story.org.write(&stolen, 1000, |draft| draft.expel(id, &bo));
    assert_eq!(story.state().1, ["ana"]);
    story.org.write(&ana, 9, |draft| draft.admit(id, &bo));
    assert_eq!(story.state().1, ["ana", "bo"]);
}

#[test]
fn a_key_that_the_root_puts_in_a_members_place_is_no_member() {
    let mut story = Story::new();
    let (root, bo, other) = (story.org.root.clone(), story.bo.0.identity, story.ana.0.key.public());
    story.org.write(&root, 5, |draft| {
        let certificate = draft.certify("bo", &other, &[Purpose::Auth, Purpose::Assert]);
        draft.activate(bo, certificate);
    });
    assert_eq!(story.state(), (story.first.0, vec!["ana".to_owned()], true, None));
}
