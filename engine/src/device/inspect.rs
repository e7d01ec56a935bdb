//! A group's state and journal, for people.

use ampoule_amp::Participant;
use ampoule_ascp::fold;
use ampoule_journal::{
    Body, Candidate, Cause, ChannelId, Fact, FactId, GroupId, Kind, Messages, Place, PublicKey,
    SeatId, Store, Target, Verdict,
};
use ampoule_reduce::GroupState;

use crate::device::directory::device_id;
use crate::device::groups::Groups;
use crate::index::{log_of, page};
use crate::renewal::Statement;
use crate::{ChannelStatus, ErrorKind, FactInfo, GroupStatus, Member, Remedy, Result, name};

/// The fewest hex digits that name a fact.
const MIN_ID_LEN: usize = 6;

/// The most facts in a page of the journal.
const MAX_PAGE: usize = 1024;

/// Describes a group's state and journal.
pub struct Inspector<'a, 't> {
    groups: Groups<'a, 't>,
}

impl<'a, 't> Inspector<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// A group's reduced state.
    pub fn status(&mut self, group: GroupId) -> Result<GroupStatus> {
        let state = self.groups.view(group)?.0.reducer().state();
        let protection = self.groups.protection(group)?;
        Ok(GroupStatus {
            missing: self.groups.incomplete_members(group)?,
            ..self.describe_state(state, &protection)?
        })
    }

    /// Whether this member is the only admin of a group that has other members.
    pub fn is_last_admin(&mut self, group: GroupId) -> Result<bool> {
        let (members, own) = (self.status(group)?.members, self.groups.cx.member());
        let admins = members.iter().filter(|member| member.role == ampoule_journal::Role::Admin);
        Ok(members.len() > 1 && admins.map(|admin| admin.id).eq([own]))
    }

    pub(crate) fn describe_state(
        &mut self,
        state: GroupState,
        protection: &ampoule_amp::Protection,
    ) -> Result<GroupStatus> {
        let (group, participant) = (state.group, self.groups.view(state.group)?.0);
        let queued = participant.outbox_len();
        let channels = state.channels.iter().map(|(id, channel)| ChannelStatus {
            id: *id,
            name: channel_name(participant, *id),
            chan_epoch: channel.chan_epoch.0,
            pending_bump: channel.pending_bump.map(|bump| bump.bump_id.to_string()),
            current_gen: channel.current_gen.0,
            last_checkpoint_gen: channel.last_checkpoint_gen.0,
            skip_window: channel.skip_window.get(),
        });
        let mut channels: Vec<_> = channels.collect();
        channels
            .sort_by_key(|channel| (channel.id != ChannelId::general(group), channel.name.clone()));
        let outbox = queued + self.groups.attachments().waiting_ids(group)?.len() as u64;
        let members = state.members.iter().map(|member| {
            Ok(Member {
                identity: self.groups.directory().label(&member.identity, member.member)?,
                role: member.role,
                id: member.member,
            })
        });
        Ok(GroupStatus {
            members: members.collect::<Result<_>>()?,
            state_hash: state.hash().to_string(),
            context_epoch: state.root.map_or(0, |root| root.epoch.0),
            policy: state.policy,
            channels,
            outbox,
            missing: Vec::new(),
            post_quantum: self.groups.describe_protection(group, protection)?,
        })
    }

    /// The id and the name of the channel with this id or name.
    pub fn find_channel(&mut self, group: GroupId, name: &str) -> Result<(ChannelId, String)> {
        let renewed =
            fold(name).parse().ok().and_then(|id| self.groups.channels_of(group, id).pop());
        let wanted = renewed
            .filter(|(of, _)| *of == group)
            .map_or_else(|| fold(name), |(_, id)| id.to_string());
        let participant = self.groups.view(group)?.0;
        let channels =
            participant.reducer().channels().map(|(id, _)| (id, channel_name(participant, id)));
        let ranked = channels.filter_map(|(id, own)| {
            let matches = [id.to_string() == wanted, own == name, fold(&own) == wanted];
            Some((matches.iter().position(|matches| *matches)?, id, own))
        });
        ranked.min().map(|(_, id, name)| (id, name)).ok_or_else(|| {
            let name = name::printable(name);
            ErrorKind::UnknownChannel
                .because(format!("the group has no channel `{name}`"))
                .about(name)
                .with_remedy(Remedy::ShowGroup)
        })
    }

    /// A page of the journal, in the order it arrived here. Only an empty page is the end.
    pub fn facts(&mut self, group: GroupId, mut after: u64, limit: usize) -> Result<Vec<FactInfo>> {
        let mut facts = Vec::new();
        while facts.is_empty() && limit > 0 {
            let mut entries = Vec::new();
            self.groups.cx.tables.logs.scan(log_of(group), after, None, &mut |place, entry| {
                let payload =
                    &entry.payload[..entry.payload.len().min(ampoule_journal::MAX_FACT_LEN + 1)];
                entries.push((place, payload.to_vec()));
                entries.len() < limit.min(MAX_PAGE)
            })?;
            let Some((last, _)) = entries.last() else { break };
            after = *last;
            entries.retain(|(place, _)| self.groups.admits(log_of(group), *place));
            for (place, payload) in entries {
                facts.extend(self.describe(group, place, &payload)?);
            }
        }
        Ok(facts)
    }

    /// A page of the journal as it is stored: each entry with its place.
    pub fn entries(&mut self, group: GroupId, after: u64) -> Result<Vec<(u64, Vec<u8>)>> {
        let mut entries = page(&*self.groups.cx.tables.logs, log_of(group), after)?;
        entries.retain(|(place, _)| self.groups.admits(log_of(group), *place));
        Ok(entries)
    }

    /// Describes the entry at `place`. Returns `None` if it is a further copy of a fact.
    fn describe(&mut self, group: GroupId, place: u64, payload: &[u8]) -> Result<Option<FactInfo>> {
        let mut info = FactInfo {
            place,
            id: FactId::from_bytes(blake3::hash(payload).into()),
            kind: "malformed".to_owned(),
            seat: SeatId::NOBODY,
            author: None,
            summary: String::new(),
            void: false,
            problem: None,
            device: None,
        };
        let fact = match Fact::decode(payload) {
            Ok(fact) => fact,
            Err(why) => {
                return Ok(Some(FactInfo { problem: Some(format!("refused: {why}")), ..info }));
            }
        };
        (info.id, info.kind, info.seat) = (fact.id(group), fact.kind.to_string(), fact.seat);
        let (participant, store) = self.groups.view(group)?;
        let candidate = Candidate { place: Place(place), id: info.id, fact };
        let held = store.link(fact.seat, fact.kind.chain(), candidate.tip())?;
        if held.is_some_and(|link| link.place.0 != place) {
            return Ok(None);
        }
        match participant.reducer().verdict(&store, &candidate)? {
            Some(Verdict::Effective) => {}
            Some(Verdict::Void) => info.void = true,
            Some(Verdict::Waiting(on)) => info.problem = Some(format!("waits for fact {on:.12}")),
            Some(Verdict::Rejected(why)) => info.problem = Some(format!("refused: {why}")),
            None => info.problem = Some("waits for the fact that makes its seat".to_owned()),
        }
        if held.is_some() {
            info.summary = summary(participant, &fact).unwrap_or_default();
            info.device = device_of(participant, &fact).map(device_id);
            info.author = self.groups.author(group, fact.seat)?;
        }
        Ok(Some(info))
    }

    /// Where each fact lies whose id starts with `id`.
    pub(crate) fn places_of_facts(&mut self, group: GroupId, id: &str) -> Result<Vec<u64>> {
        let (wanted, mut found) = (id.trim().to_lowercase(), Vec::new());
        let bytes = hex::decode(wanted.get(..MIN_ID_LEN).unwrap_or("?")).ok();
        self.groups.each_page(log_of(group), |_, page| {
            for (place, payload) in page {
                let Ok(id) = Fact::decode(payload).map(|fact| fact.id(group)) else { continue };
                if bytes.as_ref().is_some_and(|start| id.as_bytes().starts_with(start))
                    && id.to_string().starts_with(&wanted)
                    && found.iter().all(|(other, _)| *other != id)
                {
                    found.push((id, *place));
                }
            }
            Ok(())
        })?;
        Ok(found.into_iter().map(|(_, place)| place).collect())
    }
}

fn channel_name(participant: &Participant, id: ChannelId) -> String {
    participant.channel_name(id).map_or_else(|| id.to_string(), name::sanitised)
}

fn device_of(participant: &Participant, fact: &Fact<'_>) -> Option<PublicKey> {
    match participant.reducer().roster().seat(fact.seat) {
        Some(seat) => (!seat.is_authority()).then_some(seat.key),
        None => match Body::decode(fact).ok()? {
            Body::Genesis(genesis) => genesis.devices.first()?.device(),
            _ => None,
        },
    }
}

fn summary(participant: &Participant, fact: &Fact<'_>) -> Option<String> {
    if fact.kind == Kind::MESSAGE {
        let messages = Messages::decode(fact.body).ok()?;
        return Some(match messages.count() {
            1 => format!("generation {}", messages.first),
            _ => format!("generations {} to {}", messages.first, messages.end.0 - 1),
        });
    }
    let roster = participant.reducer().roster();
    let named = |identity: &str| name::sanitised(identity);
    let cause = |cause| match cause {
        Cause::Routine => "",
        Cause::Suspicious => ", on suspicion",
        Cause::Compromised => ", on a compromise",
    };
    Some(match Body::decode(fact).ok()? {
        Body::Genesis(_) => "founds the group".to_owned(),
        Body::Grant(grant) => format!("adds {} as {}", named(&grant.member.identity), grant.role),
        Body::Link(link) => format!("seats device {:.16}", link.device.device()?),
        Body::Removal(removal) => {
            let deed = match removal.target {
                Target::Member(member) => {
                    let seat = roster.seats_of(member).next()?;
                    format!("removes {}", named(&roster.grant(seat.grant)?.identity))
                }
                Target::Grant(id) => format!("cuts off {}", named(&roster.grant(id)?.identity)),
                Target::Device { device, .. } => format!("removes device {device:.16}"),
                Target::Predecessors => "cuts off the devices that a recovery replaced".to_owned(),
            };
            deed + if removal.cut.is_empty() { ", keeping none of their facts" } else { "" }
        }
        Body::Policy(change) => match change.policy.keep_messages {
            Some(keep) => format!("sets the policy, keeping messages for {keep} s"),
            None => "sets the policy".to_owned(),
        },
        Body::Leave(leave) if leave.whole_grant => "leaves".to_owned(),
        Body::Leave(_) => "gives up a seat that a copy has used".to_owned(),
        Body::Wraps(wraps) => {
            format!("to seats: {}, to recovery keys: {}", wraps.seats.len(), wraps.recovery.len())
        }
        Body::Root(root) => format!("context epoch {}{}", root.epoch, cause(root.cause)),
        Body::Ack(ack) => format!("of root {:.12}", ack.root?),
        Body::Channel(channel) => format!("names {}", channel_name(participant, channel.channel)),
        Body::Checkpoint(point) => format!(
            "{}: epoch {} from generation {}",
            channel_name(participant, point.channel),
            point.chan_epoch,
            point.base_gen
        ),
        Body::Proposal(bump) => format!("at generation {}{}", bump.generation, cause(bump.cause)),
        Body::Vote(vote) => format!("for bump {:.12}", vote.proposal),
        Body::Commit(commit) => {
            format!("bump {:.12}, on {} votes", commit.proposal, commit.votes.len())
        }
        Body::Unknown(Kind::XWING_CARDS, _) => "passes on post-quantum keys".to_owned(),
        Body::Unknown(Kind::XWING_KEY, _) => "publishes a post-quantum key".to_owned(),
        Body::Unknown(Kind::GROUP_SECRET, _) => "makes the next root post-quantum".to_owned(),
        Body::Unknown(Kind::POST_QUANTUM, body) => {
            format!(
                "{} post-quantum keys",
                if body.ends_with(&[1]) { "requires" } else { "prefers" }
            )
        }
        Body::Unknown(Kind::RENEWAL, body) => match Statement::from_body(&body)? {
            Statement::Proposal(successor) => format!("proposes the successor {successor:.12}"),
            Statement::Approval(successor, _) => format!("approves the successor {successor:.12}"),
            Statement::Succession(predecessor) => format!("succeeds {predecessor:.12}"),
            Statement::Tips(tips) => format!("names the last messages of {} old seats", tips.len()),
            Statement::Followed => "has followed".to_owned(),
        },
        _ => return None,
    })
}

/// What was found for the start of a fact's id, if that is exactly one thing.
pub(crate) fn only_match<T: Copy>(found: &[T], id: &str) -> Result<T> {
    match found {
        [only] => Ok(*only),
        _ => Err(ErrorKind::InvalidInput
            .because(format!(
                "`{}` is not the start of exactly one fact's id; give {MIN_ID_LEN} or more digits",
                name::printable(id)
            ))
            .about(id)
            .with_remedy(Remedy::ListFacts)),
    }
}
