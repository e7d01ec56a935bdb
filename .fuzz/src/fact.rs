//! A fact that decodes has no other encoding.

use std::sync::LazyLock;

use ampoule_journal::{Body, Fact, GroupId, Kind, Messages, Secret, SigningKey};

static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_seed(&Secret::filled(|_| ())));

pub fn seeds() -> Vec<Vec<u8>> {
    let vectors: serde_json::Value =
        serde_json::from_str(include_str!("../../docs/vectors.json")).unwrap();
    let facts = vectors["facts"].as_array().unwrap().iter();
    facts.map(|fact| hex::decode(fact["bytes"].as_str().unwrap()).unwrap()).collect()
}

pub fn run(input: &[u8]) {
    let Ok(fact) = Fact::decode(input) else { return };
    let (group, after) = (GroupId::UNBORN, fact.after());
    let again = if fact.kind == Kind::MESSAGE {
        let Ok(messages) = Messages::decode(fact.body) else { return };
        assert_eq!(messages.iter().count() as u64, messages.count());
        Fact::sign(group, fact.kind, fact.seat, after, fact.body, &KEY)
    } else {
        let Ok(body) = Body::decode(&fact) else { return };
        if matches!(body, Body::Unknown { .. }) {
            return;
        }
        body.prerequisites();
        body.sign(group, fact.seat, after, &KEY)
    };
    assert_eq!(again.unwrap().tip.id, fact.id(group));
}
