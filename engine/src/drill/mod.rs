//! A recovery drill's outcome, and the comparison that gives it.

mod comparison;
mod report;

use std::fmt;
use std::time::{Duration, SystemTime};

use ampoule_journal::{GroupId, MessageId};
pub use comparison::{DrillDevice, Rehearsal};

use crate::FactHistogram;

/// How many ids of lost messages are kept for each reason.
const MAX_EXAMPLES: usize = 5;

/// What a rehearsed recovery gave back, compared with a home.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Drill {
    /// Whose recovery it was.
    pub identity: String,
    /// The relay's address or the bundle's path.
    pub source: String,
    /// The home's groups.
    pub groups: Vec<GroupDrill>,
    /// What was wrong with the bundle, if anything.
    pub damage: Option<String>,
    /// When it began.
    pub started: SystemTime,
    /// How long it took.
    pub duration: Duration,
}

/// One group in a [`Drill`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GroupDrill {
    /// Its id.
    pub id: GroupId,
    /// Its name in the home.
    pub name: String,
    /// How many facts the rehearsal got.
    pub facts: u64,
    /// How many of the home's messages came back the same.
    pub messages: u64,
    /// What did not come back.
    pub losses: Vec<Loss>,
    pub(crate) histogram: FactHistogram,
}

/// Things that a recovery would lose for one reason.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Loss {
    /// Why.
    pub reason: LossReason,
    /// How many.
    pub count: u64,
    /// The first five, if they are messages.
    pub examples: Vec<LostMessage>,
}

/// A message that a recovery would lose.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LostMessage {
    /// The name of its channel.
    pub channel: String,
    /// Its sender's identity.
    pub sender: String,
    /// Its id.
    pub id: MessageId,
}

/// Why a recovery would lose something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LossReason {
    /// Facts about members, devices or policy that the source lacks.
    FactsAbsent,
    /// Channels that the source lacks.
    ChannelsAbsent,
    /// The source gives the kit no seat in the group.
    NoSeat,
    /// Messages that the source lacks.
    MessagesAbsent,
    /// Messages that are still in this home's outbox.
    Unsent,
    /// Messages of a group that the member is no longer in, which the relay does not serve.
    Departed,
    /// Messages whose roots were not wrapped to the recovery key.
    NotRecoverable,
    /// Messages that come back withdrawn, rejected, or with other content.
    Different,
    /// Messages that come back, but whose attachments the source lacks.
    AttachmentAbsent,
}

impl Drill {
    /// Whether a recovery from this source would lose nothing that the home has.
    pub fn is_ok(&self) -> bool {
        self.missing() == 0 && self.damage.is_none()
    }

    /// How many facts the rehearsal got.
    pub fn facts(&self) -> u64 {
        self.groups.iter().map(|group| group.facts).sum()
    }

    /// How many messages came back the same.
    pub fn messages(&self) -> u64 {
        self.groups.iter().map(|group| group.messages).sum()
    }

    /// How many messages, facts, channels and seats would be lost.
    pub fn missing(&self) -> u64 {
        self.groups.iter().flat_map(|group| &group.losses).map(|loss| loss.count).sum()
    }
}

impl GroupDrill {
    pub(crate) fn lose(
        &mut self,
        reason: LossReason,
        count: u64,
        example: Option<(&str, &str, MessageId)>,
    ) {
        if count > 0 && self.losses.iter().all(|loss| loss.reason != reason) {
            self.losses.push(Loss { reason, count: 0, examples: Vec::new() });
        }
        if let Some(loss) = self.losses.iter_mut().find(|loss| loss.reason == reason) {
            loss.count += count;
            let example = example.filter(|_| loss.examples.len() < MAX_EXAMPLES);
            loss.examples.extend(example.map(|(channel, sender, id)| LostMessage {
                channel: channel.into(),
                sender: sender.into(),
                id,
            }));
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (noun, why) = match self.reason {
            LossReason::FactsAbsent => {
                ("fact", "about members or policy: not in the source; sync, or export again")
            }
            LossReason::ChannelsAbsent => ("channel", "not in the source; sync, or export again"),
            LossReason::NoSeat => ("seat", "by the source, this member is not in the group"),
            LossReason::MessagesAbsent => ("message", "not in the source; sync, or export again"),
            LossReason::Unsent => {
                ("message", "still in this device's outbox; sync, or export again")
            }
            LossReason::Departed => {
                ("message", "the relay serves only members; keep a bundle of this group")
            }
            LossReason::NotRecoverable => {
                ("message", "sealed while the policy kept history from kits")
            }
            LossReason::AttachmentAbsent => (
                "attachment",
                "not in the source; keep a bundle that includes attachments, which a relay can import too",
            ),
            LossReason::Different => {
                ("message", "withdrawn or different by the source; sync this home")
            }
        };
        let (plural, colon) =
            (if self.count == 1 { "" } else { "s" }, if noun == "fact" { "" } else { ":" });
        write!(f, "{} {noun}{plural}{colon} {why}", self.count)
    }
}
