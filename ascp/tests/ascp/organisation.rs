//! An organisation's entries, written by hand, and directories made of them.

use std::collections::BTreeMap;

use ampoule_ascp::{Directory, Draft, Envelope, Finding, Founding, Purpose, Signer};
use ampoule_jose::{Curve, PrivateKey};
use rand::SeedableRng;
use rand::rngs::StdRng;
use uuid::Uuid;

use crate::at;

pub type Built = Directory<BTreeMap<Vec<u8>, Vec<u8>>>;

#[derive(Clone)]
pub struct Holder {
    pub identity: Uuid,
    pub certificate: Uuid,
    pub key: PrivateKey,
}

pub struct Organisation {
    pub rng: StdRng,
    pub root: Holder,
    pub references: Uuid,
    pub entries: Vec<(Uuid, String)>,
}

impl Organisation {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let [key, relay] =
            [Curve::P256, Curve::Ed25519].map(|curve| PrivateKey::generate(curve, &mut rng));
        let first = Founding::new(&key, ("relay", &relay.public()), at(0), &mut rng);
        let root =
            Envelope::parse(first.bootstrap.1.as_bytes(), first.bootstrap.0).unwrap().signer();
        let (root, references) =
            (Holder { identity: root, certificate: root, key }, first.references.0);
        Self { rng, root, references, entries: vec![first.bootstrap, first.references] }
    }

    pub fn write<T>(
        &mut self,
        by: &Holder,
        time: u64,
        write: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> T {
        let signer = Signer { identity: by.identity, certificate: by.certificate, key: &by.key };
        let mut draft = Draft::new(signer, at(time), &mut self.rng);
        let value = write(&mut draft);
        self.entries.push((self.references, draft.sign(self.references)));
        value
    }

    /// Signs statements as they are given.
    pub fn write_text(&mut self, by: &Holder, text: &str) {
        let entry = Envelope::sign(text.as_bytes(), self.references, by.certificate, &by.key);
        self.entries.push((self.references, entry));
    }

    pub fn enrol(&mut self, by: &Holder, name: &str) -> Holder {
        let key = PrivateKey::generate(Curve::Ed25519, &mut self.rng);
        let (identity, certificate) =
            self.write(by, 1, |draft| draft.enrol(name, "human", &key.public()));
        Holder { identity, certificate, key }
    }

    pub fn member(&mut self, name: &str) -> Holder {
        self.enrol(&self.root.clone(), name)
    }

    pub fn certify(&mut self, by: &Holder, time: u64) -> Holder {
        self.certify_for(by, time, Curve::Ed25519, &[Purpose::Auth, Purpose::Assert])
    }

    pub fn certify_for(
        &mut self,
        by: &Holder,
        time: u64,
        curve: Curve,
        purposes: &[Purpose],
    ) -> Holder {
        let key = PrivateKey::generate(curve, &mut self.rng);
        let certificate = self.write(by, time, |it| it.certify("device", &key.public(), purposes));
        Holder { identity: by.identity, certificate, key }
    }

    /// The directory with its entries in the order they were written, and what that reports.
    pub fn directory(&self) -> (Built, Vec<Finding>) {
        self.build(self.entries.iter())
    }

    /// What `look` finds, which must be the same in both orders of arrival.
    #[track_caller]
    pub fn see<T: PartialEq + std::fmt::Debug>(&self, look: impl Fn(&Built) -> T) -> T {
        let forwards = look(&self.directory().0);
        assert_eq!(forwards, look(&self.build(self.entries.iter().rev()).0));
        forwards
    }

    /// Whether each holder may open a session as `name`.
    pub fn admits<const N: usize>(&self, name: &str, holders: [&Holder; N]) -> [bool; N] {
        self.see(|it| {
            let identity = it.find(name).unwrap();
            holders.map(|holder| {
                identity
                    .iter()
                    .any(|who| it.session_certificate(who, &holder.key.public()).unwrap().is_some())
            })
        })
    }

    fn build<'a>(
        &self,
        entries: impl Iterator<Item = &'a (Uuid, String)>,
    ) -> (Built, Vec<Finding>) {
        let mut directory = Directory::new(BTreeMap::new(), self.root.key.public().thumbprint());
        let (mut findings, mut keys) = (Vec::new(), BTreeMap::new());
        for (log, entry) in entries {
            let filed = directory.add(*log, entry.as_bytes()).unwrap();
            findings.extend(filed.findings);
            // Whoever publishes the directory relies on hearing of every change of keys.
            filed.identities.iter().for_each(|id| _ = keys.entry(*id).or_insert_with(Vec::new));
            for (id, known) in &mut keys {
                let live =
                    directory.identity(*id).unwrap().map(|it| directory.certificates(&it).unwrap());
                let live: Vec<_> = live
                    .into_iter()
                    .flatten()
                    .map(|it| (it.key, it.id == it.identity.active))
                    .collect();
                assert!(live == *known || filed.identities.contains(id));
                *known = live;
            }
        }
        (directory, findings)
    }
}
