//! The `ampoule` command: a thin layer on the library.

mod advice;
mod args;
mod ascp;
mod at;
mod attachments;
mod audit;
mod backup;
mod bar;
mod bench;
mod chat;
mod conversations;
mod demo;
mod details;
mod editing;
mod escrow;
mod events;
mod examples;
mod groups;
mod help;
mod home;
mod input;
mod kit;
mod membership;
mod message_lines;
mod options;
mod output;
mod people;
mod push;
mod reading;
mod recovery;
mod relay;
mod saving;
mod sending;
mod session;
mod settings;
mod setup;
mod succession;
mod trust;
mod upkeep;
mod values;

use std::io::Write;
use std::process::ExitCode;

use ampoule::Proxy;
use args::{Cli, Command};
use clap::{CommandFactory, FromArgMatches};
use output::{Failure, Outcome, Output};
use session::Context;

fn main() -> ExitCode {
    let matches = help::grouped(Cli::command()).get_matches();
    let Cli { options, command } = Cli::from_arg_matches(&matches).unwrap_or_else(|why| why.exit());
    // Log lines would garble the messenger's screen, and the messenger shows the same information itself.
    if !matches!(command, Command::Chat { .. }) {
        output::log_to_stderr();
    }
    // The library turns a panic of its storage into an error, which says all that a user can act on.
    std::panic::set_hook(Box::new(|panic| tracing::debug!("{panic}")));
    let outcome = tokio::runtime::Builder::new_multi_thread().enable_all().build();
    let outcome =
        outcome.map_err(|why| Failure::new(format!("cannot start: {why}"))).and_then(|runtime| {
            let mut context = Context {
                out: Output::new(options.json),
                target: args::target_of(&matches),
                options,
                device_home: None,
            };
            let outcome = runtime.block_on(run(&mut context, command));
            // Sockets that are still saying goodbye need not hold the exit up.
            runtime.shutdown_background();
            let flushed = context.out.flush();
            outcome.and(flushed)
        });
    bar::clear();
    match outcome {
        Ok(()) | Err(Failure::OutputClosed) => ExitCode::SUCCESS,
        Err(Failure::Interrupted) => ExitCode::from(130),
        Err(Failure::Said(message)) => {
            let _ = writeln!(std::io::stderr(), "error: {}", ampoule::printable(&message));
            ExitCode::FAILURE
        }
    }
}

async fn run(cx: &mut Context, command: Command) -> Outcome {
    match cx.options.proxy.as_deref() {
        None | Some("") => {}
        Some("none") => Proxy::none().install(),
        Some(url) => Proxy::at(url)?.install(),
    }
    match command {
        Command::Demo { lines, encoding } => {
            demo::run(&mut cx.out, lines.as_deref(), encoding).await
        }
        Command::Relay(args) => relay::run(cx, args).await,
        Command::Invite(args) => people::invite(cx, args).await,
        Command::People(command) => people::run(cx, command).await,
        Command::Announce { urls, tls_cert } => {
            backup::announce(cx, &urls, tls_cert.as_deref()).await
        }
        Command::Promote { backup } => backup::promote(cx, &backup).await,
        Command::Mirror(command) => relay::mirror(cx, command).await,
        Command::Backup { folder, drill: false } => backup::back_up(cx, &folder).await,
        Command::Backup { folder, drill: true } => backup::drill(cx, &folder).await,
        Command::Store(command) => relay::store(cx, command).await,
        Command::Relays { urls } => setup::relays(cx, urls).await,
        Command::Join(args) => setup::join(cx, args).await,
        Command::Device(command) => setup::device(cx, command).await,
        Command::Home(command) => home::run(cx, command).await,
        Command::Logout { force } => home::logout(cx, force).await,
        Command::Push(command) => push::run(cx, command).await,
        Command::Mute { group } => push::mute(cx, &group, true).await,
        Command::Unmute { group } => push::mute(cx, &group, false).await,
        Command::Whoami => setup::whoami(cx).await,
        Command::Verify { identity, fingerprint } => {
            setup::verify(cx, &identity, &fingerprint).await
        }
        Command::Serve { listen } => setup::serve(cx, &listen).await,
        Command::Group(command) => groups::group(cx, command).await,
        Command::Channel(command) => groups::channel(cx, command).await,
        Command::Send(args) => sending::send(cx, args).await,
        Command::Edit { message, text } => editing::edit(cx, message, &text).await,
        Command::Delete(message) => editing::delete(cx, message).await,
        Command::React { message, emoji, remove } => {
            editing::react(cx, message, &emoji, remove).await
        }
        Command::Cancel(message) => editing::cancel(cx, message).await,
        Command::Read(args) => reading::read(cx, args).await,
        Command::Download(args) => attachments::download(cx, args).await,
        Command::Cache(args) => attachments::cache(cx, args).await,
        Command::Conversations => conversations::list(cx).await,
        Command::Dm { identity } => conversations::direct(cx, &identity).await,
        Command::Profile(args) => settings::profile(cx, args).await,
        Command::Invitations { choice } => settings::invitations(cx, choice).await,
        Command::Receipts { choice } => settings::receipts(cx, choice).await,
        Command::Block { identity } => settings::block(cx, identity.as_deref()).await,
        Command::Unblock { identity } => settings::unblock(cx, &identity).await,
        Command::MarkRead { target } => conversations::mark_read(cx, &target).await,
        Command::Search { text, within } => {
            conversations::search(cx, &text, within.as_deref()).await
        }
        Command::Events(args) => events::run(cx, args).await,
        Command::Sync { peer, full, whole_directory } => {
            upkeep::sync(cx, peer.as_deref(), full, whole_directory).await
        }
        Command::Status { group, at } => groups::status(cx, &group, at.as_deref()).await,
        Command::Journal { group, device } => groups::journal(cx, &group, device.as_deref()).await,
        Command::Export { file, with_attachments } => {
            upkeep::export(cx, &file, with_attachments).await
        }
        Command::Import { file } => upkeep::import(cx, &file).await,
        Command::Recover { source, keep_devices, cut_now, new_home } => {
            recovery::recover(cx, source, keep_devices, cut_now, new_home).await
        }
        Command::Drill { source, report, current_groups } => {
            recovery::drill(cx, source, report, current_groups).await
        }
        Command::Backfill { kit } => recovery::backfill(cx, &kit).await,
        Command::Kit(command) => kit::run(cx, command).await,
        Command::Check { repair, peer } => recovery::check(cx, repair, peer.as_deref()).await,
        Command::Bench(args) => bench::run(&mut cx.out, args).await,
        Command::Ascp(command) => ascp::run(cx, command).await,
        Command::Escrow(command) => escrow::run(cx, command).await,
        Command::At(command) => at::run(cx, command).await,
        Command::Audit(args) => audit::run(cx, args).await,
        Command::Chat { target } => chat::run(cx, target).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ampoule", &mut script);
            cx.out.line(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Gc => upkeep::gc(cx).await,
    }
}
