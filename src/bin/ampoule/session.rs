//! What surrounds a command on a device: opening the home, syncing before and after, and notices.

use std::path::PathBuf;
use std::time::Duration;

use ampoule::{Channel, ErrorKind, Event, Events, Group, Home, Node, NoticeKind};

use crate::advice::{explain, explain_notice};
use crate::options::Options;
use crate::output::{Failure, Outcome, Output, warn};

/// How long a command that can do without a sync waits for another process to let it make one.
const SYNC_PATIENCE: Duration = Duration::from_secs(5);

pub struct Context {
    pub options: Options,
    pub out: Output,
    /// The GROUP or GROUP/CHANNEL that the command is about, if it is about one.
    pub target: Option<String>,
    /// The home with its key, once that has been asked for.
    pub device_home: Option<Home>,
}

/// An open home.
pub struct Session {
    pub node: Node,
    /// Whether a sync also transfers large attachments. Otherwise they would hold up commands that have nothing to do
    /// with them.
    pub sends_all_attachments: bool,
    /// Whether the relay is to be synced with: it is wanted, and has not failed yet.
    online: bool,
    /// Why the relay has turned this device away, if it has.
    shut_out: Option<ampoule::Error>,
    has_storage_failed: bool,
    /// The group for whose sake it syncs. It then waits for no other group's backlog.
    group: Option<String>,
    notices: Events,
}

impl Context {
    pub fn home(&self) -> Outcome<PathBuf> {
        let from_env =
            || std::env::var_os("AMPOULE_HOME").filter(|it| !it.is_empty()).map(PathBuf::from);
        let default = || {
            directories::ProjectDirs::from("", "", "ampoule").map(|it| it.data_local_dir().into())
        };
        (self.options.home.clone().or_else(from_env).or_else(default))
            .ok_or_else(|| Failure::new("this user has no data folder; give `--home`"))
    }

    /// The home of a device, with its passphrase if it is locked.
    pub fn device_home(&mut self) -> Outcome<Home> {
        if let Some(home) = &self.device_home {
            return Ok(home.clone());
        }
        let mut home =
            Home::at(self.home()?).exclusive(self.options.exclusive).patience(self.patience());
        if home.is_locked()? {
            home = home.key(crate::input::home_key(&self.options, false)?);
        }
        Ok(self.device_home.insert(home).clone())
    }

    fn patience(&self) -> Duration {
        Duration::from_secs(self.options.patience)
    }

    /// Runs `work` on the device, after a sync.
    pub async fn synced(
        &mut self,
        work: impl AsyncFnOnce(&mut Session, &mut Output) -> Outcome,
    ) -> Outcome {
        let patience = self.patience();
        self.local(async |session, out| {
            session.node.set_patience(patience.min(SYNC_PATIENCE));
            session.sync_if_room().await?;
            session.node.set_patience(patience);
            session
                .shut_out
                .iter()
                .for_each(|why| warn(format!("working offline: {}", explain(why))));
            work(session, out).await
        })
        .await
    }

    /// Like `synced`, for work that is useless unless others receive it. On a removed device it fails
    /// without running `work`.
    pub async fn writing(
        &mut self,
        work: impl AsyncFnOnce(&mut Session, &mut Output) -> Outcome,
    ) -> Outcome {
        self.local(async |session, out| {
            session.sync().await?;
            match session.shut_out.take() {
                Some(why) => Err(why.into()),
                None => work(session, out).await,
            }
        })
        .await
    }

    /// Calls `writing` if `writes` is set, and otherwise `synced`.
    pub async fn synced_or_writing(
        &mut self,
        writes: bool,
        work: impl AsyncFnOnce(&mut Session, &mut Output) -> Outcome,
    ) -> Outcome {
        if writes { self.writing(work).await } else { self.synced(work).await }
    }

    /// Runs `work` on the device, and then closes the home whatever the outcome.
    pub async fn local(
        &mut self,
        work: impl AsyncFnOnce(&mut Session, &mut Output) -> Outcome,
    ) -> Outcome {
        let node = Node::open(self.device_home()?).await?;
        node.on_progress(crate::bar::update);
        let notices = node.events().await?.without_messages();
        let group =
            self.target.as_deref().and_then(|target| target.split('/').next()).map(str::to_owned);
        let mut session = Session {
            node,
            sends_all_attachments: false,
            online: !self.options.offline,
            shut_out: None,
            has_storage_failed: false,
            group,
            notices,
        };
        let outcome = work(&mut session, &mut self.out).await;
        let shown = session.show_notices().await;
        let closed = session.node.close().await;
        outcome?;
        // The command has done its work, so a failure to tidy up is no failure of its own.
        if let Err(Failure::Said(message)) = shown.and(closed.map_err(Into::into)) {
            warn(message);
        }
        Ok(())
    }
}

impl Session {
    /// Syncs, or on a full disk goes offline: nothing new can be stored then, but what is there can be read or deleted.
    pub async fn sync_if_room(&mut self) -> Outcome {
        match self.sync().await {
            Err(failure) if self.has_storage_failed => {
                warn(format!("working offline: {failure}"));
                self.online = false;
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Syncs, or warns once and works locally from then on.
    pub async fn sync(&mut self) -> Outcome {
        let failure = match (self.online, self.sends_all_attachments) {
            (false, _) => None,
            (true, true) => self.node.sync().await.err(),
            (true, false) => match &self.group {
                Some(group) => self.node.sync_group(group).await.err(),
                None => self.node.sync_messages().await.err(),
            },
        };
        match failure {
            Some(error) if error.is_of_home() => {
                self.has_storage_failed = error.kind() == ErrorKind::Storage;
                return Err(error.into());
            }
            Some(error) if error.kind() == ErrorKind::UnknownDevice => {
                (self.online, self.shut_out) = (false, Some(error));
            }
            Some(error) => {
                warn(format!("working offline: {}", explain(&error)));
                self.online = false;
            }
            None => {}
        }
        Ok(())
    }

    pub fn is_online(&self) -> bool {
        self.online
    }

    /// Sends out what a command has just written. That is durable already, so a failure here does not fail the command.
    pub async fn publish(&mut self) {
        if let Err(Failure::Said(message)) = self.sync().await {
            warn(format!("done here, but not passed on yet: {message}"));
        }
        self.shut_out
            .iter()
            .for_each(|why| warn(format!("done here, but not passed on: {}", explain(why))));
    }

    /// Stays connected from now on, unless the command is to work offline.
    pub fn stay_connected(&self, wanted: bool) {
        self.node.on_progress(drop);
        crate::bar::clear();
        if wanted {
            self.node.connect();
        }
    }

    /// `GROUP` or `GROUP/CHANNEL`.
    pub async fn target(&self, target: &str) -> Outcome<(Group, Channel)> {
        let (group, channel) = target.split_once('/').unwrap_or((target, "general"));
        let group = self.node.group(group).await?;
        let channel = group.channel(channel).await?;
        Ok((group, channel))
    }

    /// Shows notices as they come, until the process is told to stop.
    pub async fn linger(&mut self, stop: impl Future<Output = ()>) -> Outcome {
        let mut stop = std::pin::pin!(stop);
        loop {
            tokio::select! {
                () = &mut stop => return Ok(()),
                event = self.notices.next() => if let Event::Notice(notice) = event? {
                    warn(explain_notice(&notice));
                },
            }
        }
    }

    pub async fn show_notices(&mut self) -> Outcome {
        self.show_notices_but(None).await
    }

    /// Shows the notices except those of the kind `told`, which the command's own result reports.
    pub async fn show_notices_but(&mut self, told: Option<NoticeKind>) -> Outcome {
        show(&mut self.notices, |kind| Some(kind) != told).await
    }
}

/// Shows the notices that concern a new device, and leaves out those on past problems in its groups.
pub async fn show_arrival(node: &Node) -> Outcome {
    use NoticeKind::{KeyReplaced, Missing, NameTaken, StraySeat, Transparency};
    let is_due =
        |kind| matches!(kind, KeyReplaced | Missing | NameTaken | StraySeat | Transparency);
    show(&mut node.events_after(0).without_messages(), is_due).await
}

/// Shows the notices that have come already and that `is_due` accepts. Consecutive equal notices are shown once.
async fn show(notices: &mut Events, is_due: impl Fn(NoticeKind) -> bool) -> Outcome {
    let mut last = String::new();
    while let Some(event) = notices.try_next().await? {
        if let Event::Notice(notice) = event
            && is_due(notice.kind)
            && std::mem::replace(&mut last, notice.to_string()) != last
        {
            warn(explain_notice(&notice));
        }
    }
    Ok(())
}

/// Ends at Ctrl-C, or when the system asks the process to stop. It listens from the call on.
pub fn stop_signal() -> Outcome<impl Future<Output = ()>> {
    let failed = |why| Failure::new(format!("cannot listen for signals: {why}"));
    #[cfg(unix)]
    let (mut interrupt, mut terminate) = {
        use tokio::signal::unix::{SignalKind, signal};
        (
            signal(SignalKind::interrupt()).map_err(failed)?,
            signal(SignalKind::terminate()).map_err(failed)?,
        )
    };
    #[cfg(windows)]
    let (mut interrupt, mut terminate) = {
        use tokio::signal::windows::{ctrl_c, ctrl_close};
        (ctrl_c().map_err(failed)?, ctrl_close().map_err(failed)?)
    };
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
