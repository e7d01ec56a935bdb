//! Keys in escrow.

use std::path::PathBuf;

use ampoule::{EscrowStatus, RelayHome};
use clap::Subcommand;
use serde_json::{Value, json};

use crate::output::Outcome;
use crate::session::Context;
use crate::{input, values};

#[derive(Subcommand)]
pub enum EscrowCommand {
    /// In the relay's home: publish a key to which members may escrow theirs
    Enable {
        /// Where to write its private half, which is kept nowhere else; no file is overwritten
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// In the relay's home: take no further keys; those that were given stay
    Disable,
    /// Publish your kit's key for whoever holds the escrow key; this cannot be undone
    Deposit {
        /// Your recovery kit
        #[arg(long, value_name = "FILE")]
        kit: PathBuf,
        /// Refuse unless the escrow key has this fingerprint
        #[arg(long, value_name = "FINGERPRINT")]
        to: Option<String>,
        /// Make opening it take your kit's passphrase too
        #[arg(long)]
        with_passphrase: bool,
    },
    /// In the relay's home: write a new kit for a member, who is told of it
    Open {
        /// Whose
        identity: String,
        /// The file that `escrow enable` wrote
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// Where to write the kit. If the member added a passphrase, the kit's must be that one
        #[arg(long, value_name = "FILE")]
        kit: PathBuf,
    },
}

pub async fn run(cx: &mut Context, command: EscrowCommand) -> Outcome {
    let home = RelayHome::at(cx.home()?)?;
    match command {
        EscrowCommand::Enable { key } => {
            let (fingerprint, key) = (home.enable_escrow(&key).await?, key.display());
            cx.out.result(
                json!({"fingerprint": fingerprint}),
                format_args!("Members may now escrow their keys to {fingerprint}.\nKeep {key} away from the relay."),
            )
        }
        EscrowCommand::Disable => {
            home.disable_escrow().await?;
            cx.out.result(
                json!({"fingerprint": null}),
                "No further keys are taken. Those that were given can still be opened.",
            )
        }
        EscrowCommand::Deposit { kit, to, with_passphrase } => {
            let kit = input::kit(&cx.options, &kit, false)?;
            cx.writing(async |session, out| {
                let fingerprint =
                    session.node.deposit(&kit, with_passphrase, to.as_deref()).await?;
                session.publish().await;
                out.result(
                    json!({"fingerprint": fingerprint}),
                    format_args!("Your key is in escrow with {fingerprint}."),
                )
            })
            .await
        }
        EscrowCommand::Open { identity, key, kit } => {
            home.open_escrow(&identity, key, &input::kit(&cx.options, &kit, true)?).await?;
            let kit = kit.display().to_string();
            cx.out.result(
                json!({"kit": kit}),
                format_args!("Wrote {kit}. The directory records that."),
            )
        }
    }
}

/// Describes the status in words. `None` if escrow is neither offered nor used.
pub fn describe(status: &EscrowStatus) -> Option<String> {
    Some(match (status.opened.last(), status.deposited, &status.offered) {
        (Some(time), ..) => {
            format!("the key is in escrow, and was opened at {}", values::time(*time))
        }
        (None, true, _) => "the key is in escrow".to_owned(),
        (None, false, Some(key)) => {
            format!("the organisation asks for keys in escrow, to {key}; this one is not given")
        }
        (None, false, None) => return None,
    })
}

pub fn json(status: &EscrowStatus) -> Value {
    let opened: Vec<_> = status.opened.iter().copied().map(values::time).collect();
    json!({"offered": status.offered, "deposited": status.deposited, "opened": opened})
}
