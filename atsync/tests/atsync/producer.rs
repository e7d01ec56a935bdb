//! A real host, seen through a plain WebSocket and plain HTTP.

use std::time::{Duration, SystemTime};

use ampoule_atsync::net::{
    Client, FollowOptions, Follower, Host, HostOptions, Origin, Resolver, Start, Store,
};
use ampoule_atsync::{Error, Export, Frame, Hosting, Ledger, Path, Proof, Record};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message as Packet;

use crate::author::{Author, note};
use crate::puppet::next;

pub struct Site {
    pub store: Store,
    pub host: Host,
    window: u64,
}

pub struct Listener(WebSocketStream<TcpStream>);

impl Site {
    pub async fn new(window: u64) -> Self {
        Self::with(window, HostOptions::default()).await
    }

    async fn with(window: u64, options: HostOptions) -> Self {
        let store = Store::in_memory().unwrap();
        Self {
            host: Host::start("127.0.0.1:0", store.clone(), options).await.unwrap(),
            store,
            window,
        }
    }

    pub fn origin(&self) -> Origin {
        format!("http://{}", self.host.address()).parse().unwrap()
    }

    /// Returns the message's number.
    pub fn write(
        &self,
        author: &Author,
        writes: impl IntoIterator<Item = (Path, Option<Record>)>,
    ) -> u64 {
        let written = self.store.write(|shelf| {
            let mut ledger = Ledger::new(shelf).with_window(self.window);
            ledger.write((&author.did, &author.key), writes, SystemTime::now())?;
            ledger.window()
        });
        written.unwrap().latest
    }

    pub fn post(&self, author: &Author, key: u32) -> u64 {
        self.write(author, [note(key, Some(key))])
    }

    pub fn set(&self, author: &Author, hosting: Option<Hosting>) {
        self.store
            .write(|shelf| Ledger::new(shelf).set_hosting(&author.did, hosting, SystemTime::now()))
            .unwrap();
    }

    async fn listen(&self, query: &str) -> Listener {
        Listener::at(self.host.address(), query).await
    }

    async fn get(&self, endpoint: &str) -> (u16, Vec<u8>) {
        let url = format!("{}/xrpc/com.atproto.sync.{endpoint}", self.origin());
        let response =
            reqwest::Client::builder().no_proxy().build().unwrap().get(url).send().await.unwrap();
        (response.status().as_u16(), response.bytes().await.unwrap().into())
    }

    async fn json(&self, endpoint: &str) -> Value {
        serde_json::from_slice(&self.get(endpoint).await.1).unwrap()
    }
}

impl Listener {
    pub async fn at(address: std::net::SocketAddr, query: &str) -> Self {
        let url = format!("ws://{address}/xrpc/com.atproto.sync.subscribeRepos?{query}");
        Self(
            tokio_tungstenite::client_async(url, TcpStream::connect(address).await.unwrap())
                .await
                .unwrap()
                .0,
        )
    }

    /// None once the host has closed the connection.
    async fn frame(&mut self) -> Option<Frame> {
        loop {
            match tokio::time::timeout(Duration::from_secs(30), self.0.next())
                .await
                .unwrap()?
                .unwrap()
            {
                Packet::Binary(frame) => return Some(Frame::decode(&frame).unwrap()),
                Packet::Close(_) => return None,
                _ => {}
            }
        }
    }

    pub async fn messages(&mut self, count: usize) -> (Vec<u64>, String) {
        let (mut numbers, mut kinds) = (Vec::new(), Vec::new());
        while numbers.len() < count {
            let Some(Frame::Message(message)) = self.frame().await else { panic!("no message") };
            message.verify().unwrap();
            numbers.push(message.seq);
            kinds.push(message.body.kind());
        }
        (numbers, kinds.join(" "))
    }
}

#[tokio::test]
async fn each_case_of_a_cursor_is_as_the_draft_says() {
    let (site, ana) = (Site::new(5000).await, Author::new(1));
    let all: Vec<_> = (0..20).map(|_| site.write(&ana, [])).collect();
    let window = site.store.read(|shelf| Ledger::new(shelf).window()).unwrap();
    let kept: Vec<_> = all.iter().copied().filter(|seq| *seq > window.dropped).collect();
    assert!((4..15).contains(&kept.len()));

    let mut future = site.listen(&format!("cursor={}", window.latest + 1)).await;
    assert_eq!(
        [future.frame().await, future.frame().await],
        [Some(Frame::Error("FutureCursor".into())), None]
    );
    let mut outdated = site.listen(&format!("cursor={}", window.dropped)).await;
    assert_eq!(outdated.frame().await, Some(Frame::Info("OutdatedCursor".into())));
    let mut listeners = vec![(outdated, &kept[..])];
    for (query, old) in [
        ("", &[][..]),
        ("cursor=", &[]),
        ("cursor=0", &kept),
        (&format!("cursor={}", kept[2]), &kept[2..]),
    ] {
        listeners.push((site.listen(query).await, old));
    }
    for (listener, old) in &mut listeners {
        assert_eq!(listener.messages(old.len()).await.0, *old);
        listener.0.send(Packet::text("what a consumer says is ignored")).await.unwrap();
    }
    let live = site.post(&ana, 1);
    for (listener, _) in &mut listeners {
        assert_eq!(listener.messages(1).await.0, [live]);
    }
}

#[tokio::test]
async fn a_consumer_that_falls_out_of_the_window_or_stops_reading_is_told_and_dropped() {
    for (window, patience) in [(2 << 20, 60_000), (u64::MAX, 200)] {
        let mut options = HostOptions::default();
        options.patience = Duration::from_millis(patience);
        let (site, ana) = (Site::with(window, options).await, Author::new(1));
        let mut slow = site.listen("").await;
        for key in 0..40 {
            site.write(
                &ana,
                [(
                    note(key, None).0,
                    Record::from_json(&json!({"text": "x".repeat(900_000)})).ok(),
                )],
            );
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
        let mut last = None;
        while let Some(frame) = slow.frame().await {
            last = Some(frame);
        }
        assert_eq!(last, Some(Frame::Error("ConsumerTooSlow".into())));
    }
}

#[tokio::test]
async fn the_stream_survives_a_restart_and_no_number_is_repeated_even_by_a_new_store() {
    let (folder, ana, mut numbers) = (tempfile::tempdir().unwrap(), Author::new(1), Vec::new());
    for (name, count) in [("old", 3), ("old", 4), ("new", 3)] {
        let store = Store::open(folder.path().join(name)).unwrap();
        store
            .write(|shelf| Ledger::new(shelf).write((&ana.did, &ana.key), [], SystemTime::now()))
            .unwrap();
        let frames = store.read(|shelf| Ledger::new(shelf).frames(&mut 0, usize::MAX)).unwrap();
        numbers.extend(
            frames
                .iter()
                .skip(if count == 4 { 3 } else { 0 })
                .map(|it| crate::author::message(it).seq),
        );
        assert_eq!(frames.len(), count);
        store.write(|shelf| shelf.put(b"!", Some(&[if name == "new" { 2 } else { 1 }]))).unwrap();
    }
    assert!(numbers.is_sorted_by(|a, b| a < b));
    assert!(matches!(Store::open(folder.path().join("new")), Err(Error::NewerFormat(2))));
}

#[tokio::test]
async fn nothing_of_an_account_that_is_not_active_is_passed_on_but_its_status() {
    let (site, ana) = (Site::new(u64::MAX).await, Author::new(1));
    let (mut live, did) = (site.listen("").await, format!("did={}", ana.did));
    site.post(&ana, 1);
    assert_eq!(live.messages(3).await.1, "#identity #account #commit");
    for (status, error) in [
        ("deactivated", "RepoDeactivated"),
        ("suspended", "RepoSuspended"),
        ("takendown", "RepoTakendown"),
    ] {
        site.set(&ana, Some(Hosting::inactive(status)));
        for endpoint in
            ["getRepo?", "getLatestCommit?", "getRecord?collection=com.example.note&rkey=1&"]
        {
            assert_eq!(site.json(&format!("{endpoint}{did}")).await["error"], error);
        }
        assert_eq!(
            site.json(&format!("getRepoStatus?{did}")).await,
            json!({"did": ana.did, "active": false, "status": status})
        );
    }
    assert_eq!(
        site.listen("cursor=0").await.messages(5).await.1,
        "#identity #account #account #account #account"
    );
    let refused = site
        .store
        .write(|shelf| Ledger::new(shelf).write((&ana.did, &ana.key), [], SystemTime::now()));
    assert!(matches!(refused, Err(Error::Inactive(_))));

    site.set(&ana, None);
    assert_eq!(live.messages(5).await.1, "#account #account #account #account #sync");
    assert_eq!(site.get(&format!("getRepo?{did}")).await.0, 200);
    site.set(&ana, Some(Hosting::inactive("deleted")));
    assert!(
        site.store.read(|shelf| Ok([shelf.next(b"R", b"")?, shelf.next(b"N", b"")?])).unwrap()
            == [None, None]
    );
}

#[tokio::test]
async fn each_endpoint_answers_and_refuses_as_the_network_does() {
    let (site, authors) = (Site::new(u64::MAX).await, [1, 2, 3].map(Author::new));
    authors.iter().for_each(|author| _ = site.post(author, 1));
    let did = format!("did={}", authors[0].did);
    let head =
        Export::read(&site.get(&format!("getRepo?{did}")).await.1[..], |_| ()).unwrap().commit;
    assert_eq!(
        site.json(&format!("getLatestCommit?{did}")).await,
        json!({"cid": head.cid().to_string(), "rev": head.rev()})
    );
    assert_eq!(
        site.json(&format!("getRepoStatus?{did}")).await,
        json!({"did": head.did(), "active": true, "rev": head.rev()})
    );
    for key in [1, 2] {
        let proof =
            site.get(&format!("getRecord?{did}&collection=com.example.note&rkey={key}")).await.1;
        assert_eq!(Proof::read(&proof, &note(key, None).0).unwrap().record.is_some(), key == 1);
    }
    let first = site.json("listRepos?limit=2").await;
    let second =
        site.json(&format!("listRepos?cursor={}", first["cursor"].as_str().unwrap())).await;
    assert_eq!([&first, &second].map(|page| page["repos"].as_array().unwrap().len()), [2, 1]);
    assert!(second.get("cursor").is_none());
    for (endpoint, status, error) in [
        ("getRepo?did=did:plc:nobody", 400, "RepoNotFound"),
        ("getRepo?did=nobody", 400, "InvalidRequest"),
        ("listRepos?limit=1001", 400, "InvalidRequest"),
        ("subscribeRepos?cursor=-1", 400, "InvalidRequest"),
        ("subscribeRepos", 426, "UpgradeRequired"),
        ("other", 404, "NotFound"),
    ] {
        assert_eq!(
            (site.get(endpoint).await.0, &site.json(endpoint).await["error"]),
            (status, &json!(error))
        );
    }
    let url = format!("{}/xrpc/com.atproto.sync.subscribeRepos", site.origin());
    assert_eq!(
        reqwest::Client::builder()
            .no_proxy()
            .build()
            .unwrap()
            .post(url)
            .send()
            .await
            .unwrap()
            .status(),
        405
    );
}

#[tokio::test]
async fn beyond_loopback_a_host_takes_tls_which_a_follower_verifies() {
    assert!(
        Host::start("0.0.0.0:0", Store::in_memory().unwrap(), HostOptions::default())
            .await
            .is_err()
    );
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (chain, key) = (made.cert.pem(), made.signing_key.serialize_pem());
    let site = Site::with(
        u64::MAX,
        HostOptions::default().with_tls(chain.as_bytes(), key.as_bytes()).unwrap(),
    )
    .await;
    site.post(&Author::new(1), 1);
    let follow = async |client| {
        let mut options = FollowOptions::default();
        (options.start, options.resolver) = (Start::At(0), Resolver::new(client));
        Follower::start(
            format!("wss://{}", site.host.address()).parse().unwrap(),
            Store::in_memory().unwrap(),
            options,
        )
        .await
    };
    assert!(matches!(follow(Client::default()).await, Err(Error::Unreachable(_))));
    let mut follower =
        follow(Client::default().with_roots(chain.as_bytes()).unwrap()).await.unwrap();
    assert_eq!(next(&mut follower).await.label.kind.as_deref(), Some("#identity"));
}
