//! The calls that are one transaction each.

use ampoule_amp::Batching;
use ampoule_engine::{DeviceTransaction, ErrorKind, MessageRef, PushSubscription, Result};
use ampoule_journal::{ChannelId, GroupId, Policy, SigningKey};
use wasm_bindgen::JsValue;

use super::{Arguments, reply, unknown};
use crate::cache::Cache;
use crate::values::Named;

type Transaction<'r, 'a, 't> = &'r mut DeviceTransaction<'a, 't>;

/// Those whom a command looks up in the directory.
pub(super) fn people_named(operation: &str, given: &Arguments) -> Result<Vec<String>> {
    match operation {
        "add" => given.get("identities"),
        "block" | "direct" | "verify" => Ok(vec![given.get("identity")?]),
        _ => Ok(Vec::new()),
    }
}

pub(super) fn run(
    operation: &str,
    given: &Arguments,
    tx: Transaction,
    kit: Option<&SigningKey>,
    cache: &Cache,
) -> Result<JsValue> {
    match operation {
        "answer" => reply(tx.consent().answer(given.text("name")?, given.flag("value")?)),
        "backfill" => reply(tx.recovery().backfill(needed(kit)?)),
        "block" => reply(tx.settings().block(given.text("identity")?)),
        "createGroup" => {
            let policy = given.changed_policy(Policy::default())?;
            reply(tx.membership().create_group(given.text("name")?, policy))
        }
        "direct" => reply(tx.membership().direct(given.text("identity")?)),
        "dismissDiscrepancies" => reply(tx.transparency().dismiss_discrepancies()),
        "linkDevice" => {
            reply(tx.devices().link_device_with(kit, given.flag("withHistory")?.then_some(cache)))
        }
        "removeDevice" => {
            let (device, keep) = (given.text("device")?, given.list("keep")?);
            match given.get::<Option<String>>("asOf")? {
                Some(fact) => {
                    reply(tx.devices().remove_device_as_of(device, &keep, kit, &fact).map(drop))
                }
                None => reply(tx.devices().remove_device(device, &keep, kit)),
            }
        }
        "setAsksBeforeJoining" => {
            reply(tx.settings().set_asks_before_joining(given.flag("value")?))
        }
        "setCacheSettings" => {
            let values = (given.get("capacity")?, given.get("fetchBelow")?);
            reply(
                tx.attachments().change_cache_settings(|it| (it.capacity, it.fetch_below) = values),
            )
        }
        "setDisplayName" => {
            let name = given.get("value")?;
            reply(tx.settings().change_profile(|profile| profile.display_name = name))
        }
        "setProfilePicture" => {
            let picture = given.picture()?;
            reply(tx.settings().change_profile(|profile| profile.picture = picture))
        }
        "setPushSubscription" => {
            let subscription = given.get::<Option<String>>("endpoint")?.map(|endpoint| {
                PushSubscription::new(&endpoint, given.text("p256dh")?, given.text("auth")?)
            });
            reply(tx.push().subscribe(subscription.transpose()?))
        }
        "setSendsReceipts" => reply(tx.settings().set_sends_receipts(given.flag("value")?)),
        "unblock" => reply(tx.settings().unblock(given.text("identity")?)),
        "upgradeKit" => reply(tx.recovery().upgrade_kit(needed(kit)?)),
        "verify" => {
            let fingerprint = given.get::<Option<String>>("fingerprint")?;
            reply(tx.settings().verify(given.text("identity")?, fingerprint.as_deref()))
        }
        _ => {
            let group = given.group(tx)?;
            match given.get("channel")? {
                Some(channel) => of_channel(operation, given, tx, (group, channel)),
                None => of_group(operation, given, tx, group, kit),
            }
        }
    }
}

fn of_group(
    operation: &str,
    given: &Arguments,
    tx: Transaction,
    group: GroupId,
    kit: Option<&SigningKey>,
) -> Result<JsValue> {
    match operation {
        "add" => reply(tx.membership().add(group, &given.list("identities")?, given.get("role")?)),
        "approveRenewal" => reply(tx.renewals().approve(group, given.get("successor")?, kit)),
        "createChannel" => {
            reply(tx.membership().create_channel(group, given.text("name")?).map(Named))
        }
        "handOver" => reply(tx.membership().hand_over(group, given.text("identity")?)),
        "leave" => reply(tx.membership().leave(group)),
        "markRead" => reply(tx.messages().mark_read(group, None)),
        "proposeRenewal" => reply(tx.renewals().propose(group, given.flag("force")?)),
        "rekey" => reply(tx.membership().rekey(group, given.flag("compromised")?)),
        "remove" => reply(tx.membership().remove(group, &given.get::<Vec<_>>("identities")?)),
        "renew" => reply(tx.renewals().renew(group, needed(kit)?, given.flag("force")?)),
        "setDescription" => {
            let description = given.get("value")?;
            reply(tx.details().change(group, |details| details.description = description))
        }
        "setMuted" => reply(tx.settings().set_muted(group, given.flag("value")?)),
        "setPicture" => {
            let picture = given.picture()?;
            reply(tx.details().change(group, |details| details.picture = picture))
        }
        "changePolicy" => {
            let policy = given.changed_policy(tx.inspector().status(group)?.policy)?;
            reply(tx.membership().change_policy(group, |it| *it = policy))
        }
        "setRequiresPostQuantum" => {
            reply(tx.groups().require_post_quantum(group, given.flag("value")?))
        }
        "setRole" => {
            reply(tx.membership().set_role(group, given.text("identity")?, given.get("role")?))
        }
        "setSharesHistory" => reply(tx.sharing().set_shares_history(group, given.flag("value")?)),
        "setTitle" => {
            let title = given.get("value")?;
            reply(tx.details().change(group, |details| details.title = title))
        }
        _ => Err(unknown(operation)),
    }
}

fn of_channel(
    operation: &str,
    given: &Arguments,
    tx: Transaction,
    (group, channel): (GroupId, ChannelId),
) -> Result<JsValue> {
    let (mut messages, target) = (tx.messages(), || given.get::<MessageRef>("message"));
    match operation {
        "cancel" => reply(messages.cancel(group, channel, target()?.id)),
        "delete" => reply(messages.delete(group, channel, target()?)),
        "edit" => reply(messages.edit(group, channel, target()?, given.draft()?)),
        "markRead" => reply(messages.mark_read(group, Some(channel))),
        "react" => reply(messages.react(
            group,
            channel,
            target()?,
            given.text("emoji")?,
            given.flag("remove")?,
        )),
        "send" => reply(messages.post(group, channel, given.draft()?)),
        "sendAll" => {
            reply(messages.send(group, channel, given.get("contents")?, Batching::Together))
        }
        _ => Err(unknown(operation)),
    }
}

fn needed(kit: Option<&SigningKey>) -> Result<&SigningKey> {
    kit.ok_or_else(|| ErrorKind::KitNeeded.because("that takes the recovery kit"))
}
