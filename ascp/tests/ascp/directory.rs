//! Who may say what in the directory. Each outcome is checked in both orders of arrival.

use std::collections::BTreeMap;

use ampoule_ascp::{Directory, Draft, Finding, Founding, Purpose, Signer};
use ampoule_jose::{Curve, PrivateKey};
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

use crate::at;

type Shelf = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone)]
struct Holder {
    identity: Uuid,
    certificate: Uuid,
    key: PrivateKey,
}

struct Organisation {
    rng: StdRng,
    root: Holder,
    references: Uuid,
    entries: Vec<(Uuid, String)>,
}

impl Organisation {
    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let [key, relay] =
            [Curve::P256, Curve::Ed25519].map(|curve| PrivateKey::generate(curve, &mut rng));
        let first = Founding::new(&key, ("relay", &relay.public()), at(0), &mut rng);
        let root = ampoule_ascp::Envelope::parse(first.bootstrap.1.as_bytes(), first.bootstrap.0)
            .unwrap()
            .signer();
        let (root, references) =
            (Holder { identity: root, certificate: root, key }, first.references.0);
        Self { rng, root, references, entries: vec![first.bootstrap, first.references] }
    }

    fn write<T>(&mut self, by: &Holder, time: u64, write: impl FnOnce(&mut Draft<'_>) -> T) -> T {
        let signer = Signer { identity: by.identity, certificate: by.certificate, key: &by.key };
        let mut draft = Draft::new(signer, at(time), &mut self.rng);
        let value = write(&mut draft);
        self.entries.push((self.references, draft.sign(self.references)));
        value
    }

    fn enrol(&mut self, by: &Holder, name: &str) -> Holder {
        let key = PrivateKey::generate(Curve::Ed25519, &mut self.rng);
        let (identity, certificate) =
            self.write(by, 1, |draft| draft.enrol(name, "human", &key.public()));
        Holder { identity, certificate, key }
    }

    fn certify(&mut self, by: &Holder, time: u64) -> Holder {
        let key = PrivateKey::generate(Curve::Ed25519, &mut self.rng);
        let certificate = self.write(by, time, |it| {
            it.certify("device", &key.public(), &[Purpose::Auth, Purpose::Assert])
        });
        Holder { identity: by.identity, certificate, key }
    }

    fn directory<'a>(
        &self,
        entries: impl Iterator<Item = &'a (Uuid, String)>,
    ) -> (Directory<Shelf>, Vec<Finding>) {
        let mut directory = Directory::new(Shelf::new(), self.root.key.public().thumbprint());
        let findings = entries
            .flat_map(|(log, entry)| directory.add(*log, entry.as_bytes()).unwrap())
            .collect();
        (directory, findings)
    }

    /// Whether each holder may open a session as `name`.
    fn admits<const N: usize>(&self, name: &str, holders: [&Holder; N]) -> [bool; N] {
        let [forwards, backwards] =
            [self.directory(self.entries.iter()), self.directory(self.entries.iter().rev())].map(
                |(it, _)| {
                    let identity = it.find(name).unwrap();
                    holders.map(|holder| {
                        identity.iter().any(|who| {
                            it.session_certificate(who, &holder.key.public()).unwrap().is_some()
                        })
                    })
                },
            );
        assert_eq!(forwards, backwards);
        forwards
    }
}

#[test]
fn only_the_root_makes_identities_and_only_an_identity_its_devices() {
    let mut org = Organisation::new(1);
    let [ana, mal] = ["ana@example.org", "mal"].map(|name| org.enrol(&org.root.clone(), name));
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
    let ana = org.enrol(&org.root.clone(), "ana");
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
    let (genuine, impostor) =
        (org.enrol(&org.root.clone(), "ana"), other.enrol(&other.root.clone(), "ana"));
    org.entries.splice(..0, other.entries);
    assert_eq!(org.admits("ana", [&genuine, &impostor]), [true, false]);
}

#[test]
fn a_bad_entry_is_reported_and_holds_nothing_up() {
    let mut org = Organisation::new(1);
    let ana = org.enrol(&org.root.clone(), "ana");
    let forged = org.certify(&Holder { key: PrivateKey::ed25519(&[1; 32]), ..ana.clone() }, 2);
    org.entries.push((org.references, "not an envelope".to_owned()));
    let phone = org.certify(&ana, 3);
    assert_eq!(org.admits("ana", [&forged, &phone]), [false, true]);
    assert!(matches!(
        org.directory(org.entries.iter()).1[..],
        [Finding::Envelope(_), Finding::Envelope(_)]
    ));
}
