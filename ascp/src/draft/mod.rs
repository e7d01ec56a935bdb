//! Writing sequences: the statements that found an organisation and fill its directory.

mod channel;

use ampoule_jose::{PrivateKey, PublicKey};
use rand_core::CryptoRng;
use uuid::{Builder, Uuid};

use crate::directory::vocabulary as word;
use crate::{
    Attribute, Author, Body, Endorsement, Envelope, Identity, Link, Node, Purpose, Statement, Time,
    UserKeyEnvelope, Value, certificate_kid, fingerprint, id,
};

/// Who signs a sequence. For the root, both ids are that of its `rootca` statement.
#[derive(Clone, Copy, Debug)]
pub struct Signer<'a> {
    /// The author.
    pub identity: Uuid,
    /// The certificate of `key`.
    pub certificate: Uuid,
    /// The key.
    pub key: &'a PrivateKey,
}

/// A sequence that is being written.
pub struct Draft<'a> {
    signer: Signer<'a>,
    time: Time,
    rng: &'a mut dyn CryptoRng,
    text: String,
}

/// The first entries of a new organisation's two channels.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Founding {
    /// The id of `@bootstrap`, and its entry.
    pub bootstrap: (Uuid, String),
    /// The id of `@references`, and its entry.
    pub references: (Uuid, String),
}

impl Founding {
    /// Declares `root`, both channels, and the relay with its name and session key.
    pub fn new(
        root: &PrivateKey,
        relay: (&str, &PublicKey),
        now: Time,
        rng: &mut dyn CryptoRng,
    ) -> Self {
        let id = new_uuid(now, rng);
        let signer = Signer { identity: id, certificate: id, key: root };
        let mut draft = Draft::new(signer, now, rng);
        let enrolled = draft.enrol(relay.0, "system", relay.1);
        let directory = std::mem::take(&mut draft.text);

        let public = root.public();
        let node = node(word::ROOT, "Ampoule", public.to_jwk());
        draft.push(
            id,
            Body::Declare { node, attributes: vec![Purpose::Assert.of(&public)], link: None },
        );
        let [bootstrap, references] = [word::BOOTSTRAP, word::REFERENCES].map(|name| {
            let attributes = vec![
                Attribute::assign(word::CIPHER, word::NONE),
                Attribute::assign("message_signing", "ECDSA-P256"),
                Attribute::assign(word::ACCESS, word::NONE),
                Attribute::assign("bootstrap", Value::Bool(name == word::BOOTSTRAP)),
            ];
            draft.declare(self::node(word::CHANNEL, &name[1..], name), attributes, None)
        });
        draft.appoint(relay.0, relay.1, enrolled);
        Self {
            bootstrap: (bootstrap, draft.sign(bootstrap)),
            references: (references, Envelope::sign(directory.as_bytes(), references, id, root)),
        }
    }
}

impl<'a> Draft<'a> {
    /// Starts a sequence whose statements are all dated `time`.
    pub fn new(signer: Signer<'a>, time: Time, rng: &'a mut dyn CryptoRng) -> Self {
        Self { signer, time, rng, text: String::new() }
    }

    /// Declares a thing, and returns its id.
    pub fn declare(&mut self, node: Node, attributes: Vec<Attribute>, link: Option<Link>) -> Uuid {
        let uuid = id::derive(new_uuid(self.time, self.rng), self.signer.certificate, &node);
        self.push(uuid, Body::Declare { node, attributes, link });
        uuid
    }

    /// Changes attributes. There must be at least one.
    pub fn annotate(&mut self, subject: Uuid, attributes: Vec<Attribute>) {
        let uuid = new_uuid(self.time, self.rng);
        self.push(uuid, Body::Annotate(subject, attributes));
    }

    /// Declares a further certificate of the signer's identity, beneath the signer's own.
    pub fn certify(&mut self, label: &str, key: &PublicKey, purposes: &[Purpose]) -> Uuid {
        let fingerprint = Attribute::assign("fingerprint", fingerprint(key));
        let issued = Attribute::assign("issued", self.time.to_string());
        let attributes =
            [fingerprint, issued].into_iter().chain(purposes.iter().map(|p| p.of(key)));
        self.declare(node(word::CERTIFICATE, label, key.to_jwk()), attributes.collect(), None)
    }

    /// Ends a certificate and all beneath it, except those in `kept`.
    pub fn withdraw(&mut self, certificate: Uuid, kept: &[Uuid]) {
        let kept = kept.iter().map(|id| Attribute::add(word::KEPT, Value::Uuid(*id)));
        let withdrawn = Attribute::assign(word::WITHDRAWN, Value::Bool(true));
        self.annotate(certificate, kept.chain([withdrawn]).collect());
    }

    /// Declares an identity of a type such as `human`, with its first certificate, and returns both
    /// ids. It counts only if the root signs it.
    pub fn enrol(&mut self, name: &str, kind: &str, key: &PublicKey) -> (Uuid, Uuid) {
        let certificate = self.certify(name, key, &[Purpose::Auth, Purpose::Assert]);
        let is_address = name.contains('@') && !name.contains(':');
        let handle = if is_address { format!("mailto:{name}") } else { name.to_owned() };
        let attributes = vec![
            Attribute::assign("type", kind),
            Attribute::assign(word::ACTIVE, certificate_kid(certificate)),
        ];
        (self.declare(node(word::IDENTITY, name, handle), attributes, None), certificate)
    }

    /// Gives an identity a new first certificate, and returns its id. All its other certificates end. It counts only if
    /// the root signs it.
    pub fn rebind(&mut self, identity: &Identity, key: &PublicKey) -> Uuid {
        let certificate = self.certify(&identity.name, key, &[Purpose::Auth, Purpose::Assert]);
        self.activate(identity.id, certificate);
        certificate
    }

    /// Suspends an identity's present keys, or resumes them. It counts only if the root signs it.
    pub fn suspend(&mut self, identity: &Identity, is_suspended: bool) {
        self.annotate(
            identity.top(),
            vec![Attribute::assign(word::SUSPENDED, Value::Bool(is_suspended))],
        );
    }

    /// Makes `certificate` the identity's active one. It counts if the certificate that it replaces signs it.
    pub fn activate(&mut self, identity: Uuid, certificate: Uuid) {
        self.annotate(
            identity,
            vec![Attribute::assign(word::ACTIVE, certificate_kid(certificate))],
        );
    }

    /// Appoints an [enrolled](Self::enrol) identity and certificate as a relay. It counts only if the
    /// root signs it in `@bootstrap`. [Withdrawing](Self::withdraw) the appointment's id there ends it.
    pub fn appoint(&mut self, name: &str, key: &PublicKey, (identity, certificate): (Uuid, Uuid)) {
        let reference = Value::Prefixed("uuid".to_owned(), Box::new(identity.to_string().into()));
        let attributes = vec![
            Attribute::assign("cert_kid", certificate_kid(certificate)),
            Attribute::assign(word::RELAY_KEY, key.to_jwk()),
        ];
        self.declare(node(word::RELAY, name, reference), attributes, None);
    }

    /// Attaches evidence to a certificate, or to the root.
    pub fn endorse(&mut self, certificate: Uuid, endorsement: &Endorsement) {
        let key = format!("{}::{}", word::ENDORSEMENT, endorsement.mechanism());
        self.annotate(certificate, vec![Attribute::add(&key, endorsement.json().clone())]);
    }

    /// Publishes a certificate's private key, in an envelope.
    pub fn deposit(&mut self, certificate: Uuid, envelope: UserKeyEnvelope) {
        self.annotate(certificate, vec![Attribute::add(word::RECOVERY, envelope.0)]);
    }

    /// Publishes a key to which members may escrow theirs. `None` ends the offer. It counts only if the root signs it.
    pub fn offer_escrow(&mut self, key: Option<&PublicKey>) {
        let certificate = key.map(|key| self.certify("escrow", key, &[Purpose::KeyAgreement]));
        let kid = certificate.map(certificate_kid).unwrap_or_default();
        self.annotate(self.signer.certificate, vec![Attribute::assign(word::ESCROW, kid)]);
    }

    /// Records that a certificate's envelope has been opened. It counts only if the root signs it.
    pub fn record_opening(&mut self, certificate: Uuid) {
        self.annotate(certificate, vec![Attribute::add(word::OPENED, self.time.to_string())]);
    }

    /// Signs the sequence, and returns it as an entry for `channel`.
    pub fn sign(self, channel: Uuid) -> String {
        let Signer { certificate, key, .. } = self.signer;
        Envelope::sign(self.text.as_bytes(), channel, certificate, key)
    }

    fn push(&mut self, uuid: Uuid, body: Body) {
        let author = Author::Uuid(self.signer.identity);
        self.text += &Statement { uuid, author, time: self.time, body }.to_string();
    }
}

fn node(kind: &str, label: &str, payload: impl Into<Value>) -> Node {
    Node { kind: kind.to_owned(), label: label.to_owned(), payload: payload.into() }
}

fn new_uuid(time: Time, rng: &mut dyn CryptoRng) -> Uuid {
    let mut random = [0; 10];
    rng.fill_bytes(&mut random);
    Builder::from_unix_timestamp_millis(time.millis().max(0) as u64, &random).into_uuid()
}
