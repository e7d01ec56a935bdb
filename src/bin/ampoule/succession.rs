//! `group renew` and `group leave`: handing a group on.

use std::path::PathBuf;

use ampoule::{Group, KitFile, Renewal, printable};
use clap::Args;
use serde_json::{Value, json};

use crate::input;
use crate::output::{Failure, Outcome, warn};
use crate::session::Session;

#[derive(Args)]
pub struct RenewArgs {
    /// The group's name or id
    group: String,
    /// Approve the successor that has been proposed, and follow it for good
    #[arg(long)]
    approve: bool,
    /// Whose proposal, if there are several
    #[arg(long, value_name = "IDENTITY", requires = "approve")]
    by: Option<String>,
    /// The founder's recovery kit, with whose approval every device follows
    #[arg(long, value_name = "FILE")]
    pub kit: Option<PathBuf>,
    /// Propose it although devices of the first release would stay behind
    #[arg(long, conflicts_with = "approve")]
    force: bool,
}

pub async fn renew(
    session: &Session,
    args: RenewArgs,
    kit: Option<&KitFile>,
) -> Outcome<(Value, String)> {
    let group = session.node.group(&args.group).await?;
    let (name, is_approved) = (group.name(), args.approve || kit.is_some());
    let renewal = match (args.approve, kit) {
        (false, Some(kit)) => group.renew(kit, args.force).await?,
        (false, None) => group.propose_renewal(args.force).await?,
        (true, _) => {
            let Some(renewal) = choose(&group, args.by.as_deref()).await? else {
                let json = json!({"group": name, "id": group.id().to_string(), "followed": true});
                return Ok((json, format!("Nothing to approve: {name} has been renewed already.")));
            };
            if !input::agrees(&format!("{}\nFollow it for good?", describe(&renewal))) {
                return Err(Failure::new("not approved"));
            }
            group.approve_renewal(renewal.successor, kit).await.map(|()| renewal)?
        }
    };
    let members: Vec<_> = renewal
        .members
        .iter()
        .map(|it| json!({"identity": it.identity, "role": it.role}))
        .collect();
    let json = json!({
        "group": name,
        "id": renewal.successor.to_string(),
        "followed": is_approved,
        "founder": renewal.proposer,
        "members": members,
        "left_out": renewal.left_out,
    });
    let outcome = match is_approved {
        true => format!("Renewed {name}."),
        false => format!(
            "Proposed. Nobody follows until it is approved with `group renew {name} --approve`, which you give too."
        ),
    };
    Ok((json, format!("{}\n{outcome}", describe(&renewal))))
}

pub async fn leave(
    session: &Session,
    group: &str,
    mut heir: Option<String>,
) -> Outcome<(Value, String)> {
    let group = session.node.group(group).await?;
    let is_last_admin = group.is_last_admin().await?;
    if is_last_admin && heir.is_none() && input::has_terminal() {
        let question = "You are its last admin. Name a member to hand it over to, or leave it without an admin? [IDENTITY/y/N]";
        heir = match input::answer(question) {
            Some(answer) if input::is_yes(&answer) => None,
            Some(answer) if !matches!(&*answer.to_lowercase(), "n" | "no") => Some(answer),
            _ => return Err(Failure::new("not left; make another admin with `--hand-over`")),
        };
    }
    match &heir {
        Some(heir) => group.hand_over(heir).await?,
        None => group.leave().await?,
    }
    if is_last_admin && heir.is_none() {
        warn(
            "the group has no admin now, so nobody can add or remove a member until it is renewed with `group renew`",
        );
    }
    Ok((json!({"group": group.name()}), format!("Left {}.", group.name())))
}

/// The one proposal that is meant. There is none if the group has been renewed meanwhile.
async fn choose(group: &Group, by: Option<&str>) -> Outcome<Option<Renewal>> {
    let mut renewals = group.renewals().await?;
    if renewals.is_empty() && group.merged().await?.len() > 1 {
        return Ok(None);
    }
    renewals
        .retain(|it| by.is_none_or(|by| it.proposer.to_lowercase() == by.trim().to_lowercase()));
    let proposers: Vec<_> = renewals.iter().map(|it| it.proposer.as_str()).collect();
    match proposers[..] {
        [] => Err(Failure::new(format!(
            "no such successor of {} is here; `group renew` without `--approve` proposes one",
            group.name()
        ))),
        [_] => Ok(renewals.pop()),
        _ => Err(Failure::new(format!(
            "{} have each proposed a successor; choose one with `--by`",
            proposers.join(" and ")
        ))),
    }
}

fn describe(renewal: &Renewal) -> String {
    let mut text = format!(
        "The successor's founder is {}, whom nobody can remove. Its other admins cannot remove each other.",
        renewal.proposer
    );
    for member in &renewal.members {
        text += &format!("\n  {:6}  {}", member.role, member.identity);
    }
    if !renewal.left_out.is_empty() {
        text += &format!("\nLeft out: {}.", printable(&renewal.left_out.join(", ")));
    }
    text + &crate::groups::describe_post_quantum(&renewal.post_quantum)
}
