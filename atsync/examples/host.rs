//! A host on loopback, whose accounts write what standard input says.
//!
//! It prints its URL. Each line of input is then one commit, and is answered with the commit's DID, revision
//! and root. An account is made when it is first named, and null deletes a record:
//!
//! ```text
//! {"account": "ana", "curve": "secp256k1", "writes": {"com.example.note/1": {"text": "hi"}, "com.example.note/0": null}}
//! ```

use std::collections::BTreeMap;
use std::time::SystemTime;

use ampoule_atsync::net::{Host, HostOptions, Store};
use ampoule_atsync::{Curve, Ledger, Path, Record, SigningKey};
use serde_json::{Value, json};

#[derive(serde::Deserialize)]
struct Line {
    account: String,
    curve: Option<String>,
    writes: BTreeMap<Path, Option<Value>>,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (store, mut keys) = (Store::in_memory()?, BTreeMap::new());
    let host = Host::start("127.0.0.1:0", store.clone(), HostOptions::default()).await?;
    println!("http://{}", host.address());

    for line in std::io::stdin().lines() {
        let Line { account, curve, writes } = serde_json::from_str(&line?)?;
        let curve =
            if curve.as_deref() == Some("secp256k1") { Curve::Secp256k1 } else { Curve::P256 };
        let rng = &mut rand_core::UnwrapErr(rand::rngs::SysRng);
        let key = &*keys.entry(account).or_insert_with(|| SigningKey::generate(curve, rng));
        let writes = writes
            .into_iter()
            .map(|(path, json)| Ok((path, json.as_ref().map(Record::from_json).transpose()?)));
        let (did, writes) =
            (key.public().did(), writes.collect::<ampoule_atsync::Result<Vec<_>>>()?);
        let commit = store
            .write(|shelf| Ledger::new(shelf).write((&did, key), writes, SystemTime::now()))?;
        println!("{}", json!({"did": did, "rev": commit.rev(), "data": commit.data().to_string()}));
    }
    Ok(())
}
