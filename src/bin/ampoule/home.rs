//! Locking a device's home, and logging out.

use std::path::PathBuf;

use ampoule::{Home, HomeKey, Node};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::input::{self, NEW_HOME_PASSPHRASE};
use crate::output::{Failure, Outcome};
use crate::session::Context;

#[derive(Subcommand)]
pub enum HomeCommand {
    /// Encrypt this home under a passphrase, which every command then needs
    Lock,
    /// Decrypt this home for good
    Unlock,
    /// Change the passphrase of a locked home
    Passphrase {
        /// Read the new one from this file [default: $AMPOULE_NEW_HOME_PASSPHRASE, else a prompt]
        #[arg(long, value_name = "FILE")]
        new_home_passphrase_file: Option<PathBuf>,
    },
}

/// The choices for a home that is about to be made.
#[derive(Args)]
pub struct NewHomeArgs {
    /// Lock the new home from the start, as `home lock` does
    #[arg(long)]
    lock: bool,
    /// Fetch of the directory only the people that this device meets
    #[arg(long)]
    directory_on_demand: bool,
}

impl NewHomeArgs {
    pub fn apply(&self, cx: &mut Context) -> Outcome<Home> {
        let home = cx.device_home()?.directory_on_demand(self.directory_on_demand);
        Ok(if self.lock && !home.is_locked()? {
            home.key(input::home_key(&cx.options, true)?)
        } else {
            home
        })
    }
}

pub async fn run(cx: &mut Context, command: HomeCommand) -> Outcome {
    let home = cx.device_home()?;
    let (is_locked, text) = match (command, home.is_locked()?) {
        (HomeCommand::Lock, false) => {
            home.lock(input::home_key(&cx.options, true)?).await?;
            (
                true,
                "The home is locked. If its passphrase is lost, only `recover` brings the history back.",
            )
        }
        (HomeCommand::Unlock, true) => {
            home.unlock().await?;
            (false, "The home is no longer locked.")
        }
        (HomeCommand::Passphrase { new_home_passphrase_file: file }, true) => {
            Node::open(&home).await?.close().await?;
            let passphrase = input::passphrase(file.as_deref(), NEW_HOME_PASSPHRASE, true)?;
            home.lock(HomeKey::from_passphrase(&zeroize::Zeroizing::new(passphrase))?).await?;
            (true, "The home has its new passphrase.")
        }
        (HomeCommand::Passphrase { .. }, false) => {
            return Err(Failure::new("the home is not locked; run `home lock`"));
        }
        // Opening it shows that it is a device's home, and that the passphrase is right.
        (_, is_locked) => {
            Node::open(&home).await?.close().await?;
            (
                is_locked,
                if is_locked { "The home is locked already." } else { "The home is not locked." },
            )
        }
    };
    cx.out.result(json!({"locked": is_locked}), text)
}

pub async fn logout(cx: &mut Context, force: bool) -> Outcome {
    if cx.options.offline && !force {
        return Err(Failure::new(
            "`logout` needs the relay; leave out `--offline`, or give `--force` to wipe the home alone",
        ));
    } else if !input::agrees("This deletes the keys and the history on this device. Go on?") {
        return Err(Failure::Interrupted);
    } else if force {
        Home::at(cx.home()?).wipe().await?;
        let text = "The home is wiped, and nobody has been told. Run `device remove` on another device, or `recover`.";
        return cx
            .out
            .result(json!({"device": null, "completed_by": null, "needs_kit": null}), text);
    }
    let node = Node::open(cx.device_home()?).await?;
    let logout = match node.log_out().await {
        Err(error) => return node.close().await.and(Err(error)).map_err(Into::into),
        Ok(logout) => logout,
    };
    let device = &logout.device;
    let rest = match &logout.completed_by {
        Some(other) => format!("Device {other} takes its seats away at its next sync."),
        None if logout.needs_kit => format!(
            "Taking its seats away needs the kit: run `device remove {device} --kit FILE` on another device, or `recover`."
        ),
        None => "It had been removed already.".to_owned(),
    };
    cx.out.result(
        json!({"device": device, "completed_by": logout.completed_by, "needs_kit": logout.needs_kit}),
        format_args!("Device {device} is logged out, and its home is wiped. {rest}"),
    )
}
