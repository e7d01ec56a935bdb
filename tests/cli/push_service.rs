//! A push service on loopback, which notes each request and answers as it is told.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use crate::site::Site;

/// The receiver's keys in the example of RFC 8291.
const KEYS: [&str; 4] = [
    "--p256dh",
    "BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4",
    "--auth",
    "BTBZMqHH6r4Tts7J_aSIgg",
];

pub struct PushService {
    pub url: String,
    /// The path of each request, and when it came.
    requests: mpsc::Receiver<(String, Instant)>,
    /// The next answers, each from its status on. When there are none it answers 201.
    pub answers: Arc<Mutex<VecDeque<String>>>,
}

impl PushService {
    pub fn start() -> Self {
        let (listener, (sender, requests)) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
        let service = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            requests,
            answers: Arc::default(),
        };
        let answers = service.answers.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let mut reader = BufReader::new(&stream);
                let head: Vec<_> = reader
                    .by_ref()
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty())
                    .collect();
                let len = head
                    .iter()
                    .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
                let _ = reader.read_exact(&mut vec![0; len.unwrap_or(0)]);
                let answer =
                    answers.lock().unwrap().pop_front().unwrap_or("201 Created".to_owned());
                let _ = write!(&stream, "HTTP/1.1 {answer}\r\nContent-Length: 0\r\n\r\n");
                let path = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default();
                let _ = sender.send((path.to_owned(), Instant::now()));
            }
        });
        service
    }

    /// Registers the path `/HOME` for a home.
    pub fn register(&self, site: &Site, home: &str) {
        site.ok(
            home,
            &[&["push", "register", &format!("{}/{home}", self.url)], &KEYS[..]].concat(),
        );
    }

    /// Waits for the next request, which must be for `home`, and returns when it came.
    #[track_caller]
    pub fn expect(&self, home: &str) -> Instant {
        let (path, time) = self.requests.recv_timeout(Duration::from_secs(60)).unwrap();
        assert_eq!(path, format!("/{home}"));
        time
    }

    #[track_caller]
    pub fn expect_none(&self, seconds: u64) {
        assert_eq!(self.requests.recv_timeout(Duration::from_secs(seconds)).ok(), None);
    }
}
