//! The three peers, each with its fastest settings: Ed25519 and AES-128-GCM without padding for MLS.
//! They take and give bytes as they would travel, and keep their state in memory.

use std::time::{Duration, Instant};

use mls_rs::client_builder::MlsConfig;
use mls_rs::group::ReceivedMessage;
use mls_rs::storage_provider::in_memory::InMemoryGroupStateStorage;
use mls_rs::{Group, MlsMessage};

use crate::MESSAGE;

/// The time that a run took, and the bytes that it put on the wire.
pub struct Run {
    pub seal: Duration,
    pub open: Duration,
    pub bytes: usize,
}

/// `senders` members seal `count` messages in turn, and one more opens them all.
pub type Peer = fn(senders: usize, count: usize) -> Run;

pub const PEERS: [(&str, Peer); 3] = [("mls-rs", mls_rs), ("OpenMLS", openmls), ("Megolm", megolm)];

fn run(
    senders: usize,
    count: usize,
    mut seal: impl FnMut(usize) -> Vec<u8>,
    mut open: impl FnMut(usize, &[u8]) -> bool,
) -> Run {
    let start = Instant::now();
    let wire: Vec<_> = (0..count).map(|index| seal(index % senders)).collect();
    let (seal, start) = (start.elapsed(), Instant::now());
    let opened =
        wire.iter().enumerate().filter(|(index, bytes)| open(index % senders, bytes)).count();
    let open = start.elapsed();
    assert_eq!(opened, count);
    Run { seal, open, bytes: wire.iter().map(Vec::len).sum() }
}

/// A client that keeps its groups in `storage`.
pub fn mls_rs_client(
    name: usize,
    storage: impl mls_rs::GroupStateStorage + Clone,
) -> mls_rs::Client<impl MlsConfig> {
    use mls_rs::client_builder::PaddingMode;
    use mls_rs::identity::SigningIdentity;
    use mls_rs::identity::basic::{BasicCredential, BasicIdentityProvider};
    use mls_rs::mls_rules::{DefaultMlsRules, EncryptionOptions};
    use mls_rs::{CipherSuite, CipherSuiteProvider, CryptoProvider};

    let (suite, crypto) =
        (CipherSuite::CURVE25519_AES128, mls_rs_crypto_awslc::AwsLcCryptoProvider::default());
    let (secret, public) =
        crypto.cipher_suite_provider(suite).unwrap().signature_key_generate().unwrap();
    let credential = BasicCredential::new(format!("m{name}").into_bytes()).into_credential();
    let unpadded = EncryptionOptions::new(false, PaddingMode::None);
    mls_rs::Client::builder()
        .group_state_storage(storage)
        .identity_provider(BasicIdentityProvider)
        .crypto_provider(crypto)
        .mls_rules(DefaultMlsRules::new().with_encryption_options(unpadded))
        .signing_identity(SigningIdentity::new(credential, public), secret, suite)
        .build()
}

pub fn mls_rs_in_memory(name: usize) -> mls_rs::Client<impl MlsConfig> {
    mls_rs_client(name, InMemoryGroupStateStorage::new())
}

/// Has `reader` add so many members, and returns the group as each of them has it.
pub fn mls_rs_senders<C: MlsConfig>(
    reader: &mut Group<C>,
    senders: usize,
) -> Vec<Group<impl MlsConfig + use<C>>> {
    let clients: Vec<_> = (0..senders).map(mls_rs_in_memory).collect();
    let commit = clients.iter().fold(reader.commit_builder(), |commit, client| {
        let package =
            client.generate_key_package_message(Default::default(), Default::default(), None);
        commit.add_member(package.unwrap()).unwrap()
    });
    let welcome = commit.build().unwrap().welcome_messages.remove(0);
    reader.apply_pending_commit().unwrap();
    clients.iter().map(|client| client.join_group(None, &welcome, None).unwrap().0).collect()
}

pub fn mls_rs_seal(group: &mut Group<impl MlsConfig>) -> Vec<u8> {
    group.encrypt_application_message(MESSAGE, Vec::new()).unwrap().to_bytes().unwrap()
}

/// Whether `bytes` open to the message.
pub fn mls_rs_open(group: &mut Group<impl MlsConfig>, bytes: &[u8]) -> bool {
    let received = group.process_incoming_message(MlsMessage::from_bytes(bytes).unwrap());
    matches!(received, Ok(ReceivedMessage::ApplicationMessage(it)) if it.data() == MESSAGE)
}

fn mls_rs(senders: usize, count: usize) -> Run {
    let mut reader = mls_rs_in_memory(senders).group_builder().unwrap().build().unwrap();
    let mut groups = mls_rs_senders(&mut reader, senders);
    run(
        senders,
        count,
        |sender| mls_rs_seal(&mut groups[sender]),
        |_, bytes| mls_rs_open(&mut reader, bytes),
    )
}

fn openmls(senders: usize, count: usize) -> Run {
    use openmls::prelude::tls_codec::{DeserializeBytes, Serialize};
    use openmls::prelude::*;
    use openmls_basic_credential::SignatureKeyPair;
    use openmls_rust_crypto::OpenMlsRustCrypto;

    let suite = Ciphersuite::MLS_128_DHKEMX25519_AES128GCM_SHA256_Ed25519;
    let client = |name| {
        let signer = SignatureKeyPair::new(suite.signature_algorithm()).unwrap();
        let credential = BasicCredential::new(format!("m{name}").into_bytes()).into();
        let credential = CredentialWithKey { credential, signature_key: signer.public().into() };
        (OpenMlsRustCrypto::default(), signer, credential)
    };
    let (clients, (provider, signer, credential)): (Vec<_>, _) =
        ((0..senders).map(client).collect(), client(senders));
    let config =
        MlsGroupCreateConfig::builder().ciphersuite(suite).use_ratchet_tree_extension(true).build();
    let mut reader = MlsGroup::new(&provider, &signer, &config, credential).unwrap();
    let packages = clients.iter().map(|(provider, signer, credential)| {
        KeyPackage::builder()
            .build(suite, provider, signer, credential.clone())
            .unwrap()
            .key_package()
            .clone()
    });
    let (_, welcome, _) =
        reader.add_members(&provider, &signer, &packages.collect::<Vec<_>>()).unwrap();
    reader.merge_pending_commit(&provider).unwrap();
    let parse = |bytes: &[u8]| MlsMessageIn::tls_deserialize_exact_bytes(bytes).unwrap();
    let MlsMessageBodyIn::Welcome(welcome) =
        parse(&welcome.tls_serialize_detached().unwrap()).extract()
    else {
        panic!("the commit gave no welcome");
    };
    let joined = clients.iter().map(|(provider, ..)| {
        let staged =
            StagedWelcome::new_from_welcome(provider, config.join_config(), welcome.clone(), None);
        staged.unwrap().into_group(provider).unwrap()
    });
    let mut groups: Vec<_> = joined.collect();
    run(
        senders,
        count,
        |sender| {
            let (provider, signer, _) = &clients[sender];
            groups[sender]
                .create_message(provider, signer, MESSAGE)
                .unwrap()
                .tls_serialize_detached()
                .unwrap()
        },
        |_, bytes| {
            let message = parse(bytes).try_into_protocol_message().unwrap();
            match reader.process_message(&provider, message).unwrap().into_content() {
                ProcessedMessageContent::ApplicationMessage(it) => it.into_bytes() == MESSAGE,
                _ => false,
            }
        },
    )
}

fn megolm(senders: usize, count: usize) -> Run {
    use vodozemac::megolm::{GroupSession, InboundGroupSession, MegolmMessage, SessionConfig};

    let config = SessionConfig::version_1();
    let mut outbound: Vec<_> = (0..senders).map(|_| GroupSession::new(config)).collect();
    let mut inbound: Vec<_> =
        outbound.iter().map(|it| InboundGroupSession::new(&it.session_key(), config)).collect();
    run(
        senders,
        count,
        |sender| outbound[sender].encrypt(MESSAGE).to_bytes(),
        |sender, bytes| {
            inbound[sender].decrypt(&MegolmMessage::from_bytes(bytes).unwrap()).unwrap().plaintext
                == MESSAGE
        },
    )
}
