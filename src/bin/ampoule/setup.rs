//! Identities and devices.

use std::path::{Path, PathBuf};

use ampoule::{Link, Node};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::output::{Outcome, warn};
use crate::session::{Context, show_arrival, stop_signal};
use crate::{escrow, examples, input};

#[derive(Args)]
pub struct JoinArgs {
    /// The link, or `-` to read it from standard input
    pub link: String,
    /// Where to write the new identity's recovery kit
    #[arg(long, value_name = "FILE")]
    pub kit: Option<PathBuf>,
    /// With a link from `invite --oidc`: the e-mail address that you log in with
    #[arg(long, value_name = "ADDRESS", requires = "kit")]
    pub identity: Option<String>,
    /// Log in with a code, in a browser on any machine
    #[arg(long, requires = "identity")]
    pub device_code: bool,
    #[command(flatten)]
    new_home: crate::home::NewHomeArgs,
}

#[derive(Subcommand)]
pub enum DeviceCommand {
    /// Print a one-time link for `join` on a further device; it lasts 24 hours
    Link {
        /// Also give it all the messages that this device can read
        #[arg(long)]
        with_history: bool,
        /// Your recovery kit, to link directly beneath it when links nest too deep
        #[arg(long, value_name = "FILE")]
        kit: Option<PathBuf>,
    },
    /// List your devices
    List,
    /// Remove a device, and those it linked
    #[command(after_help = examples::DEVICE_REMOVE)]
    Remove {
        /// Its id, from `device list`
        device: String,
        /// Your recovery kit, needed for a device that this one did not link
        #[arg(long, value_name = "FILE")]
        kit: Option<PathBuf>,
        /// A device that it linked and that is to stay
        #[arg(long, value_name = "DEVICE")]
        keep: Vec<String>,
        /// Also void what it wrote after this fact from `journal`, and add back those it removed
        #[arg(long, value_name = "FACT")]
        as_of: Option<String>,
    },
}

const MAX_LINK_LEN: usize = 64 * 1024;

pub async fn serve(cx: &mut Context, listen: &str) -> Outcome {
    let (stop, online) = (stop_signal()?, !cx.options.offline);
    cx.local(async |session, out| {
        let address = session.node.serve(listen).await?;
        session.stay_connected(online);
        out.line(format_args!("listening on wss://{address}"))?;
        out.flush()?;
        session.linger(stop).await
    })
    .await
}

pub async fn relays(cx: &mut Context, urls: Vec<String>) -> Outcome {
    cx.local(async |session, out| {
        if !urls.is_empty() {
            session.node.set_relays(urls).await?;
        }
        let urls = session.node.relays().await?;
        urls.iter().try_for_each(|url| out.result(json!({"url": url}), ampoule::printable(url)))
    })
    .await
}

/// A link, or with `-` the one on standard input.
pub fn read_link(link: &str) -> Outcome<Link> {
    Ok(if link == "-" {
        input::text(Path::new(link), MAX_LINK_LEN)?.parse()
    } else {
        link.parse()
    }?)
}

pub async fn join(cx: &mut Context, args: JoinArgs) -> Outcome {
    let (link, kit) = (read_link(&args.link)?, args.kit);
    let needless_kit = kit.is_some() && !link.is_invite();
    let path = kit.filter(|_| link.is_invite());
    let kit = path.as_deref().map(|path| input::kit(&cx.options, path, true)).transpose()?;
    let home = args.new_home.apply(cx)?;
    let node = match args.identity.as_ref().zip(kit.as_ref()) {
        Some((address, kit)) => {
            Node::join_by_login(home, &link, address, kit, &input::login(args.device_code)).await?
        }
        None => Node::join(home, &link, kit.as_ref()).await?,
    };
    show_arrival(&node).await?;
    escrow::describe(&node.escrow().await?).into_iter().for_each(warn);
    let (identity, device) = (node.identity().name.clone(), node.device_id().to_owned());
    node.close().await?;
    kit.iter().for_each(crate::kit::warn_if_weak);
    if needless_kit {
        warn("a further device gets no kit of its own; the first one's covers it");
    }
    let mut text = format!("Joined as {identity}, on device {device}.");
    if let Some(path) = path {
        text += &format!(
            "\nThe recovery kit is {}. Keep it somewhere else than this device.",
            path.display()
        );
    }
    cx.out.result(json!({"identity": identity, "device": device}), text)
}

pub async fn whoami(cx: &mut Context) -> Outcome {
    cx.local(async |session, out| {
        let (me, device) = (session.node.identity(), session.node.device_id());
        let status = session.node.escrow().await?;
        let escrow = escrow::describe(&status).map(|text| format!("\nescrow       {text}")).unwrap_or_default();
        out.result(
            json!({"identity": me.name, "device": device, "fingerprint": me.fingerprint, "escrow": escrow::json(&status)}),
            format_args!(
                "identity     {}\ndevice       {device}\nfingerprint  {}{escrow}",
                me.name, me.fingerprint
            ),
        )
    })
    .await
}

pub async fn verify(cx: &mut Context, identity: &str, fingerprint: &[String]) -> Outcome {
    cx.synced(async |session, out| {
        let found = match fingerprint {
            [] => session.node.look_up(identity).await?,
            given => session.node.verify(identity, &given.concat()).await?,
        };
        let (name, fingerprint) = (&found.name, &found.fingerprint);
        let device = (found == *session.node.identity()).then(|| session.node.device_id());
        let verdict = match found.verified {
            true => "verified",
            false => "not verified: compare it with their `whoami`, and give it to `verify`",
        };
        out.result(
            json!({"identity": name, "device": device, "fingerprint": fingerprint, "verified": found.verified}),
            format_args!("identity     {name}\nfingerprint  {fingerprint}\n{verdict}"),
        )
    })
    .await
}

pub async fn device(cx: &mut Context, command: DeviceCommand) -> Outcome {
    let kit = match &command {
        DeviceCommand::Remove { kit: Some(path), .. }
        | DeviceCommand::Link { kit: Some(path), .. } => {
            Some(input::kit(&cx.options, path, false)?)
        }
        _ => None,
    };
    let writes = !matches!(command, DeviceCommand::List);
    cx.synced_or_writing(writes, async |session, out| match command {
        DeviceCommand::Link { with_history, .. } => {
            let link = match &kit {
                Some(kit) => session.node.link_device_with_kit(kit, with_history).await?,
                None if with_history => session.node.link_device_with_history().await?,
                None => session.node.link_device().await?,
            };
            session.publish().await;
            out.result(json!({"link": link.to_string()}), link)
        }
        DeviceCommand::List => session.node.devices().await?.iter().try_for_each(|device| {
            let linker = device.linked_by.as_deref();
            let state = match (device.current, device.pending) {
                (true, _) => ", this device",
_ if device.logged_out => ", logged out",
                (false, true) => ", link not used yet",
                (false, false) => "",
            };
            out.result(
                json!({"device": device.id, "current": device.current, "linked_by": linker, "pending": device.pending, "logged_out": device.logged_out}),
                format_args!("{}  linked by {}{state}", device.id, linker.unwrap_or("the kit")),
            )
        }),
        DeviceCommand::Remove { device, keep, as_of, .. } => {
            let (node, kit, device) = (&session.node, kit.as_ref(), device.trim());
            let restored = match &as_of {
                Some(fact) => node.remove_device_as_of(device, &keep, kit, fact).await?,
                None => node.remove_device(device, &keep, kit).await.map(|()| Vec::new())?,
            };
            session.publish().await;
            let mut text = format!("Removed device {device}.");
            if !restored.is_empty() {
                text += &format!(" Added back with their history: {}.", restored.join(", "));
            }
            out.result(json!({"removed": device, "restored": restored}), text)
        }
    })
    .await
}
