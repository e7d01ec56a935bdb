//! The calls that only read. A page repeats them if the worker goes away meanwhile.

use ampoule_engine::{DeviceTransaction, ErrorKind, Result, SearchCursor};
use ampoule_journal::{ChannelId, GroupId};
use wasm_bindgen::JsValue;

use super::{Arguments, reply, unknown};
use crate::json::{object, to_js};
use crate::session::Session;
use crate::values::Named;

type Transaction<'r, 'a, 't> = &'r mut DeviceTransaction<'a, 't>;

pub(super) fn run(
    operation: &str,
    given: &Arguments,
    tx: Transaction,
    session: &Session,
) -> Result<JsValue> {
    match operation {
        "asksBeforeJoining" => reply(tx.settings().asks_before_joining()),
        "blocked" => reply(tx.settings().blocked()),
        "cacheSettings" => reply(tx.attachments().cache_settings()),
        "conversations" => reply(Ok(tx.messages().conversations(given.get("limit")?)?.items)),
        "conversationList" => {
            let snapshot = tx.messages().conversations(given.get("limit")?)?;
            reply(Ok(session.lists.borrow_mut().update(given.text("token")?, snapshot)))
        }
        "devices" => reply(tx.devices().list()),
        "findGroup" => reply(tx.groups().find_group(given.text("name")?)),
        "groups" => reply(Ok(tx.groups().list())),
        "invitations" => reply(tx.consent().invitations()),
        "isOnline" => reply(Ok(*session.online.borrow())),
        "isRemoved" => reply(Ok(tx.devices().is_removed())),
        "latestEvent" => reply(tx.messages().latest_event()),
        "profile" => reply(tx.settings().profile()),
        "pushEndpoint" => reply(Ok(tx.push().subscription()?.map(|it| it.endpoint().to_owned()))),
        "search" => search(given, tx, session),
        "sendsReceipts" => reply(tx.settings().sends_receipts()),
        "transparency" => reply(tx.transparency().report()),
        _ => match (given.group(tx), given.get("channel")) {
            (Ok(group), Ok(Some(channel))) => {
                of_channel(operation, given, tx, (group, channel), session)
            }
            (Ok(group), Ok(None)) => of_group(operation, given, tx, group),
            (Err(error), _) | (_, Err(error)) => Err(error),
        },
    }
}

fn of_group(
    operation: &str,
    given: &Arguments,
    tx: Transaction,
    group: GroupId,
) -> Result<JsValue> {
    match operation {
        "details" => reply(tx.details().of_group(group)),
        "findChannel" => reply(tx.inspector().find_channel(group, given.text("name")?).map(Named)),
        "general" => reply(Ok(ChannelId::general(group))),
        "isLastAdmin" => reply(tx.inspector().is_last_admin(group)),
        "isMuted" => reply(tx.settings().is_muted(group)),
        "journal" => reply(tx.inspector().facts(group, given.get("after")?, given.get("limit")?)),
        "merged" => reply(Ok(tx.groups().merged_with(group))),
        "outbox" => reply(tx.messages().outbox(group)),
        "outdatedMembers" => reply(tx.groups().outdated_members(group)),
        "profiles" => reply(tx.details().profiles(group)),
        "renewals" => reply(tx.renewals().proposed(group)),
        "sharesHistory" => reply(tx.sharing().shares_history(group)),
        "status" => reply(tx.inspector().status(group)),
        _ => Err(unknown(operation)),
    }
}

fn of_channel(
    operation: &str,
    given: &Arguments,
    tx: Transaction,
    (group, channel): (GroupId, ChannelId),
    session: &Session,
) -> Result<JsValue> {
    match operation {
        "findMessage" => reply(tx.messages().find_message(group, channel, given.text("text")?)),
        "history" => reply(tx.messages().history(group, channel, &given.page()?)),
        "merged" => reply(Ok(Vec::from_iter(
            tx.messages().threads(group, channel).into_iter().map(|it| it.1),
        ))),
        "message" => reply(tx.messages().message(group, channel, given.get("message")?)),
        "readFile" => {
            let message = tx.messages().find_message(group, channel, given.text("message")?)?;
            let mut bytes = Vec::new();
            tx.messages().read_file(group, channel, &message, &mut bytes)?;
            Ok(js_sys::Uint8Array::from(&bytes[..]).into())
        }
        "receipts" => {
            let (group, channel) = tx.messages().destination(group, channel);
            reply(tx.details().receipts(group, channel))
        }
        "timeline" => {
            let snapshot = tx.messages().snapshot(group, channel, &given.page()?)?;
            reply(Ok(session.lists.borrow_mut().update(given.text("token")?, snapshot)))
        }
        "unread" => reply(tx.messages().unread(group, channel)),
        _ => Err(unknown(operation)),
    }
}

/// One step of a search. Its token is null at the end.
fn search(given: &Arguments, tx: Transaction, session: &Session) -> Result<JsValue> {
    let lists = &mut session.lists.borrow_mut();
    let mut cursor: SearchCursor = match given.get::<Option<String>>("token")? {
        Some(token) => lists.take(&token).ok_or_else(|| {
            ErrorKind::NotYet.because("the search was interrupted; start it again")
        })?,
        None => {
            let channel = given.get("channel")?;
            let within = given.get::<Option<GroupId>>("group")?.map(|group| (group, channel));
            tx.messages().search(given.text("text")?, within)?
        }
    };
    let hits = tx.messages().search_on(&mut cursor)?;
    let token = (!cursor.is_done()).then(|| lists.keep(cursor));
    Ok(to_js(&object!(hits, token)))
}
