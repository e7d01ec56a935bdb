//! The WebSocket binding, on loopback with real TLS.

use std::sync::Mutex;
use std::time::Duration;

use ampoule_alsp::ws::{Acceptor, Credentials, Error, Socket, Trust};
use ampoule_alsp::{Input, Output};
use futures_util::{SinkExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::unbounded_channel;
use tokio::time::Instant;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

async fn connect(credentials: &Credentials, trust: Trust) -> Result<(Socket, Socket), Error> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = format!("wss://{}", listener.local_addr()?).parse()?;
    let accept = async {
        Acceptor::new(credentials)?.accept(listener.accept().await?.0, |_| async { None }).await
    };
    let (dialled, accepted) = tokio::join!(Socket::dial(&address, trust), accept);
    Ok((dialled?, accepted?.unwrap()))
}

/// The dialler is a bare WebSocket, which reads only when it is told to.
async fn connect_bare() -> (WebSocketStream<TcpStream>, Socket) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let dial = async {
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        tokio_tungstenite::client_async("ws://localhost", tcp).await.unwrap().0
    };
    let accept = async {
        let tcp = listener.accept().await.unwrap().0;
        Acceptor::cleartext().accept(tcp, |_| async { None }).await.unwrap().unwrap()
    };
    tokio::join!(dial, accept)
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
    let Input::Accepted { binding: theirs } = accepted.accepted() else { unreachable!() };
    let is_same = |socket: Socket| matches!(socket.dialled(false), Input::Dialled { binding, verified: false, .. } if binding == theirs);
    assert!(is_same(dialled) && !is_same(another));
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

#[tokio::test]
async fn a_trusted_peer_that_is_still_writing_learns_why_it_is_sent_away() {
    let (mut busy, accepted) = connect_bare().await;
    let ((outputs, pending), backlog) = (unbounded_channel(), vec![0; 512 * 1024].into());
    for output in
        [Output::Trusted, Output::Frame(backlog), Output::Frame("why".into()), Output::Close]
    {
        outputs.send(output).unwrap();
    }
    let write_and_then_read = async move {
        for _ in 0..30 {
            busy.send(Message::binary("more")).await.unwrap();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        busy.skip(1).next().await.unwrap().unwrap()
    };
    let ((), last) = tokio::join!(accepted.run(pending, |_| async {}), write_and_then_read);
    assert_eq!(last, Message::binary("why"));
}

#[tokio::test]
async fn a_stranger_that_is_sent_away_keeps_its_socket_for_a_second() {
    let ((_stranger, accepted), (outputs, pending)) = (connect_bare().await, unbounded_channel());
    outputs.send(Output::Close).unwrap();
    tokio::time::pause();
    let start = Instant::now();
    accepted.run(pending, |_| async {}).await;
    assert_eq!(start.elapsed().as_secs(), 1);
}

#[tokio::test]
async fn a_listener_reads_little_until_its_peer_is_trusted() {
    let credentials = Credentials::self_signed().unwrap();
    let large = 1 << 20;
    for (lengths, trusted, expected) in [
        (&[large][..], false, &[None][..]),
        (&[9, 9, large], false, &[Some(9), Some(9)]),
        (&[9, 9, large], true, &[Some(9), Some(9), Some(large)]),
    ] {
        let (dialled, accepted) = connect(&credentials, Trust::Bound).await.unwrap();
        let ((sent, pending), (verdict, verdicts)) = (unbounded_channel(), unbounded_channel());
        lengths.iter().for_each(|len| sent.send(Output::Frame(vec![0; *len].into())).unwrap());
        let inputs = Mutex::new(Vec::new());
        let record = |input| {
            let inputs = &mut *inputs.lock().unwrap();
            match input {
                Input::Frame(frame) => inputs.push(Some(frame.len())),
                Input::Oversized => inputs.push(None),
                _ => {}
            }
            let judgement = match inputs.len() {
                2 if trusted => Some(Output::Trusted),
                len => (len == expected.len()).then_some(Output::Close),
            };
            judgement.map(|output| verdict.send(output));
            // Time for the next frame to be read, if it would be.
            tokio::time::sleep(Duration::from_millis(20))
        };
        tokio::join!(dialled.run(pending, |_| async {}), accepted.run(verdicts, record));
        assert_eq!(*inputs.lock().unwrap(), expected);
    }
}

#[tokio::test]
async fn a_silent_peer_is_pinged_and_dropped_after_a_minute() {
    let (mut silent, accepted) = connect_bare().await;
    tokio::time::pause();
    let (start, (_idle, outputs), lost) = (Instant::now(), unbounded_channel(), Mutex::new(None));
    accepted
        .run(outputs, |_| async { *lost.lock().unwrap() = Some(start.elapsed().as_secs()) })
        .await;
    assert_eq!(*lost.lock().unwrap(), Some(60));
    assert!(silent.next().await.unwrap().unwrap().is_ping());
}

/// After how many seconds `socket` gives its peer up, if it is given `frames` a second after its start.
async fn seconds_until_lost(socket: Socket, frames: &[usize]) -> u64 {
    let (start, (outputs, pending), lost) = (Instant::now(), unbounded_channel(), Mutex::new(0));
    let send = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        frames.iter().for_each(|len| outputs.send(Output::Frame(vec![0; *len].into())).unwrap());
    };
    let note = |input| {
        if matches!(input, Input::Lost) {
            *lost.lock().unwrap() = start.elapsed().as_secs();
        }
        async {}
    };
    tokio::join!(send, socket.run(pending, note));
    lost.into_inner().unwrap()
}

#[tokio::test]
async fn a_dialler_gives_a_frozen_link_twelve_seconds_and_the_time_for_what_it_has_sent() {
    for (frames, seconds) in [(&[][..], 32 + 12), (&[100], 1 + 12), (&[30_000], 1 + 15 + 8)] {
        let credentials = Credentials::self_signed().unwrap();
        let (dialled, _frozen) = connect(&credentials, Trust::Bound).await.unwrap();
        tokio::time::pause();
        assert_eq!(seconds_until_lost(dialled, frames).await, seconds);
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_message_that_drips_in_keeps_the_connection_for_ten_minutes_and_no_longer() {
    let (mut slow, accepted) = connect_bare().await;
    slow.get_mut().set_nodelay(true).unwrap();
    tokio::time::pause();
    let drip = async {
        // The head of a masked binary message of 125 bytes.
        slow.get_mut().write_all(&[0x82, 0xfd, 0, 0, 0, 0]).await.unwrap();
        for _ in 0..59 {
            tokio::time::sleep(Duration::from_secs(10)).await;
            slow.get_mut().write_all(&[0]).await.unwrap();
        }
    };
    assert_eq!(tokio::join!(drip, seconds_until_lost(accepted, &[])).1, 600);
}

#[tokio::test]
async fn a_listener_that_is_too_busy_to_read_is_not_taken_for_gone() {
    let credentials = Credentials::self_signed().unwrap();
    let (dialled, accepted) = connect(&credentials, Trust::Bound).await.unwrap();
    let (_silent, nothing) = unbounded_channel();
    tokio::time::pause();
    tokio::select! {
        seconds = seconds_until_lost(dialled, &[100]) => panic!("lost after {seconds} s"),
        () = accepted.run(nothing, |_| std::future::pending()) => panic!("the listener has ended"),
        () = tokio::time::sleep(Duration::from_secs(120)) => {}
    }
}

#[tokio::test]
async fn a_side_that_only_receives_lets_the_sender_know_that_it_is_there() {
    let (mut sender, accepted) = connect_bare().await;
    let (outputs, pending) = unbounded_channel();
    outputs.send(Output::Trusted).unwrap();
    sender.get_mut().set_nodelay(true).unwrap();
    tokio::time::pause();
    let send = async {
        for _ in 0..30 {
            sender.send(Message::binary("more")).await.unwrap();
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        tokio::time::timeout(Duration::from_secs(5), sender.next()).await
    };
    tokio::select! {
        heard = send => assert!(heard.unwrap().unwrap().unwrap().is_ping()),
        () = accepted.run(pending, |_| async {}) => panic!("the listener has ended"),
    }
}
