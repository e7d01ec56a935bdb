//! `kit`: another passphrase, shares for guardians, and its post-quantum key.

use std::path::{Path, PathBuf};

use ampoule::{KitFile, KitShare};
use clap::Subcommand;
use serde_json::json;

use crate::input;
use crate::output::{Failure, Outcome, warn};
use crate::session::Context;

#[derive(Subcommand)]
pub enum KitCommand {
    /// Write the same kit under a new passphrase
    Passphrase {
        /// The recovery kit
        #[arg(long, value_name = "FILE")]
        kit: PathBuf,
        /// Where to write the new one; no file is overwritten
        #[arg(long, value_name = "FILE")]
        to: PathBuf,
        /// Read the new passphrase from this file [default: $AMPOULE_NEW_PASSPHRASE, else a prompt]
        #[arg(long, value_name = "FILE")]
        new_passphrase_file: Option<PathBuf>,
    },
    /// Write a share for each guardian; enough of them give the kit back, with no passphrase
    Split {
        /// The recovery kit
        #[arg(long, value_name = "FILE")]
        kit: PathBuf,
        /// How many shares, 2 to 16
        #[arg(long, value_name = "N")]
        shares: u8,
        /// How many of them give the kit back, at least 2
        #[arg(long, value_name = "K")]
        needed: u8,
        /// The folder for the shares; no file is overwritten
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
    },
    /// Write the kit that guardians' shares give, under a new passphrase
    Combine {
        /// The files that the guardians have handed over
        #[arg(required = true, value_name = "SHARE")]
        shares: Vec<PathBuf>,
        /// Where to write the kit; no file is overwritten
        #[arg(long, value_name = "FILE")]
        to: PathBuf,
    },
    /// Publish the post-quantum key of a kit from the first release; the file stays as it is
    Upgrade {
        /// The recovery kit
        #[arg(long, value_name = "FILE")]
        kit: PathBuf,
    },
}

pub async fn run(cx: &mut Context, command: KitCommand) -> Outcome {
    match command {
        KitCommand::Passphrase { kit, to, new_passphrase_file } => {
            let old = input::kit(&cx.options, &kit, false)?;
            let passphrase =
                input::passphrase(new_passphrase_file.as_deref(), input::NEW_PASSPHRASE, true)?;
            let (new, to) = (KitFile::new(&to, passphrase), to.display());
            old.copy_to(&new).await?;
            warn_if_weak(&new);
            let text = format!(
                "Wrote {to}. Destroy every copy of {}: the old passphrase still opens it.",
                kit.display()
            );
            cx.out.result(json!({"kit": to.to_string()}), text)
        }
        KitCommand::Split { kit, shares, needed, to } => {
            let shares = input::kit(&cx.options, &kit, false)?.split(shares, needed).await?;
            let files = save_all(&shares, &to)?;
            let text = format!(
                "Wrote {} shares to {}. Give each to another guardian, and delete them here: any {needed} are you.",
                files.len(),
                to.display()
            );
            cx.out.result(json!({"shares": files, "needed": needed}), text)
        }
        KitCommand::Upgrade { kit } => {
            let kit = input::kit(&cx.options, &kit, false)?;
            cx.writing(async |session, out| {
                let upgraded = session.node.upgrade_kit(&kit).await?;
                session.publish().await;
                if session.node.escrow().await?.deposited {
                    warn("your keys are escrowed under classical cryptography, so your history is not post-quantum; the operator's `invite --replace` gives you new keys");
                }
                let text = match upgraded {
                    true => "Published the kit's post-quantum key.",
                    false => "Nothing to do: the kit's post-quantum key is published.",
                };
                out.result(json!({"upgraded": upgraded}), text)
            })
            .await
        }
        KitCommand::Combine { shares, to } => {
            let shares = shares.iter().map(KitShare::read).collect::<Result<Vec<_>, _>>()?;
            let kit =
                KitFile::combine(&shares, input::passphrase_of_kit(&cx.options, true)?).await?;
            kit.save_as(&to).await?;
            warn_if_weak(&kit);
            let to = to.display();
            cx.out.result(
                json!({"kit": to.to_string()}),
                format_args!("Wrote {to}. `recover` takes it."),
            )
        }
    }
}

/// Call it once a kit has been written.
pub fn warn_if_weak(kit: &KitFile) {
    if kit.has_weak_passphrase() {
        warn(
            "the kit's passphrase is weak, and whoever finds the kit can guess it; choose several words with `kit passphrase`",
        );
    }
}

/// Writes all shares or none, and returns their paths.
fn save_all(shares: &[KitShare], folder: &Path) -> Outcome<Vec<String>> {
    std::fs::create_dir_all(folder).map_err(|why| Failure::file("make", folder, why))?;
    let path = |share: &KitShare| folder.join(format!("share-{}.txt", share.number()));
    for (written, share) in shares.iter().enumerate() {
        if let Err(error) = share.save_as(path(share)) {
            shares[..written].iter().for_each(|share| drop(std::fs::remove_file(path(share))));
            return Err(error.into());
        }
    }
    Ok(shares.iter().map(|share| path(share).display().to_string()).collect())
}
