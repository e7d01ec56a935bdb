//! Two replicas that each write an entry, and sync over a WebSocket on loopback.

use std::error::Error;
use std::time::SystemTime;

use ampoule_alsp::ws::{Acceptor, Credentials, Socket, Trust};
use ampoule_alsp::*;
use ampoule_jose::{Curve, PrivateKey, PublicKey};
use rand_core::{CryptoRng, UnwrapErr};
use tokio::sync::mpsc::unbounded_channel;

type Outcome<T> = Result<T, Box<dyn Error>>;

const LOG: LogId = LogId::from_u128(7);
const ID: ConnectionId = ConnectionId(0);

/// The application's side of one transaction: it knows one peer, and lets that have every log.
struct App<'a> {
    logs: RedbLogs<'a>,
    friend: &'a PublicKey,
    rng: UnwrapErr<rand::rngs::SysRng>,
    received: &'a mut Vec<String>,
}

#[tokio::main]
async fn main() -> Outcome<()> {
    let [ana, bo] =
        [(); 2].map(|()| PrivateKey::generate(Curve::Ed25519, &mut UnwrapErr(rand::rngs::SysRng)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = format!("wss://{}", listener.local_addr()?).parse()?;
    let credentials = Credentials::self_signed()?;
    let (trust, acceptor) =
        (Trust::Verified(Some(credentials.pin()?)), Acceptor::new(&credentials)?);

    let listen = async {
        let socket = acceptor.accept(listener.accept().await?.0, |_| async { None }).await?;
        let (local, first) =
            (Local::new("ana", ana.clone(), "ana"), Input::Accepted { binding: None });
        replicate(local, &bo.public(), socket.ok_or("no WebSocket")?, first).await
    };
    let dial = async {
        let first = Input::Dialled { binding: None, verified: true, thorough: false };
        let socket = Socket::dial(&address, trust).await?;
        replicate(Local::new("bo", bo.clone(), "bo"), &ana.public(), socket, first).await
    };
    let received = tokio::try_join!(listen, dial)?;
    println!("{received:?}");
    assert_eq!(received, (vec!["from bo".to_owned()], vec!["from ana".to_owned()]));
    Ok(())
}

/// Writes an entry, runs a session until the dialler has settled, and returns what arrived.
async fn replicate(
    local: Local,
    friend: &PublicKey,
    socket: Socket,
    first: Input,
) -> Outcome<Vec<String>> {
    let database =
        redb::Builder::new().create_with_backend(redb::backends::InMemoryBackend::new())?;
    let transaction = database.begin_write()?;
    RedbLogs::open(&transaction)?.write(
        LOG,
        &local.node_id,
        format!("from {}", local.identity).as_bytes(),
    )?;
    transaction.commit()?;

    let (dials, mut endpoint) = (matches!(first, Input::Dialled { .. }), Endpoint::new(local));
    let ((outputs, pending), (deliver, mut inputs)) = (unbounded_channel(), unbounded_channel());
    deliver.send(first)?;
    tokio::spawn(socket.run(pending, move |input| {
        let _ = deliver.send(input);
        std::future::ready(())
    }));

    let mut received = Vec::new();
    while let Some(input) = inputs.recv().await {
        let transaction = database.begin_write()?;
        let (logs, rng) = (RedbLogs::open(&transaction)?, UnwrapErr(rand::rngs::SysRng));
        let mut app = App { logs, friend, rng, received: &mut received };
        endpoint.handle(&mut app, ID, input)?;
        while let Some((_, event)) = endpoint.poll_event() {
            if dials && matches!(event, Event::Established) {
                endpoint.request(&mut app, ID, LOG)?;
            }
        }
        endpoint.transmit(&mut app)?;
        if dials && endpoint.is_settled(ID) {
            endpoint.close(&mut app, ID, None)?;
        }
        app.logs.save_clock()?;
        drop(app);
        // Frames leave only after the commit, which is what makes an acknowledgement true.
        transaction.commit()?;
        while let Some((_, output)) = endpoint.poll_output() {
            let _ = outputs.send(output);
        }
    }
    Ok(received)
}

impl Host for App<'_> {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut self.logs
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn rng(&mut self) -> &mut dyn CryptoRng {
        &mut self.rng
    }

    fn recognise(
        &mut self,
        _: &str,
        key: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError> {
        Ok((if key == self.friend { Standing::Member } else { Standing::Stranger }, None))
    }

    fn resolve(&mut self, _: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(None)
    }

    fn access(&mut self, _: LogId, _: &Peer, _: Option<&PublicKey>) -> Result<Access, StoreError> {
        Ok(Access::Full)
    }

    fn stored(&mut self, _: LogId, payloads: &[(u64, &[u8])]) -> Result<(), StoreError> {
        let texts =
            payloads.iter().map(|(_, payload)| String::from_utf8_lossy(payload).into_owned());
        self.received.extend(texts);
        Ok(())
    }
}

#[test]
fn each_replica_gets_the_others_entry() -> Outcome<()> {
    main()
}
