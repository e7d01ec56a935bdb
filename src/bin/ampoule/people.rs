//! `invite` and `people`: who is in the organisation.

use std::time::Duration;

use ampoule::{Person, RelayHome};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::output::{Outcome, Output};
use crate::session::Context;
use crate::values::{self, count};

#[derive(Args)]
pub struct InviteArgs {
    /// The newcomer's name, such as an e-mail address
    #[arg(required_unless_present = "oidc")]
    identity: Option<String>,
    /// Print the link with which anyone joins by logging in at the relay's OpenID provider
    #[arg(long, conflicts_with_all = ["identity", "expires", "replace", "allow_look_alike"])]
    oidc: bool,
    /// How long the link lasts
    #[arg(long, value_name = "D", default_value = "7d", value_parser = values::seconds)]
    expires: u64,
    /// Give a known name new keys; using the link ends its old devices and its old kit
    #[arg(long)]
    replace: bool,
    /// Invite a name that could be taken for a member's; devices show it with its fingerprint
    #[arg(long, conflicts_with = "replace")]
    allow_look_alike: bool,
}

#[derive(Subcommand)]
pub enum PeopleCommand {
    /// List everyone who has joined
    List,
    /// Turn someone's devices and kit away for now; they stay in their groups
    Suspend {
        /// Whose
        identity: String,
    },
    /// Let them in again
    Resume {
        /// Whom
        identity: String,
    },
    /// End someone's keys for good; admins' devices then remove them from their groups
    Remove {
        /// Whose
        identity: String,
    },
}

pub async fn invite(cx: &mut Context, args: InviteArgs) -> Outcome {
    let (home, lifetime) = (RelayHome::at(cx.home()?)?, Duration::from_secs(args.expires));
    let link = match &args.identity {
        Some(identity) if args.replace => home.invite_again(identity, lifetime).await?,
        Some(identity) if args.allow_look_alike => {
            home.invite_look_alike(identity, lifetime).await?
        }
        Some(identity) => home.invite(identity, lifetime).await?,
        None => home.login_link().await?,
    };
    cx.out.result(json!({"link": link.to_string()}), link)
}

pub async fn run(cx: &mut Context, command: PeopleCommand) -> Outcome {
    let home = RelayHome::at(cx.home()?)?;
    let people = match command {
        PeopleCommand::List => home.people().await?,
        PeopleCommand::Suspend { identity } => vec![home.suspend(&identity).await?],
        PeopleCommand::Resume { identity } => vec![home.resume(&identity).await?],
        PeopleCommand::Remove { identity } => vec![home.remove(&identity).await?],
    };
    people.iter().try_for_each(|person| show(&mut cx.out, person))
}

fn show(out: &mut Output, person: &Person) -> Outcome {
    let Person { identity, state, devices, fingerprint, looks_like, .. } = person;
    let remark = looks_like
        .as_ref()
        .map(|original| format!("  ({} looks like {original})", identity.escape_default()));
    out.result(
        json!({"identity": identity, "state": state, "devices": devices, "fingerprint": fingerprint, "looks_like": looks_like}),
        format_args!("{state:9}  {:10}  {identity}{}", count(*devices, "device"), remark.unwrap_or_default()),
    )
}
