//! The top page of `--help`, which groups the commands by who uses them.

use clap::Command;

const GROUPS: [(&str, &[&str]); 6] = [
    (
        "Talking",
        &[
            "chat",
            "conversations",
            "dm",
            "send",
            "read",
            "download",
            "mark-read",
            "mute",
            "unmute",
            "search",
            "edit",
            "delete",
            "react",
            "cancel",
            "group",
            "channel",
            "status",
            "events",
            "sync",
        ],
    ),
    (
        "You and your devices",
        &[
            "join",
            "whoami",
            "profile",
            "invitations",
            "receipts",
            "block",
            "unblock",
            "device",
            "home",
            "logout",
            "push",
            "verify",
            "relays",
            "serve",
            "cache",
            "gc",
        ],
    ),
    ("Backups and recovery", &["kit", "export", "import", "recover", "backfill", "drill", "check"]),
    (
        "Running a relay",
        &["relay", "invite", "people", "mirror", "backup", "promote", "announce", "store"],
    ),
    ("Trust and inspection", &["journal", "audit", "escrow", "ascp", "at"]),
    ("Trying it out", &["demo", "bench", "completions"]),
];

/// `command`, with its list of subcommands under the headings above.
pub fn grouped(command: Command) -> Command {
    let style = *command.get_styles().get_header();
    let mut template = "{about-with-newline}\n{usage-heading} {usage}\n\n".to_owned();
    for (heading, names) in GROUPS {
        let members = names.iter().filter_map(|name| command.find_subcommand(name)).enumerate();
        let mut list = Command::new("")
            .disable_help_subcommand(true)
            .help_template("{subcommands}")
            .subcommands(members.map(|(order, member)| member.clone().display_order(order)));
        template += &format!("{style}{heading}:{style:#}\n{}\n", list.render_help().ansi());
    }
    command.help_template(format!("{template}{style}Options:{style:#}\n{{options}}{{after-help}}"))
}
