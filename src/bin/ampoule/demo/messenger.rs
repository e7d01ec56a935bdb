//! The last part of `demo`: what a messenger needs beyond texts.

use std::io::Cursor;

use ampoule::{AttachmentDraft, Draft, Message, Page};

use super::{Demo, check, general};
use crate::output::Outcome;

const NOTES: &[u8] = b"Edits, reactions, attachments, and a browser.";
const CORRECTED: &str = "Looks right to me.";

impl Demo<'_> {
    pub(super) async fn use_as_messenger(&mut self) -> Outcome {
        let (alice, bob, carol) = (
            general(&self.nodes[0]).await?,
            general(&self.nodes[1]).await?,
            general(&self.nodes[2]).await?,
        );
        self.say("\nalice attaches a file. bob answers, and corrects his answer. carol reacts, and takes a message back.")?;
        let draft = AttachmentDraft::new("notes.txt").caption("The final notes.");
        let notes = alice.attach(draft, Cursor::new(NOTES)).await?;
        self.sync_all().await?;
        let answer = bob.post(Draft::new("Looks rihgt to me.").reply_to(notes)).await?;
        let mistake = carol.post("Wrong group, sorry.").await?;
        self.sync_all().await?;
        bob.edit(answer, CORRECTED).await?;
        carol.react(notes, "🎉").await?;
        carol.delete(mistake).await?;
        self.sync_all().await?;

        let mut timelines = Vec::new();
        for channel in [&alice, &bob, &carol] {
            timelines.push(
                channel.history(Page::last(2)).await?.iter().map(describe).collect::<Vec<_>>(),
            );
        }
        let expected = [
            "alice: The final notes. [notes.txt] [🎉 carol]".to_owned(),
            format!("bob: {CORRECTED} [a reply] [edited]"),
        ];
        check(
            timelines.iter().all(|it| *it == expected),
            "an edit, a reaction or a deletion does not show",
        )?;
        self.say("All three show:")?;
        timelines[0].iter().try_for_each(|line| self.say(format_args!("  {line}")))?;

        check(
            carol.read_attachment(notes, Vec::new()).await? == NOTES,
            "an attachment has changed",
        )?;
        let hit = self.nodes[2].search("RIGHT TO").await?.next().await?;
        check(hit.is_some_and(|it| it.message.reference() == answer), "a search misses an edit")?;
        self.say(
            "carol fetches the file from the relay, and finds bob's corrected words by search.",
        )
    }
}

fn describe(message: &Message) -> String {
    let attachment = message.attachment();
    let text = attachment.map(|it| it.caption.as_str()).or(message.text()).unwrap_or_default();
    let notes = (attachment.map(|it| it.name.clone()).into_iter())
        .chain(message.reply_to.map(|_| "a reply".to_owned()))
        .chain(message.edited.then(|| "edited".to_owned()))
        .chain(message.reactions.iter().map(|it| format!("{} {}", it.emoji, it.by.join(", "))));
    notes.fold(format!("{}: {text}", message.sender), |line, note| format!("{line} [{note}]"))
}
