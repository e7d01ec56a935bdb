//! End-to-end encrypted group messaging on a replicated journal of signed facts.
//!
//! A [`Relay`] carries an organisation's logs and can read none of its messages. A [`Node`] is one
//! device: it keeps its groups in a home folder, works offline, and syncs when it can.
//!
//! Invariants:
//!
//! - Devices with the same facts have the same state and the same order of messages.
//! - Once `send` returns, the message survives a crash. It is sealed only when a peer can take it.
//! - A local call takes effect wholly or not at all. If it is refused, nothing has changed.
//! - Any number of processes may use one home at the same time, unless it is [exclusive](Home::exclusive).
//!
//! ```
//! use ampoule::{KitFile, Node, Page, Policy, Relay, RelayConfig, Role};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let folder = tempfile::tempdir()?;
//! let path = |name| folder.path().join(name);
//! let relay = Relay::start(path("relay"), RelayConfig::new("127.0.0.1:0")).await?;
//!
//! let kit = KitFile::new(path("ana.kit"), "six geese cross a pond");
//! let ana = Node::join(path("ana"), &relay.invite("ana").await?, Some(&kit)).await?;
//! let kit = KitFile::new(path("bo.kit"), "another passphrase");
//! let bo = Node::join(path("bo"), &relay.invite("bo").await?, Some(&kit)).await?;
//!
//! ana.sync().await?;
//! let team = ana.create_group("team", Policy::default()).await?;
//! team.add(["bo"], Role::Writer).await?;
//! team.general().send("hello").await?;
//! ana.sync().await?;
//!
//! bo.sync().await?;
//! let messages = bo.group("team").await?.general().history(Page::last(20)).await?;
//! assert_eq!((messages[0].sender.as_str(), messages[0].text()), ("ana", Some("hello")));
//! # Ok(())
//! # }
//! ```
//!
//! An app with its own transport and identities can use `ampoule-journal`, `ampoule-reduce` and
//! `ampoule-amp` without this crate.
//!
//! | feature | adds | default |
//! |---|---|---|
//! | `aws-lc` | AWS-LC for facts and messages, which is faster. TLS uses it either way | yes |
//! | `at` | key transparency | yes |
//! | `postgres` | a relay's store on PostgreSQL | yes |
//! | `s3` | a relay's attachments in S3-compatible storage | yes |
//! | `cli` | the `ampoule` command. It turns on `at` | yes |

mod check;
mod home;
mod kit;
mod login;
mod node;
#[cfg(feature = "postgres")]
#[doc(hidden)]
pub mod postgres;
mod progress;
mod relay;
mod shell;
mod text;
mod trust;

pub use ampoule_amp::Batching;
#[doc(hidden)]
pub use ampoule_engine as engine;
#[doc(inline)]
pub use ampoule_engine::drill::{Drill, GroupDrill, Loss, LossReason, LostMessage};
#[doc(inline)]
pub use ampoule_engine::name::printable;
#[doc(inline)]
pub use ampoule_engine::{
    AscpInfo, Attachment, AttachmentDraft, BackupDrill, Binding, CacheSettings, CertificateInfo,
    ChangeKind, ChannelStatus, Checked, Collected, Content, Conversation, Delivery, DeviceInfo,
    Dialect, Draft, EndorsementInfo, Error, ErrorKind, EscrowStatus, Event, FactInfo, GroupChange,
    GroupDetails, GroupInfo, GroupStatus, HomeKey, Identity, Imported, Invitation, Link,
    ListChange, Logout, MAX_ATTACHMENT_LEN, MAX_FILE_LEN, MAX_TEXT_LEN, MAX_THUMBNAIL_LEN, Member,
    MemberId, MemberProfile, Message, MessageRef, Moved, Notice, NoticeKind, Notification, Page,
    Person, PersonState, Picture, Position, Post, PostQuantum, ProfiledMember, PushSubscription,
    Reaction, Receipt, Recovered, Remedy, Renewal, Result, SearchHit, Status, TimelineItem,
    TimelineKey, Trust, Typing, Verdict,
};
#[cfg(feature = "at")]
#[doc(inline)]
pub use ampoule_engine::{Discrepancy, DiscrepancyKind, Listing, Transparency};
use ampoule_engine::{link, name};
pub use ampoule_journal::{
    ChannelId, FactId, GroupId, MessageId, Policy, Role, SeatId, Suite, Window,
};
pub use check::{check, repair};
pub use home::Home;
pub use kit::KitShare;
pub use login::{Login, LoginPrompt};
pub use node::{
    AscpChannel, Channel, Connectivity, ConversationList, Download, Events, Exported, Group,
    KitFile, Node, Posts, Recovery, Search, Timeline, Transfer, TransferKind, TypingNotices,
};
pub use progress::{Phase, Progress, Traffic};
pub use relay::{
    BlobLocation, Database, Limits, Provider, PushConfig, Relay, RelayConfig, RelayHome, Tls,
};
pub use shell::Proxy;
#[doc(hidden)]
pub use shell::files::{draft_in_home, make_subfolder, open_or_create};
#[doc(hidden)]
pub use text::decode_text;
pub use trust::{Directory, Endorsing, Signed, Stamp, Verifier};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/apps.md")]
struct Apps;
