//! A small messenger: a list of conversations beside the timeline of the first one, printed whenever either changes.
//!
//! Ana's side is scripted. Bo's side is what an app would have.

use ampoule::{
    Channel, Conversation, ConversationList, KitFile, Node, Page, Policy, Relay, RelayConfig,
    Result, Role, Timeline, TimelineItem, printable,
};

/// What is on the screen. A real list view would apply the changes to its rows in place of these vectors.
struct Screen {
    node: Node,
    list: ConversationList,
    conversations: Vec<Conversation>,
    open: Option<(Channel, Timeline)>,
    messages: Vec<TimelineItem>,
}

impl Screen {
    async fn new(node: &Node) -> Result<Self> {
        let list = node.conversation_list(20).await?;
        let conversations = list.items().to_vec();
        Ok(Self { node: node.clone(), list, conversations, open: None, messages: Vec::new() })
    }

    /// The user picks a conversation.
    async fn open(&mut self, row: usize) -> Result<Channel> {
        let channel = self.node.group(&self.conversations[row].id.to_string()).await?.general();
        let timeline = channel.timeline(Page::last(50)).await?;
        self.messages = timeline.items().to_vec();
        channel.mark_read().await?;
        Ok(self.open.insert((channel, timeline)).0.clone())
    }

    /// Applies changes as they come, until the screen is as `is_done` wants it.
    async fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_done(self) {
            let timeline = async {
                let (channel, timeline) = self.open.as_mut()?;
                Some((timeline.changes().await, &*channel))
            };
            tokio::select! {
                changes = self.list.changes() => {
                    changes?.into_iter().for_each(|change| change.apply(&mut self.conversations));
                }
                Some((changes, channel)) = timeline => {
                    changes?.into_iter().for_each(|change| change.apply(&mut self.messages));
                    channel.mark_read().await?;
                }
            }
            println!("{}\n", self.lines().join("\n"));
        }
        Ok(())
    }

    fn lines(&self) -> Vec<String> {
        let list =
            self.conversations.iter().map(|it| format!("{} ({} unread)", it.name, it.unread));
        let timeline = self.messages.iter().filter_map(TimelineItem::message).map(|message| {
            let mut line = format!("  {}: {}", message.sender, message.text().unwrap_or("…"));
            line.extend(message.edited.then_some(" (edited)"));
            line.extend(message.reactions.iter().map(|it| format!(" [{}]", it.emoji)));
            line.extend(message.delivery.map(|delivery| format!(" ({delivery})")));
            line
        });
        list.chain(timeline).map(|line| printable(&line)).collect()
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = |name: &str| folder.path().join(name);
    let relay = Relay::start(path("relay"), RelayConfig::new("127.0.0.1:0")).await?;
    let join = async |name: &str| {
        let kit = KitFile::new(path(&format!("{name}.kit")), "six geese cross a pond");
        Node::join(path(name), &relay.invite(name).await?, Some(&kit)).await
    };
    let (ana, bo) = (join("ana").await?, join("bo").await?);
    ana.connect();
    bo.connect();
    let mut screen = Screen::new(&bo).await?;

    ana.sync().await?;
    let team = ana.create_group("team", Policy::default()).await?;
    team.add(["bo"], Role::Writer).await?;
    let question = team.general().post("Lunch at one?").await?;
    screen.run_until(|it| it.lines() == ["team (1 unread)"]).await?;

    let channel = screen.open(0).await?;
    channel.react(question, "👍").await?;
    channel.send("See you there.").await?;
    team.general().edit(question, "Lunch at two?").await?;
    let end =
        ["team (0 unread)", "  ana: Lunch at two? (edited) [👍]", "  bo: See you there. (sent)"];
    screen.run_until(|it| it.lines() == end).await?;

    ana.close().await?;
    bo.close().await?;
    Ok(relay.close().await?)
}
