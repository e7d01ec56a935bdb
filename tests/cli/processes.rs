//! Several processes on one home: one that is stuck, one that keeps all others out, and one that is suspended.

use std::io::Read;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use ampoule::{ErrorKind, Event, Home, Node, Page};
use tokio::time::timeout;

use crate::site::{Site, eventually};

/// A file whose one byte comes only when it is told to. A node that sends it holds the write lock meanwhile.
struct Stuck {
    has_begun: mpsc::Sender<()>,
    may_go_on: mpsc::Receiver<()>,
}

impl Read for Stuck {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        let _ = (self.has_begun.send(()), self.may_go_on.recv());
        Ok(out.len().min(1))
    }
}

/// Has this process hold a home's write lock until the result is dropped.
async fn get_stuck(site: &Site, home: &str) -> mpsc::Sender<()> {
    let ((has_begun, begun), (release, may_go_on)) = (mpsc::channel(), mpsc::channel());
    let channel = Node::open(site.path(home)).await.unwrap().group("team").await.unwrap().general();
    tokio::spawn(async move {
        channel.send_file("byte", 1, Stuck { has_begun, may_go_on }.take(1)).await
    });
    begun.recv().unwrap();
    release
}

async fn next_text(events: &mut ampoule::Events) -> String {
    loop {
        if let Event::Message { message, .. } =
            timeout(Duration::from_secs(60), events.next()).await.unwrap().unwrap()
        {
            return message.text().unwrap().to_owned();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_go_on_while_a_writer_is_stuck_and_a_write_names_it_and_gives_up() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["send", "team", "hello"]);
    site.ok("ana", &["sync"]);
    let (stuck, holder) =
        (get_stuck(&site, "ana").await, format!("process {}", std::process::id()));
    for args in [&["read", "team"][..], &["search", "hello"], &["conversations"], &["events"]] {
        let output = site.run("ana", &[&["--offline", "--patience", "1h"], args].concat());
        assert!(
            output.stderr.is_empty() && String::from_utf8(output.stdout).unwrap().contains("hello"),
            "{args:?}"
        );
    }
    for args in [&["whoami"][..], &["status", "team"], &["group", "list"], &["device", "list"]] {
        site.ok("ana", &[&["--offline", "--patience", "1h"], args].concat());
    }
    let warning = site.warnings("ana", &["--patience", "1s", "read", "team"]);
    assert!(warning.contains(&format!("working offline: {holder} has held")), "{warning}");

    let (start, output) = (
        Instant::now(),
        site.run("ana", &["--offline", "--patience", "3s", "send", "team", "lost?"]),
    );
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(
        error.contains(&format!("waiting for {holder}"))
            && error.contains(&format!("error: {holder} has held")),
        "{error}"
    );
    assert!(output.status.code() == Some(1) && (3..15).contains(&start.elapsed().as_secs()));

    // A node goes on reading while one of its own writes waits, and that write then succeeds.
    let channel =
        Node::open(site.path("ana")).await.unwrap().group("team").await.unwrap().general();
    let mut sending = Box::pin(channel.send("patient"));
    assert!(timeout(Duration::from_millis(300), &mut sending).await.is_err());
    assert_eq!(channel.history(Page::last(9)).await.unwrap().len(), 1);
    drop(stuck);
    sending.await.unwrap();
    assert_eq!(channel.history(Page::last(9)).await.unwrap().len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exclusive_home_keeps_others_out_until_it_is_suspended() {
    let site = Site::with_team(&["ana", "bo"]);
    let node = Node::open(Home::at(site.path("ana")).exclusive(true)).await.unwrap();
    let (channel, mut events) =
        (node.group("team").await.unwrap().general(), node.events().await.unwrap());
    node.connect();
    site.fails(
        "ana",
        &["--patience", "1s", "whoami"],
        &format!("process {} has held", std::process::id()),
    );
    let second = Node::open(Home::at(site.path("ana")).patience(Duration::ZERO)).await;
    assert_eq!(second.unwrap_err().kind(), ErrorKind::Busy);

    node.suspend().await.unwrap();
    site.ok("ana", &["--exclusive", "send", "team", "from the extension"]);
    node.resume().await.unwrap();
    assert_eq!(next_text(&mut events).await, "from the extension");
    channel.send("from the app").await.unwrap();
    eventually(|| site.texts("bo", "team") == ["from the extension", "from the app"]);
    node.close().await.unwrap();

    let killed = site.spawn("ana", &["--exclusive", "read", "team", "--follow"]);
    killed.line();
    drop(killed);
    assert_eq!(site.json("ana", &["check"])["ok"], true);
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_suspended_node_has_no_lock_and_no_socket_and_its_handles_go_on_afterwards() {
    use std::os::unix::fs::MetadataExt;

    let site = Site::with_team(&["ana", "bo"]);
    let node = Node::open(site.path("ana")).await.unwrap();
    let (channel, mut events) =
        (node.group("team").await.unwrap().general(), node.events().await.unwrap());
    let (served, mut connectivity) =
        (node.serve("127.0.0.1:0").await.unwrap(), node.connectivity());
    node.connect();
    assert!(connectivity.changed().await);
    let locks = || {
        let all = std::fs::read_to_string("/proc/locks").unwrap();
        let inodes = site
            .tree("ana")
            .into_iter()
            .flat_map(|path| path.metadata())
            .map(|it| format!(":{} ", it.ino()));
        inodes.filter(|inode| all.contains(inode)).count()
    };
    let connections = || {
        let port = format!(
            ":{:04X} 01 ",
            site.address.rsplit_once(':').unwrap().1.parse::<u16>().unwrap()
        );
        std::fs::read_to_string("/proc/net/tcp").unwrap().matches(&port).count()
    };
    assert!(locks() > 0 && connections() > 0);

    node.suspend().await.unwrap();
    assert_eq!((locks(), connectivity.is_online()), (0, false));
    eventually(|| connections() == 0 && std::net::TcpStream::connect(served).is_err());
    let mut sending = Box::pin(channel.send("typed meanwhile"));
    assert!(timeout(Duration::from_millis(300), &mut sending).await.is_err());
    site.ok("bo", &["send", "team", "sent meanwhile"]);

    node.resume().await.unwrap();
    sending.await.unwrap();
    let mut texts = [next_text(&mut events).await, next_text(&mut events).await];
    texts.sort();
    assert_eq!(texts, ["sent meanwhile", "typed meanwhile"]);
    site.ok("bo", &["sync", "--peer", &format!("wss://{served}")]);
    node.suspend().await.unwrap();
    node.close().await.unwrap();
}

#[test]
fn an_error_about_a_file_of_the_home_names_it() {
    for file in ["ampoule.keys", "ampoule.redb"] {
        let site = Site::new(&["ana"]);
        std::fs::remove_file(site.path("ana").join(file)).unwrap();
        std::fs::create_dir(site.path("ana").join(file)).unwrap();
        site.fails("ana", &["whoami"], file);
    }
}
