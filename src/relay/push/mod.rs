//! Sending the pushes that the engine asks for (RFC 8030).

mod message;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ampoule_jose::{Curve, PrivateKey};
use reqwest::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use reqwest::{StatusCode, Url};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::engine::{PushOutcome, RelayEngine};
use crate::shell::{EngineHandle, Fetcher, system_rng};
use crate::{ErrorKind, PushSubscription, Result};

/// Every push has this text, so none says anything but that there is something to fetch.
const TEXT: &[u8] = br#"{"ampoule":1}"#;

/// For how many seconds a push service is to keep a push for a device that it cannot reach: a week.
const LIFETIME: &str = "604800";

/// A push replaces any with the same topic that is still waiting.
const TOPIC: &str = "sync";

/// How long a request may take.
const TIME: Duration = Duration::from_secs(10);

/// How a relay sends Web Push messages.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PushConfig {
    /// A `mailto:` or `https:` URL at which push services can reach the operator. By default, the relay's own address.
    pub contact: Option<String>,
    /// Whether endpoints may have private addresses, and be plain HTTP on this machine. Every member can then have the relay
    /// post to its own network.
    pub allow_private: bool,
}

struct Sender {
    key: PrivateKey,
    contact: String,
    fetcher: Fetcher,
}

impl PushConfig {
    pub(super) fn check(&self) -> Result<()> {
        match self.contact.as_deref().map(Url::parse) {
            None => Ok(()),
            Some(Ok(url)) if ["mailto", "https"].contains(&url.scheme()) => Ok(()),
            _ => Err(ErrorKind::InvalidInput
                .because("the contact for push services must be a mailto: or https: URL")),
        }
    }
}

/// It ends with the engine.
pub(super) async fn send_pushes(
    engine: EngineHandle<RelayEngine>,
    config: PushConfig,
    mut changed: watch::Receiver<()>,
) {
    let Ok((key, address)) = engine.call(|relay| Ok(relay.push_identity())).await else { return };
    let contact =
        config.contact.or(address.map(|url| url.replacen("wss:", "https:", 1))).unwrap_or_default();
    let sender = Arc::new(Sender {
        key,
        contact,
        fetcher: Fetcher { guarded: !config.allow_private, time: TIME },
    });
    let mut under_way = JoinSet::new();
    while changed.changed().await.is_ok()
        && let Ok(wake_ups) = engine.call(|relay| Ok(relay.wake_ups())).await
    {
        while under_way.try_join_next().is_some() {}
        for wake_up in wake_ups {
            let (engine, sender) = (engine.clone(), sender.clone());
            under_way.spawn(async move {
                let outcome = sender.send(&wake_up.subscription).await;
                let finish = move |relay: &mut RelayEngine| {
                    relay.finish_wake_up(wake_up, outcome);
                    Ok(())
                };
                engine.call(finish).await
            });
        }
    }
}

impl Sender {
    async fn send(&self, to: &PushSubscription) -> PushOutcome {
        let url = Fetcher::secure(to.endpoint())
            .ok()
            .filter(|url| url.username().is_empty() && url.password().is_none());
        let body = message::encrypt(
            TEXT,
            to,
            &PrivateKey::generate(Curve::P256, &mut *system_rng()),
            rand::random(),
        );
        let Some((url, body)) = url.zip(body) else { return PushOutcome::Gone };
        // The rest of the URL is a secret of the device's, and is never logged.
        let (origin, now) = (url.origin().ascii_serialization(), SystemTime::now());
        let headers = [
            (
                AUTHORIZATION.as_str(),
                &*message::authorization(&origin, &self.contact, &self.key, now),
            ),
            (CONTENT_ENCODING.as_str(), "aes128gcm"),
            (CONTENT_TYPE.as_str(), "application/octet-stream"),
            ("ttl", LIFETIME),
            ("topic", TOPIC),
            ("urgency", "high"),
        ];
        match self.fetcher.deliver(url, &headers, body).await {
            Ok((status, _)) if status.is_success() => PushOutcome::Accepted,
            Ok((status, headers)) => {
                tracing::info!("{origin} answers a push with {status}");
                outcome_of(status, headers.get(RETRY_AFTER), now)
            }
            Err(error) => {
                tracing::info!("no push goes to {origin}: {}", error.reason);
                if error.is_private { PushOutcome::Gone } else { PushOutcome::Later(None) }
            }
        }
    }
}

fn outcome_of(
    status: StatusCode,
    retry_after: Option<&HeaderValue>,
    now: SystemTime,
) -> PushOutcome {
    let pause = |text: &str| {
        text.parse()
            .ok()
            .map(Duration::from_secs)
            .or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(now).ok())
    };
    match status.as_u16() {
        404 | 410 => PushOutcome::Gone,
        408 | 429 | 500.. => {
            PushOutcome::Later(retry_after.and_then(|value| pause(value.to_str().ok()?.trim())))
        }
        _ => PushOutcome::Refused,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_read_as_seconds_or_as_a_date() {
        let now = httpdate::parse_http_date("Wed, 21 Oct 2026 07:28:00 GMT").unwrap();
        for (text, seconds) in [
            ("90", Some(90)),
            ("Wed, 21 Oct 2026 07:30:00 GMT", Some(120)),
            ("-1", None),
            ("soon", None),
        ] {
            let outcome = outcome_of(
                StatusCode::TOO_MANY_REQUESTS,
                Some(&HeaderValue::from_static(text)),
                now,
            );
            assert_eq!(outcome, PushOutcome::Later(seconds.map(Duration::from_secs)), "{text}");
        }
    }
}
