//! `group role`, `group accept` and `group decline`: a member's standing in a group.

use ampoule::{Role, printable};
use serde_json::{Value, json};

use crate::output::{Failure, Outcome};
use crate::session::Session;

pub async fn role(
    session: &mut Session,
    group: &str,
    identity: &str,
    role: Role,
) -> Outcome<(Value, String)> {
    let (group, name) = (session.node.group(group).await?, format!("{role:?}").to_lowercase());
    let changed = group.set_role(identity, role).await?;
    let when = if changed { "now" } else { "already" };
    let text = format!("{} {when} has the role {name} in {}.", printable(identity), group.name());
    Ok((
        json!({"group": group.name(), "identity": identity, "role": name, "changed": changed}),
        text,
    ))
}

pub async fn answer(session: &mut Session, group: &str, accepts: bool) -> Outcome<(Value, String)> {
    let node = session.node.clone();
    let answered = if accepts { node.accept(group).await } else { node.decline(group).await };
    let (id, mut name) = match (answered, node.group(group).await) {
        (Ok(invitation), _) => (invitation.group, invitation.name),
        // Another of this member's devices may have accepted it.
        (Err(_), Ok(joined)) if accepts => (joined.id(), joined.name().to_owned()),
        (Err(_), Ok(_)) => {
            return Err(Failure::new("you are in that group already; use `group leave`"));
        }
        (Err(why), Err(_)) => return Err(why.into()),
    };
    if accepts {
        session.publish().await;
        name = node.group(&id.to_string()).await.map_or(name, |group| group.name().to_owned());
    }
    let text = format!("{} {name}.", if accepts { "Accepted" } else { "Declined" });
    Ok((json!({"group": name, "id": id.to_string(), "accepted": accepts}), text))
}
