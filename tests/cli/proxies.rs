//! Reaching the relay through HTTP and SOCKS5 proxies. Each leads to the test's relay, whatever it is asked for.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::site::Site;

/// Only a proxy can find it.
const HIDDEN: &str = "relay.invalid:7443";

/// `ana:s3/cret`, as it stands in an address and in a header.
const LOGIN: (&str, &str) = ("ana:s3%2Fcret", "Proxy-Authorization: Basic YW5hOnMzL2NyZXQ=");

struct Proxy {
    address: String,
    /// The hosts and ports that it has opened tunnels for.
    targets: Arc<Mutex<Vec<String>>>,
}

impl Proxy {
    fn start(site: &Site, greet: fn(&mut TcpStream) -> Option<String>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (targets, relay) = (Arc::<Mutex<Vec<_>>>::default(), site.address.clone());
        let seen = targets.clone();
        thread::spawn(move || {
            for mut near in listener.incoming().map(Result::unwrap) {
                let Some(target) = greet(&mut near) else { continue };
                seen.lock().unwrap().push(target);
                let far = TcpStream::connect(&relay).unwrap();
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    thread::spawn(move || {
                        let _ = io::copy(&mut from, &mut to);
                        to.shutdown(Shutdown::Write)
                    });
                }
            }
        });
        Self { address, targets }
    }

    fn take_targets(&self) -> Vec<String> {
        std::mem::take(&mut self.targets.lock().unwrap())
    }
}

/// RFC 9110, section 9.3.6.
fn http(client: &mut TcpStream) -> Option<String> {
    let lines = BufReader::new(&*client).lines().map(Result::unwrap);
    let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let is_known = lines.iter().any(|line| line == LOGIN.1);
    write!(client, "HTTP/1.1 {} Said\r\n\r\n", if is_known { 200 } else { 407 }).unwrap();
    let target = lines[0].strip_prefix("CONNECT ")?.strip_suffix(" HTTP/1.1")?;
    is_known.then(|| target.to_owned())
}

/// RFC 1928 and 1929, for a target that is given by name.
fn socks(client: &mut TcpStream) -> Option<String> {
    let take = |len: u8| {
        let mut bytes = vec![0; len.into()];
        (&*client).read_exact(&mut bytes).unwrap();
        bytes
    };
    let counted = || String::from_utf8(take(take(1)[0])).unwrap();
    let say = |bytes: &[u8]| (&*client).write_all(bytes).unwrap();
    assert_eq!((take(1), counted()), (vec![5], "\x02".to_owned()));
    say(&[5, 2]);
    let is_known = (take(1), counted(), counted()) == (vec![1], "ana".into(), "s3/cret".into());
    say(&[1, u8::from(!is_known)]);
    is_known.then(|| {
        assert_eq!(take(4), [5, 1, 0, 3]);
        let (host, port) = (counted(), take(2));
        say(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]);
        format!("{host}:{}", u16::from_be_bytes([port[0], port[1]]))
    })
}

#[test]
fn joins_messages_and_attachments_go_through_the_environments_proxy() {
    for (variable, scheme, greet) in
        [("HTTPS_PROXY", "http", http as fn(&mut _) -> _), ("all_proxy", "socks5", socks)]
    {
        let mut site = Site::empty();
        site.start_relay_with(&["--public-url", &format!("wss://{HIDDEN}")]);
        let proxy = Proxy::start(&site, greet);
        site.variables = vec![(variable, format!("{scheme}://{}@{}", LOGIN.0, proxy.address))];
        ["ana", "bo"].iter().for_each(|identity| site.join(identity));
        site.ok("ana", &["group", "create", "team"]);
        site.ok("ana", &["group", "add", "team", "bo"]);
        site.write_noise("photo", 100_000);
        let photo = site.attach("ana", "photo", &[]);
        site.downloads("bo", &photo, "photo", &[]);
        assert!(proxy.take_targets().iter().all(|target| target == HIDDEN));

        site.variables = vec![(variable, format!("{scheme}://ana:hunter2@{}", proxy.address))];
        let error = String::from_utf8(site.run("ana", &["sync"]).stderr).unwrap();
        assert!(error.contains(&format!("the proxy at {} has failed", proxy.address)), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn loopback_and_listed_hosts_pass_the_environments_proxy_by_but_not_one_that_is_set() {
    let mut site = Site::new(&["ana"]);
    let proxy = Proxy::start(&site, http);
    let url = format!("http://{}@{}", LOGIN.0, proxy.address);
    site.variables = vec![("HTTPS_PROXY", url.clone())];
    site.ok("ana", &["sync"]);
    assert!(proxy.take_targets().is_empty());
    site.ok("ana", &["sync", "--proxy", &url]);
    assert_eq!(proxy.take_targets(), [site.address.clone()]);

    // This leads to loopback too, but is not exempt.
    let alias = site.address.replace("127.0.0.1", "0.0.0.0");
    site.ok("ana", &["--offline", "relays", &format!("wss://{alias}")]);
    site.ok("ana", &["sync"]);
    assert_eq!(proxy.take_targets(), [alias]);
    site.ok("ana", &["sync", "--proxy", "none"]);
    for listed in ["example.org, 0.0.0.0", "*"] {
        site.variables = vec![("HTTPS_PROXY", url.clone()), ("no_proxy", listed.to_owned())];
        site.ok("ana", &["sync"]);
    }
    assert!(proxy.take_targets().is_empty());
}

#[test]
fn a_proxy_that_cannot_be_used_is_named_without_its_password_and_is_not_passed_by() {
    let mut site = Site::new(&["ana"]);
    let alias = site.address.replace("127.0.0.1", "0.0.0.0");
    site.ok("ana", &["--offline", "relays", &format!("wss://{alias}")]);
    for url in [
        "ftp://ana:hunter2@localhost:1",
        "https://ana:hunter2@localhost:1",
        "socks4://localhost:1",
        "http://ana:hunter2/x@localhost:1",
        "http://ana:x@hunter2@localhost:1",
        "http://ana:x@hunter2?x@localhost:1",
        "http://localhost:1#hunter2@localhost:1",
        "http://localhost:port",
        "not a proxy",
    ] {
        for variable in ["ALL_PROXY", "AMPOULE_PROXY"] {
            site.variables = vec![(variable, url.to_owned())];
            let output = site.run("ana", &["sync"]);
            let error = String::from_utf8(output.stderr).unwrap();
            assert!(!output.status.success() && error.contains("a proxy has the form"), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
