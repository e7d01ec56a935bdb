//! A bot on the event stream. It answers `!ping` in every group that it is added to.
//!
//! ```text
//! ampoule --home bot join LINK --kit bot.kit
//! cargo run --example bot -- bot
//! ```

use std::path::Path;

use ampoule::{ErrorKind, Event, Node};

type Outcome = Result<(), Box<dyn std::error::Error>>;

#[tokio::main]
async fn main() -> Outcome {
    serve(std::env::args_os().nth(1).ok_or("give the bot's home")?.as_ref()).await
}

async fn serve(home: &Path) -> Outcome {
    // With its cursor, it also answers what came while it was down.
    let (node, bookmark) = (Node::open(home).await?, home.join("bot.cursor"));
    let cursor = std::fs::read_to_string(&bookmark).ok().and_then(|it| it.parse().ok());
    let mut events = node.events_after(cursor.unwrap_or(0));
    node.connect();
    loop {
        match events.next().await? {
            // Only a message that could be read has a text. One that a kit has brought back is no news.
            Event::Message { group, channel, message, recovered: false, .. }
                if message.text() == Some("!ping") =>
            {
                let answer = format!("pong, {}", message.sender);
                match node.channel(group, channel).await?.send(answer).await {
                    Err(why)
                        if matches!(why.kind(), ErrorKind::NotPermitted | ErrorKind::NotYet) =>
                    {
                        eprintln!("{why}")
                    }
                    sent => drop(sent?),
                }
                std::fs::write(&bookmark, events.cursor().to_string())?;
            }
            Event::Notice(notice) => eprintln!("{notice}"),
            _ => {}
        }
    }
}

#[tokio::test]
async fn it_answers_each_ping_once_across_a_restart() -> Outcome {
    use ampoule::{KitFile, Page, Policy, Relay, RelayConfig, Role};

    let folder = tempfile::tempdir()?;
    let path = |name: &str| folder.path().join(name);
    let relay = Relay::start(path("relay"), RelayConfig::new("127.0.0.1:0")).await?;
    for name in ["bot", "ana"] {
        let kit = KitFile::new(path(&format!("{name}.kit")), "six geese cross a pond");
        Node::join(path(name), &relay.invite(name).await?, Some(&kit)).await?.close().await?;
    }
    let (ana, home) = (Node::open(path("ana")).await?, path("bot"));
    let (team, mut events) =
        (ana.create_group("team", Policy::default()).await?, ana.events().await?);
    team.add(["bot"], Role::Writer).await?;
    for _ in 0..2 {
        let before = std::fs::read(home.join("bot.cursor")).ok();
        team.general().send("!ping").await?;
        ana.sync().await?;
        let answered = async {
            while !matches!(events.next().await, Ok(Event::Message { message, .. }) if message.sender == "bot")
            {
            }
            while std::fs::read(home.join("bot.cursor")).ok() == before {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            stopped = serve(&home) => stopped?,
            waited = tokio::time::timeout(std::time::Duration::from_secs(60), answered) => waited?,
        }
    }
    let history = team.general().history(Page::last(9)).await?;
    assert_eq!(
        history.iter().filter_map(|it| it.text()).collect::<Vec<_>>(),
        ["!ping", "pong, ana"].repeat(2)
    );
    Ok(())
}
