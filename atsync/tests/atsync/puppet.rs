//! A host on loopback that says whatever a test tells it to.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ampoule_atsync::Message;
use ampoule_atsync::net::{Event, FollowOptions, Follower, Origin, Store};
use futures_util::SinkExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_tungstenite::tungstenite::Message as Packet;

use crate::author::frame;

pub const EXPORT: &str = "/xrpc/com.atproto.sync.getRepo";

pub struct Puppet {
    pub port: u16,
    script: Arc<Script>,
    frames: UnboundedSender<Option<Vec<u8>>>,
}

struct Script {
    /// For each path: the rest of the status line with any headers, and the body. Other requests wait.
    pages: Mutex<BTreeMap<String, (String, Vec<u8>)>>,
    requests: Mutex<Vec<String>>,
    /// `None` hangs up.
    frames: tokio::sync::Mutex<UnboundedReceiver<Option<Vec<u8>>>>,
}

impl Puppet {
    pub async fn new() -> Self {
        let (listener, (frames, queue)) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), unbounded_channel());
        let script = Arc::new(Script {
            pages: Mutex::default(),
            requests: Mutex::default(),
            frames: queue.into(),
        });
        let puppet =
            Self { port: listener.local_addr().unwrap().port(), script: script.clone(), frames };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(script.clone().serve(stream));
            }
        });
        puppet
    }

    pub fn origin(&self) -> Origin {
        format!("http://127.0.0.1:{}", self.port).parse().unwrap()
    }

    pub async fn follow(&self, options: FollowOptions) -> Follower {
        Follower::start(self.origin(), Store::in_memory().unwrap(), options).await.unwrap()
    }

    pub fn page(&self, path: &str, head: &str, body: impl Into<Vec<u8>>) {
        self.script.pages.lock().unwrap().insert(path.to_owned(), (head.to_owned(), body.into()));
    }

    pub fn requests(&self) -> Vec<String> {
        self.script.requests.lock().unwrap().clone()
    }

    pub fn send(&self, seq: u64, message: &Message) {
        let mut message = message.clone();
        message.seq = seq;
        self.send_raw(Some(frame(&message)));
    }

    pub fn send_raw(&self, frame: Option<Vec<u8>>) {
        self.frames.send(frame).unwrap();
    }
}

impl Script {
    async fn serve(self: Arc<Self>, mut stream: TcpStream) -> Option<()> {
        let mut head = [0; 4096];
        let len = stream.peek(&mut head).await.ok()?;
        let target =
            String::from_utf8_lossy(&head[..len]).split(' ').nth(1).unwrap_or("TLS").to_owned();
        self.requests.lock().unwrap().push(target.clone());
        let page = || self.pages.lock().unwrap().get(target.split('?').next()?).cloned();
        if target.contains("subscribeRepos") && page().is_none() {
            let (mut socket, mut frames) =
                (tokio_tungstenite::accept_async(stream).await.ok()?, self.frames.lock().await);
            loop {
                socket.send(Packet::binary(frames.recv().await??)).await.ok()?;
            }
        }
        stream.read_exact(&mut head[..len]).await.ok().filter(|_| target.starts_with('/'))?;
        while page().is_none() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let (head, body) = page()?;
        let head = format!(
            "HTTP/1.1 {head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), &body].concat()).await.ok()
    }
}

pub async fn next(follower: &mut Follower) -> Event {
    tokio::time::timeout(Duration::from_secs(30), follower.next()).await.unwrap().unwrap()
}

/// The next events, each as its number and its outcome in `Debug` form, must start so.
pub async fn expect(follower: &mut Follower, outcomes: &[&str]) {
    for wanted in outcomes {
        let event = next(follower).await;
        let found = format!("{} {:?}", event.label.seq.unwrap_or(0), event.outcome);
        assert!(found.starts_with(wanted), "{found} is not {wanted}");
    }
}
