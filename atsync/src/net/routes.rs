//! The endpoints of `com.atproto.sync`.

use std::collections::HashMap;
use std::io::{self, BufWriter, Seek};
use std::str::FromStr;

use bytes::Bytes;
use futures_util::StreamExt;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, LOCATION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY,
    UPGRADE,
};
use hyper::{Method, Request};
use serde_json::{Value, json};
use tokio::sync::mpsc::UnboundedSender;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_util::io::ReaderStream;

use super::host::Site;
use super::subscription::Subscription;
use crate::{Account, Did, Error, Path, Result};

pub(super) const PREFIX: &str = "/xrpc/com.atproto.sync.";
const CAR: &str = "application/vnd.ipld.car";

type Body = UnsyncBoxBody<Bytes, io::Error>;
type Response = hyper::Response<Body>;

struct Query(HashMap<String, String>);

pub(super) async fn answer(
    site: &Site,
    request: Request<Incoming>,
    subscribed: &UnboundedSender<Subscription>,
) -> Response {
    let uri = request.uri().clone();
    let pairs = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    // The TypeScript client sends an empty cursor for none.
    let query = Query(pairs.into_owned().filter(|(_, value)| !value.is_empty()).collect());
    let answered = match uri.path().strip_prefix(PREFIX) {
        Some(_) if request.method() != Method::GET => {
            Ok(failure(405, "MethodNotAllowed", "use GET"))
        }
        Some("subscribeRepos") => subscribe(site, request, &query, subscribed).await,
        Some(name @ ("getRepo" | "getRecord")) => data(site, name == "getRepo", &query, &uri).await,
        Some("getLatestCommit") => latest(site, &query).await,
        Some("getRepoStatus") => status(site, &query).await,
        Some("listRepos") => list(site, &query).await,
        _ => Ok(failure(404, "NotFound", "there is no such endpoint")),
    };
    answered.unwrap_or_else(|error| {
        let name = match &error {
            Error::Malformed(_) => "InvalidRequest",
            Error::Inactive(hosting) => match hosting.status.as_deref() {
                Some("takendown") => "RepoTakendown",
                Some("suspended") => "RepoSuspended",
                Some("deleted") => "RepoNotFound",
                _ => "RepoDeactivated",
            },
            Error::UnknownAccount(_) => "RepoNotFound",
            _ => {
                tracing::warn!("{error}");
                return failure(500, "InternalServerError", "the host's storage failed");
            }
        };
        failure(400, name, &error.to_string())
    })
}

async fn subscribe(
    site: &Site,
    mut request: Request<Incoming>,
    query: &Query,
    subscribed: &UnboundedSender<Subscription>,
) -> Result<Response> {
    let (cursor, headers) = (query.optional("cursor")?, request.headers());
    let upgrades =
        headers.get(UPGRADE).is_some_and(|it| it.as_bytes().eq_ignore_ascii_case(b"websocket"));
    let Some(key) = headers.get(SEC_WEBSOCKET_KEY).filter(|_| upgrades) else {
        return Ok(failure(426, "UpgradeRequired", "this endpoint is a WebSocket"));
    };
    let accept = derive_accept_key(key.as_bytes());
    // The window is read before answering, so that no message is missed between the answer and the first frame.
    let window = site.look(|ledger| ledger.window()).await?;
    let _ =
        subscribed.send(Subscription { upgrade: hyper::upgrade::on(&mut request), cursor, window });
    let headers =
        [(CONNECTION, "upgrade"), (UPGRADE, "websocket"), (SEC_WEBSOCKET_ACCEPT, &accept)];
    Ok(respond(101, headers, whole(Vec::new())))
}

/// Answers `getRepo` and `getRecord`. A request for a diff gets the whole export, since a diff may have
/// extra blocks (§4.1.1).
async fn data(site: &Site, is_whole: bool, query: &Query, uri: &hyper::Uri) -> Result<Response> {
    let did: Did = query.required("did")?;
    let account = did.clone();
    let origin = site
        .look(move |it| Ok(it.head(&account).and(it.account(&account))?.and_then(|it| it.origin)));
    if let Some(origin) = origin.await? {
        let location = format!("{origin}{}?{}", uri.path(), uri.query().unwrap_or_default());
        return Ok(respond(302, [(LOCATION, &*location)], whole(Vec::new())));
    } else if !is_whole {
        let path = Path::new(
            &query.required::<String>("collection")?,
            &query.required::<String>("rkey")?,
        )?;
        let proof = site.look(move |ledger| ledger.prove(&did, &path)).await?;
        return Ok(respond(200, [(CONTENT_TYPE, CAR)], whole(proof)));
    }
    let Ok(permit) = site.exports.clone().try_acquire_owned() else {
        return Ok(failure(503, "Busy", "too many exports are under way; try again"));
    };
    // The export goes to a file first, so that a slow reader keeps no transaction open.
    let export = site.look(move |ledger| {
        let mut file = tempfile::tempfile()?;
        ledger.export(&did, BufWriter::new(&file))?;
        let len = file.stream_position()?;
        file.rewind()?;
        Ok((file, len, permit))
    });
    let (file, len, permit) = export.await?;
    let chunks =
        ReaderStream::with_capacity(tokio::fs::File::from_std(file), 64 * 1024).map(move |chunk| {
            let _held = &permit;
            chunk.map(Frame::data)
        });
    let headers = [(CONTENT_TYPE, CAR), (CONTENT_LENGTH, &len.to_string())];
    Ok(respond(200, headers, StreamBody::new(chunks).boxed_unsync()))
}

async fn latest(site: &Site, query: &Query) -> Result<Response> {
    let did: Did = query.required("did")?;
    let head = site.look(move |ledger| ledger.head(&did)).await?;
    Ok(json(200, &json!({"cid": head.cid().to_string(), "rev": head.rev()})))
}

async fn status(site: &Site, query: &Query) -> Result<Response> {
    let did: Did = query.required("did")?;
    let described = site.look(move |ledger| {
        let account = ledger.account(&did)?.ok_or_else(|| Error::UnknownAccount(did.clone()))?;
        let rev = account.head()?.filter(|_| account.hosting().active).map(|head| head.rev());
        Ok(describe(&did, &account, json!({"rev": rev})))
    });
    Ok(json(200, &described.await?))
}

async fn list(site: &Site, query: &Query) -> Result<Response> {
    let (limit, cursor) = (query.optional("limit")?.unwrap_or(500), query.optional("cursor")?);
    if !(1..=1000).contains(&limit) {
        return Err(Error::Malformed("limit"));
    }
    let page = site.look(move |ledger| {
        let (mut repos, mut cursor): (Vec<_>, String) = (Vec::new(), cursor.unwrap_or_default());
        for _ in 0..limit {
            let Some((did, account)) = ledger.next_account(&cursor)? else {
                return Ok(json!({"repos": repos}));
            };
            let head =
                account.head()?.map(|it| json!({"head": it.cid().to_string(), "rev": it.rev()}));
            repos.extend(head.map(|head| describe(&did, &account, head)));
            cursor = did.to_string();
        }
        Ok(json!({"repos": repos, "cursor": cursor}))
    });
    Ok(json(200, &page.await?))
}

fn describe(did: &Did, account: &Account, mut fields: Value) -> Value {
    let hosting = account.hosting();
    (fields["did"], fields["active"], fields["status"]) =
        (json!(did), json!(hosting.active), json!(hosting.status));
    fields.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, it| !it.is_null()));
    fields
}

impl Query {
    fn optional<T: FromStr>(&self, name: &'static str) -> Result<Option<T>> {
        self.0.get(name).map(|value| value.parse().map_err(|_| Error::Malformed(name))).transpose()
    }

    fn required<T: FromStr>(&self, name: &'static str) -> Result<T> {
        self.optional(name)?.ok_or(Error::Malformed(name))
    }
}

fn failure(status: u16, name: &str, message: &str) -> Response {
    json(status, &json!({"error": name, "message": message}))
}

fn json(status: u16, value: &Value) -> Response {
    respond(status, [(CONTENT_TYPE, "application/json")], whole(value.to_string().into()))
}

fn whole(bytes: Vec<u8>) -> Body {
    Full::from(bytes).map_err(|never| match never {}).boxed_unsync()
}

fn respond<const N: usize>(
    status: u16,
    headers: [(hyper::header::HeaderName, &str); N],
    body: Body,
) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status.try_into().unwrap_or_default();
    let headers = headers.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?)));
    response.headers_mut().extend(headers);
    response
}
