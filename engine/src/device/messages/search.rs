//! Searching history. There is no index: each channel is read from its end, so what is deleted or has expired is not found.

use std::collections::BTreeMap;
use std::fmt;
use std::time::SystemTime;

use ampoule_journal::{ChannelId, GroupId};
use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

use super::Messages;
use crate::{Content, ErrorKind, Message, MessageRef, Page, Position, Result};

/// The longest text to search for, in bytes.
const MAX_QUERY_LEN: usize = 1024;

/// How many messages are read at a time.
const PAGE: usize = 256;
/// A step ends after this many pages and hits, so that it holds up nothing else for long.
const STEP: usize = 16;

/// How far a search has come. It holds no text of any message.
#[derive(Clone)]
pub struct SearchCursor {
    query: String,
    /// The channels that are not done, by the time of their next hit, or else of the last message that was read.
    channels: BTreeMap<(SystemTime, GroupId, ChannelId), Progress>,
}

#[derive(Clone, Default)]
struct Progress {
    /// The place and the time of the earliest message that has been read.
    read_to: Option<(Position, SystemTime)>,
    /// The hits in the last page that have not been given out, oldest first.
    hits: Vec<(SystemTime, MessageRef)>,
}

/// A message that a search has found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SearchHit {
    /// Its group.
    pub group: GroupId,
    /// Its channel.
    pub channel: ChannelId,
    /// The message.
    pub message: Message,
}

impl Messages<'_, '_> {
    /// Starts a search for `text`: in all groups, in one, or in one of its channels.
    pub fn search(
        &mut self,
        text: &str,
        within: Option<(GroupId, Option<ChannelId>)>,
    ) -> Result<SearchCursor> {
        if text.trim().is_empty() || text.len() > MAX_QUERY_LEN {
            return Err(
                ErrorKind::InvalidInput.because("a search needs a text of 1 to 1,024 bytes")
            );
        }
        let groups = match within {
            Some((group, None)) => {
                self.groups.merged_with(group).into_iter().map(|it| (it, None)).collect()
            }
            Some((group, Some(channel))) => self
                .threads(group, channel)
                .into_iter()
                .map(|(group, it)| (group, Some(it)))
                .collect(),
            None => {
                self.groups.journals().into_iter().map(|group| (group.id, None)).collect::<Vec<_>>()
            }
        };
        let now = self.groups.cx.tables.now;
        let mut channels = BTreeMap::new();
        for (group, only) in groups {
            let all = self.groups.view(group)?.0.reducer().channels().map(|(id, _)| id);
            let wanted = all.filter(|channel| only.is_none_or(|only| only == *channel));
            channels.extend(wanted.map(|channel| ((now, group, channel), Progress::default())));
        }
        Ok(SearchCursor { query: fold(text), channels })
    }

    /// Takes a search a step further, and returns the hits on the way. There may be none although it is not done.
    pub fn search_on(&mut self, cursor: &mut SearchCursor) -> Result<Vec<SearchHit>> {
        let mut found = Vec::new();
        for _ in 0..STEP {
            let Some(((_, group, channel), mut progress)) = cursor.channels.pop_last() else {
                break;
            };
            if let Some((_, name)) = progress.hits.pop() {
                // It may have been edited or deleted since its page was read.
                let message =
                    self.message_in(group, channel, name)?.filter(|it| cursor.matches(it));
                found.extend(message.map(|message| SearchHit { group, channel, message }));
            } else {
                let from = progress.read_to.take().map(|(position, _)| position);
                let page = Page { from, ..Page::last(PAGE).with_unreadable(true) };
                let messages = self.page_of(group, channel, &page)?;
                let hits = messages.iter().filter(|message| cursor.matches(message));
                progress.hits = hits.map(|it| (it.sent_at, it.reference())).collect();
                progress.read_to = messages.first().map(|it| (it.position.clone(), it.sent_at));
            }
            if let Some((_, read_to)) = progress.read_to {
                let next = progress.hits.last().map_or(read_to, |(time, _)| *time);
                cursor.channels.insert((next, group, channel), progress);
            }
        }
        Ok(found)
    }
}

impl SearchCursor {
    /// Whether all has been searched.
    pub fn is_done(&self) -> bool {
        self.channels.is_empty()
    }

    fn matches(&self, message: &Message) -> bool {
        match &message.content {
            Some(
                Content::Text(text)
                | Content::File { name: text, .. }
                | Content::Custom { fallback: text, .. },
            ) => fold(text).contains(&self.query),
            Some(Content::Attachment(it)) => {
                [&it.name, &it.caption].iter().any(|text| fold(text).contains(&self.query))
            }
            Some(Content::Bytes(_)) | None => false,
        }
    }
}

impl fmt::Debug for SearchCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SearchCursor").field("is_done", &self.is_done()).finish_non_exhaustive()
    }
}

/// The form in which texts are equal whatever their case or Unicode form: Unicode's compatibility caseless match (D146).
/// It is composed again, so that a letter does not match the start of the same letter with an accent.
fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    text.nfd().default_case_fold().nfkd().default_case_fold().nfkc().collect()
}

#[cfg(test)]
mod tests {
    use super::fold;

    #[test]
    fn case_and_unicode_form_make_no_difference_but_accents_do() {
        let same = [
            ("Straße", "STRASSE"),
            ("CAFÉ", "cafe\u{301}"),
            ("ΟΔΟΣ", "οδοσ"),
            ("οδος", "οδοσ"),
            ("ﬁle ＡＢＣ", "File abc"),
            ("한", "\u{1112}\u{1161}\u{11ab}"),
        ];
        for (one, other) in same {
            assert_eq!(fold(one), fold(other));
        }
        assert!(!fold("cafe\u{301}").contains(&fold("cafe")));
    }
}
