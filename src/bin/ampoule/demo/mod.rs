//! `demo`: a real relay and three devices in a temporary folder. It checks all that it says.

mod messenger;

use std::fmt::Display;
use std::path::Path;

use ampoule::{
    Batching, Channel, Content, ErrorKind, KitFile, Node, Page, Policy, Recovery, Relay,
    RelayConfig, Role, printable,
};
use serde_json::json;

use crate::input;
use crate::output::{Failure, Outcome, Output};
use crate::values::count;

const NAMES: [&str; 3] = ["alice", "bob", "carol"];
const GROUP: &str = "launch";
const PASSPHRASE: &str = "only for this demo";

const SCRIPT: &str = "\
The release is on Friday.
I will take the changelog.
And I the benchmarks.
On the train, no signal: the notes are done.
Offline too: the changelog is ready.
Me as well: the numbers look good.";

/// How many messages of a transcript are printed.
const SHOWN: usize = 12;

/// A sender and a text.
type Said = (String, String);

struct Demo<'a> {
    out: &'a mut Output,
    folder: &'a Path,
    nodes: Vec<Node>,
    said: Vec<Said>,
}

pub async fn run(
    out: &mut Output,
    lines: Option<&Path>,
    encoding: Option<&'static encoding_rs::Encoding>,
) -> Outcome {
    let text = lines.map_or(Ok(SCRIPT.to_owned()), |path| input::text_of_lines(path, encoding))?;
    let lines: Vec<_> = input::lines(&text).collect();
    if lines.is_empty() {
        return Err(Failure::new("the file has no line to say; give one with some text"));
    }
    let stop = crate::session::stop_signal()?;
    let folder = tempfile::tempdir()
        .map_err(|why| Failure::file("make a folder in", &std::env::temp_dir(), why))?;
    let relay = Relay::start(folder.path().join("relay"), RelayConfig::new("127.0.0.1:0")).await?;
    let mut demo = Demo { out, folder: folder.path(), nodes: Vec::new(), said: Vec::new() };
    let outcome = tokio::select! {
        outcome = demo.story(&relay, &lines) => outcome,
        () = stop => Err(Failure::Interrupted),
    };
    for node in demo.nodes {
        node.close().await?;
    }
    relay.close().await?;
    outcome
}

impl Demo<'_> {
    async fn story(&mut self, relay: &Relay, lines: &[&str]) -> Outcome {
        self.say(format_args!("A relay listens on wss://{}.", relay.address()))?;
        for name in NAMES {
            let node = Node::join(
                self.folder.join(name),
                &relay.invite(name).await?,
                Some(&self.kit(name)),
            )
            .await?;
            self.say(format_args!("{name} joins with an invite, on device {}.", node.device_id()))?;
            self.nodes.push(node);
        }
        self.sync_all().await?;
        self.nodes[0]
            .create_group(GROUP, Policy::default())
            .await?
            .add(NAMES[1..].to_vec(), Role::Writer)
            .await?;
        self.sync_all().await?;
        let status = self.nodes[2].group(GROUP).await?.status().await?;
        check(status.post_quantum.is_active, "the group is not post-quantum")?;
        self.say(format_args!(
            "alice creates the post-quantum group `{GROUP}`, and adds bob and carol.\n"
        ))?;

        let (online, offline) = lines.split_at(lines.len().div_ceil(2));
        self.say("They talk, in turn:")?;
        for (speaker, turn) in
            (0..NAMES.len()).cycle().zip(online.chunks(online.len().div_ceil(SHOWN)))
        {
            self.nodes[speaker].sync().await?;
            self.send(speaker, turn).await?;
            self.nodes[speaker].sync().await?;
        }
        self.sync_all().await?;
        let before = self.agreed_transcript().await?;
        check(before == self.said, "the messages are not in the order they were sent")?;
        self.show(&before)?;

        self.say("\nAll three go offline, and each goes on sending.")?;
        for (speaker, turn) in
            offline.chunks(offline.len().div_ceil(NAMES.len()).max(1)).enumerate()
        {
            self.nodes[speaker].disconnect().await;
            self.send(speaker, turn).await?;
            let outbox = self.nodes[speaker].group(GROUP).await?.status().await?.outbox;
            check(outbox >= turn.len() as u64, "an offline message is not in the outbox")?;
            self.say(format_args!(
                "  {} has {} in the outbox.",
                NAMES[speaker],
                count(turn.len(), "message")
            ))?;
        }
        self.say("They come back at the same moment, and all three read:")?;
        futures_util::future::try_join_all(self.nodes.iter().map(Node::sync)).await?;
        self.sync_all().await?;
        let after = self.agreed_transcript().await?;
        let by = |all: &[Said], name| {
            all.iter().filter(|said| said.0 == name).cloned().collect::<Vec<_>>()
        };
        let complete = NAMES.iter().all(|name| by(&after, *name) == by(&self.said, *name));
        check(
            complete && after.starts_with(&before),
            "a message is lost, repeated or out of order",
        )?;
        self.show(&after[before.len()..])?;

        let hash = self.agreed_hash().await?;
        self.say(format_args!(
            "\nEach has {} once, in the same order.",
            count(after.len(), "message")
        ))?;
        self.say(format_args!("Each has the state hash {hash}."))?;
        self.check_relay_files(lines)?;
        self.recover(after.clone()).await?;
        self.use_as_messenger().await?;
        if self.out.is_json() {
            self.out.json(json!({"ok": true, "messages": after.len(), "state_hash": hash}))?;
        }
        Ok(())
    }

    async fn recover(&mut self, mut expected: Vec<Said>) -> Outcome {
        const LOSER: usize = 2;
        const GREETING: &str = "New phone. What did I miss?";
        self.say("\ncarol loses her device. She has her kit and its passphrase.")?;
        self.nodes[LOSER].disconnect().await;
        let recovery = Recovery::new(self.kit(NAMES[LOSER]));
        let (new, recovered) =
            Node::recover(self.folder.join("carol's new device"), &recovery).await?;
        let lost = std::mem::replace(&mut self.nodes[LOSER], new);
        let shut_out =
            lost.sync().await.is_err_and(|error| error.kind() == ErrorKind::UnknownDevice);
        lost.close().await?;
        check(shut_out, "the lost device can still sync")?;
        check(recovered.messages == expected.len() as u64, "the recovery has lost a message")?;
        self.say(format_args!(
            "A new device replays the journal, and reads all {}.",
            recovered.messages
        ))?;
        self.say("The lost one is cut off, and the others read the new one:")?;

        self.send(LOSER, &[GREETING]).await?;
        self.sync_all().await?;
        expected.push((NAMES[LOSER].to_owned(), GREETING.to_owned()));
        check(
            self.agreed_transcript().await? == expected,
            "the recovered device reads something else",
        )?;
        self.agreed_hash().await?;
        self.show(&expected[expected.len() - 1..])
    }

    fn kit(&self, name: &str) -> KitFile {
        KitFile::new(self.folder.join(format!("{name}.kit")), PASSPHRASE)
    }

    async fn send(&mut self, speaker: usize, lines: &[&str]) -> Outcome {
        let contents = lines.iter().copied().map(Content::from);
        general(&self.nodes[speaker]).await?.send_all(contents, Batching::Together).await?;
        self.said.extend(lines.iter().map(|line| (NAMES[speaker].to_owned(), (*line).to_owned())));
        Ok(())
    }

    /// Syncs in turn until nobody has anything new.
    async fn sync_all(&self) -> Outcome {
        loop {
            let mut moved = 0;
            for node in &self.nodes {
                let traffic = node.sync().await?;
                moved += traffic.entries_received + traffic.entries_sent;
            }
            if moved == 0 {
                return Ok(());
            }
        }
    }

    async fn agreed_transcript(&self) -> Outcome<Vec<Said>> {
        let first = transcript(&self.nodes[0]).await?;
        for node in &self.nodes[1..] {
            check(transcript(node).await? == first, "two devices read different messages")?;
        }
        Ok(first)
    }

    async fn agreed_hash(&self) -> Outcome<String> {
        let mut hashes = Vec::new();
        for node in &self.nodes {
            hashes.push(node.group(GROUP).await?.status().await?.state_hash);
        }
        hashes.dedup();
        check(hashes.len() == 1, "two devices have different states")?;
        Ok(hashes.concat())
    }

    /// Checks that the relay's files hold none of `lines`. Short lines are left out, since they turn up
    /// in ciphertext by chance.
    fn check_relay_files(&mut self, lines: &[&str]) -> Outcome {
        const SAMPLE: usize = 16;
        let starts = lines.iter().filter_map(|line| line.as_bytes().get(..SAMPLE));
        let starts: std::collections::HashSet<_> = starts.collect();
        let home = self.folder.join("relay");
        let unreadable = |why| Failure::file("read", &home, why);
        for entry in std::fs::read_dir(&home).map_err(unreadable)? {
            let bytes = entry.and_then(|entry| std::fs::read(entry.path())).map_err(unreadable)?;
            let found =
                bytes.windows(SAMPLE).enumerate().filter(|(_, window)| starts.contains(window));
            let mut leaks = found.filter(|(at, _)| {
                lines
                    .iter()
                    .any(|line| line.len() >= SAMPLE && bytes[*at..].starts_with(line.as_bytes()))
            });
            check(leaks.next().is_none(), "the relay's files hold a message")?;
        }
        self.say("The relay's files hold none of the text.")
    }

    fn show(&mut self, transcript: &[Said]) -> Outcome {
        for (sender, text) in transcript.iter().take(SHOWN) {
            self.say(format_args!("  {sender}: {:.100}", printable(text)))?;
        }
        match transcript.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => self.say(format_args!("  and {more} more")),
        }
    }

    fn say(&mut self, text: impl Display) -> Outcome {
        if self.out.is_json() {
            Ok(())
        } else {
            self.out.line(text).and_then(|()| self.out.flush())
        }
    }
}

async fn general(node: &Node) -> Outcome<Channel> {
    Ok(node.group(GROUP).await?.general())
}

async fn transcript(node: &Node) -> Outcome<Vec<Said>> {
    let (channel, mut page, mut all) = (general(node).await?, Page::first(usize::MAX), Vec::new());
    loop {
        let messages = channel.history(page).await?;
        let Some(last) = messages.last() else { return Ok(all) };
        page = Page::after(last.position.clone(), usize::MAX);
        all.extend(
            messages.iter().map(|it| (it.sender.clone(), it.text().unwrap_or_default().to_owned())),
        );
    }
}

fn check(holds: bool, otherwise: &str) -> Outcome {
    if holds {
        Ok(())
    } else {
        Err(Failure::new(format!("the demo has found a fault: {otherwise}; please report it")))
    }
}
