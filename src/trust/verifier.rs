//! What endorsements are judged by: X.509 roots, and what can be fetched.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use ampoule_ascp::{Attached, Sources, Want, web_url};
use futures_util::future::join_all;

use super::signing::read_certificates;
use crate::login::Discovered;
use crate::shell::{Fetcher, blocking};
use crate::{EndorsementInfo, Remedy, Result, Verdict};

/// The most DID documents and providers' key sets that one report fetches. They are fetched concurrently.
const MAX_FETCHED: usize = 16;

/// How endorsements are judged. By default, by the system's X.509 roots, and by what is fetched from `did:web` hosts
/// and OpenID providers at public addresses. Those hosts and providers can see the requests.
#[derive(Clone, Debug, Default)]
pub struct Verifier {
    roots: Option<PathBuf>,
    allow_private: bool,
    offline: bool,
}

impl Verifier {
    /// Trusts the certificates in this PEM file, in place of the system's.
    #[must_use]
    pub fn roots(self, path: impl AsRef<Path>) -> Self {
        Self { roots: Some(path.as_ref().to_owned()), ..self }
    }

    /// Whether to fetch from private addresses too. Whoever made an endorsement chooses the address.
    #[must_use]
    pub fn allow_private(self, allow_private: bool) -> Self {
        Self { allow_private, ..self }
    }

    /// Whether to fetch nothing.
    #[must_use]
    pub fn offline(self, offline: bool) -> Self {
        Self { offline, ..self }
    }

    pub(super) async fn judge(&self, all: Vec<Attached>) -> Result<Vec<EndorsementInfo>> {
        let wants: BTreeSet<_> =
            all.iter().filter_map(|it| it.endorsement.wants()).filter(|_| !self.offline).collect();
        let fetcher = Fetcher { guarded: !self.allow_private, ..Fetcher::OPEN };
        let fetch = async |want: Want| {
            let json = match &want {
                Want::Keys(issuer) => Discovered::keys(fetcher, issuer).await,
                Want::Document(did) => match web_url(did) {
                    Some(url) => fetcher.json(&url).await,
                    None => Err("its DID is malformed".into()),
                },
            };
            (want, json)
        };
        let (mut sources, roots) = (Sources::default(), self.roots.clone());
        let mut private = BTreeSet::new();
        for (want, json) in join_all(wants.into_iter().take(MAX_FETCHED).map(fetch)).await {
            private.extend(json.as_ref().is_err_and(|why| why.is_private).then(|| want.clone()));
            sources.fetched.insert(want, json.map_err(|why| why.reason));
        }
        sources.now = Some(std::time::SystemTime::now().into());
        blocking(move || {
            sources.roots = match roots {
                Some(path) => read_certificates(&path)?,
                None => rustls_native_certs::load_native_certs().certs,
            };
            let judge = |attached: &Attached| {
                let mut info = EndorsementInfo::judge(attached, &sources);
                let is_private =
                    attached.endorsement.wants().is_some_and(|it| private.contains(&it));
                if is_private && matches!(info.verdict, Verdict::Indeterminate(_)) {
                    info.remedy = Some(Remedy::AllowPrivateAddresses);
                }
                info
            };
            Ok(all.iter().map(judge).collect())
        })
        .await
    }
}
