//! Who may say what in the directory. Each outcome is checked in both orders of arrival.

use ampoule_ascp::{Attribute, Finding, Operator, Purpose};
use ampoule_jose::{Curve, PrivateKey};

use crate::at;
use crate::organisation::{Holder, Organisation};

#[test]
fn only_the_root_makes_identities_and_only_an_identity_its_devices() {
    let mut org = Organisation::new(1);
    let [ana, mal] = ["ana@example.org", "mal"].map(|name| org.member(name));
    let (phone, sock_puppet) = (org.certify(&ana, 2), org.enrol(&mal, "bo"));
    let planted = org.certify(&Holder { identity: ana.identity, ..mal.clone() }, 2);
    assert_eq!(
        org.admits("mailto:Ana@Example.org", [&ana, &phone, &mal, &planted]),
        [true, true, false, false]
    );
    assert_eq!(org.admits("bo", [&sock_puppet]), [false]);
}

#[test]
fn a_device_is_withdrawn_from_above_with_those_it_linked() {
    let mut org = Organisation::new(1);
    let ana = org.member("ana");
    let (phone, laptop) = (org.certify(&ana, 2), org.certify(&ana, 2));
    let (tablet, watch) = (org.certify(&phone, 3), org.certify(&phone, 3));
    org.write(&phone, 4, |draft| {
        [&ana, &laptop].map(|other| draft.withdraw(other.certificate, &[]))
    });
    assert_eq!(org.admits("ana", [&ana, &laptop]), [true, true]);

    org.write(&ana, 9, |draft| draft.withdraw(phone.certificate, &[tablet.certificate]));
    let backdated = org.certify(&phone, 5);
    org.write(&phone, 5, |draft| draft.withdraw(tablet.certificate, &[]));
    assert_eq!(
        org.admits("ana", [&phone, &watch, &backdated, &tablet, &laptop]),
        [false, false, false, true, true]
    );
}

#[test]
fn trust_starts_at_the_pinned_root_and_not_at_the_first_in_the_log() {
    let (mut org, mut other) = (Organisation::new(1), Organisation::new(2));
    let (genuine, impostor) = (org.member("ana"), other.member("ana"));
    org.entries.splice(..0, other.entries);
    assert_eq!(org.admits("ana", [&genuine, &impostor]), [true, false]);
}

#[test]
fn a_bad_entry_is_reported_and_holds_nothing_up() {
    let mut org = Organisation::new(1);
    let ana = org.member("ana");
    let forged = org.certify(&Holder { key: PrivateKey::ed25519(&[1; 32]), ..ana.clone() }, 2);
    org.entries.push((org.references, "not an envelope".to_owned()));
    let phone = org.certify(&ana, 3);
    assert_eq!(org.admits("ana", [&forged, &phone]), [false, true]);
    assert!(matches!(org.directory().1[..], [Finding::Envelope(_), Finding::Envelope(_)]));
}

#[test]
fn only_the_key_that_is_replaced_or_the_root_changes_the_active_certificate() {
    let mut org = Organisation::new(1);
    let [ana, mal] = ["ana", "mal"].map(|name| org.member(name));
    let (phone, next) = (org.certify(&ana, 2), org.certify(&ana, 2));
    let active = |org: &Organisation| org.see(|it| it.find("ana").unwrap().unwrap().active);
    for thief in [&mal, &Holder { identity: ana.identity, ..mal.clone() }, &phone] {
        org.write(thief, 3, |draft| draft.activate(ana.identity, thief.certificate));
    }
    assert_eq!(active(&org), ana.certificate);

    org.write(&ana, 4, |draft| draft.activate(ana.identity, next.certificate));
    assert_eq!(active(&org), next.certificate);
    assert_eq!(org.admits("ana", [&ana, &next, &phone]), [false, true, true]);
    assert_eq!(org.directory().1, []);

    let (root, key) = (org.root.clone(), PrivateKey::ed25519(&[9; 32]));
    let certificate = org.write(&root, 5, |draft| {
        let certificate = draft.certify("ana", &key.public(), &[Purpose::Auth, Purpose::Assert]);
        draft.activate(ana.identity, certificate);
        certificate
    });
    let forced = Holder { certificate, key, ..ana };
    assert_eq!(org.admits("ana", [&next, &phone, &forced]), [false, false, true]);
    assert_eq!(org.directory().1, [Finding::Replaced("ana".to_owned())]);
}

#[test]
fn what_a_replaced_key_dated_earlier_counts_and_is_reported_if_it_comes_late() {
    let mut org = Organisation::new(1);
    let ana = org.member("ana");
    let next = org.certify(&ana, 2);
    org.write(&ana, 5, |draft| draft.activate(ana.identity, next.certificate));
    let (before, after) = (org.certify(&ana, 4), org.certify(&ana, 5));
    assert_eq!(org.admits("ana", [&before, &after]), [true, false]);
    assert_eq!(org.directory().1, [(); 2].map(|()| Finding::Late(ana.certificate)));
}

#[test]
fn a_key_serves_only_its_purposes_as_of_each_date() {
    let mut org = Organisation::new(1);
    let ana = org.member("ana");
    let [agreeing, entering, asserting] = [Purpose::KeyAgreement, Purpose::Auth, Purpose::Assert]
        .map(|purpose| org.certify_for(&ana, 2, Curve::P256, &[purpose]));
    assert_eq!(org.admits("ana", [&agreeing, &entering, &asserting]), [false, true, false]);
    let children = [&agreeing, &entering, &asserting].map(|by| org.certify(by, 3));
    assert_eq!(org.admits("ana", children.each_ref()), [false, false, true]);

    let own = format!("jwk#{}", asserting.key.public().thumbprint());
    let taken = Attribute { operator: Operator::Remove, ..Attribute::add("purpose::assert", own) };
    org.write(&ana, 5, |draft| draft.annotate(asserting.certificate, vec![taken]));
    let (before, after) = (org.certify(&asserting, 4), org.certify(&asserting, 6));
    assert_eq!(org.admits("ana", [&before, &after]), [true, false]);
}

#[test]
fn a_purpose_must_name_the_keys_own_thumbprint() {
    let mut org = Organisation::new(1);
    let ana = org.member("ana");
    let key = org.certify_for(&ana, 2, Curve::P256, &[Purpose::KeyAgreement]);
    let other = format!("jwk#{}", ana.key.public().thumbprint());
    let shorthand = Attribute::assign("purpose::auth", ampoule_ascp::Value::Bool(true));
    org.write(&ana, 3, |draft| {
        draft.annotate(key.certificate, vec![shorthand, Attribute::add("purpose::auth", other)])
    });
    assert_eq!(org.admits("ana", [&key]), [false]);
}

#[test]
fn a_certificate_cannot_be_shadowed_by_declaring_its_id_first() {
    let mut org = Organisation::new(1);
    let [ana, mal] = ["ana", "mal"].map(|name| org.member(name));
    let phone = org.certify(&ana, 2);
    let genuine = org.entries.pop().unwrap();
    let (id, jwk) = (phone.certificate, mal.key.public().to_jwk());
    org.write_text(
        &mal,
        &format!(r#"[{id}, {}, {}, ["certificate", "x", json:{jwk}]];"#, mal.identity, at(2)),
    );
    let planted = org.certify(&Holder { key: mal.key.clone(), ..phone.clone() }, 3);
    org.entries.push(genuine);
    assert_eq!(org.admits("ana", [&phone, &planted, &mal]), [true, false, false]);
    assert!(org.directory().1.contains(&Finding::Conflict(id)));
}

#[test]
fn a_member_cannot_speak_in_bootstrap_or_for_the_root() {
    let mut org = Organisation::new(1);
    let (mal, root, bootstrap) = (org.member("mal"), org.root.clone(), org.entries[0].0);
    let (jwk, author) = (mal.key.public().to_jwk(), mal.identity);
    let text = format!(
        r#"[{0}, {author}, {1}, ["rootca", "Mine", json:{jwk}]];
           [{author}, {author}, {1}, {0} . (ampoule::escrow := "ascp:cert:{2}")];"#,
        root.certificate,
        at(0),
        mal.certificate
    );
    org.write_text(&mal, &text);
    org.entries.push((
        bootstrap,
        ampoule_ascp::Envelope::sign(text.as_bytes(), bootstrap, mal.certificate, &mal.key),
    ));
    assert_eq!(
        org.see(|it| (it.organisation().unwrap().unwrap().root_key, it.escrow_key().unwrap())),
        (root.key.public(), None)
    );
    assert!(org.directory().1.contains(&Finding::NotTheRoot));
}

#[test]
fn a_withdrawn_device_can_neither_crowd_out_nor_withdraw_those_that_outlast_it() {
    let mut org = Organisation::new(1);
    let ana = org.member("ana");
    let (stolen, laptop) = (org.certify(&ana, 2), org.certify(&ana, 3));
    let (kept, key) = (org.certify(&stolen, 3), stolen.key.public());
    let beneath = [&kept, &laptop].map(|by| org.certify(by, 4));
    for _ in 0..6 {
        let parent = org.certify(&stolen, 5);
        org.write(&parent, 6, |draft| (0..256).for_each(|_| _ = draft.certify("more", &key, &[])));
    }
    org.write(&ana, 9, |draft| draft.withdraw(stolen.certificate, &[kept.certificate]));
    org.write(&stolen, 5, |draft| draft.withdraw(beneath[0].certificate, &[]));
    org.write(&laptop, 5, |draft| draft.withdraw(laptop.certificate, &[]));
    assert_eq!(org.admits("ana", [&beneath[0], &beneath[1], &stolen]), [true, true, false]);
}

#[test]
fn a_certificate_that_is_kept_only_in_a_later_entry_counts_again() {
    let mut org = Organisation::new(1);
    let ana = org.member("ana");
    let lost = org.certify(&ana, 2);
    let kept = org.certify(&lost, 3);
    org.write(&ana, 4, |draft| draft.withdraw(lost.certificate, &[]));
    assert_eq!(org.admits("ana", [&kept]), [false]);
    let keep =
        ampoule_ascp::Attribute::add("ampoule::kept", ampoule_ascp::Value::Uuid(kept.certificate));
    org.write(&ana, 4, |draft| draft.annotate(lost.certificate, vec![keep]));
    assert_eq!(org.admits("ana", [&kept]), [true]);
}
