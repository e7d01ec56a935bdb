//! Groups and channels: making them, changing them, and looking into them.

use std::collections::HashSet;

use ampoule::{FactInfo, Policy, PostQuantum, Role, Suite, Window, printable};
use clap::{ArgAction, Args, Subcommand, ValueEnum};
use serde_json::{Value, json};

use crate::advice::explain;
use crate::output::{Failure, Outcome, Output};
use crate::session::{Context, Session};
use crate::values::{self, Limit};
use crate::{details, input, membership, succession};

#[derive(Subcommand)]
pub enum GroupCommand {
    /// Found a group
    Create {
        /// Its name
        name: String,
        #[command(flatten)]
        policy: PolicyArgs,
    },
    /// Add identities from the directory, or raise their role
    Add {
        /// The group's name or id
        group: String,
        /// Whom to add
        #[arg(required = true, value_name = "IDENTITY")]
        identities: Vec<String>,
        /// admin, writer or reader
        #[arg(long, default_value = "writer", value_parser = values::role)]
        role: Role,
    },
    /// Raise or lower a member's role
    Role {
        /// The group's name or id
        group: String,
        /// The member
        identity: String,
        /// admin, writer or reader
        #[arg(value_parser = values::role)]
        role: Role,
    },
    /// Show or change the title, the description and the picture
    Set(details::SetArgs),
    /// Join a group that waits for your consent
    Accept {
        /// Its name or id, as `conversations` lists it
        group: String,
    },
    /// Turn such a group down, without telling its members
    Decline {
        /// Its name or id, as `conversations` lists it
        group: String,
    },
    /// Remove members
    Remove {
        /// The group's name or id
        group: String,
        /// Whom to remove
        #[arg(required = true, value_name = "IDENTITY")]
        identities: Vec<String>,
    },
    /// Leave a group, with all your devices
    Leave {
        /// The group's name or id
        group: String,
        /// Make this member an admin first, as the last admin should
        #[arg(long, value_name = "IDENTITY")]
        hand_over: Option<String>,
    },
    /// Move a group to a new journal: to hand it over, to get rid of its founder, or to leave a large log behind
    #[command(after_help = crate::examples::RENEW)]
    Renew(succession::RenewArgs),
    /// Delete all that this device has of a group that you are no longer in
    Forget {
        /// Its name or id, as `group list --all` shows it
        group: String,
    },
    /// List your groups
    List {
        /// Also those that you have left or were removed from
        #[arg(long)]
        all: bool,
    },
    /// Show or change a group's policy
    Policy {
        /// The group's name or id
        group: String,
        #[command(flatten)]
        policy: PolicyArgs,
    },
    /// Write a new root
    Rekey {
        /// The group's name or id
        group: String,
        /// Make it an emergency bump; from an admin, older roots are erased everywhere at once
        #[arg(long)]
        compromised: bool,
    },
}

#[derive(Args, Default, PartialEq)]
pub struct PolicyArgs {
    /// The ratchet's window, 16 to 65536 [at first: 1024]
    #[arg(long, value_name = "N", value_parser = values::window)]
    pub skip_window: Option<Window>,
    /// How long old keys are kept for members who are away [at first: 14d]
    #[arg(long, value_name = "D", value_parser = values::seconds)]
    pub horizon: Option<u64>,
    /// The age at which a root is replaced [at first: 7d]
    #[arg(long, value_name = "D", value_parser = values::seconds)]
    pub rekey_every: Option<u64>,
    /// How long devices keep messages, or `forever` [at first: forever]
    #[arg(long, value_name = "D", value_parser = values::seconds_or_forever)]
    pub keep_messages: Option<Limit>,
    /// How many bytes a device may send in an hour, or `unlimited` [at first: unlimited]
    #[arg(long, value_name = "BYTES", value_parser = values::bytes_or_unlimited)]
    pub flow_budget: Option<Limit>,
    /// The cipher: aes256 or chacha20 [at first: aes256]
    #[arg(long, value_parser = values::suite)]
    pub suite: Option<Suite>,
    /// Whether members' kits can give history back [at first: true]
    #[arg(long, value_name = "BOOL", action = ArgAction::Set)]
    pub recoverable: Option<bool>,
    /// Whether new members get the messages sent from now on [at first: false]
    #[arg(long, value_name = "BOOL", action = ArgAction::Set)]
    pub share_history: Option<bool>,
    /// Whether a member without post-quantum keys steps the group down, or is refused [at first: preferred]
    #[arg(long, value_name = "MODE")]
    pub post_quantum: Option<PostQuantumMode>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum PostQuantumMode {
    Preferred,
    Required,
}

#[derive(Subcommand)]
pub enum ChannelCommand {
    /// Create a channel
    Create {
        /// GROUP/CHANNEL
        target: String,
    },
    /// Give a channel a skip window of its own, or without N return it to the policy's
    Window {
        /// GROUP or GROUP/CHANNEL
        target: String,
        /// 16 to 65536
        #[arg(value_name = "N", value_parser = values::window)]
        window: Option<Window>,
    },
}

pub async fn group(cx: &mut Context, command: GroupCommand) -> Outcome {
    let reads = match &command {
        GroupCommand::Policy { policy, .. } => *policy == PolicyArgs::default(),
        GroupCommand::Set(args) => !args.changes_anything(),
        command => matches!(command, GroupCommand::List { .. } | GroupCommand::Forget { .. }),
    };
    let kit = if let GroupCommand::Renew(args) = &command { args.kit.as_deref() } else { None };
    let kit = kit.map(|path| input::kit(&cx.options, path, false)).transpose()?;
    cx.synced_or_writing(!reads, async |session, out| {
        let (json, text) = match command {
            GroupCommand::List { all } => return list(session, out, all).await,
            GroupCommand::Forget { group } => {
                let group = session.node.group(&group).await?;
                let freed = match group.clone().forget().await {
                    // The sync that has carried a departure ends before the relay confirms it.
                    Err(error) if error.remedies().contains(&ampoule::Remedy::Sync) => {
                        session.sync().await?;
                        group.clone().forget().await
                    }
                    freed => freed,
                }?;
                let name = group.name();
                return out.result(
                    json!({"group": name, "bytes_freed": freed}),
                    format_args!("Forgot {name}, and freed {freed} bytes."),
                );
            }
            GroupCommand::Create { name, policy: flags } => {
                let (mut policy, shares) = (Policy::default(), flags.share_history);
                let is_required = flags.post_quantum == Some(PostQuantumMode::Required);
                flags.apply(&mut policy);
                let group = session.node.create_group(&name, policy).await?;
                group.set_shares_history(shares.unwrap_or(false)).await?;
                if is_required && let Err(error) = group.set_requires_post_quantum(true).await {
                    session.publish().await;
                    let (name, why) = (group.name(), explain(&error));
                    return Err(Failure::new(format!(
                        "{name} is created, but only prefers post-quantum keys: {why}"
                    )));
                }
                let json = json!({"group": group.name(), "id": group.id().to_string()});
                (json, format!("Created {}.", group.name()))
            }
            GroupCommand::Add { group, identities, role } => {
                let group = session.node.group(&group).await?;
                let added = group.add(identities, role).await?;
                let text = match added.as_slice() {
                    [] => format!("Nothing to do: already in {} as {role}.", group.name()),
                    added => format!("Added {} to {} as {role}.", added.join(", "), group.name()),
                };
                (json!({"group": group.name(), "added": added}), text)
            }
            GroupCommand::Role { group, identity, role } => {
                membership::role(session, &group, &identity, role).await?
            }
            GroupCommand::Set(args) => details::set(session, args).await?,
            GroupCommand::Accept { group } => membership::answer(session, &group, true).await?,
            GroupCommand::Decline { group } => membership::answer(session, &group, false).await?,
            GroupCommand::Remove { group, mut identities } => {
                let mut named = HashSet::new();
                identities.retain(|identity| named.insert(identity.clone()));
                let group = session.node.group(&group).await?;
                group.remove(&identities).await?;
                let text =
                    format!("Removed {} from {}.", printable(&identities.join(", ")), group.name());
                (json!({"group": group.name(), "removed": identities}), text)
            }
            GroupCommand::Leave { group, hand_over } => {
                succession::leave(session, &group, hand_over).await?
            }
            GroupCommand::Renew(args) => succession::renew(session, args, kit.as_ref()).await?,
            GroupCommand::Policy { group, policy: flags } => {
                let group = session.node.group(&group).await?;
                let shares = flags.share_history;
                if let Some(mode) = flags.post_quantum {
                    group.set_requires_post_quantum(mode == PostQuantumMode::Required).await?;
                }
                let policy = group.change_policy(move |policy| flags.apply(policy)).await?;
                if let Some(shares) = shares {
                    group.set_shares_history(shares).await?;
                }
                describe(&policy, group.shares_history().await?, &group.post_quantum().await?)
            }
            GroupCommand::Rekey { group, compromised } => {
                let group = session.node.group(&group).await?;
                if compromised { group.report_compromise().await } else { group.rekey().await }?;
                let epoch = group.status().await?.context_epoch;
                let text = format!("{} is at context epoch {epoch}.", group.name());
                (json!({"group": group.name(), "context_epoch": epoch}), text)
            }
        };
        session.publish().await;
        out.result(json, text)
    })
    .await
}

pub async fn channel(cx: &mut Context, command: ChannelCommand) -> Outcome {
    cx.writing(async |session, out| {
        let (group, channel, verb) = match command {
            ChannelCommand::Create { target } => {
                let (group, name) = target.split_once('/').ok_or_else(|| {
                    Failure::new("a channel belongs to a group; write it as GROUP/CHANNEL")
                })?;
                let group = session.node.group(group).await?;
                let channel = group.create_channel(name).await?;
                (group, channel, "Created")
            }
            ChannelCommand::Window { target, window } => {
                let (group, channel) = session.target(&target).await?;
                channel.set_skip_window(window).await?;
                (group, channel, "Set the skip window of")
            }
        };
        session.publish().await;
        let (group, channel) = (group.name(), channel.name());
        out.result(
            json!({"group": group, "channel": channel}),
            format_args!("{verb} {group}/{channel}."),
        )
    })
    .await
}

pub async fn status(cx: &mut Context, group: &str, at: Option<&str>) -> Outcome {
    cx.synced(async |session, out| {
        let group = session.node.group(group).await?;
        let status = match at {
            Some(fact) => group.status_at(fact).await?,
            None => group.status().await?,
        };
        let mut text = format!(
            "group          {}\nstate hash     {}\ncontext epoch  {}\noutbox         {}\nmembers",
            group.name(),
            status.state_hash,
            status.context_epoch,
            status.outbox
        );
        let (mut members, mut channels) = (Vec::new(), Vec::new());
        for member in &status.members {
            text += &format!("\n  {:6}  {}", member.role, member.identity);
            members.push(json!({"identity": member.identity, "role": member.role}));
        }
        if !status.missing.is_empty() {
            text += &format!(
                "\nfacts are missing that these wrote or built on\n  {}",
                status.missing.join("\n  ")
            );
        }
        text += &describe_post_quantum(&status.post_quantum);
        text += "\nchannels";
        for channel in &status.channels {
            let pending = if channel.pending_bump.is_some() { " (bump pending)" } else { "" };
            text += &format!(
                "\n  {}: epoch {}{pending}, generation {}, checkpoint at {}, window {}",
                channel.name,
                channel.chan_epoch,
                channel.current_gen,
                channel.last_checkpoint_gen,
                channel.skip_window
            );
            let bump = channel.pending_bump.as_ref().map(|id| {
                let epoch = channel.chan_epoch;
                json!({"parent_epoch": epoch, "new_epoch": epoch + 1, "bump_id": id})
            });
            channels.push(json!({
                "name": channel.name,
                "chan_epoch": channel.chan_epoch,
                "pending_bump": bump,
                "current_gen": channel.current_gen,
                "last_checkpoint_gen": channel.last_checkpoint_gen,
                "skip_window": channel.skip_window,
            }));
        }
        let json = json!({
            "state_hash": status.state_hash,
            "context_epoch": status.context_epoch,
            "members": members,
            "channels": channels,
            "missing": status.missing,
            "post_quantum": status.post_quantum.is_active,
            "classical_devices": status.post_quantum.classical_devices,
            "classical_kits": status.post_quantum.classical_kits,
        });
        out.result(json, text)
    })
    .await
}

pub async fn journal(cx: &mut Context, group: &str, device: Option<&str>) -> Outcome {
    let wanted = device.map(|device| device.trim().to_lowercase());
    cx.synced(async |session, out| {
        let (group, mut after, mut is_found) = (session.node.group(group).await?, 0, false);
        loop {
            let facts = group.journal(after, usize::MAX).await?;
            let Some(last) = facts.last() else { break };
            after = last.place;
            for fact in facts.iter().filter(|fact| wanted.is_none() || fact.device == wanted) {
                is_found = true;
                print_fact(out, fact)?;
            }
        }
        match wanted.as_ref().filter(|_| !is_found) {
            Some(device) => Err(Failure::new(format!(
                "the group has no fact of device `{}`; `journal` without `--device` shows each fact's device",
                printable(device)
            ))),
            None => Ok(()),
        }
    })
    .await
}

/// Further lines for people, each after a line break.
pub fn describe_post_quantum(it: &PostQuantum) -> String {
    let answer = match (it.is_active, it.is_required) {
        (_, true) => "yes, required",
        (true, _) => "yes",
        _ => "no",
    };
    let devices = it
        .classical_devices
        .iter()
        .map(|name| format!("\n  {name} has a device to upgrade and sync"));
    let kits = it.classical_kits.iter().map(|name| format!("\n  {name} has to run `kit upgrade`"));
    format!("\npost-quantum   {answer}{}", devices.chain(kits).collect::<String>())
}

fn print_fact(out: &mut Output, fact: &FactInfo) -> Outcome {
    let (id, author, device) =
        (fact.id.to_string(), fact.author.as_deref(), fact.device.as_deref());
    let remark = fact.problem.as_deref().or(fact.void.then_some("void"));
    let remark = remark.map(|remark| format!(" [{remark}]")).unwrap_or_default();
    let json = json!({
        "id": id,
        "kind": fact.kind,
        "seat": fact.seat.to_string(),
        "void": fact.void,
        "author": author,
        "device": device,
        "summary": fact.summary,
        "problem": fact.problem,
    });
    let (kind, device, author) = (&fact.kind, device.unwrap_or("-"), author.unwrap_or("?"));
    out.result(
        json,
        format_args!("{id:.12}  {kind:15}  {device:16}  {author}: {}{remark}", fact.summary),
    )
}

async fn list(session: &Session, out: &mut Output, all: bool) -> Outcome {
    for group in session.node.groups().await?.iter().filter(|group| all || group.seated) {
        let gone = if group.seated { "" } else { "  (no longer a member)" };
        out.result(
            json!({"group": group.name, "id": group.id.to_string()}),
            format_args!("{}{gone}", group.name),
        )?;
    }
    Ok(())
}

impl PolicyArgs {
    fn apply(self, policy: &mut Policy) {
        policy.skip_window = self.skip_window.or(policy.skip_window);
        policy.horizon = self.horizon.unwrap_or(policy.horizon);
        policy.rekey_every = self.rekey_every.unwrap_or(policy.rekey_every);
        policy.keep_messages = self.keep_messages.map_or(policy.keep_messages, |limit| limit.0);
        policy.flow_budget = self.flow_budget.map_or(policy.flow_budget, |limit| limit.0);
        policy.suite = self.suite.unwrap_or(policy.suite);
        policy.recoverable = self.recoverable.unwrap_or(policy.recoverable);
    }
}

/// In JSON, durations are seconds, and no limit is null.
fn describe(policy: &Policy, shares_history: bool, post_quantum: &PostQuantum) -> (Value, String) {
    let mode = if post_quantum.is_required { "required" } else { "preferred" };
    let (window, suite) = (policy.window().get(), values::suite_name(policy.suite));
    let json = json!({
        "skip_window": window,
        "horizon": policy.horizon,
        "rekey_every": policy.rekey_every,
        "keep_messages": policy.keep_messages,
        "flow_budget": policy.flow_budget,
        "suite": suite,
        "recoverable": policy.recoverable,
        "share_history": shares_history,
        "post_quantum": post_quantum.is_active,
        "post_quantum_mode": mode,
    });
    let rows = [
        ("skip-window", window.to_string()),
        ("horizon", values::duration(policy.horizon)),
        ("rekey-every", values::duration(policy.rekey_every)),
        ("keep-messages", policy.keep_messages.map_or("forever".to_owned(), values::duration)),
        (
            "flow-budget",
            policy.flow_budget.map_or("unlimited".to_owned(), |bytes| bytes.to_string()),
        ),
        ("suite", suite.to_owned()),
        ("recoverable", policy.recoverable.to_string()),
        ("share-history", shares_history.to_string()),
        ("post-quantum", mode.to_owned()),
    ];
    (json, rows.map(|(name, value)| format!("{name:14} {value}")).join("\n"))
}
