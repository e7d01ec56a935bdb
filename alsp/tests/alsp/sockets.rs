//! The WebSocket binding, on loopback with real TLS.

use std::sync::Mutex;

use ampoule_alsp::ws::{Acceptor, Credentials, Error, Socket, Trust};
use ampoule_alsp::{Input, Output};
use tokio::net::TcpListener;
use tokio::sync::mpsc::unbounded_channel;

async fn connect(credentials: &Credentials, trust: Trust) -> Result<(Socket, Socket), Error> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = format!("wss://{}", listener.local_addr()?).parse()?;
    let accept =
        async { Acceptor::new(credentials)?.accept(listener.accept().await?.0, |_| None).await };
    let (dialled, accepted) = tokio::join!(Socket::dial(&address, trust), accept);
    Ok((dialled?, accepted?.unwrap()))
}

#[tokio::test]
async fn a_certificate_must_be_the_pinned_one() {
    let [own, other] = [(); 2].map(|()| Credentials::self_signed().unwrap());
    assert!(connect(&own, Trust::Verified(own.pin().ok())).await.is_ok());
    for pin in [other.pin().ok(), None] {
        assert!(matches!(connect(&own, Trust::Verified(pin)).await, Err(Error::Untrusted)));
    }
}

#[tokio::test]
async fn both_ends_of_an_unverified_connection_export_the_same_binding() {
    let credentials = Credentials::self_signed().unwrap();
    let (dialled, accepted) = connect(&credentials, Trust::Bound).await.unwrap();
    let (another, _) = connect(&credentials, Trust::Bound).await.unwrap();
    assert!(dialled.binding() == accepted.binding() && dialled.binding() != another.binding());
}

#[tokio::test]
async fn the_frames_just_before_a_close_arrive() {
    let (dialled, accepted) =
        connect(&Credentials::self_signed().unwrap(), Trust::Bound).await.unwrap();
    let ((outputs, pending), (_silent, nothing), inputs) =
        (unbounded_channel(), unbounded_channel(), Mutex::new(Vec::new()));
    for output in [Output::Frame("first".into()), Output::Frame("last".into()), Output::Close] {
        outputs.send(output).unwrap();
    }
    let record = |input| {
        inputs.lock().unwrap().push(if let Input::Frame(frame) = input {
            frame
        } else {
            "lost".into()
        });
        async {}
    };
    tokio::join!(accepted.run(pending, |_| async {}), dialled.run(nothing, record));
    assert_eq!(*inputs.lock().unwrap(), ["first", "last", "lost"]);
}
