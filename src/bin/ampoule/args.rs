//! The commands and their flags.

use std::path::PathBuf;

use clap::{ArgGroup, Parser, Subcommand};
use encoding_rs::Encoding;

use crate::ascp::AscpCommand;
use crate::at::AtCommand;
use crate::audit::AuditArgs;
use crate::bench::BenchArgs;
use crate::editing::MessageArgs;
use crate::escrow::EscrowCommand;
use crate::events::EventsArgs;
use crate::groups::{ChannelCommand, GroupCommand};
use crate::kit::KitCommand;
use crate::options::Options;
use crate::people::{InviteArgs, PeopleCommand};
use crate::reading::ReadArgs;
use crate::recovery::SourceArgs;
use crate::relay::{MirrorCommand, RelayArgs, StoreCommand};
use crate::sending::SendArgs;
use crate::setup::{DeviceCommand, JoinArgs};
use crate::{examples, values};

/// End-to-end encrypted group messaging on a replicated journal
#[derive(Parser)]
#[command(name = "ampoule", version, after_help = examples::TOP)]
pub struct Cli {
    #[command(flatten)]
    pub options: Options,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the whole story in a temporary folder
    Demo {
        /// Use this file's lines as the conversation
        #[arg(long, value_name = "FILE")]
        lines: Option<PathBuf>,
        /// That file's code page, such as windows-1252 [default: UTF-8 or UTF-16]
        #[arg(long, value_name = "NAME", requires = "lines", value_parser = values::encoding)]
        encoding: Option<&'static Encoding>,
    },
    /// Serve an organisation; the first start creates it
    #[command(after_help = examples::RELAY)]
    Relay(RelayArgs),
    /// In the relay's home: print a one-time link for a new identity, or for new keys of a known one
    Invite(InviteArgs),
    /// In the relay's home: list, suspend, resume and remove people
    #[command(subcommand)]
    People(PeopleCommand),
    /// In the relay's home: tell devices of a new address or TLS key, before you change it
    #[command(group(ArgGroup::new("news").args(["urls", "tls_cert"]).required(true).multiple(true)))]
    Announce {
        /// The wss:// addresses that it is going to have [default: the present ones]
        #[arg(value_name = "URL", value_delimiter = ',')]
        urls: Vec<String>,
        /// The certificate chain that it is going to have, in PEM [default: the present one]
        #[arg(long, value_name = "FILE")]
        tls_cert: Option<PathBuf>,
    },
    /// In a mirror's home: make it the organisation's relay, with the root key from a backup
    Promote {
        /// A folder that `backup` has written in the relay's home
        backup: PathBuf,
    },
    /// In the relay's home: invite, list and remove further relays that mirror it
    #[command(subcommand)]
    Mirror(MirrorCommand),
    /// In the relay's home: copy it, with its private keys and attachments, into a new folder; the relay may be running
    Backup {
        /// Where the copy goes
        folder: PathBuf,
        /// Make no copy: restore the one in that folder to a scratch home, and report what it would lack
        #[arg(long)]
        drill: bool,
    },
    /// In the relay's home: show its store, or move it between redb and PostgreSQL
    #[command(subcommand)]
    Store(StoreCommand),
    /// Make this home a device, with a link from `invite` or `device link`
    #[command(after_help = examples::JOIN)]
    Join(JoinArgs),
    /// Link, list and remove your devices
    #[command(subcommand)]
    Device(DeviceCommand),
    /// Lock or unlock this home, or change its passphrase
    #[command(subcommand)]
    Home(crate::home::HomeCommand),
    /// Take this device out of its groups and the relay, and wipe its home
    Logout {
        /// Only wipe the home: tell nobody, and drop what has not been sent
        #[arg(long)]
        force: bool,
    },
    /// Show your identity and fingerprint
    Whoami,
    /// Show another identity's fingerprint, or confirm it
    Verify {
        /// Whose
        identity: String,
        /// What their `whoami` shows
        fingerprint: Vec<String>,
    },
    /// Show the addresses at which this device looks for its relay, or replace them
    Relays {
        /// wss:// addresses, in the order in which to try them
        #[arg(value_name = "URL", value_delimiter = ',')]
        urls: Vec<String>,
    },
    /// Let other devices sync with this one directly
    Serve {
        /// The address to listen on, such as 0.0.0.0:7401
        #[arg(long, value_name = "ADDR")]
        listen: String,
    },
    /// Create groups, and change their members and policy
    #[command(subcommand, after_help = examples::GROUP)]
    Group(GroupCommand),
    /// Create channels, and set their skip window
    #[command(subcommand)]
    Channel(ChannelCommand),
    /// Send a text, a file's lines, a file or an attachment
    #[command(after_help = examples::SEND)]
    Send(SendArgs),
    /// Show a channel's messages in order
    #[command(after_help = examples::READ)]
    Read(ReadArgs),
    /// Save a message's attachment
    #[command(after_help = examples::DOWNLOAD)]
    Download(crate::attachments::DownloadArgs),
    /// Show or change what this device keeps and fetches of attachments
    Cache(crate::attachments::CacheArgs),
    /// Replace the text of one of your messages
    Edit {
        #[command(flatten)]
        message: MessageArgs,
        /// The new text; `-` is standard input
        text: String,
    },
    /// Delete one of your messages, or as an admin anyone's
    Delete(MessageArgs),
    /// React to a message
    React {
        #[command(flatten)]
        message: MessageArgs,
        /// An emoji, or any text of up to 64 bytes without spaces
        emoji: String,
        /// Take this reaction back
        #[arg(long)]
        remove: bool,
    },
    /// Take a message that is still queued out of the outbox
    Cancel(MessageArgs),
    /// List your conversations with their unread messages, the latest activity first
    Conversations,
    /// Find or start the direct conversation with someone
    Dm {
        /// Their identity
        identity: String,
    },
    /// Show or change your display name and picture
    Profile(crate::settings::ProfileArgs),
    /// Show or choose whether being added to a group needs your consent
    Invitations {
        /// Without it, the present choice and the groups that wait are shown
        choice: Option<crate::settings::Joining>,
    },
    /// Show or choose whether others see how far you have read
    Receipts {
        /// Without it, the present choice is shown
        choice: Option<crate::settings::Switch>,
    },
    /// Ignore someone's invitations and direct messages
    Block {
        /// Without it, those whom you have blocked are listed
        identity: Option<String>,
    },
    /// Lift a block
    Unblock {
        /// Their identity
        identity: String,
    },
    /// Keep a conversation from waking your devices
    Mute {
        /// The group's name or id
        group: String,
    },
    /// End that
    Unmute {
        /// The group's name or id
        group: String,
    },
    /// Have the relay wake this device by Web Push, and show what it was woken for
    #[command(subcommand)]
    Push(crate::push::PushCommand),
    /// Mark the messages that are here as read
    MarkRead {
        /// GROUP for all its channels, or GROUP/CHANNEL
        target: String,
    },
    /// Find the messages that contain a text, whatever its case, the newest first
    Search {
        /// What to look for
        text: String,
        /// Only in this GROUP or GROUP/CHANNEL
        #[arg(long = "in", value_name = "TARGET")]
        within: Option<String>,
    },
    /// Show what has happened in all groups, each event with a cursor
    Events(EventsArgs),
    /// Read and write in a full-screen messenger
    Chat {
        /// The GROUP or GROUP/CHANNEL to open first
        target: Option<String>,
    },
    /// Make one full exchange with the relay
    Sync {
        /// Sync with the device or mirror at this address instead
        #[arg(long, value_name = "URL")]
        peer: Option<String>,
        /// Compare every log in full, to find what the peer has lost or withheld
        #[arg(long)]
        full: bool,
        /// Fetch the whole directory, and keep it from now on
        #[arg(long, conflicts_with = "peer")]
        whole_directory: bool,
    },
    /// Show a group's reduced state
    Status {
        /// The group's name or id
        group: String,
        /// As it was when this fact arrived here; the start of an id from `journal` will do
        #[arg(long, value_name = "FACT")]
        at: Option<String>,
    },
    /// List a group's facts
    Journal {
        /// The group's name or id
        group: String,
        /// List only the facts of this device
        #[arg(long, value_name = "DEVICE")]
        device: Option<String>,
    },
    /// Write this home's logs as a bundle, with no secret and no plaintext
    Export {
        /// Where to write it
        file: PathBuf,
        /// Include attachments, still encrypted, and fetch those that are not on this device
        #[arg(long)]
        with_attachments: bool,
    },
    /// Merge a bundle, into a device's home or a relay's
    Import {
        /// A file that `export` wrote
        file: PathBuf,
    },
    /// Make an empty home a new device of the kit's member, with groups and history
    #[command(after_help = examples::RECOVER)]
    Recover {
        #[command(flatten)]
        source: SourceArgs,
        /// Do not remove the member's other devices
        #[arg(long)]
        keep_devices: bool,
        /// Cut the old devices off without a sync, which voids all they did after the bundle was made
        #[arg(long, requires = "from", conflicts_with = "keep_devices")]
        cut_now: bool,
        #[command(flatten)]
        new_home: crate::home::NewHomeArgs,
    },
    /// Rehearse a recovery, and compare it with this home; exit 1 if anything would be lost
    #[command(after_help = examples::DRILL)]
    Drill {
        #[command(flatten)]
        source: SourceArgs,
        /// Also write the outcome as an HTML page
        #[arg(long, value_name = "FILE")]
        report: Option<PathBuf>,
        /// Leave out the groups that you have left or were removed from
        #[arg(long)]
        current_groups: bool,
    },
    /// Open with the kit the messages that this device has and cannot read
    Backfill {
        /// Your recovery kit
        #[arg(long, value_name = "FILE")]
        kit: PathBuf,
    },
    /// Change the kit's passphrase, or split it among guardians
    #[command(subcommand)]
    Kit(KitCommand),
    /// Verify this home against a replay of its logs
    Check {
        /// Rebuild all that is derived, and fetch damaged entries again
        #[arg(long)]
        repair: bool,
        /// Fetch them from the device that serves at this address, not from the relay
        #[arg(long, value_name = "URL", requires = "repair")]
        peer: Option<String>,
    },
    /// Collect and erase what is due, and give the room back to the file system
    Gc,
    /// Measure the ratchet's throughput on this machine, in under a minute; it needs no home
    #[command(after_help = examples::BENCH)]
    Bench(BenchArgs),
    /// ASCP channels, and trust in the directory's keys
    #[command(subcommand)]
    Ascp(AscpCommand),
    /// Let the organisation hold members' keys; it is off unless both sides turn it on
    #[command(subcommand)]
    Escrow(EscrowCommand),
    /// Check that the relay shows everyone the same keys; with a URL, report every change of keys
    #[command(after_help = examples::AUDIT)]
    Audit(AuditArgs),
    /// Verify, follow and relay AT repositories
    #[command(subcommand, after_help = examples::AT)]
    At(AtCommand),
    /// Print the script that completes these commands in a shell
    #[command(after_help = examples::COMPLETIONS)]
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
}

/// The GROUP or GROUP/CHANNEL that a command is about.
pub fn target_of(matches: &clap::ArgMatches) -> Option<String> {
    match matches.subcommand() {
        Some((_, inner)) => target_of(inner),
        None => ["target", "group"]
            .into_iter()
            .find_map(|name| matches.try_get_one::<String>(name).ok()?.cloned()),
    }
}
