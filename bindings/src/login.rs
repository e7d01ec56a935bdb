//! Joining by logging in at an OpenID provider.

use tokio::sync::watch;

use crate::convert::{Mirror, record};
use crate::error::{Result, closed};
use crate::home::Home;
use crate::kit::Kit;
use crate::node::Node;

/// One person's login at an OpenID provider.
#[derive(uniffi::Object)]
pub struct Login {
    inner: ampoule::Login,
    step: watch::Sender<Step>,
}

record! {
    /// What a person has to do, within five minutes.
    LoginPrompt {
        /// The page to open.
        url: String,
        /// The code to enter or confirm there, if the login is by device code.
        code: Option<String>,
    }
}

enum Step {
    Starting,
    Prompting(LoginPrompt),
    Over,
}

/// Marks a login as over when it is dropped, which is also when the join is cancelled.
struct Attempt<'a>(&'a watch::Sender<Step>);

#[uniffi::export(async_runtime = "tokio")]
impl Login {
    /// In a browser on this machine, which comes back to a port of 127.0.0.1.
    #[uniffi::constructor]
    pub fn browser() -> Self {
        let step = watch::Sender::new(Step::Starting);
        Self { inner: ampoule::Login::browser(announce(&step)), step }
    }

    /// In a browser anywhere, with a code.
    #[uniffi::constructor]
    pub fn device_code() -> Self {
        let step = watch::Sender::new(Step::Starting);
        Self { inner: ampoule::Login::device_code(announce(&step)), step }
    }

    /// Waits until the person has to act. Call it while the join runs in another task. It gives nothing if the join ends
    /// first.
    pub async fn prompt(&self) -> Result<Option<LoginPrompt>> {
        let mut steps = self.step.subscribe();
        let step = steps.wait_for(|step| !matches!(step, Step::Starting)).await;
        match &*step.map_err(|_| closed("login"))? {
            Step::Prompting(prompt) => Ok(Some(prompt.clone())),
            Step::Starting | Step::Over => Ok(None),
        }
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Joins with the organisation's link for logging in. The new identity is the address, for which the provider must
    /// vouch. Show the login's prompt meanwhile, and take a new login for each attempt.
    #[uniffi::constructor]
    pub async fn join_by_login(
        home: &Home,
        link: &str,
        address: &str,
        kit: &Kit,
        login: &Login,
    ) -> Result<Self> {
        let _attempt = Attempt(&login.step);
        let link = link.parse()?;
        let node = ampoule::Node::join_by_login(&home.0, &link, address, &kit.0, &login.inner);
        Ok(Self::new(node.await?))
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.0.send_replace(Step::Over);
    }
}

fn announce(step: &watch::Sender<Step>) -> impl Fn(&ampoule::LoginPrompt) + use<> {
    let step = step.clone();
    move |prompt| drop(step.send_replace(Step::Prompting(Mirror::mirror(prompt.clone()))))
}
