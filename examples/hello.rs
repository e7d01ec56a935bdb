//! The smallest chat: a relay and two people, in a temporary folder.

use ampoule::{Event, KitFile, Node, Policy, Relay, RelayConfig, Role, Status};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = |name: &str| folder.path().join(name);
    let relay = Relay::start(path("relay"), RelayConfig::new("127.0.0.1:0")).await?;

    // Each joins once, with an invite. From then on it is `Node::open(home)`.
    let join = async |name: &str| {
        let kit = KitFile::new(path(&format!("{name}.kit")), "six geese cross a pond");
        Node::join(path(name), &relay.invite(name).await?, Some(&kit)).await
    };
    let (ana, bo) = (join("ana").await?, join("bo").await?);
    let mut events = bo.events().await?;
    ana.connect();
    bo.connect();

    // Looking bo up takes the directory as it is now.
    ana.sync().await?;
    let team = ana.create_group("team", Policy::default()).await?;
    team.add(["bo"], Role::Writer).await?;
    team.general().send("Hello, Bo").await?;

    let message = loop {
        match events.next().await? {
            Event::Message { message, .. } if message.status == Status::Read => break message,
            _ => {}
        }
    };
    println!("{}: {}", message.sender, message.text().unwrap_or_default());
    assert_eq!(message.text(), Some("Hello, Bo"));

    ana.close().await?;
    bo.close().await?;
    Ok(relay.close().await?)
}
